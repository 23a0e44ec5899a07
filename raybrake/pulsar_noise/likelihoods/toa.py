"""The likelihood of the residuals themselves under the Brownian model, with γ_ν̈ and a factor e on the errors summed
out.

A Kalman filter runs on a coarse grid of r = χ/e and γ_ν̈. Its outputs are far smoother than the likelihood, so they are
interpolated to a lattice that resolves it, and that is summed.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from raybrake.compiled import Floats
from raybrake.inputs.measurements import Measurements
from raybrake.physics.spindown import phase_beyond_quadratic
from raybrake.probability.nodes import LN_CHI_STEP, Choices, Likelihood, Nodes
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.brownian.kalman import LANES, kalman
from raybrake.pulsar_noise.brownian.white_factor import Lattice, WhiteModel, sum_over_white
from raybrake.pulsar_noise.secular import plausible_index
from raybrake.timing.fit import Residuals, least_squares, powers

_GAMMAS = 9  # Chebyshev nodes in ln γ
_R_STEP = 0.4  # in ln r, at most
_STENCIL = 6  # points of the interpolation in ln r
# Here r = χ T^(5/2)/(ν e), in seconds. Such noise leaves residuals of about r/700 after a cubic fit, and scatters
# the cubic's coefficient by about r/5.
_R_FOR_RESIDUALS, _R_FOR_CUBIC = 700.0, 5.0
_FAINTEST_R2 = 10.0  # times the variance of the weighted mean: such noise is far below the white floor
_HEADROOM = 5.0  # in ln r, above the loudest noise that the data call for
_LEAST_MISFIT = 1e-6  # data without noise would have no logarithm


class _Series(NamedTuple):
    """y against x = t/T from the first TOA, and n = offset + per_cubic · (the coefficient of x³)."""

    x: Floats
    y: Floats
    errors: Floats
    offset: float
    per_cubic: float


def _without_secular_terms(residuals: Residuals, nu: float, nudot: float, n_meas: float, n: float) -> _Series:
    """Take out the terms beyond the cubic of a power law of index `n`, and what they leaked into the cubic fit."""
    t, span = residuals.t, residuals.t[-1] - residuals.t[0]
    higher = phase_beyond_quadratic(t, nu, nudot, n, 0.0, 1.0) - n * nudot**2 / nu * t**3 / 6
    (leak,), (unfitted,), _ = least_squares(powers(t / span, 3), higher[None], residuals.error)
    to_index = (nu - leak[1] / span) / (nudot - 2 * leak[2] / span**2) ** 2
    offset = (n_meas * nudot**2 / nu - 6 * leak[3] / span**3) * to_index
    return _Series(
        (t - t[0]) / span, -residuals.residual - unfitted / nu, residuals.error, offset, 6 * nu / span**3 * to_index
    )


def _coarse_ln_r(series: _Series, n: float) -> Floats:
    """From far below the white floor to far above what the residuals, or a miss from the plausible `n`, call for."""
    floor = 0.5 * math.log(_FAINTEST_R2 / np.sum(series.errors**-2.0))
    for_residuals = _R_FOR_RESIDUALS * max(np.std(series.y), series.errors.min())
    ceiling = math.log(max(for_residuals, _R_FOR_CUBIC * abs(series.offset - n) / series.per_cubic)) + _HEADROOM
    return np.linspace(floor, ceiling, LANES * math.ceil((ceiling - floor) / _R_STEP / LANES))


def _filter(series: _Series, ln_r: Floats, dampings: Floats) -> Floats:
    """The four smooth outputs of `Lattice`, shaped (r, γ, output)."""
    outputs = [kalman(series.x, series.y, series.errors, damping, np.exp(2 * ln_r)) for damping in dampings]
    log_det, misfit, cubic, variance = np.array(outputs).transpose(1, 2, 0)
    smooth = log_det, np.log(np.maximum(misfit, _LEAST_MISFIT)), series.offset + series.per_cubic * cubic
    return np.stack([*smooth, np.log(variance * series.per_cubic**2)], axis=-1)


@functools.lru_cache(256)
def _gamma_interpolation(count: int) -> Floats:
    """The matrix from the Chebyshev nodes to the centres of `count` equal cells."""
    nodes = chebyshev.chebpts1(_GAMMAS)
    centres = (2 * np.arange(count) + 1) / count - 1
    return chebyshev.chebvander(centres, _GAMMAS - 1) @ np.linalg.inv(chebyshev.chebvander(nodes, _GAMMAS - 1))


def _lagrange(positions: Floats, count: int) -> Floats:
    """The matrix that interpolates values at 0 … count − 1 to `positions`."""
    first = np.clip(positions.astype(int) - _STENCIL // 2 + 1, 0, count - _STENCIL)
    local = np.arange(_STENCIL)
    weights = np.vander(positions - first, _STENCIL) @ np.linalg.inv(np.vander(local))
    matrix = np.zeros((positions.size, count))
    matrix[np.arange(positions.size)[:, None], first[:, None] + local] = weights
    return matrix


def _interpolate(filtered: Floats, coarse: Floats, origin: float, step: float, gammas: int) -> Lattice:
    """To ln r = origin + step · (whole numbers), and to equal cells in ln γ."""
    first = math.ceil((coarse[0] - origin) / step)
    last = math.floor((coarse[-1] - origin) / step)
    positions = (origin + step * np.arange(first, last + 1) - coarse[0]) / (coarse[1] - coarse[0])
    by_r = _lagrange(positions, coarse.size) @ filtered.reshape(coarse.size, -1)
    log_det, ln_misfit, mean, ln_variance = (_gamma_interpolation(gammas) @ by_r.reshape(-1, _GAMMAS, 4)).transpose(
        2, 0, 1
    )
    return Lattice(log_det, ln_misfit, mean, ln_variance, first, step)


def _tabulate_one(residuals: Residuals, nu: float, nudot: float, n_meas: float, n: float, priors: Priors) -> Nodes:
    series = _without_secular_terms(residuals, nu, nudot, n_meas, n)
    span, dof = residuals.t[-1] - residuals.t[0], residuals.t.size - 4
    ln_chi, step, log_prior = priors.ln_chi_cells(min(LN_CHI_STEP, 1 / math.sqrt(2 * dof)))  # the width of ln e
    ln_gamma_range = math.log(10) * (priors.log10_gamma_max - priors.log10_gamma_min)
    dampings = span * 10**priors.log10_gamma_min * np.exp(ln_gamma_range * (chebyshev.chebpts1(_GAMMAS) + 1) / 2)
    coarse = _coarse_ln_r(series, n)
    origin = ln_chi[0] + 2.5 * math.log(span) - math.log(nu)
    lattice = _interpolate(
        _filter(series, coarse, dampings), coarse, origin, step, max(math.ceil(ln_gamma_range / (2 * step)), 1)
    )
    white = WhiteModel(dof, priors.ln_white_sd, priors.mu_min, priors.mu_max)
    log_weight, mean, variance = sum_over_white(lattice, white, ln_chi.size)
    log_weight += log_prior + math.log(series.per_cubic) - np.log(series.errors).sum() - dof / 2 * math.log(2 * math.pi)
    return Nodes.of_one(step, ln_chi, log_weight, mean, variance)


def tabulate(measurements: Measurements, choices: Choices) -> Nodes:
    nu, nudot, n_meas = (measurements[name] for name in ("nu_hz", "nudot_hz_s", "n_meas"))
    rows = zip(
        measurements.residuals or (), nu, nudot, n_meas, plausible_index(measurements, choices.priors), strict=True
    )
    return Nodes.join([_tabulate_one(*row, choices.priors) for row in rows])


LIKELIHOOD = Likelihood(
    tabulate,
    needs_residuals=True,
)
