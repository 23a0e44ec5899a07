import csv
import subprocess
import sys

import numpy as np
import pytest

import raybrake
from tests.helpers import DATA, ROOT, needs_data


def fit(table, **settings):
    return raybrake.fit(table, engine="quadrature", **settings).summary


def warnings_of(table, **settings):
    return " ".join(fit(table, **settings)["warnings"])


def test_warnings_name_the_trouble_and_a_remedy(young):
    assert warnings_of(raybrake.simulate(pulsars=50, nudot_min=1e-12)) == ""
    assert "mu_pl is little more than its prior. Add" in warnings_of(raybrake.simulate(pulsars=5, nudot_max=1e-15))
    assert "edge at 8. Use --priors wide" in warnings_of(raybrake.simulate(pulsars=30, mu_pl=9, nudot_min=1e-13))
    assert "worth only" in " ".join(raybrake.fit(young, chains=2, draws=100).summary["warnings"])


def test_secular_probability_tells_torque_from_noise():
    table = raybrake.simulate(pulsars=200, mu_pl=2, sigma_pl=50, torque="evolving", nudot_min=1e-14)
    stated = np.array([pulsar["p_secular"] for pulsar in fit(table, priors="wide")["per_pulsar"]])
    secular = abs(table["n_pl_true"] - 3) > abs(table["n_meas"] - table["n_pl_true"])
    assert secular[stated > 0.9].mean() > 0.9 > 0.1 > secular[stated < 0.1].mean()


def test_selection_says_what_it_left_out(young):
    flags = np.array(["glitch", "binary recycled"] + [""] * 28, dtype=object)
    table = raybrake.Measurements(young.columns | {"flags": flags})
    found = fit(table, exclude_flags=["binary"])
    assert (found["pulsars"], found["left_out"]) == (29, {young["name"][1]: "binary"})
    assert f"{young['name'][0]} (glitch)" in found["warnings"][-1]
    assert fit(table, nu_max=3)["pulsars"] == (young["nu_hz"] <= 3).sum()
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


def test_simulated_files_come_back_through_pint_and_a_bad_one_stops_nothing(ray, tmp_path):
    table = raybrake.simulate(pulsars=12, epochs="random", toa_err_dex=0.3, seed=4, toas_dir=tmp_path / "flat")
    (tmp_path / "bad").mkdir()
    (tmp_path / "bad" / "lonely.par").write_text("F0 1\n")
    found = raybrake.measure(tmp_path, out=tmp_path / "t.csv", progress=False)
    assert "no lonely.tim" in found.failures[str(tmp_path / "bad" / "lonely.par")]
    table = table.take(np.argsort(table["name"]))
    assert (table["s_meas_s"] * table["nu_hz"]).max() > 0.5
    assert (abs(found.table["nuddot_hz_s2"] - table["nuddot_hz_s2"]) < 0.01 * table["nuddot_err_hz_s2"]).all()
    np.testing.assert_allclose(found.table["s_meas_s"], table["s_meas_s"], rtol=1e-3)
    assert fit(tmp_path / "t.csv", likelihood="toa")["mu_pl"] == pytest.approx(
        fit(table, likelihood="toa")["mu_pl"], abs=0.01
    )


@needs_data
def test_real_pulsars_match_the_reference(ray):
    reference = raybrake.read_measurements(DATA / "utmost" / "measurements.csv")
    reference = reference.take((reference["flags"] != "") | (np.arange(200) % 10 == 0))
    pars = [DATA / "utmost" / "pulsars" / f"{name}.par" for name in reference["name"]]
    found = raybrake.measure(pars, clock_dir=DATA / "utmost" / "clock", progress=False)
    assert [("J1600-3053" in par, "M2 is negative" in why) for par, why in found.failures.items()] == [(True, True)]
    reference = reference.take(reference["name"] != "J1600-3053")
    # Vela's ν̈ is known to 3e-5 of itself, so the choice of epoch shows.
    error = np.maximum(0.1 * reference["nuddot_err_hz_s2"], 1e-4 * abs(reference["nuddot_hz_s2"]))
    assert (abs(found.table["nuddot_hz_s2"] - reference["nuddot_hz_s2"]) < error).all()
    np.testing.assert_allclose(found.table["s_meas_s"], reference["s_meas_s"], rtol=0.01)
    flags = dict(zip(found.table["name"], found.table["flags"], strict=True))
    assert (flags["J0835-4510"], flags["J0437-4715"]) == ("glitch over_half_turn", "binary recycled")
    assert "the ephemeris DE430 is replaced by DE421" in found.warnings


def test_quick_reproduction(ray, tmp_path):
    raybrake.reproduce(tmp_path, quick=True, progress=False)
    with (tmp_path / "tables" / "comparison.csv").open() as file:
        rows = {(row["Case"], row["Quantity"]): row for row in csv.DictReader(file)}
    example = raybrake.status(tmp_path / "sizes-example-1.zarr")
    assert float(rows["M = 100", "median of μ_pl"]["Our first"]) == example["mu_pl"]["median"]
    assert float(rows["M = 100", "category I pulsars"]["Paper"]) == 29
    assert [rows["Appendix B", name]["Paper inside"] for name in ("C₀ = Var(S)/A", "C₁ = ⟨S⟩/√A")] == ["yes", "no"]
    assert len(list((tmp_path / "figures").glob("*.pdf"))) == (tmp_path / "index.html").read_text().count("<img") == 17


@pytest.mark.parametrize(
    ("spec", "script", "smaller", "answer"),
    [
        ("precision", "pulsars_needed", {"pulsars": [25, 50, 100]}, "|ν̇| > 1e-12 Hz/s: about"),
        ("campaign", "campaign_value", {}, "Twice the span: 0."),
    ],
)
def test_analyses(ray, tmp_path, spec, script, smaller, answer):
    raybrake.study(
        ROOT / "analysis" / "specs" / f"{spec}.toml", out=tmp_path / "s", realizations=10, progress=False, **smaller
    )
    assert answer in subprocess.check_output(
        [sys.executable, ROOT / "analysis" / f"{script}.py", tmp_path / "s"], text=True
    )
