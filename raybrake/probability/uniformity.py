"""Are ranks uniform? A test, and bands that hold for the whole ECDF at once.

The statistic is the smallest binomial tail probability of the ECDF over a grid of levels. Its null
distribution is simulated, so a band at 95% holds 95% of whole curves, not 95% of points.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from raybrake.compiled import Floats

_SIMULATIONS = 10_000
SIGMA_LEVELS = (0.6827, 0.9545, 0.9973)


def _smallest_tail(counts: NDArray[Any], total: int) -> Floats:
    bins = counts.shape[-1]
    below = np.atleast_2d(counts).cumsum(axis=1)[:, :-1]  # (histogram, inner edge)
    fewest, edges = below.min(axis=0), np.arange(bins - 1)
    seen, levels = fewest + np.arange((below - fewest).max() + 1)[:, None], (edges + 1) / bins
    tails = np.minimum(stats.binom.cdf(seen, total, levels), stats.binom.sf(seen - 1, total, levels))
    return tails[below - fewest, edges].min(axis=1).reshape(counts.shape[:-1])


@functools.lru_cache(64)
def _null(total: int, bins: int) -> Floats:
    counts = np.random.default_rng(0).multinomial(total, np.full(bins, 1 / bins), _SIMULATIONS)
    return np.sort(_smallest_tail(counts, total))


def uniformity_p(counts: NDArray[Any]) -> float:
    """The p-value of a histogram of independent ranks. It is never below 1e-4."""
    if not (total := int(counts.sum())):
        return np.nan
    as_extreme = np.searchsorted(_null(total, counts.size), _smallest_tail(counts, total), side="right")
    return float(as_extreme + 1) / (_SIMULATIONS + 1)


def ecdf(counts: NDArray[Any]) -> tuple[Floats, Floats]:
    return np.linspace(0, 1, counts.size + 1), np.append(0, counts.cumsum()) / counts.sum()


def band(total: int, bins: int, level: float, *, simultaneous: bool = True) -> tuple[Floats, Floats]:
    """The limits of the ECDF of `total` uniform ranks, at the edges of the bins."""
    tail = np.quantile(_null(total, bins), 1 - level, method="lower") if simultaneous else (1 - level) / 2
    edges = np.linspace(0, 1, bins + 1)
    return stats.binom.ppf(tail * (1 - 1e-9), total, edges) / total, stats.binom.isf(
        tail * (1 - 1e-9), total, edges
    ) / total


def central_intervals(counts: NDArray[Any]) -> NDArray[Any]:
    """From a histogram of ranks to one of the narrowest central interval that covers each truth."""
    half = counts.size // 2
    return counts[half:] + counts[:half][::-1]
