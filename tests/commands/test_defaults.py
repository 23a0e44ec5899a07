"""`fit` and `analyse` have one set of defaults, and give one answer."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import raybrake
from raybrake.pipeline import noise_fits
from tests.helpers import WRONG, needs_data

QUICK = {"engine": "quadrature", "draws": 200}
YOUNG = {"name": list("ABCDE"), "n": ["2.5(1)", "2.8(1)", "2.2(1)", "25(2)", "<4"]}
YOUNG |= {"nu_hz": [30, 6.6, 20, 11, 3], "nudot_hz_s": [-3.7e-10, -6.5e-11, -1.9e-10, -1.6e-11, -6e-11]}


def choices(summary):
    return [summary[key] for key in ("likelihood", "population", "noise_prior", "quoted_noise")]


@needs_data
@pytest.mark.slow
def test_an_index_below_two_is_not_cut_off():
    found = raybrake.fit(WRONG / "fit-default-truncates" / "young.csv").summary
    truths = [2.51, 2.84, 2.14, 2.68, 2.65, 1.86, 1.7, 0.9, 3.15, 2.2, 1.4, 2.0]
    assert all(row["n_pl"]["q05"] < n < row["n_pl"]["q95"] for row, n in zip(found["per_pulsar"], truths, strict=True))
    assert found["per_pulsar"][7]["n_pl"]["median"] == pytest.approx(0.9, abs=0.2)
    assert found["n_pl_population"]["q05"] < 1.4


def test_the_defaults_follow_the_sample(young):
    rows = raybrake.Measurements(young.take(range(6)).columns)
    old = raybrake.Measurements(raybrake.simulate(pulsars=6, nudot_max=1e-15, log10_sigma2_max=-54.9).columns)
    assert choices(raybrake.fit(rows, **QUICK).summary) == ["calibrated", "torque", "learned", "none"]
    assert choices(raybrake.fit(old, **QUICK).summary) == ["calibrated", "gaussian", "learned", "none"]
    assert choices(raybrake.fit(rows, paper=True, **QUICK).summary) == ["calibrated", "gaussian", "fixed", "none"]
    assert choices(raybrake.fit(YOUNG, **QUICK).summary) == ["quoted", "torque", "fixed", "published"]
    for named in ({"index": "between"}, {"priors": "standard"}, {"population": "gaussian"}):
        assert raybrake.fit(YOUNG, **named, **QUICK).summary["population"] == "gaussian"


def test_priors_that_leave_the_range_unsaid_cut_nothing(tmp_path):
    table = {"name": list("ABC"), "n": ["0.9(1)", "1.0(1)", "1.1(1)"]}
    (tmp_path / "p.toml").write_text("glitch_rate = 0")
    for priors in (None, tmp_path / "p.toml", raybrake.Priors(glitch_rate=0)):
        assert raybrake.fit(table, priors=priors, **QUICK).summary["mu_pl"]["median"] == pytest.approx(1, abs=0.05)
    assert raybrake.fit(table, priors=tmp_path / "p.toml", paper=True, **QUICK).summary["mu_pl"]["q05"] > 2
    far = raybrake.fit(table | {"n": ["900(10)", "1000(10)", "1100(10)"]}, **QUICK).summary
    assert far["mu_pl"]["q05"] < 1000 < far["mu_pl"]["q95"]


def test_indices_of_two_kinds_are_never_pooled():
    kinds = {"name": list("ABCD"), "n": ["2.3(1)", "1.9(1)", "33(2)", "35(3)"]}
    kinds |= {"n_kind": ["long_term"] * 2 + ["between"] * 2}
    for named, kept, centre in (({}, "CD", 34), ({"index": "long_term"}, "AB", 2.1)):
        found = raybrake.fit(kinds, **named, **QUICK).summary
        assert [row["name"] for row in found["per_pulsar"]] == list(kept)
        assert found["mu_pl"]["median"] == pytest.approx(centre, rel=0.05)
    alike = raybrake.fit(kinds | {"n_kind": ["long_term"] * 4}, **QUICK).summary
    assert (alike["index"], alike["pulsars"]) == ("long_term", 4)
    twice = raybrake.fit(kinds | {"name": list("ABAB")}, index="long_term", **QUICK).summary
    assert twice["mu_pl"]["median"] == pytest.approx(2.1, rel=0.05)
    both = raybrake.fit(kinds | {"nu_hz": [10] * 4, "nudot_hz_s": [-2e-11] * 4}, **QUICK).summary
    assert (both["population"], both["pulsars"]) == ("torque", 4)


@pytest.mark.slow
def test_an_analysis_has_one_answer_which_fit_gives_again(run):
    """Of pulsars with TOAs, with a row of a table, and with quoted indices of each kind."""
    raybrake.simulate(pulsars=2, toas=40, nudot_min=1e-12, toas_dir="timing")
    rows = raybrake.simulate(pulsars=2, nudot_min=1e-12, seed=5).to_frame()
    rows[["name", "nu_hz", "nudot_hz_s", "t_obs_days", "n_meas", "n_meas_err", "s_meas_s"]].to_csv("r.csv", index=False)
    quoted = pd.DataFrame(YOUNG).assign(n_kind=["long_term", "", "", "between", ""])
    quoted.loc[5] = ["D", "1.7^{+0.3}_{-0.2}", 11, -1.6e-11, "long_term"]
    quoted.to_csv("q.csv", index=False)
    status, out, _ = run("analyse timing r.csv q.csv --out an --workers 1 --json")
    found = json.loads(out)
    assert (status, found["likelihoods"]) == (0, {"spectral": 2, "calibrated": 2, "quoted": 5})
    stored, again = raybrake.open_store("an/fit.zarr"), raybrake.fit("an/pulsars.csv", out="again.zarr").summary
    assert "torque" not in {*found, *stored.children}
    assert json.loads(Path("an/summary.json").read_text())["mu_pl"] == found["mu_pl"] == again["mu_pl"]
    assert again["per_pulsar"] == found["per_pulsar"]
    assert np.median(stored["posterior"]["mu_pl"]) == pytest.approx(found["mu_pl"]["median"], abs=0.05)
    assert f"= {found['mu_pl']['median']:.3g} (" in Path("an/index.html").read_text()
    compared = raybrake.compare(["an", "again.zarr"])
    assert (compared["ranked"], compared["fits"][0]["parameters"]["mu_pl"]) == (True, found["mu_pl"])


@needs_data
def test_the_centre_is_the_torques_where_most_indices_hold_a_recovery():
    table = WRONG / "two-meanings-of-mu-pl" / "q.csv"
    assert raybrake.fit(table, quoted_noise="none").summary["mu_pl"]["median"] == pytest.approx(2.25, abs=0.05)
    assert raybrake.fit(table).summary["mu_pl"]["median"] == pytest.approx(2.25, abs=0.15)


def test_a_pulsar_whose_fit_did_not_converge_has_no_weight(monkeypatch):
    table = raybrake.simulate(pulsars=4, toas=40, nudot_min=1e-12, log10_sigma2_max=-53)
    settings = {"population": "gaussian", "noise_prior": "fixed", **QUICK}
    without, whole = (raybrake.fit(own, **settings) for own in (table.take(range(3)), table))
    fit_noise, nu = noise_fits.fit_noise, table["nu_hz"][3]
    monkeypatch.setattr(
        noise_fits, "fit_noise", lambda pulsar, **more: fit_noise(pulsar, **more)._replace(converged=pulsar.nu != nu)
    )
    found = raybrake.fit(table, **settings)
    assert list(found.summary["not_counted"]) == [table["name"][3]]
    assert found.summary["mu_pl"] == pytest.approx(without.summary["mu_pl"], rel=0.001)
    assert found.summary["mu_pl"] != pytest.approx(whole.summary["mu_pl"], rel=0.01)
    assert found.tree["noise"]["n_median"][3] == whole.tree["noise"]["n_median"][3]  # its own result is kept
