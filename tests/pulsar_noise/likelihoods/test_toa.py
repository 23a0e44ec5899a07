import math

import numpy as np
import pytest
from scipy import special, stats

import raybrake
from raybrake.population.fit_model import Model
from raybrake.population.settings import Method
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.brownian.kalman import kalman
from raybrake.pulsar_noise.likelihoods import toa


@pytest.mark.parametrize("log10_sigma2", [-60, -52, -47])
def test_toa_table_matches_filtering_at_every_point(log10_sigma2):
    noise = {"log10_sigma2_min": log10_sigma2, "log10_sigma2_max": log10_sigma2}
    table = raybrake.simulate(pulsars=1, toas=80, epochs="random", nudot_min=1e-14, nudot_max=1e-13, **noise)
    priors, left, nu, span = Priors(), table.residuals[0], table["nu_hz"][0], table.span[0]
    nodes = toa.tabulate(table, Model(Method(likelihood="toa"), priors))
    slope = 6 * nu**2 / span**3 / table["nudot_hz_s"][0] ** 2
    ln_e, log_prior = np.arange(-2.5, 2.5, 0.02), priors.ln_chi_cells(nodes.step[0] * 1.000001)[2]
    gammas = 10 ** (-7 + (np.arange(40) + 0.5) / 20)
    likely = np.flatnonzero(nodes.log_weight > nodes.log_weight.max() - 4)
    for k in likely[[0, likely.size // 2, -1]]:
        strengths = np.exp(2 * (nodes.ln_chi[k] - ln_e)) * span**5 / nu**2
        x = (left.t - left.t[0]) / span
        log_det, misfit, cubic, variance = np.array(
            [kalman(x, -left.residual, left.error, g * span, strengths) for g in gammas]
        ).transpose(1, 2, 0)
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
