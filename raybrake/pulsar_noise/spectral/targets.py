"""The three numbers that are wanted of the secular spin-down, each a weighted sum of its ν̇ or ν̈ at a few epochs.

The long-term ν̈ compares like parts of the cycle of glitches. It is the slope of a weighted line through ν̇ halfway up
each glitch's step, and at the two ends of the data. The ends count for less, as they may fall anywhere in a cycle.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from raybrake.compiled import Floats
from raybrake.physics.curves import Curve, Epochs
from raybrake.pulsar_noise.spectral.observed import Observed

BETWEEN, LONG_TERM, MEAN_NUDOT = range(3)  # the mean ν̈ between glitches, the long-term ν̈, and the mean ν̇
TARGETS = {"between": BETWEEN, "long_term": LONG_TERM}
# The scatter of ν̇ about its long-term line, in typical steps. A glitch's middle moves by half the change in its size,
# and sizes vary by about 45%. An end is also uniform over one step.
_AT_A_GLITCH = 0.22
_AT_AN_END = math.sqrt(_AT_A_GLITCH**2 + 1 / 12)
_UNREPAID = 0.25  # the share by which a glitch misses the climb before it, and which no later glitch need make up
_DIPOLE_INDEX = 3.0
_TORQUES = (5.0, 7.0)  # the indices of a mountain's gravitational waves, and of r-modes: no torque is steeper
_OF_GLITCHING_PULSARS = 2.0  # Espinoza, Lyne & Stappers 2017, MNRAS 466, 147
_SURE_SIGMAS = 1.5  # half of a climb of so many standard deviations counts as real
_REPAID_SD = 0.35  # of the climb: the 90% interval then reaches a little past none of it and all
_BESIDE = 1.0  # s: just before or after a glitch
_FEWEST_VISITS = 5  # between two glitches, for TOAs to measure ν̇ there. Values of ν need one less, and of ν̇ two


class Sums(NamedTuple):
    """Weighted sums of a curve's derivatives at some epochs. `weights` is shaped (sum, epoch)."""

    epochs: Epochs
    weights: Floats

    def of(self, curve: Curve) -> Floats:
        """What a curve adds to each sum, shaped (sum, ...)."""
        return self.weights @ curve(self.epochs).T


class Targets(NamedTuple):
    """`cycle_sd` is the glitch cycle's share of the error of the long-term ν̈.

    `repayment_scatter` is that error as a share of the climb, if the glitches repay it.
    """

    sums: Sums
    cycle_sd: float
    repayment_scatter: float


def changes(first: Floats, last: Floats, order: int, scale: Floats | float = 1.0) -> Sums:
    """`scale` times the change in one derivative, from each of the `first` epochs to each of the `last`."""
    each = np.eye(first.size) * scale
    return Sums(Epochs.of(np.append(first, last), order), np.hstack([-each, each]))


def jumps(glitch_epochs: Floats, order: int, scale: float = 1.0) -> Sums:
    return changes(glitch_epochs - _BESIDE, glitch_epochs + _BESIDE, order, scale)


def over_stretches(edges: Floats, order: int, scale: Floats | float) -> Sums:
    """The change within each stretch, which leaves out the jumps at its edges."""
    inset = np.minimum(_BESIDE, np.diff(edges) / 4)
    return changes(edges[:-1] + inset, edges[1:] - inset, order, scale)


def stretch_edges(pulsar: Observed, glitch_epochs: Sequence[float] | Floats) -> Floats:
    return np.sort(np.append(pulsar.t[[0, -1]], glitch_epochs))


def _typical_step(pulsar: Observed, nudot_steps: Floats, nuddot: float) -> float:
    """The height of the sawtooth in ν̇: that of the larger steps, or else that of the climb between two glitches."""
    by_size = (nudot_steps**2).sum() / (abs(nudot_steps).sum() + 1e-300)
    excess = nuddot - _DIPOLE_INDEX * pulsar.nudot**2 / pulsar.nu
    return max(float(by_size), abs(excess) * pulsar.span / (nudot_steps.size + 1))


def _line_through(times: Floats, precision: Floats) -> tuple[Floats, float]:
    """The weights that give a line's slope from its values at `times`, and that slope's standard deviation."""
    from_centre = times - np.average(times, weights=precision)
    leverage = float(precision @ from_centre**2)
    return precision * from_centre / leverage, leverage**-0.5


def measured_stretches(pulsar: Observed, edges: Floats) -> np.ndarray:
    """Whether each stretch between two edges has the data to measure its ν̇. If none has, all must serve."""
    is_measured = np.histogram(pulsar.visit_times, edges)[0] >= _FEWEST_VISITS - pulsar.epochs.order.max()
    return is_measured if is_measured.any() else ~is_measured


def _ends(edges: Floats, is_measured: np.ndarray) -> Floats:
    """The first and last epochs of the line. Where an outer stretch is not measured, the next one's middle serves."""
    first, last = np.flatnonzero(is_measured)[[0, -1]]
    if first == last:
        return np.array([edges[first] + _BESIDE, edges[last + 1] - _BESIDE])
    start = edges[0] if is_measured[0] else edges[first : first + 2].mean()
    end = edges[-1] if is_measured[-1] else edges[last : last + 2].mean()
    return np.array([start, end])


def build_targets(
    pulsar: Observed, glitch_epochs: Sequence[float], nudot_steps: Floats, nuddot: float, lasting: float = 1.0
) -> Targets:
    """The targets, for glitches within the span and the latest estimates of their steps in ν̇ and of ν̈ between them.

    Only the share of the sawtooth that is `lasting` scatters the long-term line.
    """
    every_glitch = np.array(glitch_epochs, float)
    edges = stretch_edges(pulsar, every_glitch)

    is_measured = measured_stretches(pulsar, edges)
    before = np.searchsorted(edges, every_glitch) - 1
    has_both_sides = is_measured[before] & is_measured[before + 1]
    ends = _ends(edges, is_measured)
    glitches = every_glitch[has_both_sides]
    nudot_steps = nudot_steps[has_both_sides]

    step = _typical_step(pulsar, nudot_steps, nuddot) if every_glitch.size else 0.0
    of_a_cycle = np.minimum(abs(nudot_steps) / (abs(nudot_steps).max(initial=0) / 2 + 1e-300), 1.0) ** 2
    precision = np.append([_AT_AN_END**-2] * 2, of_a_cycle / _AT_A_GLITCH**2)
    slope, slope_sd = _line_through(np.append(ends, glitches), precision)
    few_cycles = 1 + 1 / max(of_a_cycle.sum(), 1.0)  # a few cycles also leave the typical step in doubt

    anchors = Epochs.of(np.concatenate([ends, glitches - _BESIDE, glitches + _BESIDE]), 2)
    long_term = Sums(anchors, np.concatenate([slope[:2], slope[2:] / 2, slope[2:] / 2])[None])
    each = over_stretches(edges, 2, 1 / pulsar.span), long_term, over_stretches(edges, 1, 1 / pulsar.span)
    epochs = Epochs(np.concatenate([own.epochs.t for own in each]), np.concatenate([own.epochs.order for own in each]))
    weights = pulsar.nu * linalg.block_diag(*(own.weights.sum(axis=0) for own in each))
    cycles = max(abs(nudot_steps).sum() ** 2 / ((nudot_steps**2).sum() + 1e-300), 1.0)
    scatter = math.hypot(slope_sd * few_cycles * pulsar.span / cycles, _UNREPAID / math.sqrt(cycles))
    return Targets(Sums(epochs, weights), lasting * step * slope_sd * few_cycles, scatter)


def with_unseen_cycle(mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """A long-term n that allows for a cycle of glitches which is longer than the data.

    An index that is surely above any torque's is a climb that no glitch has repaid yet. A later one may repay none of
    it, or all, so the interval reaches from the index as it stands down to those of glitching pulsars.
    """
    climb = np.maximum(mean - _OF_GLITCHING_PULSARS, 0.0)
    is_no_torque = np.clip((mean - _TORQUES[0]) / (_TORQUES[1] - _TORQUES[0]), 0.0, 1.0)
    is_no_noise = climb**4 / (climb**4 + (_SURE_SIGMAS**2 * variance) ** 2 + 1e-300)
    unrepaid = climb * is_no_torque * is_no_noise
    return mean - unrepaid / 2, variance + (_REPAID_SD * unrepaid) ** 2
