"""Sweeps that once passed while testing nothing."""

import json

import numpy as np
import pytest

import raybrake
from analysis.simulators import blind
from raybrake.pipeline.batches import Task
from raybrake.pipeline.fit_plan import as_analysed
from raybrake.pipeline.sweeps import fit_batches
from raybrake.pulsar_noise.state_space import fit as noise_fit
from raybrake.studies import presets
from raybrake.studies.study import StudyPlan

FROM_THE_PRIOR = {"truth": "prior", "engine": "quadrature", "progress": False}
SMALL = presets.STUDIES["analyse"] | {"pulsars": 3, "span_years": 6, "cadence_days": 60}


def understated(rng, *, by=1.0):
    mu, sigma = rng.uniform(2, 8), rng.lognormal()
    true = rng.normal(mu, sigma, 400)
    true = true[(true > 2) & (true < 8)][:5]
    table = {"name": list("ABCDE"), "n": rng.normal(true, by * 0.1), "dn": 0.1}
    return table, {"mu_pl": mu, "sigma_pl": sigma, "n_pl": true}


@pytest.mark.slow
def test_a_blind_likelihood_and_the_papers_fail_where_the_calibrated_one_passes(ray, tmp_path):
    likelihoods = ["calibrated", "paper", blind]
    found = raybrake.study(
        likelihood=likelihoods, realizations=300, out=tmp_path / "s", require_pass=True, **FROM_THE_PRIOR
    )
    sound, papers, without_data = found["cells"]
    assert ([cell["outcome"] for cell in found["cells"]], found["passed"]) == (["pass", "fail", "fail"], False)
    assert papers["verdict"]["too_narrow"] == ["chi"]
    assert min(without_data["uniformity_p"].values()) > 0.002 > without_data["data_p"]
    assert abs(without_data["contraction"]["mu_pl"]) < 0.05 < 0.7 < sound["contraction"]["mu_pl"]
    assert sound["informative_coverage90"] == pytest.approx(0.9, abs=0.05)


@pytest.mark.slow
def test_errors_that_are_understated_by_a_fifth_fail(ray, tmp_path):
    settings = {"likelihood": "quoted", "engine": "quadrature", "by": [1, 1.25], "progress": False}
    found = raybrake.study(simulator=understated, realizations=600, out=tmp_path / "s", **settings)
    assert [cell["outcome"] for cell in found["cells"]] == ["pass", "fail"]


@pytest.mark.parametrize(
    "axis",
    [
        {"mu_pl": [3, 4]},
        {"noise": "powerlaw", "efac": [1, 2]},
        {"noise": "powerlaw", "slope": [4, 6]},
        {"chains": [2, 4]},
        {"cells": [{"pulsars": 4, "mu_pl": 3}, {"pulsars": 4, "mu_pl": 4}]},
    ],
)
def test_an_idle_axis_is_refused(tmp_path, axis):
    with pytest.raises(raybrake.InputError, match=f"{list(axis)[-1]} changes nothing"):
        raybrake.study(out=tmp_path / "s", **FROM_THE_PRIOR | {"pulsars": 3, "toas": 20} | axis)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("physics", ["creep", ["creep", "giant"], ["field-growth", "creep"]])
def test_glitches_physics_is_refused_for_pulsars_that_never_glitch(tmp_path, physics):
    raybrake.fit(raybrake.simulate(pulsars=2, nudot_min=1e-12, toas=30), engine="quadrature", out=tmp_path / "f")
    with pytest.raises(raybrake.InputError, match="physics changes nothing"):
        raybrake.study(like=tmp_path / "f", physics=physics, out=tmp_path / "s")


@pytest.mark.slow
def test_the_preset_analyse_gives_what_analyse_gives(ray, tmp_path):
    (cell,) = raybrake.study(SMALL, realizations=1, out=tmp_path / "s", progress=False)["cells"]
    table = StudyPlan(SMALL, "settings", None).realizers[()].simulate(0).measurements
    wanted = raybrake.analyse(table, out=tmp_path / "a", progress=False).summary
    stored, again = raybrake.open_store(tmp_path / "s"), raybrake.replay(tmp_path / "s", 0).summary
    chosen = ("likelihood", "population", "noise_prior", "engine")
    assert (
        [again[key] for key in chosen]
        == [wanted[key] for key in chosen]
        == ["spectral", "torque", "learned", "quadrature"]
    )
    assert cell["settings"]["likelihood"] == "auto"
    assert float(stored["log_evidence"][0]) == pytest.approx(
        wanted["log_evidence"], abs=4 * wanted["log_evidence_error"]
    )
    assert list(table["n_toa"]) == [38] * 3
    interval = list(wanted["mu_pl"].values())
    np.testing.assert_allclose(stored["mu_pl_quantiles"][0], interval, atol=0.1 * np.ptp(interval))  # other draws
    np.testing.assert_allclose(stored["mu_pl_quantiles"][0], list(again["mu_pl"].values()), rtol=1e-9)


@pytest.mark.slow
def test_cells_that_differ_in_the_population_share_their_fits_of_the_noise(monkeypatch):
    sweep = {"population": ["torque", "gaussian"], "injection": "torque"}
    plan, fitted, fit = StudyPlan(SMALL | sweep, "settings", None, None, as_analysed), [], noise_fit._fit
    monkeypatch.setattr(noise_fit, "_fit", lambda *given: fitted.append(1) or fit(*given))
    batches = fit_batches(plan, plan.layout(), plan.sweep.spec)[0,](Task(((0,), (1,)), range(1)))
    assert (len(fitted), [batch.tally["done"] for batch in batches.values()]) == (3, [1, 1])


@pytest.mark.slow
def test_a_study_takes_the_settings_of_analyse_with_truths_from_the_prior(ray, run):
    words = "--likelihood spectral --priors real --noise-prior learned --population torque --truth prior --pulsars 3"
    status, out, error = run(
        f"study {words} --nudot-min 1e-12 --set toas=30 --realizations 1 --out s --json --require-pass"
    )
    (cell,) = json.loads(out)["cells"]
    assert (status, cell["done"], cell["outcome"]) == (1, 1, "undecided"), error
    assert cell["more_fits"] > 10


@pytest.mark.slow
def test_a_calibration_pools_only_cells_that_agree(ray, tmp_path):
    found = raybrake.calibrate(
        chi2=1e-36, gamma_nuddot=[1e-8, 1e-5], realizations=5000, out=tmp_path / "c", progress=False
    )
    assert found["pooled_realizations"] == 5000
    assert found["C1"] in [cell["C1"] for cell in found["cells"]]
    assert "C₁ differs between the cells" in found["warnings"][0]
