"""The one way in which Gaussians in n are merged. Those who call it choose which go together.

Alike ones keep their total weight, their mean and their covariance. Ones that are far broader than the population are
seen only near its centre, so they keep their total value and slope there, and their mean precision.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints
from raybrake.probability.densities import TINY, log_normal_density
from raybrake.probability.nodes import REPAID, REPAID_VARIANCE

_VARIANCE_BIN = 1.4  # in ln variance
_REPAID_BIN, _FINEST = 2.0, 0.1  # in standard deviations, and the error in n below which no torque is known


class Terms(NamedTuple):
    """Gaussians in n with their weights, and any `recovery` as `Nodes` has it."""

    log_weight: Floats
    mean: Floats
    variance: Floats
    recovery: Floats


def group_max(values: Floats, label: Ints, count: int) -> Floats:
    top = np.full(count, -np.inf)
    np.maximum.at(top, label, values)
    return top


def merge(terms: Terms, label: Ints, seen_at: Floats | None = None) -> tuple[Terms, Floats]:
    """One term for each label, and each old term's share in its new one.

    `seen_at` has the population's centre for each broad term, and NaN for the others.
    """
    log_weight, mean, variance, recovery = terms
    broad = np.empty(0, int) if seen_at is None else np.flatnonzero(np.isfinite(seen_at))
    if seen_at is not None:
        log_weight = log_weight.copy()
        log_weight[broad] += log_normal_density(mean[broad], seen_at[broad], np.sqrt(variance[broad]))
    top = group_max(log_weight, label, label.max() + 1)
    weight = np.exp(log_weight - top[label]) + TINY
    total = np.bincount(label, weight)
    share = weight / total[label]

    def average(values: Floats) -> Floats:
        return np.asarray(np.bincount(label, share * values), float)

    centre = average(mean)
    merged = Terms(top + np.log(total), centre, *_covariance(mean - centre[label], variance, recovery, label, average))
    if seen_at is not None and broad.size:
        rows, first = np.unique(label[broad], return_index=True)
        merged.variance[rows] = 1 / average(1 / variance)[rows]
        merged.mean[rows] = merged.variance[rows] * average(mean / variance)[rows]
        merged.log_weight[rows] -= log_normal_density(
            merged.mean[rows], seen_at[broad[first]], np.sqrt(merged.variance[rows])
        )
    return merged, share


def _covariance(
    shift: Floats, variance: Floats, recovery: Floats, label: Ints, average: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    """The merged terms' variance and `recovery`. `shift` is each old mean less its new one."""
    if not recovery.size:
        return average(variance + shift**2), recovery
    loading, repaid, error2 = recovery.T
    is_pair = average(np.isfinite(error2)) > 0
    error2 = np.where(is_pair[label], error2, 1.0)
    k, gap = loading - 1, repaid - average(repaid)[label]
    of_repaid = average(error2 + gap**2)
    merged_k = average(k * error2 - shift * gap) / of_repaid
    given_repaid = (
        variance + (shift + merged_k[label] * gap) ** 2 + (k - merged_k[label]) ** 2 * error2 * is_pair[label]
    )
    rows = 1 + merged_k, average(repaid), np.where(is_pair, of_repaid, np.inf)
    return average(given_repaid), np.column_stack(rows)


def repayment_bins(recovery: Floats) -> list[Floats]:
    """Bins of what the glitches have repaid, and of its variance. After few cycles, that is far from one Gaussian."""
    if not recovery.size:
        return []
    is_pair = np.isfinite(recovery[:, REPAID_VARIANCE])
    width_bin = np.rint(np.log(np.where(is_pair, recovery[:, REPAID_VARIANCE], 1.0) + _FINEST**2) / _VARIANCE_BIN)
    return [width_bin, np.rint(recovery[:, REPAID] * np.exp(-width_bin * _VARIANCE_BIN / 2) / _REPAID_BIN)]
