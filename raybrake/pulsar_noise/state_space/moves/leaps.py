"""A leap: some parts go to the neighbourhood of a past draw, or to their prior, wherever they were before.

So it can cross from one explanation to another, and add or remove a part.
"""

import math
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints, kernel
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.moves.tuning import Tuning, period, wrapped
from raybrake.pulsar_noise.state_space.part import Flags


class Kin(NamedTuple):
    """Gaussians about the past draws that have the same parts as a given one.

    They are drawn in towards their mean, so that together they keep the draws' scatter (West 1993, JRSS B 55, 409).
    They are wider where the parameters are many and the draws few, by Silverman's rule.
    """

    rows: Ints  # of the parameters
    centres: Floats  # (row, draw)
    widths: Floats  # (row)


@kernel
def _kin(present: Flags, parts: Ints, tuning: Tuning) -> Kin:
    rows, size = np.empty(tuning.low.size, np.int64), 0
    for part in parts:
        if present[part]:
            for k in range(tuning.first[part], tuning.first[part + 1]):
                rows[size] = k
                size += 1
    draws, count = np.empty(len(tuning.past), np.int64), 0
    for draw in range(len(tuning.past)):
        is_kin = True
        for part in parts:
            is_kin &= tuning.past_present[draw, part] == present[part]
        if is_kin:
            draws[count] = draw
            count += 1
    centres, widths = np.empty((size, count)), np.ones(size)
    bandwidth = (count + 1.0) ** (-1 / (size + 4))
    for j in range(size if count else 0):
        for i in range(count):
            centres[j, i] = tuning.past[draws[i], rows[j]]
        mean = centres[j].mean()
        squares = LANES * tuning.scatter[rows[j]] ** 2  # a few draws may all be from one chain, and so too alike
        for i in range(count):
            squares += (centres[j, i] - mean) ** 2
            centres[j, i] = mean + math.sqrt(1 - bandwidth**2) * (centres[j, i] - mean)
        widths[j] = bandwidth * math.sqrt(squares / (count - 1 + LANES))
    return Kin(rows[:size], centres, widths)


@kernel
def _from_prior(k: int, normal: float, uniform: float, tuning: Tuning) -> float:
    """A Gaussian is not cut to its bounds here, since the level that stands for ln χ has none."""
    if tuning.sd[k] == math.inf:
        return tuning.low[k] + uniform * (tuning.high[k] - tuning.low[k])
    return tuning.mean[k] + tuning.sd[k] * normal


@kernel
def _density_from_prior(value: float, k: int, tuning: Tuning) -> float:
    if tuning.sd[k] == math.inf:
        return 1 / (tuning.high[k] - tuning.low[k])
    return math.exp(-(((value - tuning.mean[k]) / tuning.sd[k]) ** 2) / 2) / (tuning.sd[k] * math.sqrt(2 * math.pi))


@kernel
def _density(values: Floats, present: Flags, parts: Ints, kin: Kin, from_prior: float, tuning: Tuning) -> float:
    """Of the proposal. In its share of the prior, a part that may be absent has even odds."""
    distances, volume, anywhere = np.zeros(kin.centres.shape[1]), float(len(tuning.past)), 1.0
    for part in parts:
        anywhere *= 1.0 if tuning.probability[part] == 1 else 0.5
    for j, k in enumerate(kin.rows):
        value, whole_turn, scale = values[k], period(k, tuning), 1 / kin.widths[j]
        anywhere *= _density_from_prior(value, k, tuning)
        volume *= kin.widths[j] * math.sqrt(2 * math.pi)
        for draw in range(distances.size):
            apart = abs(value - kin.centres[j, draw])
            distances[draw] += (min(apart, whole_turn - apart) * scale) ** 2
    near = 0.0
    for distance in distances:
        near += math.exp(-distance / 2) if distance else 1.0
    return (1 - from_prior) * near / volume + from_prior * anywhere


@kernel
def leap(values: Floats, present: Flags, parts: Ints, from_prior: float, tuning: Tuning, numbers: Floats) -> float:
    """It returns ln(the chance of proposing the old from the new, over that of the new from the old)."""
    normal, uniform, to_prior, choice = numbers[0], numbers[1], numbers[2], numbers[3]
    kin, has_changed = _kin(present, parts, tuning), False
    backwards = _density(values, present, parts, kin, from_prior, tuning)
    is_from_prior, draw = to_prior[parts[0]] < from_prior, int(choice[parts[0]] * len(tuning.past))
    for part in parts:
        may_be_born = tuning.probability[part] == 1 or choice[part] < 0.5
        is_there = may_be_born if is_from_prior else tuning.past_present[draw, part]
        has_changed |= is_there != present[part]
        present[part] = is_there
    if has_changed:
        kin = _kin(present, parts, tuning)
    for j, k in enumerate(kin.rows):
        if is_from_prior:
            values[k] = _from_prior(k, normal[k], uniform[k], tuning)
        else:
            centre = kin.centres[j, int(uniform[kin.rows[0]] * kin.centres.shape[1])]
            shift = kin.widths[j] * normal[k]
            values[k] = wrapped(centre + shift, k, tuning) if abs(shift) < period(k, tuning) / 2 else math.nan
    return math.log(backwards / _density(values, present, parts, kin, from_prior, tuning))
