"""The ephemeris may hold for any stretch. So histories keep starting from it, for as long as the count may be lost."""

import math
from collections.abc import Iterator

import numpy as np

from raybrake.timing.counting.beam import DEPTH, LOST, Beam, Branches, Layer, step
from raybrake.timing.counting.model import NU, NUDOT, PHASE, RED_LEVELS, SPIN, Model


def from_the_ephemeris(model: Model, toa: int) -> Beam:
    """At every other level of noise, and at each distance from it. The phase is that of this TOA."""
    spreads, chances = model.distances
    levels = np.arange(0, RED_LEVELS.size - 3, 2), np.arange(0, model.white_levels.size, 2)
    distance, red, white = (each.ravel() for each in np.meshgrid(np.arange(chances.size), *levels))
    mean, variances = np.zeros((red.size, model.states)), np.ones((red.size, model.states))
    mean[:, PHASE], variances[:, PHASE] = model.train.phase[toa], model.white_variances(toa)[white]
    variances[:, NU:SPIN] = spreads[distance] ** 2
    to_the_star = np.eye(model.states)
    to_the_star[PHASE, SPIN:] = -model.train.columns[toa]
    covariance = (to_the_star * variances[:, None]) @ to_the_star.T
    log_weight = np.log(chances[distance] / chances[distance].sum())
    return Beam(mean, covariance, red, white, np.full(red.size, LOST), log_weight)


def _with_fresh_starts(model: Model, beam: Beam, layer: Layer, toa: int) -> tuple[Beam, Layer]:
    """In the lattice they are reached as the best of the lost histories is."""
    lost = np.flatnonzero(beam.open_counts == LOST)
    if not lost.size or beam.log_weight[lost[0]] < beam.log_weight[0] - DEPTH / 3:
        return beam, layer
    fresh = from_the_ephemeris(model, toa)
    log_chance = np.logaddexp.reduce(beam.log_weight[lost]) - math.log(model.train.days.size)
    fresh, rows = fresh._replace(log_weight=fresh.log_weight + log_chance), np.arange(fresh.red.size)
    branches = layer.branches.take(np.full(rows.size, layer.best[lost[0]]))._replace(log_weight=fresh.log_weight)
    return Beam._make(map(np.concatenate, zip(beam, fresh, strict=True))), Layer(
        branches=Branches._make(map(np.append, layer.branches, branches)),
        child=np.append(layer.child, beam.red.size + rows),
        best=np.append(layer.best, layer.child.size + rows),
        spin=np.vstack([layer.spin, fresh.mean[:, :NUDOT]]),
        expected=np.append(layer.expected, fresh.mean[:, PHASE]),
        is_sharp=np.pad(layer.is_sharp, (0, rows.size)),
    )


def follow(model: Model, beam: Beam, first: int) -> Iterator[tuple[Beam, Layer]]:
    """From the histories at the TOA `first` to the last TOA."""
    for toa in range(first + 1, model.train.days.size):
        beam, layer = _with_fresh_starts(model, *step(model, beam, toa), toa)
        yield beam, layer
