"""The likelihood of the residuals themselves, with γ_ν̈ and a white-noise scale e marginalised.

The covariance is e² (white + r² · red), with r = χ/e. So the Kalman filter needs a grid in (r, γ_ν̈) only:

    ln L = −log_det(r, γ)/2 − (N − 4) ln e − misfit(r, γ)/2e².

Its outputs are far smoother than L, and are interpolated to a lattice that resolves L. At each χ, the
Gaussians in n of all (γ_ν̈, e) are merged into one with the same weight, mean and variance.
"""

import functools
import math

import numpy as np
from numpy.polynomial import chebyshev

from raybrake.compiled import Floats, kernel
from raybrake.errors import InputError
from raybrake.inference.likelihoods.interface import LN_CHI_STEP, ChiTable, Constants
from raybrake.inference.likelihoods.kalman import LANES, kalman
from raybrake.inference.likelihoods.secular import plausible_index
from raybrake.inference.priors import Priors
from raybrake.physics.spindown import phase_beyond_quadratic
from raybrake.population.measurements import Measurements
from raybrake.timing.fit import Residuals, least_squares, powers

_GAMMAS = 9  # Chebyshev nodes in ln γ
_R_STEP = 0.4  # in ln r, at most
_STENCIL = 6
_NEGLIGIBLE = 25.0  # in ln L


@functools.lru_cache(256)
def _gamma_interpolation(count: int) -> Floats:
    """The matrix from the Chebyshev nodes to the centres of `count` equal cells."""
    nodes, centres = chebyshev.chebpts1(_GAMMAS), (2 * np.arange(count) + 1) / count - 1
    return chebyshev.chebvander(centres, _GAMMAS - 1) @ np.linalg.inv(chebyshev.chebvander(nodes, _GAMMAS - 1))


def _lagrange(positions: Floats, count: int) -> Floats:
    """The matrix that interpolates values at 0 … count − 1 to `positions`."""
    first = np.clip(positions.astype(int) - _STENCIL // 2 + 1, 0, count - _STENCIL)
    local = np.arange(_STENCIL)
    weights = np.vander(positions - first, _STENCIL) @ np.linalg.inv(np.vander(local))
    matrix = np.zeros((positions.size, count))
    matrix[np.arange(positions.size)[:, None], first[:, None] + local] = weights
    return matrix


@kernel
def _gather(
    lattice: Floats, first: int, nodes: int, step: float, dof: int, white_sd: float, low: float, high: float
) -> Floats:
    """Sum over γ and e at each χ node; return rows of log weight, mean and variance.

    Row j of `lattice` has ln r at χ node `first + j`, and its last axis is (log_det, ln misfit, mean,
    ln variance). Smaller r are pure white noise, like row 0. `low` and `high` bound plausible n.
    """
    rows, gammas, _ = lattice.shape
    # The best ln e and its ln L, for free n and for plausible n.
    best_e, peak = np.empty((rows, gammas, 2)), np.empty((rows, gammas, 2))
    top, top_plausible = -np.inf, -np.inf
    for j in range(rows):
        for g in range(gammas):
            log_det, ln_misfit, mean, ln_variance = lattice[j, g]
            outside = max(low - mean, mean - high, 0.0)
            strain = math.log1p(outside**2 * math.exp(-ln_variance - ln_misfit)) if outside else 0.0
            for case in range(2):
                e = best_e[j, g, case] = (ln_misfit + case * strain - math.log(dof)) / 2
                peak[j, g, case] = -log_det / 2 - dof * (e + 0.5) - 0.5 * (e / white_sd) ** 2
                if case:
                    peak[j, g, case] -= max(ln_variance / 2 + e - math.log(high - low), 0.0)
            top, top_plausible = max(top, peak[j, g, 0]), max(top_plausible, peak[j, g, 1])
    sums = np.zeros((4, nodes))
    anchor, pivot = np.full(nodes, -np.inf), np.zeros(nodes)
    reach = 6 / math.sqrt(2 * dof) + 6 / dof
    for j in range(min(-first - int((best_e[0, 0, 1] + reach) / step) - 1, 0), rows):
        row = max(j, 0)
        for g in range(gammas if j >= 0 else 1):
            plausible = peak[row, g, 1] > top_plausible - _NEGLIGIBLE
            if not plausible and peak[row, g, 0] < top - _NEGLIGIBLE:
                continue
            log_det, ln_misfit, mean, ln_variance = lattice[row, g]
            base = -log_det / 2 - (math.log(gammas) if j >= 0 else 0.0)
            begin = max(int((best_e[row, g, 0] - reach) / step) + first + j, 0)
            end = min(int((best_e[row, g, int(plausible)] + reach) / step) + first + j + 1, nodes)
            scale = math.exp(2 * (begin - first - j) * step)
            misfit, variance, growth = (math.exp(ln_misfit) / scale, math.exp(ln_variance) * scale, math.exp(2 * step))
            for k in range(begin, end):
                e = (k - first - j) * step
                log_l = base - dof * e - misfit / 2 - 0.5 * (e / white_sd) ** 2
                if log_l > anchor[k] + 100:  # sums are kept relative to a recent term, against overflow
                    for moment in range(3):
                        sums[moment, k] = 0.0
                    anchor[k], pivot[k] = log_l, mean
                weight = math.exp(log_l - anchor[k])
                sums[0, k] += weight
                sums[1, k] += weight * (mean - pivot[k])
                sums[2, k] += weight * (variance + (mean - pivot[k]) ** 2)
                misfit, variance = misfit / growth, variance * growth
    for k in range(nodes):
        total = sums[0, k]
        shift = sums[1, k] / total if total else 0.0
        sums[0, k] = anchor[k] + math.log(total * step / white_sd / math.sqrt(2 * math.pi))
        sums[1, k], sums[2, k] = pivot[k] + shift, sums[2, k] / total - shift**2 if total else 1.0
    return sums[:3]


def _without_secular_terms(
    left: Residuals, nu: float, nudot: float, n_meas: float, n: float
) -> tuple[Floats, Floats, float, float]:
    """Return x, the residuals less the power law's higher terms, and n = offset + slope · β₃."""
    span = left.t[-1] - left.t[0]
    higher = phase_beyond_quadratic(left.t, nu, nudot, n, 0.0, 1.0) - n * nudot**2 / nu * left.t**3 / 6
    fitted, unfitted, _ = least_squares(powers(left.t / span, 3), higher[None], left.error)
    true_nu, true_nudot = nu - fitted[0, 1] / span, nudot - 2 * fitted[0, 2] / span**2
    to_index = true_nu / true_nudot**2
    offset = (n_meas * nudot**2 / nu - 6 * fitted[0, 3] / span**3) * to_index
    return (left.t - left.t[0]) / span, -left.residual - unfitted[0] / nu, offset, 6 * nu / span**3 * to_index


def _tabulate_one(
    left: Residuals, nu: float, nudot: float, n_meas: float, n: float, priors: Priors
) -> tuple[float, Floats]:
    x, y, offset, slope = _without_secular_terms(left, nu, nudot, n_meas, n)
    span, dof = left.t[-1] - left.t[0], x.size - 4
    ln_chi, step, log_prior = priors.ln_chi_cells(min(LN_CHI_STEP, 1 / math.sqrt(2 * dof)))
    # The grid runs from far below the white floor to far above what S, or an implausible n, calls for.
    floor = 0.5 * math.log(10 / np.sum(left.error**-2.0))
    ceiling = math.log(max(700 * np.std(y), 700 * left.error.min(), 5 * abs(offset - n) / slope)) + 5
    coarse = np.linspace(floor, ceiling, LANES * math.ceil((ceiling - floor) / _R_STEP / LANES))
    width = math.log(10) * (priors.log10_gamma_max - priors.log10_gamma_min)
    dampings = span * 10**priors.log10_gamma_min * np.exp(width * (chebyshev.chebpts1(_GAMMAS) + 1) / 2)
    filtered = np.array([kalman(x, y, left.error, damping, np.exp(2 * coarse)) for damping in dampings])
    filtered[..., 1] = np.log(np.maximum(filtered[..., 1], 1e-6))
    filtered[..., 2] = offset + slope * filtered[..., 2]
    filtered[..., 3] = np.log(filtered[..., 3] * slope**2)

    origin = ln_chi[0] + 2.5 * math.log(span) - math.log(nu)
    first, last = math.ceil((floor - origin) / step), math.floor((ceiling - origin) / step)
    positions = (origin + step * np.arange(first, last + 1) - floor) / (coarse[1] - coarse[0])
    by_r = _lagrange(positions, coarse.size) @ filtered.transpose(1, 0, 2).reshape(coarse.size, -1)
    lattice = _gamma_interpolation(max(math.ceil(width / (2 * step)), 1)) @ by_r.reshape(-1, _GAMMAS, 4)
    nodes = _gather(lattice, first, ln_chi.size, step, dof, priors.ln_white_sd, priors.mu_min, priors.mu_max)
    nodes[0] += log_prior + math.log(slope) - np.log(left.error).sum() - dof / 2 * math.log(2 * math.pi)
    return step, np.vstack([ln_chi, nodes])


def tabulate(table: Measurements, priors: Priors, constants: Constants) -> ChiTable:
    if table.residuals is None:
        raise InputError("the toa likelihood needs residuals: read the table with residuals=True.")
    spins = zip(table["nu_hz"], table["nudot_hz_s"], table["n_meas"], plausible_index(table, priors), strict=True)
    steps, nodes = zip(
        *(_tabulate_one(left, *spin, priors) for left, spin in zip(table.residuals, spins, strict=True)), strict=True
    )
    start = np.cumsum([0, *(part.shape[1] for part in nodes)])
    return ChiTable(start, np.array(steps), *np.concatenate(nodes, axis=1))
