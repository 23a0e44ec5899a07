import math

import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats

import raybrake
from raybrake.inference import simd
from raybrake.inference.likelihoods import calibrated, toa
from raybrake.inference.likelihoods.interface import Constants
from raybrake.inference.likelihoods.kalman import kalman
from raybrake.inference.priors import Priors, population_density
from raybrake.studies.calibration import CalibrationCell, Calibrator
from raybrake.timing.toas import make_epochs
from tests.helpers import exact_step


def dense_likelihood(x, y, errors, damping, strength):
    """The same four numbers as the filter, from the full covariance matrix."""
    rates, count = (0, 1e-20, 2e-20, damping), len(x)
    covariance = mpmath.diag([mpmath.mpf(error) ** 2 for error in errors])
    for i in range(count):
        phi, q = exact_step(x[i], rates, (0, 0, 0, strength * damping**2))
        state = q + phi[:, 3] * phi[:, 3].T * (strength * damping / 2)
        for j in range(i, count):
            value = (exact_step(mpmath.mpf(x[j]) - x[i], rates, (0, 0, 0, 0))[0] * state)[0, 0]
            covariance[i, j] = covariance[j, i] = covariance[i, j] + value
    design, data = mpmath.matrix([[mpmath.mpf(t) ** k for k in range(4)] for t in x]), mpmath.matrix(list(y))
    precision = covariance**-1
    spread = (design.T * precision * design) ** -1
    estimate = spread * design.T * precision * data
    left = data - design * estimate
    log_det = mpmath.log(mpmath.det(covariance) / mpmath.det(spread * 1e40) * 1e160) - 2 * np.log(errors).sum()
    return [float(value) for value in (log_det, (left.T * precision * left)[0], estimate[3], spread[3, 3])]


@pytest.mark.parametrize(("rms", "gamma"), [(0, 1e-6), (1e-4, 1e-5), (1e-2, 1e-7), (10, 1e-5), (10, 1e-7)])
def test_kalman_matches_a_dense_calculation(rms, gamma):
    rng, span = np.random.default_rng(0), 3e8
    strength = (rms / 0.48) ** 2 * 160 * math.pi**6
    pulsar = raybrake.Pulsar(1.0, -1e-13, 3, (0, 0, gamma), (0, 0, 0, strength / span**5 * gamma**2))
    toas = raybrake.simulate_toas(pulsar, make_epochs(span, 24, rng), 10 ** rng.uniform(-4.5, -3.5, 24), rng)
    left = raybrake.fit_cubic(toas)[1]
    x = (left.t - left.t[0]) / span
    with mpmath.workdps(150):
        log_det, misfit, estimate, variance = dense_likelihood(x, left.residual, left.error, gamma * span, strength)
    found = kalman(x, left.residual, left.error, gamma * span, np.array([strength]))[0]
    # Far below anything that moves a posterior: 1e-3 in ln L, and 1e-3 sigma in n.
    assert found[:2] == pytest.approx([log_det, misfit], abs=1e-3)
    assert found[2] == pytest.approx(estimate, abs=1e-3 * variance**0.5)
    assert found[3] == pytest.approx(variance, rel=1e-4, abs=0)


@pytest.mark.parametrize("log10_sigma2", [-60, -52, -47])
def test_toa_table_matches_filtering_at_every_point(log10_sigma2):
    noise = {"log10_sigma2_min": log10_sigma2, "log10_sigma2_max": log10_sigma2}
    table = raybrake.simulate(pulsars=1, toas=80, epochs="random", nudot_min=1e-14, nudot_max=1e-13, **noise)
    priors, left, nu, span = Priors(), table.residuals[0], table["nu_hz"][0], table.span[0]
    nodes = toa.tabulate(table, priors, Constants())
    slope = 6 * nu**2 / span**3 / table["nudot_hz_s"][0] ** 2
    ln_e, log_prior = np.arange(-2.5, 2.5, 0.02), priors.ln_chi_cells(nodes.step[0] * 1.000001)[2]
    gammas = 10 ** (-7 + (np.arange(40) + 0.5) / 20)
    likely = np.flatnonzero(nodes.log_weight > nodes.log_weight.max() - 4)
    for k in likely[[0, likely.size // 2, -1]]:
        strengths = np.exp(2 * (nodes.ln_chi[k] - ln_e)) * span**5 / nu**2
        x = (left.t - left.t[0]) / span
        log_det, misfit, cubic, variance = np.array(
            [kalman(x, -left.residual, left.error, g * span, strengths) for g in gammas]
        ).T
        log_l = (
            -log_det / 2
            - misfit * np.exp(-2 * ln_e[:, None]) / 2
            + (stats.norm(0, 0.5).logpdf(ln_e) - 76 * ln_e)[:, None]
        )
        log_l += math.log(0.02 / 40 * slope) - np.log(left.error).sum() - 38 * math.log(2 * math.pi) + log_prior[k]
        sd = slope * np.sqrt(variance) * np.exp(ln_e[:, None])
        for sigmas in (0, 1.5):
            n = nodes.mean[k] + sigmas * nodes.variance[k] ** 0.5
            slow = special.logsumexp(log_l + stats.norm.logpdf(n, table["n_meas"][0] + slope * cubic, sd))
            fast = nodes.log_weight[k] + stats.norm.logpdf(n, nodes.mean[k], nodes.variance[k] ** 0.5)
            assert fast == pytest.approx(slow, abs=0.04)  # one Gaussian stands for a t distribution of 76 dof


@pytest.mark.parametrize(("chi2", "nudot"), [(1e-48, -5e-14), (1e-44, -5e-14), (1e-38, -5e-14), (1e-42, -1e-11)])
def test_calibrated_density_matches_simulated_rms(chi2, nudot):
    """White noise, the transition, red noise, and a young pulsar whose secular residual dominates."""
    calibrator = Calibrator.plan(CalibrationCell(chi2=chi2, nudot_hz_s=nudot), 0, None)
    rms, references = np.sort(calibrator(range(20_000))["s_meas_s"]), calibrator.references()
    secular = max(references["floor_power"] - 1e-8 * 146 / 150, 0)
    grid = np.geomspace(rms[0] * 0.9, rms[-1] * 1.1, 600)
    powers = np.outer(grid**-2, [references["residual_power"], 1e-8, secular, 0])
    pulsars = np.hstack([np.tile([150, 1, 0], (grid.size, 1)), powers])
    density = np.exp(calibrated.log_rms_density(np.ones(1), calibrated.red_spectrum(Constants()), pulsars)[:, 0])
    cdf = integrate.cumulative_trapezoid(density, np.log(grid), initial=0)
    assert cdf[-1] == pytest.approx(1, abs=0.04)  # the saddlepoint is not normalised exactly
    # 20,000 draws scatter by up to 0.01. A log-normal misses by 0.024 even in pure red noise.
    assert abs(np.interp(rms, grid, cdf / cdf[-1]) - np.linspace(0, 1, rms.size)).max() < 0.02


@pytest.mark.parametrize(("mu", "sigma", "truncate"), [(4, 0.5, True), (2.1, 3, True), (7, 1e9, True), (4, 2, False)])
def test_population_density_integrates_to_one(mu, sigma, truncate):
    priors = Priors(truncate=truncate)
    assert integrate.quad(population_density, *priors.support, (mu, sigma, priors))[0] == pytest.approx(1)


def test_polynomial_exp_and_cdf():
    x, z = np.linspace(-690, 690, 999), np.linspace(-37, 9, 999)
    np.testing.assert_allclose([simd.exp(value) for value in x], np.exp(x), rtol=1e-10)
    np.testing.assert_allclose([simd.normal_cdf(value) for value in z], special.ndtr(z), rtol=1e-8)
