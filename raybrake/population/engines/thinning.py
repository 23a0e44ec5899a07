"""Far fewer components than `compress` leaves, for a sampler that needs the likelihood many thousand times."""

import numpy as np

from raybrake.compiled import Floats
from raybrake.population.engines.components import Components, Terms, merge_moments
from raybrake.probability.densities import TINY
from raybrake.probability.nodes import REPAID, REPAID_VARIANCE

_VARIANCE_BIN, _MEAN_BIN = 1.4, 3.0  # in ln variance, and in standard deviations
_REPAID_BIN, _FINEST = 2.0, 0.1  # in standard deviations, and the error in n below which no torque is known
_LIGHT = 6.0  # in ln weight: lighter components share bins that are twice as wide


def repayment_bins(recovery: Floats) -> list[Floats]:
    """Bins of what the glitches have repaid, and of its variance. After few cycles, that is far from one Gaussian."""
    if not recovery.size:
        return []
    is_pair = np.isfinite(recovery[:, REPAID_VARIANCE])
    width_bin = np.rint(np.log(np.where(is_pair, recovery[:, REPAID_VARIANCE], 1.0) + _FINEST**2) / _VARIANCE_BIN)
    return [width_bin, np.rint(recovery[:, REPAID] * np.exp(-width_bin * _VARIANCE_BIN / 2) / _REPAID_BIN)]


def thinned(components: Components) -> Components:
    """They are merged by their moments in wide bins, and stand for no run of nodes."""
    owner = np.repeat(np.arange(components.log_scale.size), np.diff(components.start))
    log_weight, mean, variance, recovery = components.terms
    is_pair = np.isfinite(recovery[:, REPAID_VARIANCE]) if recovery.size else np.zeros(owner.size, bool)
    kind = np.unique(2 * owner + is_pair, return_inverse=True)[1]
    by_weight = np.lexsort((-log_weight, kind))
    heaviest = by_weight[np.unique(kind[by_weight], return_index=True)[1]][kind]
    is_light = log_weight < log_weight[heaviest] - _LIGHT
    variance_bin = np.rint(np.log(variance / variance[heaviest]) / _VARIANCE_BIN / (1 + is_light))
    mean_bin = np.where(is_light, 0, np.rint((mean - mean[heaviest]) / np.sqrt(variance) / _MEAN_BIN))
    keys = np.column_stack([kind, variance_bin * (1 + is_light), mean_bin, *repayment_bins(recovery)])
    _, member, label = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    weight = np.exp(log_weight - log_weight[heaviest]) + TINY
    total = np.bincount(label, weight)
    merged_variance, merged_recovery = merge_moments(Terms(weight, mean, variance, recovery), label)
    return components._replace(
        start=np.searchsorted(owner[member], np.arange(components.start.size)),
        log_weight=np.log(total) + log_weight[heaviest[member]],
        mean=np.bincount(label, weight * mean) / total,
        variance=merged_variance,
        recovery=merged_recovery,
    )
