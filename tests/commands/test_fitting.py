import numpy as np
import pytest

import raybrake


def fit(table, **settings):
    return raybrake.fit(table, paper=True, engine="quadrature", **settings).summary


def warnings_of(table, **settings):
    return " ".join(fit(table, **settings)["warnings"])


def test_warnings_name_the_trouble_and_a_remedy(young):
    assert warnings_of(raybrake.simulate(pulsars=50, nudot_min=1e-12)) == ""
    assert "mu_pl is little more than its prior. Add" in warnings_of(raybrake.simulate(pulsars=5, nudot_max=1e-15))
    assert "edge at 8. Check the table, or widen" in warnings_of(
        raybrake.simulate(pulsars=30, mu_pl=9, nudot_min=1e-13)
    )
    assert "worth only" in " ".join(raybrake.fit(young, paper=True, chains=2, draws=100).summary["warnings"])


def test_secular_probability_tells_torque_from_noise():
    table = raybrake.simulate(pulsars=200, mu_pl=2, sigma_pl=50, torque="evolving", nudot_min=1e-14)
    stated = np.array([pulsar["p_secular"] for pulsar in fit(table, priors="wide")["per_pulsar"]])
    secular = abs(table["n_pl_true"] - 3) > abs(table["n_meas"] - table["n_pl_true"])
    assert secular[stated > 0.9].mean() > 0.9 > 0.1 > secular[stated < 0.1].mean()


def test_selection_says_what_it_left_out(young):
    flags = np.array(["glitch", "binary recycled"] + [""] * 28, dtype=object)
    table = raybrake.Measurements(young.columns | {"flags": flags})
    found = fit(table, exclude_flags=["binary"])
    assert found["left_out"] == {young["name"][1]: "binary", young["name"][0]: "its likelihood has no glitches"}
    assert found["pulsars"] == 28
    assert fit(young, nu_max=3)["pulsars"] == (young["nu_hz"] <= 3).sum()
    with pytest.raises(raybrake.InputError, match="Did you mean 'glitch'"):
        fit(table, exclude_flags="glich")


def test_stored_fit_is_reused_carries_other_columns_and_is_not_overwritten(young, tmp_path):
    notes = np.array(["a"] * 30, dtype=object)
    raybrake.Measurements(young.columns | {"DM/ref": notes, "pulsar": notes}).write(tmp_path / "t.csv")
    (tmp_path / "t.csv").write_text((tmp_path / "t.csv").read_text().replace(",pulsar\n", ",chi_err\n"))
    first = fit(tmp_path / "t.csv", out=tmp_path / "f")
    assert fit(tmp_path / "t.csv", out=tmp_path / "f") == first == raybrake.status(tmp_path / "f")
    tree = raybrake.open_store(tmp_path / "f")
    assert {"posterior", "sample_stats", "observed_data"} <= tree.children.keys()
    assert list(tree["observed_data"]["DM%2Fref"].values) == list(notes)
    with pytest.raises(raybrake.InputError, match="likelihood was 'calibrated' and is now 'paper'"):
        fit(tmp_path / "t.csv", out=tmp_path / "f", likelihood="paper")
