"""Each pulsar's likelihood in n, with the noise marginalised, as a short sum of Gaussians.

Neighbouring nodes whose Gaussians are alike merge into one component. Against a Gaussian population, truncated or
not, each component then integrates in closed form, however narrow either one is.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints, kernel, largest
from raybrake.errors import InputError
from raybrake.population.engines.merging import Terms, merge, repayment_bins
from raybrake.probability.nodes import REPAID, REPAID_VARIANCE, Nodes
from raybrake.probability.priors import Priors

# In ln weight, how far below the best node the first and the last one kept may lie. The loud tail is the longer,
# as it is what lets a pulsar disagree with the rest.
_QUIET_TAIL, _LOUD_TAIL = 11.0, 16.0
_BULK = 6.0  # in ln weight: within this of the best node, a Gaussian's far tail must be merged with care
_LN_VARIANCE_SPREAD = 0.6  # within one component
_BROAD = 15.0  # a Gaussian this many times wider than the range of n has a parabola for its log there, to 1e-3
_LARGEST_LOG_WEIGHT = 600.0  # exp overflows at 709
_THIN_VARIANCE_BIN, _THIN_MEAN_BIN = 1.4, 3.0  # in ln variance, and in standard deviations
_LIGHT = 6.0  # in ln weight: when thinned, lighter components share bins that are twice as wide


class Unexplained(InputError):
    """No noise that the priors allow explains the pulsars in `rows`."""

    REASON = "no χ that the priors allow explains its measurements"

    def __init__(self, rows: Sequence[int]) -> None:
        super().__init__(f"Pulsar {rows[0] + 1}: {self.REASON}. Widen the priors.")
        self.rows = rows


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
def _is_broad(mean: Any, variance: Any, allowed: _IndexRange) -> Any:
    """Whether a Gaussian is nearly flat across a range that n cannot leave."""
    width = allowed.high - allowed.low
    distance = np.abs(mean - (allowed.low + allowed.high) / 2)
    return allowed.truncated & (variance > np.maximum((_BROAD * width) ** 2, 3 * width * distance))


@kernel
def _runs(nodes: Nodes, allowed: _IndexRange) -> tuple[Ints, Floats, Ints, Ints]:
    """Each pulsar's first component and its log_scale, and the nodes at which each component starts and ends."""
    pulsars, count = nodes.step.size, 0
    start, log_scale = np.zeros(pulsars + 1, np.int64), np.zeros(pulsars)
    first, end = np.empty(nodes.mean.size, np.int64), np.empty(nodes.mean.size, np.int64)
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
            else:
                strain = confined.strain[k] if confined.log_weight[k] > confined.best - _BULK else 0.0
                after = _end_of_alike(nodes, begin + k, begin + last, strain)
            first[count], end[count] = begin + k, after
            count, k = count + 1, after - begin
        start[m + 1] = count
    return start, log_scale, first[:count].copy(), end[:count].copy()


def compress(nodes: Nodes, priors: Priors) -> Components:
    allowed = _IndexRange(priors.mu_min, priors.mu_max, priors.truncate)
    start, log_scale, first, end = _runs(nodes, allowed)
    if (empty := np.flatnonzero(np.diff(start) == 0)).size:
        raise Unexplained(empty.tolist())
    owner = np.repeat(np.arange(nodes.pulsars), np.diff(start))
    label = np.repeat(np.arange(first.size), end - first)
    rows = np.arange(label.size) + (end - np.cumsum(end - first))[label]
    recovery = nodes.recovery[rows] if nodes.recovery.size else nodes.recovery
    is_broad = _is_broad(nodes.mean[first], nodes.variance[first], allowed)
    seen_at = np.where(is_broad, (allowed.low + allowed.high) / 2, np.nan)[label]
    merged, _ = merge(Terms(nodes.log_weight[rows], nodes.mean[rows], nodes.variance[rows], recovery), label, seen_at)
    log_weight = merged.log_weight - log_scale[owner]
    if (overflowing := np.unique(owner[~(log_weight < _LARGEST_LOG_WEIGHT)])).size:
        raise Unexplained(overflowing.tolist())
    return Components(start, log_scale, first, end, log_weight, *merged[1:])


def thinned(components: Components) -> Components:
    """Far fewer, for a sampler that needs the likelihood many thousand times. They stand for no run of nodes."""
    owner = np.repeat(np.arange(components.log_scale.size), np.diff(components.start))
    log_weight, mean, variance, recovery = components.terms
    is_pair = np.isfinite(recovery[:, REPAID_VARIANCE]) if recovery.size else np.zeros(owner.size, bool)
    kind = np.unique(2 * owner + is_pair, return_inverse=True)[1]
    by_weight = np.lexsort((-log_weight, kind))
    heaviest = by_weight[np.unique(kind[by_weight], return_index=True)[1]][kind]
    is_light = log_weight < log_weight[heaviest] - _LIGHT
    variance_bin = np.rint(np.log(variance / variance[heaviest]) / _THIN_VARIANCE_BIN / (1 + is_light))
    mean_bin = np.where(is_light, 0, np.rint((mean - mean[heaviest]) / np.sqrt(variance) / _THIN_MEAN_BIN))
    keys = np.column_stack([kind, variance_bin * (1 + is_light), mean_bin, *repayment_bins(recovery)])
    _, member, label = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    merged, _ = merge(components.terms, label)
    return components._replace(
        start=np.searchsorted(owner[member], np.arange(components.start.size)), **merged._asdict()
    )
