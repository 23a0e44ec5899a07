import numpy as np
import pytest
from scipy import special, stats

import raybrake
from tests.helpers import posterior


def brute_force(table, mu, sigma):
    """The paper's equations on plain grids of n and ln χ: each pulsar's likelihood at each (μ, σ)."""
    n, ln_chi, width = np.linspace(2, 8, 1201)[:-1] + 0.0025, np.arange(-60, -30, 0.05), np.log(1 + 0.063 / 0.45**2)
    centre, sd = mu[:, None, None], sigma[:, None]
    population = stats.norm.pdf(n, centre, sd) / (stats.norm.cdf(8, centre, sd) - stats.norm.cdf(2, centre, sd)) * 0.005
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
@pytest.mark.slow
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
    for column, level in enumerate((0.05, 0.5, 0.95)):
        probes = {"n_pl_true": found.n_pl[:, column], "chi_true": found.chi[:, column]}
        again = posterior(raybrake.Measurements(young.columns | probes), "wide", engine="quadrature").pulsars
        np.testing.assert_allclose([again.n_pl_rank, again.chi_rank], level, atol=1e-3)


def test_timing_noise_a_billion_times_the_errors_still_gives_chi():
    table = raybrake.simulate(pulsars=40, toa_err_us=0.01, log10_sigma2_min=-46, log10_sigma2_max=-44)
    assert (table["s_meas_s"] / table["toa_err_s"]).max() > 1e9
    assert np.mean(abs(posterior(table, engine="quadrature").pulsars.chi_rank - 0.5) < 0.45) > 0.75


def test_spike_on_a_broad_posterior_is_resolved():
    """With very unequal errors S says little, so a pulsar may be far quieter than it looks."""
    settings = {"epochs": "random", "toa_err_dex": 1, "torque": "evolving"}
    found = posterior(raybrake.simulate(pulsars=2, seed=317, **settings), "widest", engine="quadrature")
    assert found.diagnostics["rank_error"] < 0.01
