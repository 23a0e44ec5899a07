"""A pulsar's data, compressed to its mean ν̇ in some tens of bins between the glitches.

The means are the least-squares estimates z = G y, with the phase and ν free in each stretch, and the timing model free.
G is linear and holds no prior on ν̇(t). So any Gaussian process for ν̇(t) has an exact Gaussian likelihood for z, whose
white part is V = G W Gᵀ. Here ν̇ is in units of its mean magnitude.
"""

from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.curves import Epochs, pseudo_inverse, ramp
from raybrake.pulsar_noise.state_space.observed import Observed

_BINS = 40  # across the span
_CELLS = 400  # of the grid on which curves of ν̇(t) are tabulated
_VISITS_IN_A_BIN = 3  # of TOAs
_FEWEST_VISITS = (4, 2, 1, 1)  # that measure ν̇ in a stretch, for TOAs and for values of ν, ν̇ and ν̈
_LONGEST_TRANSIENT = 0.2  # of a stretch, so that frequent glitches leave some data


class Binned(NamedTuple):
    """`nudot` is z, at the times `t`. `estimator` is G, shaped (bin, datum), and `covariance` is V.

    `response`, shaped (bin, cell), is what a unit ν̇ in each cell of the `grid` adds to z. `stretches` has the first
    and last time of each stretch that is used.
    """

    t: Floats
    nudot: Floats
    estimator: Floats
    covariance: Floats
    grid: Floats
    widths: Floats
    response: Floats
    stretches: Floats

    def mean_slope(self) -> Floats:
        """The weights on the grid that give a curve's mean slope within the stretches."""
        first = np.searchsorted(self.grid, self.stretches[:, 0])
        last = np.clip(np.searchsorted(self.grid, self.stretches[:, 1]) - 1, first + 1, self.grid.size - 1)
        weights = np.zeros(self.grid.size)
        np.add.at(weights, last, 1.0)
        np.add.at(weights, first, -1.0)
        return weights / (weights @ self.grid)


def usable_stretches(pulsar: Observed, epochs: Floats, is_large: np.ndarray, transient: float) -> list[Floats]:
    """The visits of each stretch that can measure ν̇, without those in the first `transient` seconds after a glitch.

    The glitches are in time order. A small one does not cut short the transient of a large one before it.
    """
    visits, ends = pulsar.visit_times, np.append(epochs, pulsar.t[-1] + 1)
    next_large = np.minimum.accumulate(np.where(np.append(is_large, True), ends, np.inf)[::-1])[::-1]
    waits = np.where(is_large, next_large[1:], ends[1:]) - epochs
    starts = np.maximum.accumulate(np.append(pulsar.t[0], epochs + np.minimum(transient, _LONGEST_TRANSIENT * waits)))
    each = (visits[(start <= visits) & (visits < end)] for start, end in zip(starts, ends, strict=True))
    return [own for own in each if own.size >= _FEWEST_VISITS[pulsar.epochs.order.max()]]


def _bin_starts(visits: Floats, width: float, fewest: int) -> list[float]:
    """About `width` apart, and further where the visits are sparse. Two bins are needed to see ν̇ climb."""
    rows = [0]
    for edge in np.linspace(visits[0], visits[-1], max(round(np.ptp(visits) / width), 2) + 1)[1:-1]:
        row = int(np.searchsorted(visits, edge))
        if row - rows[-1] >= fewest and visits.size - row >= fewest + (fewest > 1):
            rows.append(row)
    return [float(visits[row]) for row in rows]


def _in_cells(epochs: Epochs, edges: Floats) -> Floats:
    """The phase that a unit ν̇/ν between each two edges adds, shaped (cell, datum)."""
    return -np.diff(ramp(epochs, edges[:, None], 2), axis=0)


def bin_nudot(
    pulsar: Observed, y: Floats, variance: Floats, timing: Floats, stretches: list[Floats], nudot: float
) -> Binned:
    """`y` is the whole phase, `variance` its white noise, and `timing` the free terms of the timing model."""
    epochs, visits = pulsar.epochs, np.append(pulsar.visit_times, pulsar.t[-1] + 1)
    middles, of_bins, of_stretches, is_used = [], [], [], np.zeros(y.size, bool)
    for own in stretches:
        end = visits[np.searchsorted(visits, own[-1], "right")]
        inside = (own[0] <= pulsar.t) & (pulsar.t < end)
        starts = _bin_starts(own, pulsar.span / _BINS, _VISITS_IN_A_BIN if pulsar.has_phase else 1)
        middles += list(np.convolve([*starts, own[-1]], [0.5, 0.5], "valid"))
        of_bins += list(inside * _in_cells(epochs, np.append(starts, end)))
        of_stretches += [inside * ramp(epochs, own[0], degree) for degree in (0, 1)]
        is_used |= inside
    weights = is_used / np.sqrt(variance)
    inverse, is_determined = pseudo_inverse(np.array([*of_bins, *of_stretches, *timing]) * weights)
    rows = np.flatnonzero(is_determined[: len(of_bins)])
    whitened = inverse[rows] * pulsar.nu / abs(nudot)
    estimator = whitened * weights

    ends = np.array([(each[0], each[-1]) for each in stretches])
    edges = np.union1d(np.linspace(pulsar.t[0], pulsar.t[-1] + 1, _CELLS + 1), np.append(ends[:, 0], ends[:, 1] + 1))
    return Binned(
        t=np.array(middles)[rows],
        nudot=estimator @ y,
        estimator=estimator,
        covariance=whitened @ whitened.T,
        grid=(edges[1:] + edges[:-1]) / 2,
        widths=np.diff(edges),
        response=estimator @ _in_cells(epochs, edges).T * abs(nudot) / pulsar.nu,
        stretches=ends,
    )
