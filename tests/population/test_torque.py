import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import raybrake
from analysis.generators import decades
from raybrake.population.engines.components import compress
from raybrake.population.engines.conditional import draw_each
from raybrake.population.engines.integrals import each_log_likelihood, integrals
from raybrake.population.engines.merging import Terms
from raybrake.population.engines.solution import solve
from raybrake.population.fit_model import Model
from raybrake.population.model import Gaussian
from raybrake.population.population import from_normal
from raybrake.population.settings import Method
from raybrake.probability.priors import PRESETS
from tests import known_noise
from tests.helpers import DATA, assert_probabilities, needs_data

MODEL = Model(Method(likelihood="spectral", population="torque"), PRESETS["real"])
PAIR = Terms(np.zeros(1), np.array([14.0]), np.array([0.3]), np.array([[0.4, 9.0, 2.0]]))
RECOVERING = Gaussian(1.0, 2.5, 0.7, 0.5, 10.0, 3.0)


def pair_by_simulation(count=1_000_000):
    """Draws of the torque from RECOVERING, each with the value of PAIR as its definition has it."""
    rng = np.random.default_rng(0)
    torque, anomaly, recovery = rng.normal([2.5, 0, 10], [0.7, 0.5, 3], (count, 3)).T
    seen = torque + anomaly + recovery - 0.6 * (recovery - 9)
    return torque, stats.norm.pdf(14, seen, 0.3**0.5) * stats.norm.pdf(9, recovery, 2**0.5)


def test_two_indices_integrate_as_a_simulation_does():
    gaussian = Gaussian(*(np.full((1, 1), value) for value in RECOVERING[:-1]))
    found = integrals(PAIR, np.array([0, 1]), [gaussian], MODEL.priors).item()
    assert found == pytest.approx(pair_by_simulation()[1].mean(), rel=0.015)  # the mean errs by 0.3%


def test_the_torque_of_one_pulsar_is_drawn_as_a_simulation_has_it():
    class Fixed(raybrake.PopulationModel):
        priors = {"unused": stats.norm()}

        def gaussians(self, theta, pulsars):
            return [RECOVERING]

    population = MODEL.applied_to(raybrake.simulate(pulsars=1))
    population = type(population)(Fixed(), population.pulsars, population.priors)
    (drawn,) = draw_each(PAIR, np.array([0, 1]), population, {"unused": np.zeros(20_000)}, np.random.default_rng(0))
    torque, weights = pair_by_simulation()
    below = [np.average(torque < value, weights=weights) for value in np.quantile(drawn.n_pl, (0.05, 0.5, 0.95))]
    assert_probabilities(below, effective=15_000)


def test_the_nodes_hold_the_covariance_of_the_two_indices():
    """Against the plain bivariate Gaussian."""
    pulsar = decades.pulsar(np.random.default_rng(1), kyr=20, index=2.5, log10_amplitude=-8.8, recovery=8, wait_years=5)
    table, nodes = known_noise.table_and_nodes([pulsar], MODEL.choices)
    (fit,) = known_noise.fits(table, [pulsar])
    own, to_index = fit.nodes, fit.to_index
    covariance = np.array([[own.variance[0, 0], own.covariance[0]], [own.covariance[0], own.variance[0, 1]]])
    measured = stats.multivariate_normal(own.nuddot[0] * to_index, covariance * to_index**2)
    ratios = []
    for torque, recovery in ((2.5, 8.0), (1.0, 9.0), (4.0, 7.0), (3.0, 9.0)):
        slow = measured.pdf([torque + recovery, torque])
        point = Gaussian(*(np.full((1, 1), value) for value in (1.0, torque, 0.0, 0.0, recovery, 0.0)))
        terms = Terms(np.zeros(2), nodes.mean, nodes.variance, nodes.recovery)
        ratios.append(integrals(terms, np.array([1, 2]), [point], MODEL.priors).item() / slow)
    np.testing.assert_allclose(ratios, ratios[0], rtol=1e-4)


def test_the_general_engine_matches_a_direct_sum_on_a_small_case(tmp_path):
    rows = [("A", 2.6, 0.1, 2e3, "long-term"), ("B", 30, 2, 1e4, "inter-glitch"), ("C", 1.9, 0.4, 2e4, "long term")]
    text = "".join(f"{name},{n},{error},{age},{kind}\n" for name, n, error, age, kind in rows)
    (tmp_path / "n.csv").write_text("name,n,dn,age_years,Index type\n" + text)
    fit = raybrake.fit(tmp_path / "n.csv", priors="standard", population="torque")

    rng, count, priors = np.random.default_rng(0), 400_000, Model(Method(population="torque"), PRESETS["standard"])
    theta = {name: prior.rvs(size=count, random_state=rng) for name, prior in priors.population.priors.items()}
    weight, odds = np.ones(count), None
    for _, n, error, age, kind in rows:  # the secular anomaly and the recovery are drawn, not summed
        at_100_kyr = theta["secular_mean"] + theta["secular_scale"] * rng.standard_t(3, count)
        secular = at_100_kyr * (age / 1e5) ** theta["secular_exponent"]
        likelihood = stats.norm(theta["mu_pl"] + secular, np.hypot(error, theta["sigma_pl"]))
        if kind == "inter-glitch":
            recovery = theta["recovery_10kyr"] * rng.lognormal(0, theta["recovery_scatter"])
            odds = (
                theta["recovering_share"] * likelihood.pdf(n - recovery),
                (1 - theta["recovering_share"]) * likelihood.pdf(n),
            )
        weight *= sum(odds) if kind == "inter-glitch" else likelihood.pdf(n)
    found = fit.summary | fit.summary["recovery"]
    for name in ("mu_pl", "sigma_pl", "recovery_10kyr", "recovering_share"):
        assert_probabilities([np.average(theta[name] < q, weights=weight) for q in found[name].values()], effective=700)
    assert fit.summary["log_evidence"] == pytest.approx(np.log(weight.mean()), abs=0.15)
    p_recovering = np.average(odds[0] / (sum(odds) + 1e-300), weights=weight)
    assert fit.summary["per_pulsar"][1]["p_recovering"] == pytest.approx(p_recovering, abs=0.02)


def test_a_catalogued_glitch_is_evidence_of_a_recovery():
    table = raybrake.simulate(pulsars=1, nudot_min=1e-12)
    odds = []
    for columns in (
        {},
        {"catalogued_glitches": np.ones(1)},
        {"catalogued_glitches": np.ones(1), "catalogued_recovery": np.array([20.0])},
    ):
        gaussians = MODEL.applied_to(raybrake.Measurements(table.columns | columns)).at_medians
        odds.append(special.logit(sum(each.share.item() for each in gaussians if each.group == "recovering")))
    assert odds[1] - odds[0] == pytest.approx(1.5)
    assert odds[2] > odds[1] + 1


def test_small_glitches_do_not_make_a_recovery_the_torque():
    """Each pulsar climbs by about 20. Four repay that, and the others have one glitch with no step in ν̇."""
    rng, pulsars = np.random.default_rng(2), []
    for k in range(12):
        own = decades.pulsar(
            rng, kyr=20, index=2.5, log10_amplitude=-10, recovery=rng.lognormal(3, 0.3), wait_years=4 if k < 4 else 1e4
        )
        pulsars.append(own if k < 4 else own._replace(glitches=(decades.Glitch(0.0, nu_step=1e-9),)))
    table, nodes = known_noise.table_and_nodes(pulsars, MODEL.choices)
    low, high = solve(nodes, MODEL.applied_to(table, nodes)).found.marginals()["mu_pl"].quantile((0.05, 0.95))
    assert low < 2.5 < high < 8


@pytest.mark.slow
def test_without_glitches_it_says_that_it_cannot_tell():
    table = raybrake.simulate(pulsars=15, nudot_min=1e-12, log10_sigma2_max=-53, mu_pl=2.5, recovering_share=1)
    summary = raybrake.fit(table, population="torque", priors="real", draws=200).summary
    assert summary["mu_pl"]["q05"] < 2.5 < summary["mu_pl"]["q95"]
    assert "cannot separate the torque from the recovery" in " ".join(summary["warnings"])


def test_leaving_out_one_pulsar_changes_no_others_gaussians():
    table, nodes = known_noise.table_and_nodes(
        decades.population(np.random.default_rng(0), "peaked", loud=True, count=5), MODEL.choices
    )
    population = MODEL.applied_to(table, nodes)
    hyper = from_normal(population.model, np.random.default_rng(0).standard_normal((7, 12)))
    whole = each_log_likelihood(compress(nodes, MODEL.priors), population, hyper)
    some = each_log_likelihood(compress(nodes.take([3, 1]), MODEL.priors), population.take([3, 1]), hyper)
    np.testing.assert_allclose(some, whole[[3, 1]])


@pytest.mark.slow
def test_simulated_cycles_have_the_torque_as_their_long_term_index():
    cycles = {"recovering_share": 1, "cycle_years": 3, "glitches_listed": 1, "secular_scale": 0, "cycle_scatter": 0}
    table = raybrake.simulate(pulsars=3, nudot_min=3e-12, log10_sigma2_max=-54, span_years=25, toas=150, **cycles)
    found = raybrake.noise(table, progress=False).columns
    np.testing.assert_allclose(found["n_median"], table["n_pl_true"] + table["recovery_true"], rtol=0.02)
    assert (abs(found["n_long_term_median"] - table["n_pl_true"]) < 0.05 * table["recovery_true"]).all()


@needs_data
@pytest.mark.slow
@pytest.mark.long
def test_analyse_leads_with_the_torque_of_another_programs_pulsars(run):
    truths = pd.read_csv(DATA / "decades" / "loud-population-truths.csv").nsmallest(30, "age_years")
    pars = " ".join(f"{DATA}/decades/loud-population/{name}.par" for name in truths["name"])
    status, out, _ = run(f"analyse {pars} --out r --engine quadrature --workers 1 --json")
    torque = json.loads(out)
    assert (status, torque["population"]) == (0, "torque")
    assert torque["mu_pl"]["q05"] < 2.5 < torque["mu_pl"]["q95"] < torque["mu_pl"]["q05"] + 1.6
    # The torques are drawn with σ = 0.5. Only about five are measured, so this is an upper limit.
    assert torque["sigma_pl"]["q05"] < truths["n_torque"].std(ddof=1) < torque["sigma_pl"]["q95"]
    assert 0.7 < np.mean([row["p_recovering"] for row in torque["per_pulsar"]]) < 1  # nine in ten are
    assert raybrake.figure_names("r/fit.zarr")[0] == "torque"


def quoted(n, ages, **more):
    return {"name": [f"P{m}" for m in range(len(n))], "n": n, "dn": 0.1, "age_years": ages, **more}


QUOTED = {"likelihood": "quoted", "priors": "real", "index": "long_term", "engine": "quadrature", "draws": 100}


def test_a_growing_field_is_no_torque_and_fails_the_check_of_one_gaussian(run):
    rng, ages = np.random.default_rng(1), np.geomspace(2e3, 4e4, 20)
    torques = rng.normal(3, 0.3, 20)
    growing = quoted(torques - 4 * ages / 1e4 + rng.normal(0, 0.1, 20), ages)
    found = raybrake.fit(growing, population="torque", **QUOTED).summary
    assert found["mu_pl"]["q05"] < 3 < found["mu_pl"]["q95"] < 4
    assert found["secular"]["secular_mean"]["median"] == pytest.approx(-40, rel=0.2)
    assert [row["n_pl"]["median"] for row in found["per_pulsar"]] == pytest.approx(torques, abs=1)
    assert not found["misfit"]["failed"]
    assert raybrake.fit(growing, out="f", **QUOTED).summary["misfit"]["failed"] == ["age"]
    assert run("status f")[1].startswith("The model does not fit these pulsars")


@pytest.mark.slow
def test_the_check_of_fit_seldom_fails_a_sound_sample():
    rng = np.random.default_rng(1)
    samples = (quoted(rng.normal(3, 0.5, 20), 10 ** rng.uniform(3, 5, 20)) for _ in range(30))
    assert sum(bool(raybrake.fit(each, **QUOTED).summary["misfit"]["failed"]) for each in samples) <= 3  # at most 5%


def test_a_pulsar_may_have_both_kinds_of_quoted_index():
    both = quoted([47, 1.7, 2.5], [1.1e4, 1.1e4, 1e3], n_kind=["between", "long_term", "long_term"])
    found = raybrake.fit(both | {"name": ["Vela", "Vela", "Crab"]}, population="torque", **QUOTED).summary
    assert found["pulsars"] == 2
    assert found["per_pulsar"][0]["n_pl"]["q95"] < 3.5
    assert found["recovery"]["recovery_10kyr"]["median"] == pytest.approx(45, rel=0.35)


@pytest.mark.parametrize("physics", ["creep", "two-fluid", "giant", "permanent", "field-growth", "steep-torque"])
def test_the_simulator_makes_each_kind_of_physics(physics):
    quiet = {"pulsars": 1, "nudot_min": 3e-12, "log10_sigma2_max": -55, "span_years": 20, "toas": 100, "mu_pl": 3}
    table = raybrake.simulate(
        physics=physics, recovering_share=1, glitches_listed=1, cycle_years=3, sigma_pl=0, **quiet
    )
    row, truth = (
        raybrake.noise(table, progress=False).summary["per_pulsar"][0],
        table["n_pl_true"] + table["secular_true"],
    )
    assert table["n_pl_true"] == pytest.approx(7 if physics == "steep-torque" else 3)
    assert bool(table.models) == (physics not in ("field-growth", "steep-torque"))
    if physics == "permanent":
        assert row["n_long_term_median"] < row["n_median"] == pytest.approx(truth, abs=0.05)
    else:
        assert abs(row["n_long_term_median"] - truth) < row["n_long_term_q95"] - row["n_long_term_q05"] + 0.01
