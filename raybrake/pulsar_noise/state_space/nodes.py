"""From draws to nodes, each a Gaussian in ν̈ with a weight.

Every draw is spread along a line in χ, with all else held. That steadies the ends of the interval, and reaches the far
tails of χ, which matter where the population rules out a pulsar's own best n. The nodes' weights hold no prior on χ or
the slope, so that a fixed prior or one that is learned from the population can be put on them afterwards.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats, Ints, kernel, largest
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.indices import NoiseNodes
from raybrake.pulsar_noise.state_space.kalman import Result
from raybrake.pulsar_noise.state_space.lanes import EACH_LANE, LANES
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.part import Draws
from raybrake.pulsar_noise.state_space.parts.red import LN_CHI, SLOPE

_NEGLIGIBLE = 20.0  # in ln L
_SAME = 0.03  # in ln L and in ln variance: quieter red noise than this changes nothing
_STEPS = (0.125, 0.25, 0.5, 1.0)  # in ln χ
_SLOPE_BIN, _LN_VARIANCE_BIN, _MEAN_BIN = 0.75, 0.5, 0.7  # nodes this alike are merged. The last is in sigmas


class Lattice(NamedTuple):
    """The middles of equal cells in ln χ, from chi_min up. No line starts below `lowest_start`."""

    ln_chi: Floats
    step: float
    lowest_start: float

    @classmethod
    def suited_to(cls, draws: Draws, priors: Priors) -> "Lattice":
        """Its step is under two thirds of the draws' scatter. If they reach far down, all those look alike."""
        low, high = np.log([priors.chi_min, priors.chi_max])
        step = min(_STEPS[np.searchsorted(_STEPS[:-1], draws.values[LN_CHI].std() / 3)], high - low)
        lowest_start = np.quantile(draws.values[LN_CHI], 0.7) if step == _STEPS[-1] else low
        return cls(np.arange(low + step / 2, high, step), step, lowest_start)

    def points_through(self, ln_chi: Floats) -> Floats:
        """One in each cell, with each draw's own χ among them, so that no step biases it. Shaped (cell, draw)."""
        return self.ln_chi[:, None] + (ln_chi - self.ln_chi[0] + self.step / 2) % self.step - self.step / 2


class Lines(NamedTuple):
    """For each node: its draw, its cell, its slope, its weight within the draw, and its Gaussian in ν̈/ν."""

    draw: np.ndarray
    cell: np.ndarray
    slope: Floats
    weight: Floats
    mean: Floats
    variance: Floats

    @classmethod
    def join(cls, several: list["Lines"]) -> "Lines":
        return cls._make(np.concatenate(each) for each in zip(*several, strict=True))


@kernel
def _record(found: Result, now: Result, start: Ints, cell: Ints, direction: Ints) -> None:
    """Each lane goes up until nothing is left, and then down from its start until nothing is left or changes.

    A `direction` is in cells, and is zero for a lane that is done. It takes every other cell, and other draws
    take those between. Where nothing changes, the cells share their weight.
    """
    for lane in range(LANES):
        if not direction[lane]:
            continue
        here = cell[lane]
        log_likelihood, mean, variance = found.log_likelihood[:, lane], found.mean[:, lane], found.variance[:, lane]
        log_likelihood[here], mean[here], variance[here] = now.log_likelihood[lane], now.mean[lane], now.variance[lane]
        fall = largest(log_likelihood) - log_likelihood[here]
        if direction[lane] > 0 and (fall > _NEGLIGIBLE or here + 2 >= log_likelihood.size):
            direction[lane], here = -2, start[lane]
        elif direction[lane] < 0 and fall > _NEGLIGIBLE / 2:  # no population asks for quieter noise than the data show
            direction[lane] = 0
        elif direction[lane] < 0 and here > 0:
            change = abs(log_likelihood[here] - log_likelihood[here + 2]) + abs(variance[here] / variance[here + 2] - 1)
            if change < _SAME:
                log_likelihood[:here] = log_likelihood[here] - math.log(2)
                log_likelihood[here] -= math.log(4 / 3)  # it keeps its own cell, and half of that above
                mean[:here], variance[:here], direction[lane] = mean[here], variance[here], 0
        if here + direction[lane] < 0:
            direction[lane] = 0
        cell[lane] = here + direction[lane]


def _along_chi(model: Model, lattice: Lattice, draws: Draws) -> Result:
    """For LANES draws. The result is shaped (cell, lane)."""
    points = lattice.points_through(draws.values[LN_CHI])
    found = Result(np.full(points.shape, -np.inf), *np.ones((2, *points.shape)))
    own, lowest = (abs(points - each).argmin(axis=0) for each in (draws.values[LN_CHI], lattice.lowest_start))
    start = own + np.maximum(lowest - own, 0) // 2 * 2
    cell, direction = start.copy(), np.full(LANES, 2)
    model.fill(draws)
    strengths, growth = model.variances.sources[model.red.sources], np.exp(2 * (points - draws.values[LN_CHI]))
    as_drawn = strengths.copy()
    while np.count_nonzero(direction):
        np.multiply(as_drawn, growth[cell, EACH_LANE], out=strengths)
        _record(found, model.filter(model.data), start, cell, direction)
    return found


def lines_through(model: Model, draws: Draws, lattice: Lattice, first_draw: int) -> Lines:
    """For draws that are numbered from `first_draw`. Each point has a node for each corner frequency."""
    points = lattice.points_through(draws.values[LN_CHI])
    found = model.for_all(draws, partial(_along_chi, model, lattice))
    weight = special.softmax(found.log_likelihood + model.priors.log_chi_density(points), axis=0)
    kept = cell, draw = np.nonzero(found.log_likelihood > found.log_likelihood.max(axis=0) - _NEGLIGIBLE)
    slow = model.red.slow_variance(draws)[:, draw] * np.exp(2 * (points - draws.values[LN_CHI])[kept])
    each = [first_draw + draw, cell, draws.values[SLOPE, draw], weight[kept] / len(slow), found.mean[kept]]
    return Lines._make([*(np.tile(own, len(slow)) for own in each), (found.variance[kept] + slow).ravel()])


def merged(lines: Lines, lattice: Lattice, nu: float, priors: Priors) -> NoiseNodes:
    """Nodes that are alike become one with their moments. Under the fixed priors, all of them weigh one."""
    variance_bin = np.floor(np.log(lines.variance) / _LN_VARIANCE_BIN)
    shift = (lines.mean - np.median(lines.mean)) * np.exp(-variance_bin * _LN_VARIANCE_BIN / 2)
    code = lines.cell
    for key in (np.floor(lines.slope / _SLOPE_BIN), variance_bin, np.rint(shift / _MEAN_BIN).clip(-1e5, 1e5)):
        code = code * int(np.ptp(key) + 1) + (key - key.min()).astype(int)
    _, member, label = np.unique(code, return_index=True, return_inverse=True)
    weight = lines.weight + 1e-300
    total = np.bincount(label, weight)

    def average(values: Floats) -> Floats:
        return np.bincount(label, weight * values) / total

    mean, slope, ln_chi = average(lines.mean), average(lines.slope), lattice.ln_chi[lines.cell[member]]
    variance = average(lines.variance + (lines.mean - mean[label]) ** 2)
    log_weight = (
        np.log(total) - math.log(total.sum()) - priors.log_chi_density(ln_chi) - priors.log_slope_density(slope)
    )
    return NoiseNodes.of_one_index(ln_chi, slope, log_weight, nu * mean, nu**2 * variance)
