"""The one likelihood that serves every population model: L_m(θ) = ∫ L_m(n) p(n | θ, pulsar m) dn.

Both factors are sums of Gaussians, so each pair of them gives weight · share · N(mean; centre, variance + width²).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats, Ints, fused_kernel, vector_kernel
from raybrake.population.engines.components import Components
from raybrake.population.engines.merging import Terms
from raybrake.population.model import Gaussian, Hyper
from raybrake.population.population import Population, map_numbers
from raybrake.probability import simd
from raybrake.probability.densities import TINY, log_normal_density, mass_inside
from raybrake.probability.nodes import LOADING, REPAID, REPAID_VARIANCE
from raybrake.probability.priors import Priors

_SUMS_AT_ONCE = 100_000  # to stay in the cache
_UNDERFLOW = -640.0  # in ln L: a sum that is smaller has lost its terms


class Overlap(NamedTuple):
    """A component times N(n; μ, σ²) is `integral` · N(n; centre, 1/sharpness²)."""

    integral: float
    centre: float
    sharpness: float


@fused_kernel
def overlap(log_weight: float, mean: float, variance: float, mu: float, sigma: float) -> Overlap:
    """integral = weight · N(mean; μ, variance + σ²)."""
    inverse = 1 / math.sqrt(variance + sigma * sigma)
    z = (mean - mu) * inverse
    integral = simd.exp(log_weight - 0.5 * z * z) * inverse * (1 / simd.ROOT_2PI)
    return Overlap(integral, mu + z * inverse * sigma * sigma, 1 / (inverse * sigma * math.sqrt(variance)))


@fused_kernel
def _add_cut(
    out: Floats, terms: Terms, c: int, scale: Floats, mu: Floats, sigma: Floats, low: float, high: float
) -> None:
    log_weight, mean, variance = terms.log_weight[c], terms.mean[c], terms.variance[c]
    side = 1.0 if mean > (low + high) / 2 else -1.0  # so that both Φ are lower tails
    for g in range(out.size):
        integral, centre, sharpness = overlap(log_weight, mean, variance, mu[g], sigma[g])
        upper = simd.normal_cdf(side * (high - centre) * sharpness)
        out[g] += scale[g] * integral * abs(upper - simd.normal_cdf(side * (low - centre) * sharpness))


@fused_kernel
def _add_whole(out: Floats, terms: Terms, c: int, loading: float, own: tuple[Floats, ...]) -> None:
    """A term that sees n + loading · R, against n and R that are both Gaussian."""
    log_weight, mean, variance = terms.log_weight[c], terms.mean[c], terms.variance[c]
    share, centre, width, anomaly, recovery, recovery_width = own
    for g in range(out.size):
        inverse = 1 / math.sqrt(variance + width[g] ** 2 + anomaly[g] ** 2 + (loading * recovery_width[g]) ** 2)
        z = (mean - centre[g] - loading * recovery[g]) * inverse
        out[g] += share[g] * simd.exp(log_weight - 0.5 * z * z) * inverse * (1 / simd.ROOT_2PI)


@fused_kernel
def _add_pair(out: Floats, terms: Terms, c: int, own: tuple[Floats, ...]) -> None:
    """A term that also measures what glitches have repaid: a Gaussian in two misses, as `Nodes` has it."""
    mean, variance = terms.mean[c], terms.variance[c]
    loading, repaid = terms.recovery[c, LOADING], terms.recovery[c, REPAID]
    error2 = terms.recovery[c, REPAID_VARIANCE]
    log_weight, k = terms.log_weight[c], loading - 1
    share, centre, width, anomaly, recovery, recovery_width = own
    for g in range(out.size):
        of_n, of_r = variance + width[g] ** 2 + anomaly[g] ** 2, recovery_width[g] ** 2
        miss_2 = repaid - recovery[g]
        miss_1 = mean - centre[g] - recovery[g] + k * miss_2
        # Both are written as sums of positive terms, so that nothing cancels.
        determinant = of_n * (error2 + of_r) + error2 * loading**2 * of_r
        misfit = error2 * miss_1**2 + of_n * miss_2**2 + of_r * (miss_1 - loading * miss_2) ** 2
        inverse = 1 / math.sqrt(determinant)
        height = share[g] if recovery[g] != 0 else 0.0
        out[g] += height * simd.exp(log_weight - 0.5 * misfit * inverse**2) * inverse * (1 / (2 * math.pi))


@fused_kernel
def _row(values: Floats, m: int) -> Floats:
    return values[min(m, len(values) - 1)]


@vector_kernel
def _add_integrals(
    out: Floats, terms: Terms, start: Ints, owner: Ints, numbers: tuple[Floats, ...], support: tuple[float, float]
) -> None:
    for run in range(start.size - 1):
        m = owner[run]
        share, centre, width = _row(numbers[0], m), _row(numbers[1], m), _row(numbers[2], m)
        own = share, centre, width, _row(numbers[3], m), _row(numbers[4], m), _row(numbers[5], m)
        for c in range(start[run], start[run + 1]):
            if support[1] < np.inf:
                _add_cut(out[run], terms, c, share, centre, width, support[0], support[1])
            elif not terms.recovery.size:
                _add_whole(out[run], terms, c, 1.0, own)
            elif terms.recovery[c, REPAID_VARIANCE] == np.inf:
                _add_whole(out[run], terms, c, terms.recovery[c, LOADING], own)
            else:
                _add_pair(out[run], terms, c, own)


def integrals(
    terms: Terms, start: Ints, gaussians: list[Gaussian], priors: Priors, owner: Ints | None = None
) -> Floats:
    """The integral of each run of terms that `start` marks out against the Gaussians, shaped (run, draw).

    `owner` is each run's row of the Gaussians, if the runs are not the pulsars.
    """
    out = np.full((start.size - 1, gaussians[0].centre.shape[1]), TINY)
    owner = np.arange(len(out)) if owner is None else owner
    for each in gaussians:
        share = each.share / mass_inside(each.centre, each.width, priors.support) if priors.truncate else each.share
        _add_integrals(out, terms, start, owner, (share, *each[1:-1]), priors.support)
    return out


def each_term(terms: Terms, start: Ints, gaussians: list[Gaussian], priors: Priors) -> Floats:
    """The same for each term of the pulsars that `start` marks out, shaped (term, draw)."""
    owner = np.repeat(np.arange(start.size - 1), np.diff(start))
    return integrals(terms, np.arange(start[0], start[-1] + 1), gaussians, priors, owner)


def _far_tail(terms: Terms, rows: slice, gaussians: list[Gaussian]) -> Floats:
    """One pulsar's ln L in logarithms throughout, for an index that is hundreds of sigmas from the population."""
    log_weight, mean, variance = (values[rows, None] for values in terms[:3])
    levels = [
        log_normal_density(mean, each.centre + each.recovery, np.sqrt(variance + each.width**2 + each.anomaly**2))
        + np.log(each.share + TINY)
        for each in gaussians
    ]
    return special.logsumexp(log_weight + np.array(levels), axis=(0, 1))


def of_pulsars(gaussians: list[Gaussian], pulsars: slice) -> list[Gaussian]:
    return map_numbers(gaussians, lambda values: values if len(values) == 1 else values[pulsars])


def log_likelihoods(terms: Terms, start: Ints, gaussians: list[Gaussian], priors: Priors) -> Floats:
    """ln L_m, less its log_scale, shaped (pulsar, draw). A wild index must not cost less by underflowing."""
    levels = integrals(terms, start, gaussians, priors)
    np.log(levels, out=levels)
    redone = np.full(len(levels), priors.truncate)
    while (lost := np.flatnonzero((levels[:, levels.sum(axis=0).argmax()] < _UNDERFLOW) & ~redone)).size:
        for m in lost:
            tail = _far_tail(terms, slice(start[m], start[m + 1]), of_pulsars(gaussians, slice(m, m + 1)))
            levels[m] = np.where(levels[m] < _UNDERFLOW, np.minimum(tail, _UNDERFLOW), levels[m])
        redone[lost] = True
    return levels


def pieces(population: Population, hyper: Hyper, rows_each: float) -> Iterator[tuple[slice, slice, list[Gaussian]]]:
    """Runs of the draws and of the pulsars, with their Gaussians, for work that needs `rows_each` for a pulsar."""
    step = 0  # the same for every run of the draws
    for draws, own in population.blocks(hyper):
        gaussians = population.given_selection(own)
        step = step or max(int(_SUMS_AT_ONCE / rows_each / (draws.stop - draws.start)), 1)
        for first in range(0, population.count, step):
            pulsars = slice(first, min(first + step, population.count))
            yield draws, pulsars, gaussians if population.is_shared else of_pulsars(gaussians, pulsars)


def _levels(components: Components, population: Population, hyper: Hyper) -> Iterator[tuple[slice, slice, Floats]]:
    for draws, pulsars, gaussians in pieces(population, hyper, 1):
        start = components.start[pulsars.start : pulsars.stop + 1]
        with np.errstate(all="ignore"):
            levels = log_likelihoods(components.terms, start, gaussians, population.priors)
        yield draws, pulsars, levels


def each_log_likelihood(components: Components, population: Population, hyper: Hyper) -> Floats:
    """ln L_m, shaped (pulsar, draw)."""
    found = np.empty((population.count, next(iter(hyper.values())).size))
    for draws, pulsars, levels in _levels(components, population, hyper):
        found[pulsars, draws] = levels + components.log_scale[pulsars, None]
    return found


def total_log_likelihood(components: Components, population: Population, hyper: Hyper) -> Floats:
    """Σ_m ln L_m for each draw. It is −∞ where the model gives no number."""
    total = np.full(next(iter(hyper.values())).size, components.log_scale.sum())
    for draws, _, levels in _levels(components, population, hyper):
        total[draws] += levels.sum(axis=0)
    return np.where(total < np.inf, total, -np.inf)
