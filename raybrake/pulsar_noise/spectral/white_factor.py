"""The factor e on all the noise, which is marginalised: ln L = −dof ln e − misfit/2e², less what e does not change."""

from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, fused_kernel, kernel
from raybrake.probability import simd


class WhiteFactor(NamedTuple):
    """The degrees of freedom that measure e, and the standard deviation of the prior on ln e."""

    dof: int
    prior_sd: float


@fused_kernel
def sum_white_factor(misfit: float, factor: WhiteFactor) -> tuple[float, float]:
    """ln ∫ e^(−dof) exp(−misfit/2e²) p(e) de, less a constant, and the mean of ln e.

    The likelihood is nearly Gaussian in ln e, about ln √(misfit/dof) and with variance 1/(2 dof).
    """
    best = 0.5 * simd.log(misfit / factor.dof + 1e-300)
    spread = factor.prior_sd**2 + 0.5 / factor.dof
    return -factor.dof * best - 0.5 * best**2 / spread, (best + 0.5 / factor.dof) * factor.prior_sd**2 / spread


@kernel
def sum_white_factors(misfits: Floats, factor: WhiteFactor) -> tuple[Floats, Floats]:
    log_likelihood = np.empty(misfits.size)
    ln_e = np.empty(misfits.size)
    for k in range(misfits.size):
        log_likelihood[k], ln_e[k] = sum_white_factor(misfits[k], factor)
    return log_likelihood, ln_e
