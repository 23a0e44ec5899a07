"""The likelihood exactly as printed.

n_meas ~ N(n, χ²s² + Δn²),    ln S_meas ~ N(ln(C₁√A) − w/2, w + ΔS²),    w = ln(1 + C₀/C₁²),

with variances as second arguments, and an unbounded prior on the natural log of χ.
"""

import math

import numpy as np

from raybrake.inputs.measurements import Measurements
from raybrake.probability.densities import log_normal_density
from raybrake.probability.nodes import LN_CHI_STEP, Choices, Constants, Likelihood, Nodes
from raybrake.probability.paper_rms import ln_chi_from_rms

CONSTANTS = Constants(C0=0.063, C1=0.45, n_variance_factor=1.0)
_SIGMAS_BELOW, _SIGMAS_ABOVE = 6, 7  # of ln χ, that the nodes span


def tabulate(measurements: Measurements, choices: Choices) -> Nodes:
    priors, constants = choices.priors, choices.constants
    implied, scatter = ln_chi_from_rms(measurements, constants)
    prior_mean, prior_sd = priors.ln_chi_normal(natural=True)
    sd = (scatter**-2 + prior_sd**-2) ** -0.5
    centre = (implied / scatter**2 + prior_mean / prior_sd**2) * sd**2
    # An n_meas far outside the prior can pull χ up as far as the value that explains it.
    reach = abs(measurements["n_meas"]) + max(abs(priors.mu_min), abs(priors.mu_max))
    low = centre - _SIGMAS_BELOW * sd
    high = np.maximum(centre, np.log(reach / measurements.index_scale)) + _SIGMAS_ABOVE * sd
    ln_chi = low[:, None] + LN_CHI_STEP * np.arange(math.ceil((high - low).max() / LN_CHI_STEP))
    log_weight = log_normal_density(ln_chi, implied[:, None], scatter[:, None])
    log_weight += log_normal_density(ln_chi, prior_mean, prior_sd) + math.log(LN_CHI_STEP)
    variance = np.exp(2 * ln_chi) * measurements.index_scale[:, None] ** 2 + measurements["n_meas_err"][:, None] ** 2
    return Nodes.rectangular(LN_CHI_STEP, ln_chi, log_weight, measurements["n_meas"][:, None], variance)


LIKELIHOOD = Likelihood(
    tabulate,
    own_chi_prior=True,
    constants=CONSTANTS,
)
