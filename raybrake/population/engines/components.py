"""Each pulsar's likelihood in n, with the noise marginalised, as a short sum of Gaussians.

Neighbouring nodes whose Gaussians are alike merge into one component. Against a Gaussian population, truncated or
not, each component then integrates in closed form, however narrow either one is.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints, kernel, largest
from raybrake.errors import InputError
from raybrake.probability.densities import TINY
from raybrake.probability.nodes import REPAID, REPAID_VARIANCE, Nodes
from raybrake.probability.priors import Priors

# In ln weight, how far below the best node the first and the last one kept may lie. The loud tail is the longer,
# as it is what lets a pulsar disagree with the rest.
_QUIET_TAIL, _LOUD_TAIL = 11.0, 16.0
_BULK = 6.0  # in ln weight: within this of the best node, a Gaussian's far tail must be merged with care
_LN_VARIANCE_SPREAD = 0.6  # within one component
_BROAD = 15.0  # a Gaussian this many times wider than the range of n has a parabola for its log there, to 1e-3
_LARGEST_LOG_WEIGHT = 600.0  # exp overflows at 709


class Unexplained(InputError):
    """No noise that the priors allow explains the pulsars in `rows`."""

    REASON = "no χ that the priors allow explains its measurements"

    def __init__(self, rows: Sequence[int]) -> None:
        super().__init__(f"Pulsar {rows[0] + 1}: {self.REASON}. Widen the priors.")
        self.rows = rows


class Terms(NamedTuple):
    """Gaussians in n with their weights, and any `recovery` as `Nodes` has it."""

    log_weight: Floats
    mean: Floats
    variance: Floats
    recovery: Floats


class Components(NamedTuple):
    """Pulsar m owns components start[m] to start[m + 1]; each stands for the nodes from `first` to `end`.

    Its likelihood is L_m(n) = exp(log_scale[m]) Σ exp(log_weight) N(n; mean, variance).
    """

    start: Ints
    log_scale: Floats
    first: Ints
    end: Ints
    log_weight: Floats
    mean: Floats
    variance: Floats
    recovery: Floats

    @property
    def terms(self) -> Terms:
        return Terms(self.log_weight, self.mean, self.variance, self.recovery)


class _IndexRange(NamedTuple):
    """The range of μ, and whether n is confined to it."""

    low: float
    high: float
    truncated: bool


class _Confined(NamedTuple):
    """One pulsar's nodes if n lies in the range of μ: the squared sigmas that this costs, and the weight left."""

    strain: Floats
    log_weight: Floats
    best: float


class _Merged(NamedTuple):
    log_weight: float
    mean: float
    variance: float


@kernel
def _confine(nodes: Nodes, begin: int, stop: int, allowed: _IndexRange) -> _Confined:
    """∫ over the range of a node's Gaussian is about exp(−strain/2) / √(variance + range²)."""
    width, best = allowed.high - allowed.low, -np.inf
    log_weight = np.full(stop - begin, -np.inf)
    strain = np.zeros(stop - begin)
    for k in range(begin, stop):
        strain[k - begin] = max(allowed.low - nodes.mean[k], nodes.mean[k] - allowed.high, 0.0) ** 2 / nodes.variance[k]
        bound = nodes.log_weight[k] - strain[k - begin] / 2
        if bound - math.log(width) > best - _LOUD_TAIL:  # otherwise it cannot matter, which spares a logarithm
            log_weight[k - begin] = bound - 0.5 * math.log(nodes.variance[k] + width**2)
            best = max(best, log_weight[k - begin])
    return _Confined(strain, log_weight, best)


@kernel
def _significant(log_weight: Floats, confined: _Confined, truncated: bool) -> tuple[int, int, float]:
    """The run of one pulsar's nodes that matters, and the log weight that sets its scale."""
    first, end = -1, -1
    best_free = largest(log_weight)
    for k in range(log_weight.size):
        drop = confined.best - confined.log_weight[k]
        drop = drop if truncated else min(drop, best_free - log_weight[k])
        if drop < (_QUIET_TAIL if first < 0 else _LOUD_TAIL):
            if first < 0:
                first = k
            end = k + 1
    return first, end, confined.best if truncated else best_free


@kernel
def _has_like_recovery(nodes: Nodes, first: int, other: int) -> bool:
    if not nodes.recovery.size:
        return True
    own, its = nodes.recovery[first], nodes.recovery[other]
    first_variance, other_variance = own[REPAID_VARIANCE], its[REPAID_VARIANCE]
    is_near = (own[REPAID] - its[REPAID]) ** 2 < first_variance
    return is_near and first_variance / 3 <= other_variance <= first_variance * 3


@kernel
def _end_of_alike(nodes: Nodes, first: int, end: int, strain: float) -> int:
    """Past the last node whose Gaussian is like the first one's. A far tail is more sensitive to the variance."""
    mean = nodes.mean[first]
    variance = nodes.variance[first]
    after = first + 1
    ratio = math.exp(_LN_VARIANCE_SPREAD / max(strain / 4, 1.0))
    while (
        after < end
        and variance / ratio < nodes.variance[after] < variance * ratio
        and (nodes.mean[after] - mean) ** 2 < variance / 4
        and _has_like_recovery(nodes, first, after)
    ):
        after += 1
    return after


@kernel
def _match_moments(nodes: Nodes, first: int, end: int) -> _Merged:
    """The Gaussian with the nodes' total weight, mean and variance."""
    top = largest(nodes.log_weight[first:end])
    total = 0.0
    shifts = 0.0
    squares = 0.0
    for k in range(first, end):
        weight = math.exp(nodes.log_weight[k] - top)
        shift = nodes.mean[k] - nodes.mean[first]
        total = total + weight
        shifts = shifts + weight * shift
        squares = squares + weight * (nodes.variance[k] + shift**2)
    return _Merged(top + math.log(total), nodes.mean[first] + shifts / total, squares / total - (shifts / total) ** 2)


@kernel
def _match_at(nodes: Nodes, first: int, end: int, n: float) -> _Merged:
    """The Gaussian with the nodes' total value and slope at `n`, and their mean precision there."""
    top, total, slope, precision = -np.inf, 0.0, 0.0, 0.0
    for k in range(first, end):
        if nodes.log_weight[k] == -np.inf:
            continue
        shift, variance = nodes.mean[k] - n, nodes.variance[k]
        log_value = nodes.log_weight[k] - 0.5 * (shift**2 / variance + math.log(variance))
        if log_value > top:
            fade = math.exp(top - log_value)
            top = log_value
            total = total * fade
            slope = slope * fade
            precision = precision * fade
        value = math.exp(log_value - top)
        total = total + value
        slope = slope + value * (shift / variance)
        precision = precision + value * (1 / variance)
    shift, variance = slope / precision, total / precision
    return _Merged(top + math.log(total) + 0.5 * (shift**2 / variance + math.log(variance)), n + shift, variance)


@kernel
def _is_broad(mean: float, variance: float, allowed: _IndexRange) -> bool:
    """Whether a Gaussian is nearly flat across a range that n cannot leave."""
    width = allowed.high - allowed.low
    distance = abs(mean - (allowed.low + allowed.high) / 2)
    return allowed.truncated and variance > max((_BROAD * width) ** 2, 3 * width * distance)


@kernel
def _group(nodes: Nodes, allowed: _IndexRange) -> Components:
    pulsars, most, count = nodes.step.size, nodes.mean.size, 0
    start = np.zeros(pulsars + 1, np.int64)
    log_scale = np.zeros(pulsars)
    first, end = np.empty(most, np.int64), np.empty(most, np.int64)
    log_weight = np.empty(most)
    mean = np.empty(most)
    variance = np.empty(most)
    for m in range(pulsars):
        begin, stop = nodes.start[m], nodes.start[m + 1]
        confined = _confine(nodes, begin, stop, allowed)
        k, last, log_scale[m] = _significant(nodes.log_weight[begin:stop], confined, allowed.truncated)
        while k < last:
            if nodes.log_weight[begin + k] == -np.inf:
                k += 1
                continue
            if _is_broad(nodes.mean[begin + k], nodes.variance[begin + k], allowed):  # and so are all after it
                after = begin + last
                merged = _match_at(nodes, begin + k, after, (allowed.low + allowed.high) / 2)
            else:
                strain = confined.strain[k] if confined.log_weight[k] > confined.best - _BULK else 0.0
                after = _end_of_alike(nodes, begin + k, begin + last, strain)
                merged = _match_moments(nodes, begin + k, after)
            first[count], end[count] = begin + k, after
            log_weight[count] = merged.log_weight - log_scale[m]
            mean[count] = merged.mean
            variance[count] = merged.variance
            count, k = count + 1, after - begin
        start[m + 1] = count
    kept = slice(0, count)
    return Components(
        start,
        log_scale,
        first[kept].copy(),
        end[kept].copy(),
        log_weight[kept].copy(),
        mean[kept].copy(),
        variance[kept].copy(),
        nodes.recovery,
    )


def compress(nodes: Nodes, priors: Priors) -> Components:
    components = _group(nodes, _IndexRange(priors.mu_min, priors.mu_max, priors.truncate))
    counts = np.diff(components.start)
    overflowing = np.repeat(np.arange(nodes.pulsars), counts)[~(components.log_weight < _LARGEST_LOG_WEIGHT)]
    if rows := sorted({*np.flatnonzero(counts == 0).tolist(), *overflowing.tolist()}):
        raise Unexplained(rows)
    return _with_recovery(nodes, components) if nodes.recovery.size else components


def _with_recovery(nodes: Nodes, components: Components) -> Components:
    counts = components.end - components.first
    offsets = np.cumsum(counts) - counts
    rows = np.repeat(components.first - offsets, counts) + np.arange(counts.sum())
    label = np.repeat(np.arange(counts.size), counts)
    weight = np.exp(nodes.log_weight[rows] - np.maximum.reduceat(nodes.log_weight[rows], offsets)[label]) + TINY
    variance, recovery = merge_moments(
        Terms(weight, nodes.mean[rows], nodes.variance[rows], nodes.recovery[rows]), label
    )
    return components._replace(variance=variance, recovery=recovery)


def merge_moments(terms: Terms, label: Ints) -> tuple[Floats, Floats]:
    """The variance and the `recovery` of one term for each label, with the covariance of those that have the label.

    Here the terms' weights are not logarithms.
    """
    weight, mean, variance, recovery = terms
    total = np.bincount(label, weight)

    def average(values: Floats) -> Floats:
        return np.bincount(label, weight * values) / total

    shift = mean - average(mean)[label]
    if not recovery.size:
        return average(variance + shift**2), recovery
    loading, repaid, error2 = recovery.T
    is_pair = average(np.isfinite(error2)) > 0
    error2, k, gap = np.where(is_pair[label], error2, 1.0), loading - 1, repaid - average(repaid)[label]
    of_repaid = average(error2 + gap**2)
    merged_k = average(k * error2 - shift * gap) / of_repaid
    given_repaid = (
        variance + (shift + merged_k[label] * gap) ** 2 + (k - merged_k[label]) ** 2 * error2 * is_pair[label]
    )
    rows = 1 + merged_k, average(repaid), np.where(is_pair, of_repaid, np.inf)
    return average(given_repaid), np.column_stack(rows)
