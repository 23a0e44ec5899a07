"""Whole studies, against what theory or an independent prototype says they must give."""

import numpy as np
import pytest
import xarray as xr

import raybrake


@pytest.fixture
def run(ray, tmp_path):
    return lambda spec, **settings: raybrake.study(spec, out=tmp_path / "s.zarr", progress=False, **settings)["cells"]


def assert_honest(cell):
    # 3.3 binomial errors and p > 0.001: some thirty such checks then pass 97% of seeds.
    margin = 3.3 * (0.09 / cell["done"]) ** 0.5
    assert cell["failed"] == 0
    assert cell["coverage90"] == pytest.approx(dict.fromkeys(cell["coverage90"], 0.9), abs=margin)
    assert min(cell["uniformity_p"].values()) > 0.001


@pytest.mark.parametrize("preset", ["sbc", "sbc-young", "sbc-white", "sbc-random"])
@pytest.mark.parametrize(("likelihood", "pulsars", "count"), [("calibrated", 30, 600), ("toa", 6, 500)])
@pytest.mark.slow
def test_truths_from_the_prior_are_covered(run, preset, likelihood, pulsars, count):
    assert_honest(*run(preset, likelihood=likelihood, pulsars=pulsars, realizations=count))


@pytest.mark.slow
def test_mixture_covers_truths_from_its_prior(run):
    assert_honest(*run("sbc-young", likelihood="calibrated", population="mixture", pulsars=20, realizations=300))


@pytest.mark.slow
def test_the_same_check_fails_the_papers_likelihood_on_chi(run):
    (cell,) = run("sbc", likelihood="paper", pulsars=30, realizations=600)
    assert cell["coverage90"]["chi"] < 0.8
    assert cell["uniformity_p"]["chi"] < 0.001


@pytest.mark.slow
def test_likelihoods_see_the_same_data_and_toa_is_sharpest(run, tmp_path):
    errors = [cell["median_err"]["chi"] for cell in run("likelihoods", realizations=8)]
    # The prototype's medians; 800 pulsars give each to about 5%.
    assert errors == pytest.approx([0.48, 0.33, 0.12], rel=0.17)
    assert not xr.open_zarr(tmp_path / "s.zarr")["n_meas"].diff("likelihood").values.any()


@pytest.mark.slow
def test_evolving_torque_is_recovered(run):
    for cell in run("kdot", engine="quadrature", likelihood="calibrated", realizations=100):
        assert [cell["coverage90"][name] for name in ("mu_pl", "sigma_pl", "n_pl")] == pytest.approx([0.9] * 3, abs=0.1)


@pytest.mark.slow
def test_mixture_is_found_only_where_it_is(run, tmp_path):
    single, mixture = run("mixture", realizations=6)
    assert (single["favoured"], mixture["favoured"]) == (0, 1)
    store = xr.open_zarr(tmp_path / "s.zarr", chunks=None).sel(injection="mixture")
    for name, truth in (("mu_1", 3), ("mu_2", 5)):
        np.testing.assert_allclose(store[f"{name}_quantiles"].sel(quantile=0.5), truth, atol=0.3)  # four errors
    sure = abs(store["p_first"].values - 0.5) > 0.49
    assert sure.mean() > 0.3
    assert np.mean((store["p_first"].values > 0.5)[sure] == (store["component_true"].values == 1)[sure]) > 0.98


@pytest.mark.parametrize(
    ("preset", "settings"),
    [
        ("sbc-learned", {"likelihood": "calibrated", "pulsars": 10, "realizations": 200}),
        ("sbc-student", {"engine": "quadrature", "realizations": 200}),
        ("sbc-spectral", {"pulsars": 2, "toas": 30, "realizations": 60}),
    ],
)
@pytest.mark.slow
@pytest.mark.long
def test_the_other_models_cover_truths_from_their_priors(run, preset, settings):
    assert_honest(*run(preset, **settings))
