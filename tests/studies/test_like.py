import pytest

import raybrake


def verdict(folder, table, **method):
    raybrake.fit(table, out=folder / "fit.zarr", engine="quadrature", paper=True, **method)
    summary = raybrake.study(like=folder / "fit.zarr", out=folder / "like.zarr", realizations=200, progress=False)
    return summary["cells"][0]["verdict"]


@pytest.mark.slow
@pytest.mark.parametrize(("priors", "fails"), [("real", False), ("real-0.2", True)])
def test_the_prior_that_collapses_is_caught(ray, tmp_path, priors, fails):
    table = raybrake.Measurements(raybrake.simulate(pulsars=30, nudot_min=3e-15, seed=1).columns)
    assert (verdict(tmp_path, table, priors=priors)["trusted"] is False) is fails
    page = raybrake.write_report(tmp_path / "like.zarr", tmp_path / "report").read_text()
    assert ("cannot be trusted" in page) is fails


@pytest.mark.slow
def test_a_likelihood_that_does_not_suit_the_noise_is_caught(ray, tmp_path):
    table = raybrake.simulate(pulsars=6, nudot_min=1e-12, toas=60, noise="powerlaw", slope=8, corner=0.02)
    assert "n_pl" in verdict(tmp_path, table, priors="real", likelihood="calibrated")["too_narrow"]


def test_quoted_pulsars_are_simulated_as_such_and_a_study_resumes(ray, tmp_path):
    (tmp_path / "n.csv").write_text("name,n\nA,2.51(1)\nB,2.1(2)\nC,2.9(1)\nD,<3\n")
    raybrake.fit(tmp_path / "n.csv", out=tmp_path / "fit", likelihood="quoted", priors="real", engine="quadrature")
    for count in (10, 30):
        raybrake.study(like=tmp_path / "fit", out=tmp_path / "like", realizations=count, progress=False)
    stored = raybrake.open_store(tmp_path / "like")
    misses = (stored["n_meas"] - stored["n_pl_true"]).values.reshape(30, 4)
    assert misses[:, :3].std(axis=0) == pytest.approx([0.01, 0.2, 0.1], rel=0.4)  # three standard errors
    assert (misses[:, 3] > 0).all()
