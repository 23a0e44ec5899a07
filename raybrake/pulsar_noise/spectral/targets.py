"""Linear quantities of the spin-down, each a weighted sum of its derivatives at a few epochs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from raybrake.compiled import Floats
from raybrake.physics.curves import Curve, Epochs
from raybrake.pulsar_noise.spectral.observed import Observed

NUDDOT, MEAN_NUDOT = range(2)  # the targets: the mean ν̈ between glitches, and the mean ν̇
_BESIDE, _AT_ONCE = 1.0, 1e-4  # s: just inside a stretch, and so near a glitch that ν has not changed by itself
_FEWEST_VISITS = 5  # between two glitches, for TOAs to measure ν̇ there. Values of ν need one less, and of ν̇ two


class Sums(NamedTuple):
    """Weighted sums of a curve's derivatives at some epochs. `weights` is shaped (sum, epoch)."""

    epochs: Epochs
    weights: Floats

    def of(self, curve: Curve) -> Floats:
        """What a curve adds to each sum, shaped (sum, ...)."""
        return self.weights @ curve(self.epochs).T

    @property
    def total(self) -> "Sums":
        return self._replace(weights=self.weights.sum(axis=0)[None])


def stacked(each: Sequence[Sums]) -> Sums:
    """All their sums, one after another."""
    epochs = Epochs(np.concatenate([own.epochs.t for own in each]), np.concatenate([own.epochs.order for own in each]))
    return Sums(epochs, linalg.block_diag(*(own.weights for own in each)))


def changes(first: Floats, last: Floats, order: int, scale: Floats | float = 1.0) -> Sums:
    """`scale` times the change in one derivative, from each of the `first` epochs to each of the `last`."""
    each = np.eye(first.size) * scale
    return Sums(Epochs.of(np.append(first, last), order), np.hstack([-each, each]))


def jumps(glitch_epochs: Floats, order: int, scale: float = 1.0) -> Sums:
    return changes(glitch_epochs - _AT_ONCE, glitch_epochs + _AT_ONCE, order, scale)


def over_stretches(edges: Floats, order: int, scale: Floats | float) -> Sums:
    """The change within each stretch, which leaves out the jumps at its edges."""
    inset = np.minimum(_BESIDE, np.diff(edges) / 4)
    return changes(edges[:-1] + inset, edges[1:] - inset, order, scale)


def stretch_edges(pulsar: Observed, glitch_epochs: Sequence[float] | Floats) -> Floats:
    return np.sort(np.append(pulsar.t[[0, -1]], glitch_epochs))


def measured_stretches(pulsar: Observed, edges: Floats) -> np.ndarray:
    """Whether each stretch between two edges has the data to measure its ν̇. If none has, all must serve."""
    is_measured = np.histogram(pulsar.visit_times, edges)[0] >= _FEWEST_VISITS - pulsar.epochs.order.max()
    return is_measured if is_measured.any() else ~is_measured


def build_targets(pulsar: Observed, glitch_epochs: Sequence[float]) -> Sums:
    edges = stretch_edges(pulsar, np.array(glitch_epochs, float))
    return stacked([over_stretches(edges, order, pulsar.nu / pulsar.span).total for order in (2, 1)])
