"""Stan against the engine without a sampler."""

import itertools
import os

import numpy as np
import pytest

import raybrake
from analysis.generators import decades
from raybrake.population.fit_model import Model
from raybrake.population.infer import infer
from raybrake.population.settings import Method
from raybrake.probability.nodes import Choices
from raybrake.probability.priors import PRESETS
from tests import known_noise
from tests.helpers import DATA, assert_probabilities, needs_data, posterior

LEVELS = np.array([0.05, 0.5, 0.95])

LIKELIHOODS = ("paper", "calibrated", "toa")

CMDSTAN = pytest.param("cmdstan", marks=pytest.mark.skipif("CMDSTAN" not in os.environ, reason="CMDSTAN is not set"))


def assert_agree(sampled, summed):
    """Within 4.5 Monte Carlo errors, plus 0.005 for the grids. Tails mix more slowly than the bulk."""
    from arviz_stats.base import array_stats

    for name, marginal in summed.hyper.items():
        for level in LEVELS:
            below = sampled.draws[name] < marginal.quantile(level)
            effective = array_stats.ess(below.astype(float), method="mean")
            variance = level * (1 - level) * (1 / effective + 4 * summed.diagnostics["rank_error"] ** 2)
            assert abs(below.mean() - level) < 4.5 * variance**0.5 + 0.005, name
    draws = summed.draws["mu_pl"].size if summed.draws else np.inf  # from which its pulsars' ranks came, if any
    bound = 4.5 * 0.5 * (1 / min(sampled.diagnostics["ess_min"], 4000) + 1 / draws) ** 0.5 + 0.005
    for field in ("n_pl_rank", "chi_rank", "p_secular"):
        np.testing.assert_allclose(getattr(sampled.pulsars, field), getattr(summed.pulsars, field), atol=bound)
    for name, probability in summed.pulsars.groups.items():
        np.testing.assert_allclose(sampled.pulsars.groups[name], probability, atol=bound)
    assert sampled.diagnostics["rhat_max"] < 1.03
    assert sampled.diagnostics["ess_min"] > 250


def compare(table, priors="standard", runner="stanli", **method):
    assert_agree(
        posterior(table, priors, runner=runner, **method), posterior(table, priors, engine="quadrature", **method)
    )


@pytest.mark.parametrize("pulsars", [1, 100])
@pytest.mark.parametrize("priors", ["standard", "wide"])
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_engines_agree(likelihood, priors, pulsars):
    compare(raybrake.simulate(pulsars=pulsars, nudot_min=1e-14, seed=2), priors, likelihood=likelihood)


@pytest.mark.parametrize("priors", ["standard", "wide", "widest"])
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_engines_agree_when_one_index_is_very_precise(likelihood, priors):
    quiet = {"log10_sigma2_min": -71, "log10_sigma2_max": -70, "toa_err_us": 2e-5}
    one, rest = (
        raybrake.simulate(pulsars=1, nudot_min=2e-14, nudot_max=3e-14, nu_max=3, **quiet),
        raybrake.simulate(pulsars=15),
    )
    columns = {key: np.concatenate([one[key], rest[key]]) for key in one.columns}
    table = raybrake.Measurements(columns, [*one.residuals, *rest.residuals])
    assert posterior(table, engine="quadrature", likelihood=likelihood).pulsars.n_variance[0] < 1e-4**2
    compare(table, priors, likelihood=likelihood)


@needs_data
@pytest.mark.parametrize("priors", ["standard", "wide"])
@pytest.mark.parametrize("likelihood", LIKELIHOODS[:2])
@pytest.mark.slow
def test_engines_agree_on_real_pulsars(likelihood, priors):
    compare(raybrake.read_measurements(DATA / "utmost" / "measurements.csv"), priors, likelihood=likelihood)


@pytest.mark.parametrize("runner", ["stanli", CMDSTAN])
@pytest.mark.parametrize(
    ("likelihood", "population"),
    [*itertools.product((*LIKELIHOODS, "spectral"), ("gaussian", "mixture")), ("paper", "student")],
)
@pytest.mark.slow
def test_every_model_runs_on_each_runner(likelihood, population, runner):
    table = raybrake.simulate(pulsars=12, nudot_min=1e-12, injection=population, sigma_pl=0.3)
    # A mixture has several peaks here, so its chains sometimes need the longer run that `analyse` gives them.
    compare(table, runner=runner, likelihood=likelihood, population=population, extensions=2)


@pytest.mark.parametrize("runner", ["stanli", CMDSTAN])
def test_printed_model_agrees_where_it_converges(runner):
    table = raybrake.simulate(pulsars=20, nudot_min=1e-12, sigma_pl=1.0, log10_sigma2_max=-51)
    printed = posterior(table, likelihood="paper", stan_model="printed", runner=runner, adapt_delta=0.995)
    assert printed.diagnostics["divergences"] == 0
    assert_agree(printed, posterior(table, likelihood="paper", engine="quadrature"))


@needs_data
@pytest.mark.parametrize("runner", ["stanli", CMDSTAN])
def test_reference_posterior(runner):
    found = posterior(raybrake.read_measurements(DATA / "synthetic-100.csv"), likelihood="paper", runner=runner)
    assert found.diagnostics["ess_min"] > 1000
    for name, reference in (("mu_pl", (3.50, 3.92, 4.30)), ("sigma_pl", (0.198, 0.413, 1.13))):
        assert (abs(found.hyper[name].rank(reference) - LEVELS) < 4 * np.sqrt(LEVELS * (1 - LEVELS) / 1000)).all()


@pytest.mark.parametrize("runner", ["stanli", CMDSTAN])
@pytest.mark.parametrize(("likelihood", "population"), [("calibrated", "mixture"), ("spectral", "gaussian")])
@pytest.mark.slow
def test_engines_agree_on_a_learned_noise_law(likelihood, population, runner):
    table = raybrake.simulate(pulsars=12, nudot_min=1e-13, toas=60, seed=5)
    method = {"likelihood": likelihood, "population": population, "noise_prior": "learned"}
    sampled, summed = posterior(table, runner=runner, **method), posterior(table, engine="quadrature", **method)
    assert {"mu_pl", "nudot_exponent", "scatter_dex"} <= summed.hyper.keys()
    for name, marginal in summed.hyper.items():  # each has about 1,000 effective draws
        assert_probabilities(sampled.hyper[name].rank(marginal.quantile(LEVELS)), effective=500)


@pytest.mark.parametrize("runner", ["stanli", CMDSTAN])
@pytest.mark.slow
def test_engines_agree_on_the_torque(runner):
    """With both indices, a catalogued recovery, and pulsars of one index."""
    rng, choices = np.random.default_rng(0), Choices(PRESETS["real"], takes_both=True)
    table, nodes = known_noise.table_and_nodes(decades.population(rng, "peaked", loud=False, count=20), choices)
    table.columns["catalogued_recovery"] = table["recovery_true"] * (np.arange(20) % 3 == 0)
    sampled, summed = (
        infer(
            table, nodes, Model(Method(population="torque", engine=engine, runner=runner), choices.priors), rng
        ).posterior
        for engine in ("stan", "quadrature")
    )
    assert_agree(sampled, summed)


def test_a_run_that_is_too_short_is_extended(young):
    short, extended = (posterior(young, chains=2, draws=100, extensions=more).diagnostics for more in (0, 5))
    assert short["ess_min"] < 400 < extended["ess_min"]
