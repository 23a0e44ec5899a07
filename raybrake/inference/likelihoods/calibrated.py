"""The paper's summary data, with the distributions that they really have.

n_meas is Gaussian about n, with variance F χ² s² + Δn², where F ≈ 1.63 for a cubic fit.

S² is a sum of squared Gaussians, one for each mode of the residuals:

    S² = Σ_k (b_k + √(A λ_k + σ²/N) z_k)².

The red-noise spectrum λ_k ∝ (k + c)⁻⁶ is scaled and shaped to give the calibrated C₀ and C₁. The white
errors σ set a floor, and b₀ is the secular residual. The density comes from the saddlepoint of the
cumulant generating function, which holds from pure white noise to pure red.
"""

import functools
import math

import numpy as np
from scipy import optimize

from raybrake.compiled import Floats, vector_kernel
from raybrake.errors import InputError
from raybrake.inference.likelihoods.interface import LN_CHI_STEP, ChiTable, Constants
from raybrake.inference.likelihoods.secular import secular_terms
from raybrake.inference.priors import Priors
from raybrake.physics.brownian import residual_power
from raybrake.population.measurements import Measurements

_MODES = 15  # one more group holds all the higher ones
_TAIL = 25.0  # in ln p
_CUBIC_ERROR = 120 * math.sqrt(7)  # Δν̈ T³ √N / (ν σ) for many even epochs


@functools.cache
def red_spectrum(constants: Constants) -> Floats:
    """λ_k, with the sum of the higher modes last."""

    def spectrum(offset: float) -> Floats:
        shape = (1 + np.arange(400) / offset) ** -6.0
        return shape / shape.sum()

    def mean_root(offset: float) -> float:
        """⟨√Q⟩ = ∫ (1 − ⟨exp(−tQ)⟩) t^(−3/2) dt / 2√π."""
        t = np.exp(np.arange(-40, 40, 0.25))
        transform = -np.expm1(-0.5 * np.log1p(2 * np.outer(t, spectrum(offset))).sum(axis=1))
        return float(transform @ t**-0.5) * 0.25 / (2 * math.sqrt(math.pi))

    second_moment = constants.C0 + constants.C1**2
    target = constants.C1 / math.sqrt(second_moment)
    if not mean_root(0.3) < target < mean_root(40):
        raise InputError(f"calibration: C0 = {constants.C0:g} and C1 = {constants.C1:g} do not describe red noise.")
    shares = spectrum(optimize.brentq(lambda offset: mean_root(offset) - target, 0.3, 40))
    return second_moment * np.append(shares[:_MODES], shares[_MODES:].sum())


@vector_kernel
def log_square_density(square: float, scales: Floats, dof: Floats, shift: float, gap: float) -> tuple[float, float]:
    """The log density of Σ scale·χ²(dof) at `square`, where the first term has a mean of ±√`shift`.

    `gap` is 1 − 2 t max(scale) at the saddlepoint t: a guess going in, and the solution coming out.
    """
    largest = 0.0
    for scale in scales:
        largest = scale if scale > largest else largest
    for _ in range(200):
        k1 = k2 = k3 = k4 = 0.0
        for j in range(scales.size):
            tilted = scales[j] / (1 - scales[j] / largest + gap * scales[j] / largest)
            k1 += dof[j] * tilted
            k2 += 2 * dof[j] * tilted**2
            k3 += 8 * dof[j] * tilted**3
            k4 += 48 * dof[j] * tilted**4
        first = 1 / (1 - scales[0] / largest + gap * scales[0] / largest)
        moved, tilted = shift * first**2, scales[0] * first
        k1, k2 = k1 + moved, k2 + 4 * moved * tilted
        k3, k4 = k3 + 24 * moved * tilted**2, k4 + 192 * moved * tilted**3
        if (k1 - square) ** 2 < 1e-8 * k2 or abs(k1 - square) < 1e-13 * square:
            break
        newton = math.log(k1 / square) * 2 * largest * k1 / (k2 * gap)
        gap *= math.exp(min(max(newton, -2.0), 2.0))
    t = (1 - gap) / (2 * largest)
    product = 1.0  # all but the last group have at most one degree of freedom
    for j in range(scales.size - 1):
        product *= 1 - dof[j] * scales[j] / largest + gap * dof[j] * scales[j] / largest
    last = 1 - scales[-1] / largest + gap * scales[-1] / largest
    exponent = t * (shift * first - square) - 0.5 * (dof[-1] * math.log(last) + math.log(product * k2))
    return exponent + k4 / (8 * k2**2) - 5 * k3**2 / (24 * k2**3) - 0.5 * math.log(2 * math.pi), gap


@vector_kernel
def log_rms_density(chi2: Floats, spectrum: Floats, pulsars: Floats) -> Floats:
    """ln p(ln S), shaped (pulsar, χ²).

    A row of `pulsars` holds the number of TOAs, the share that counts, the χ² that would explain n_meas,
    and then, in units of the measured S²: A/χ², σ², the secular residual's square, and its variance.
    """
    out = np.full((len(pulsars), chi2.size), -np.inf)
    dof, scales = np.empty(_MODES + 1), np.empty(_MODES + 1)
    for m in range(len(pulsars)):
        toas, dof_share, needed, per_chi2, white, secular, blur = pulsars[m]
        for j in range(_MODES):
            dof[j] = 1.0 if j < toas - 5 else 0.0
        higher = max(toas - 4 - _MODES, 1.0)
        dof[-1] = max(higher * dof_share, 1.0)
        gap, known, best = 1.0, 0.0, -np.inf
        for k in range(chi2.size):
            power = chi2[k] * per_chi2
            if power > 1 and known < best - _TAIL and chi2[k] > needed:
                break
            # Far below the floor nothing changes, and far below an S well above it nothing matters.
            if k == 0 or (power > 1e-3 * white / toas and (power > 1e-4 or known > -1e4)):
                for j in range(_MODES):
                    scales[j] = power * spectrum[j] + white / toas
                scales[0] += blur
                scales[-1] = (power * spectrum[-1] + white * higher / toas) / dof[-1]
                known, gap = log_square_density(1.0, scales, dof, secular, gap)
                best = max(best, known)
            out[m, k] = known + math.log(2.0)
    return out


def white_floor(table: Measurements) -> tuple[Floats, Floats, Floats]:
    """The rms TOA error, the number of TOAs, and the share of them that counts when errors are unequal."""
    rms, toas = table["s_meas_s"], table.get("n_toa", 100).astype(float)
    if "toa_err_s" not in table.columns:
        # Δn fixes σ/√N. With N unknown too, so few degrees of freedom leave the floor loose.
        error = table["n_meas_err"] * table["nudot_hz_s"] ** 2 / table["nu_hz"] ** 2 * table.span**3
        error = np.clip(error * np.sqrt(toas) / _CUBIC_ERROR, 1e-6 * rms, rms)
        return error, toas, (20 if "n_toa" in table.columns else 4) / np.maximum(toas, 20)
    error = table["toa_err_s"]
    # ΔS grows with Σσ⁴, and takes this value when all errors are equal.
    equal = error**2 * (rms**2 + error**2 / 2) / (rms**2 + error**2) / toas
    return error, toas, equal / np.maximum(table.get("s_meas_err_s", 0.0) ** 2, equal)


def tabulate(table: Measurements, priors: Priors, constants: Constants) -> ChiTable:
    ln_chi, step, log_prior = priors.ln_chi_cells(LN_CHI_STEP)
    chi2, rms = np.exp(2 * ln_chi), table["s_meas_s"]
    error, toas, dof_share = white_floor(table)
    secular, secular_error, bias, bias_error = secular_terms(table, priors)
    outside = np.maximum(np.maximum(priors.mu_min - table["n_meas"], table["n_meas"] - priors.mu_max), 0)
    powers = (
        residual_power(1.0, table.span, table["nu_hz"]) / rms**2,
        np.maximum((error / rms) ** 2, 1e-8),  # a lower floor would only cost precision
        (secular / rms) ** 2,
        (secular_error / rms) ** 2,
    )
    pulsars = np.column_stack([toas, dof_share, 100 * (outside / table.index_scale) ** 2, *powers])
    log_weight = log_rms_density(chi2, red_spectrum(constants), pulsars)
    log_weight += log_prior
    variance = np.outer(constants.n_variance_factor * table.index_scale**2, chi2)
    variance += (table["n_meas_err"] ** 2 + bias_error**2)[:, None]
    return ChiTable.rectangular(step, ln_chi, log_weight, (table["n_meas"] - bias)[:, None], variance)
