"""The density of the rms residual S. S² is a sum of squared Gaussians, one for each mode of the residuals:

    S² = Σ_k (b_k + √(A λ_k + σ²/N) z_k)².

The red-noise spectrum λ_k ∝ (k + c)⁻⁶ is scaled and shaped to give the calibrated C₀ and C₁. The white errors σ set a
floor, and b₀ is the secular residual. The density comes from the saddlepoint of the cumulant generating function K,
which holds from pure white noise to pure red.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from raybrake.compiled import Floats, vector_kernel
from raybrake.errors import InputError
from raybrake.probability.nodes import Constants

_MODES, _ALL_MODES = 15, 400  # the first are kept apart, and one more group holds all the higher ones
_OFFSETS = (0.3, 40.0)  # the range of c, from one mode that holds all the power to many alike
_LN_T_REACH, _LN_T_STEP = 40.0, 0.25  # the integrand is smooth in ln t, and nothing beyond this reach
_NEGLIGIBLE = 25.0  # in ln p
_NEWTON_STEPS, _LONGEST_STEP = 200, 2.0  # in a logarithm, so together they cross the whole range of a double
_FAINT, _FAR_BELOW_S, _HOPELESS = 1e-3, 1e-4, -1e4  # of the white level; of S²; in ln p


class RmsModel(NamedTuple):
    """For each pulsar. The last four are in units of its measured S²: A/χ², σ², b₀², and the variance of b₀.

    `dof_share` is the share of the TOAs that counts, and `needed_chi2` a χ² that the density must reach.
    """

    toas: Floats
    dof_share: Floats
    needed_chi2: Floats
    red_per_chi2: Floats
    white: Floats
    secular: Floats
    secular_variance: Floats


@functools.cache
def red_spectrum(constants: Constants) -> Floats:
    """λ_k, with the sum of the higher modes last."""

    def spectrum(offset: float) -> Floats:
        shape = (1 + np.arange(_ALL_MODES) / offset) ** -6.0
        return shape / shape.sum()

    def mean_root(offset: float) -> float:
        """⟨√Q⟩ = ∫ (1 − ⟨exp(−tQ)⟩) t^(−3/2) dt / 2√π."""
        t = np.exp(np.arange(-_LN_T_REACH, _LN_T_REACH, _LN_T_STEP))
        transform = -np.expm1(-0.5 * np.log1p(2 * np.outer(t, spectrum(offset))).sum(axis=1))
        return float(transform @ t**-0.5) * _LN_T_STEP / (2 * math.sqrt(math.pi))

    second_moment = constants.C0 + constants.C1**2
    target = constants.C1 / math.sqrt(second_moment)
    if not mean_root(_OFFSETS[0]) < target < mean_root(_OFFSETS[1]):
        raise InputError(f"calibration: C0 = {constants.C0:g} and C1 = {constants.C1:g} do not describe red noise.")
    shares = spectrum(optimize.brentq(lambda offset: mean_root(offset) - target, *_OFFSETS))
    return second_moment * np.append(shares[:_MODES], shares[_MODES:].sum())


@vector_kernel
def _cumulants(
    scales: Floats, dof: Floats, shift: float, largest: float, gap: float
) -> tuple[float, float, float, float]:
    """The first four derivatives of K(t) = shift · t/(1 − 2 t s₀) − Σ dof ln(1 − 2 t s)/2, at gap = 1 − 2 t max(s)."""
    k1 = k2 = k3 = k4 = 0.0
    for j in range(scales.size):
        tilted = scales[j] / (1 - scales[j] / largest + gap * scales[j] / largest)
        k1 += dof[j] * tilted
        k2 += 2 * dof[j] * tilted**2
        k3 += 8 * dof[j] * tilted**3
        k4 += 48 * dof[j] * tilted**4
    first = 1 / (1 - scales[0] / largest + gap * scales[0] / largest)
    moved, tilted = shift * first**2, scales[0] * first
    return k1 + moved, k2 + 4 * moved * tilted, k3 + 24 * moved * tilted**2, k4 + 192 * moved * tilted**3


@vector_kernel
def _log_density_at_one(scales: Floats, dof: Floats, shift: float, gap: float) -> tuple[float, float]:
    """ln p(S² = 1) = K − t − ln(2π K″)/2 + K⁗/8K″² − 5K‴²/24K″³, at the t where K′ = 1.

    `gap` is a guess going in, and the solution coming out.
    """
    largest = 0.0
    for scale in scales:
        largest = scale if scale > largest else largest
    for _ in range(_NEWTON_STEPS):
        k1, k2, k3, k4 = _cumulants(scales, dof, shift, largest, gap)
        if (k1 - 1) ** 2 < 1e-8 * k2 or abs(k1 - 1) < 1e-13:
            break
        newton = math.log(k1) * 2 * largest * k1 / (k2 * gap)
        gap *= math.exp(min(max(newton, -_LONGEST_STEP), _LONGEST_STEP))
    t, product = (1 - gap) / (2 * largest), 1.0
    for j in range(scales.size - 1):  # all but the last group have at most one degree of freedom
        product *= 1 - dof[j] * scales[j] / largest + gap * dof[j] * scales[j] / largest
    first = 1 - scales[0] / largest + gap * scales[0] / largest
    last = 1 - scales[-1] / largest + gap * scales[-1] / largest
    exponent = t * (shift / first - 1) - 0.5 * (dof[-1] * math.log(last) + math.log(product * k2))
    return exponent + k4 / (8 * k2**2) - 5 * k3**2 / (24 * k2**3) - 0.5 * math.log(2 * math.pi), gap


@vector_kernel
def log_rms_density(chi2: Floats, spectrum: Floats, pulsars: RmsModel) -> Floats:
    """ln p(ln S) = ln(2 p(S²)), shaped (pulsar, χ²)."""
    out = np.full((pulsars.toas.size, chi2.size), -np.inf)
    dof, scales = np.empty(_MODES + 1), np.empty(_MODES + 1)
    for m in range(pulsars.toas.size):
        toas, white = pulsars.toas[m], pulsars.white[m]
        for j in range(_MODES):
            dof[j] = 1.0 if j < toas - 5 else 0.0
        higher = max(toas - 4 - _MODES, 1.0)
        dof[-1] = max(higher * pulsars.dof_share[m], 1.0)
        gap, log_density, best = 1.0, 0.0, -np.inf
        for k in range(chi2.size):
            red = chi2[k] * pulsars.red_per_chi2[m]
            if red > 1 and log_density < best - _NEGLIGIBLE and chi2[k] > pulsars.needed_chi2[m]:
                break
            # Far below the floor nothing changes, and far below an S well above it nothing matters.
            if k == 0 or (red > _FAINT * white / toas and (red > _FAR_BELOW_S or log_density > _HOPELESS)):
                for j in range(_MODES):
                    scales[j] = red * spectrum[j] + white / toas
                scales[0] += pulsars.secular_variance[m]
                scales[-1] = (red * spectrum[-1] + white * higher / toas) / dof[-1]
                log_density, gap = _log_density_at_one(scales, dof, pulsars.secular[m], gap)
                best = max(best, log_density)
            out[m, k] = log_density + math.log(2.0)
    return out
