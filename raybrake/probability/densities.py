"""Gaussians, whole or cut to a range."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from raybrake.compiled import Floats, vector_kernel
from raybrake.probability import simd

Range = tuple[float, float]
QUANTILES = (0.05, 0.5, 0.95)  # those that results report
TINY = 1e-300  # keeps a logarithm or a quotient finite
_HALVINGS = 22  # leave a few millionths of a quantile's distance from the centre


def log_normal_density(x: Floats, mean: Floats | float, sd: Floats | float) -> Floats:
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd * math.sqrt(2 * math.pi))


def _tails(mean: Floats | float, sd: Floats | float, support: Range) -> tuple[Floats, Floats, Floats]:
    """Φ at the two bounds, mirrored by `side` so that both lie in the accurate lower tail."""
    side = np.where(mean - support[0] < support[1] - mean, -1.0, 1.0)
    return special.ndtr(side * (support[0] - mean) / sd), special.ndtr(side * (support[1] - mean) / sd), side


def mass_inside(mean: Floats | float, sd: Floats | float, support: Range) -> Floats:
    """Z = Φ((high − mean)/sd) − Φ((low − mean)/sd)."""
    first, last, _ = _tails(mean, sd, support)
    return abs(last - first)


def log_truncated_density(x: Floats, mean: Floats | float, sd: Floats | float, support: Range) -> Floats:
    """ln(N(x; mean, sd²)/Z), at points inside the support."""
    return log_normal_density(x, mean, sd) - np.log(mass_inside(mean, sd, support) + TINY)


def draw_truncated(mean: Floats, sd: Floats | float, support: Range, rng: np.random.Generator) -> Floats:
    """One draw from each Gaussian, cut to `support`."""
    return truncated_quantile(mean, sd, support, rng.random(mean.shape))


def truncated_quantile(mean: Floats, sd: Floats | float, support: Range, levels: Floats) -> Floats:
    """The draws that uniform `levels` stand for. They count from whichever end of the support is more accurate."""
    first, last, side = _tails(mean, sd, support)
    quantile = special.ndtri(first + levels * (last - first))
    return np.clip(mean + side * sd * quantile, *support)


def product(mean: Floats, variance: Floats, mu: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """N(x; mean, variance) N(x; μ, σ²) is proportional to a Gaussian. Return its centre and width."""
    shrink = sigma**2 / (sigma**2 + variance)
    return mu + (mean - mu) * shrink, np.sqrt(variance * shrink)


@vector_kernel
def rows_reached(weights: Floats, shares: Floats) -> np.ndarray:
    """For each column, the row at which its weights add up to that share of their sum."""
    left, rows = np.zeros(shares.size), np.zeros(shares.size, np.int64)
    for row in range(len(weights)):
        for k in range(shares.size):
            left[k] += shares[k] * weights[row, k]
    for row in range(len(weights) - 1):
        for k in range(shares.size):
            left[k] -= weights[row, k]
            rows[k] += left[k] > 0
    return rows


def pick(weights: Floats, rng: np.random.Generator) -> np.ndarray:
    """One row for each column or cell, in proportion to its weight."""
    columns = np.ascontiguousarray(weights, float).reshape(len(weights), -1)
    return rows_reached(columns, rng.random(columns.shape[1])).reshape(weights.shape[1:])


def mixture_cdf(x: Floats | float, weights: Floats, mean: Floats, sd: Floats) -> Floats:
    """Σ weight Φ((x − mean)/sd), for weights that sum to one."""
    return (special.ndtr((np.asarray(x)[..., None] - mean) / sd) * weights).sum(axis=-1)


@vector_kernel
def _bisect(levels: Floats, weights: Floats, mean: Floats, sd: Floats, ends: Floats) -> Floats:
    """The u between two `ends` at which the mixture's distribution function of sinh u reaches each level."""
    found = np.empty(levels.size)
    for row in range(levels.size):
        low, high = ends[0], ends[1]
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            x, below = math.sinh(middle), 0.0
            for k in range(weights.size):
                below += weights[k] * simd.normal_cdf((x - mean[k]) / sd[k])
            low, high = (middle, high) if below < levels[row] else (low, middle)
        found[row] = (low + high) / 2
    return found


def mixture_quantiles(levels: Floats, weights: Floats, mean: Floats, sd: Floats) -> Floats:
    """By bisection in asinh of the distance from the heaviest Gaussian, which copes with tails of any width."""
    kept = weights > 1e-9
    weights = weights[kept] / weights[kept].sum()
    mean = mean[kept]
    sd = sd[kept]
    centre, scale = mean[weights.argmax()], sd.min()
    mean, sd = (mean - centre) / scale, sd / scale
    ends = np.arcsinh([(mean - 6 * sd).min(), (mean + 6 * sd).max()])
    return centre + scale * np.sinh(_bisect(np.asarray(levels, float), weights, mean, sd, ends))


def weighted_quantiles(values: Floats, weights: Floats, levels: Sequence[float]) -> Floats:
    """Each value stands in the middle of its weight."""
    order = np.argsort(values)
    below = weights[order].cumsum() - weights[order] / 2
    return np.interp(np.multiply(levels, weights.sum()), below, values[order])
