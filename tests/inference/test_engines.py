import os

import numpy as np
import pytest
from scipy import special, stats

import raybrake
from raybrake.inference.priors import PRESETS, population_density
from raybrake.inference.stan.runners import choose_runner
from tests.helpers import DATA, needs_data, posterior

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
            assert abs(below.mean() - level) < 4.5 * (level * (1 - level) / effective) ** 0.5 + 0.005, name
    for field in ("n_pl_rank", "chi_rank", "p_secular", "p_first"):
        bound = 4.5 * 0.5 / min(sampled.diagnostics["ess_min"], 4000) ** 0.5 + 0.005
        np.testing.assert_allclose(getattr(sampled.pulsars, field), getattr(summed.pulsars, field), atol=bound)
    assert sampled.diagnostics["rhat_max"] < 1.03
    assert sampled.diagnostics["ess_min"] > 250


def compare(table, priors="standard", runner="stanli", **method):
    assert_agree(
        posterior(table, priors, runner=runner, **method), posterior(table, priors, engine="quadrature", **method)
    )


@pytest.mark.parametrize("pulsars", [1, 50, 300])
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
def test_engines_agree_on_real_pulsars(likelihood, priors):
    compare(raybrake.read_measurements(DATA / "utmost" / "measurements.csv"), priors, likelihood=likelihood)


@pytest.mark.parametrize("runner", ["stanli", CMDSTAN])
@pytest.mark.parametrize("population", ["gaussian", "mixture"])
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_every_model_runs_on_each_runner(likelihood, population, runner):
    table = raybrake.simulate(pulsars=20, nudot_min=1e-12, injection=population, sigma_pl=0.3)
    compare(table, runner=runner, likelihood=likelihood, population=population)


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


def brute_force(table, mu, sigma):
    """The paper's equations on plain grids of n and ln χ: each pulsar's likelihood at each (μ, σ)."""
    n, ln_chi, width = np.linspace(2, 8, 1201)[:-1] + 0.0025, np.arange(-60, -30, 0.05), np.log(1 + 0.063 / 0.45**2)
    population = population_density(n, mu[:, None, None], sigma[:, None], PRESETS["standard"]) * 0.005
    rows = []
    for pulsar in table.to_frame().itertuples():
        span, chi = pulsar.t_obs_days * 86400, np.exp(ln_chi)[:, None]
        power = chi**2 * span**5 / (160 * np.pi**6 * pulsar.nu_hz**2)
        centre, sd = np.log(0.45 * power**0.5) - width / 2, np.sqrt(width + pulsar.s_meas_err_s**2)
        scatter = np.sqrt(chi**2 * pulsar.nu_hz**2 / pulsar.nudot_hz_s**4 / span + pulsar.n_meas_err**2)
        joint = stats.norm.pdf(pulsar.n_meas, n, scatter) * stats.norm.pdf(np.log(pulsar.s_meas_s), centre, sd)
        rows.append(population @ (stats.norm.pdf(ln_chi, -19.5, 5) @ joint * 0.05))
    return np.array(rows)


@pytest.mark.parametrize("pulsars", [12, 70])
def test_evidence_and_bayes_factor_match_brute_force(pulsars):
    noise = {"log10_sigma2_min": -53, "log10_sigma2_max": -51, "log10_gamma_min": -6, "sigma_pl": 0.3}
    table = raybrake.simulate(pulsars=pulsars, nudot_min=4e-13, nudot_max=1e-12, injection="mixture", seed=1, **noise)
    mu, ln_sigma, weights = 2 + (np.arange(120) + 0.5) / 20, np.arange(-4, 5, 0.15), (np.arange(30) + 0.5) / 30
    each, sigma_prior = brute_force(table, mu, np.exp(ln_sigma)), stats.norm.pdf(ln_sigma) * 0.15
    scale = each.mean(axis=(1, 2), keepdims=True)
    each /= scale  # against underflow
    single = np.log(each.prod(axis=0).mean(axis=0) @ sigma_prior)
    pairs = [
        (w * each[:, :, None] + (1 - w) * each[:, None]).prod(axis=0).mean(axis=(0, 1)) @ sigma_prior for w in weights
    ]
    mixture = special.logsumexp(np.log(pairs), b=stats.beta.pdf(weights, 2, 2) / 30)
    found = posterior(table, likelihood="paper", engine="quadrature").diagnostics
    assert abs(found["log_evidence"] - single - np.log(scale).sum()) < found["log_evidence_error"] < 0.06
    found = posterior(table, likelihood="paper", engine="quadrature", population="mixture").diagnostics
    assert abs(found["log_bayes_factor"] - (mixture - single)) < found["log_bayes_factor_error"] + 0.002 < 0.05


def test_quantiles_invert_the_ranks(young):
    found = posterior(young, "wide", engine="quadrature").pulsars
    for column, level in enumerate(LEVELS):
        probes = {"n_pl_true": found.n_pl[:, column], "chi_true": found.chi[:, column]}
        again = posterior(raybrake.Measurements(young.columns | probes), "wide", engine="quadrature").pulsars
        np.testing.assert_allclose([again.n_pl_rank, again.chi_rank], level, atol=1e-3)


def test_missing_cmdstan_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    assert choose_runner("auto")[0] == "stanli"
    with pytest.raises(raybrake.InputError, match="CmdStan is not installed"):
        choose_runner("cmdstan")


def test_timing_noise_a_billion_times_the_errors_still_gives_chi():
    table = raybrake.simulate(pulsars=40, toa_err_us=0.01, log10_sigma2_min=-46, log10_sigma2_max=-44)
    assert (table["s_meas_s"] / table["toa_err_s"]).max() > 1e9
    assert np.mean(abs(posterior(table, engine="quadrature").pulsars.chi_rank - 0.5) < 0.45) > 0.75


def test_spike_on_a_broad_posterior_is_resolved():
    """With very unequal errors S says little, so a pulsar may be far quieter than it looks."""
    settings = {"epochs": "random", "toa_err_dex": 1, "torque": "evolving"}
    found = posterior(raybrake.simulate(pulsars=2, seed=317, **settings), "widest", engine="quadrature")
    assert found.diagnostics["rank_error"] < 0.01
