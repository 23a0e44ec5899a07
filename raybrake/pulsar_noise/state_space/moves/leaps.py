"""A leap: some parts go to the neighbourhood of a past draw, or to their prior, wherever they were before.

So it can cross from one explanation to another, and add or remove a part. The parts are divided into *blocks*, which
each pick a past draw of their own. Few draws can then stand for a posterior of many dimensions.

A chain leaps only to the draws of the other chains. With its own among them, it would leave a rare explanation more
readily than it had come, and the posterior would lack its tails.
"""

import math
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints, kernel, vector_kernel
from raybrake.probability import simd
from raybrake.pulsar_noise.state_space.lanes import LANES, upto
from raybrake.pulsar_noise.state_space.moves.tuning import Tuning, period, wrapped
from raybrake.pulsar_noise.state_space.part import Flags


class Chain(NamedTuple):
    """Where it is, and which past draws are those of the other chains."""

    values: Floats
    present: Flags
    others: Ints


class Blocks(NamedTuple):
    """A Gaussian about each past draw, in each block. A draw's *kin* are those that have the same parts of a block.

    The kin are drawn in towards their mean, so that together they keep their scatter (West 1993, JRSS B 55, 409).
    They are wider where the parameters are many and the draws few, by Silverman's rule.
    """

    of_part: Ints  # its block
    centres: Floats  # (parameter, draw)
    widths: Floats  # (parameter, draw)
    heights: Floats  # (block, draw)


@kernel
def _is_kin(draw: int, other: int, block: int, of_part: Ints, tuning: Tuning) -> bool:
    for part in range(of_part.size):
        if of_part[part] == block and tuning.past_present[part, draw] != tuning.past_present[part, other]:
            return False
    return True


@kernel
def _smooth(k: int, kin: Ints, size: int, blocks: Blocks, tuning: Tuning) -> float:
    """Set the centres of parameter k, in a block of `size` parameters. It returns their width."""
    bandwidth, mean = (kin.size + 1.0) ** (-1 / (size + 4)), 0.0
    for draw in kin:
        mean += tuning.past[k, draw] / kin.size
    squares = LANES * tuning.scatter[k] ** 2  # a few draws may all be from one chain, and so too alike
    for draw in kin:
        squares += (tuning.past[k, draw] - mean) ** 2
        blocks.centres[k, draw] = mean + math.sqrt(1 - bandwidth**2) * (tuning.past[k, draw] - mean)
    return bandwidth * math.sqrt(squares / (kin.size - 1 + LANES))


@kernel
def in_blocks(of_part: Ints, tuning: Tuning) -> Blocks:
    count = tuning.past.shape[1]
    blocks = Blocks(of_part, np.zeros(tuning.past.shape), np.ones(tuning.past.shape), np.zeros((of_part.size, count)))
    kin = np.empty(count, np.int64)
    for block in range(of_part.size):
        for draw in range(count):
            if blocks.heights[block, draw]:
                continue
            found, size, height = 0, 0, 1.0
            for other in range(draw, count):
                if _is_kin(draw, other, block, of_part, tuning):
                    kin[found] = other
                    found += 1
            for part in tuning.owner:
                size += of_part[part] == block and tuning.past_present[part, draw]
            for k, part in enumerate(tuning.owner):
                if of_part[part] == block and tuning.past_present[part, draw]:
                    width = _smooth(k, kin[:found], size, blocks, tuning)
                    height /= width * simd.ROOT_2PI
                    for other in kin[:found]:
                        blocks.widths[k, other] = width
            for other in kin[:found]:
                blocks.heights[block, other] = height
    return blocks


@kernel
def _from_prior(k: int, normal: float, uniform: float, tuning: Tuning) -> float:
    """A Gaussian is not cut to its bounds here, since the loudness that stands for ln χ has none."""
    if tuning.sd[k] == math.inf:
        return tuning.low[k] + uniform * (tuning.high[k] - tuning.low[k])
    return tuning.mean[k] + tuning.sd[k] * normal


@kernel
def _density_from_prior(value: float, k: int, tuning: Tuning) -> float:
    if tuning.sd[k] == math.inf:
        return 1 / (tuning.high[k] - tuning.low[k])
    return math.exp(-(((value - tuning.mean[k]) / tuning.sd[k]) ** 2) / 2) / (tuning.sd[k] * math.sqrt(2 * math.pi))


@vector_kernel
def _density(chain: Chain, block: int, blocks: Blocks, from_prior: float, tuning: Tuning) -> float:
    """Of the proposal. In its share of the prior, a part that may be absent has even odds."""
    (values, present, others), count = chain, tuning.past.shape[1]
    distances, anywhere = np.zeros(count), 1.0
    for part in range(present.size):
        if blocks.of_part[part] != block:
            continue
        anywhere *= 1.0 if tuning.probability[part] == 1 else 0.5
        is_there = present[part]
        for draw in range(count):
            distances[draw] += 1e4 * (tuning.past_present[part, draw] != is_there)
        for k in upto(tuning.first[part], tuning.first[part + 1] if is_there else 0):
            value, whole_turn = values[k], period(k, tuning)
            anywhere *= _density_from_prior(value, k, tuning)
            for draw in range(count):
                apart = abs(value - blocks.centres[k, draw])
                distances[draw] += (min(apart, whole_turn - apart) / blocks.widths[k, draw]) ** 2
    for draw in range(count):
        distances[draw] = blocks.heights[block, draw] * simd.exp(-distances[draw] / 2)
    near = 0.0
    for other in others:
        near += distances[other]
    return (1 - from_prior) * near / others.size + from_prior * anywhere


@kernel
def leap(chain: Chain, block: int, blocks: Blocks, from_prior: float, tuning: Tuning, numbers: Floats) -> float:
    """It returns ln(the chance of proposing the old from the new, over that of the new from the old)."""
    normal, uniform, to_prior, choice = numbers[0], numbers[1], numbers[2], numbers[3]
    values, present, others = chain
    backwards = _density(chain, block, blocks, from_prior, tuning)
    is_from_prior, draw = to_prior[block] < from_prior, others[int(choice[block] * others.size)]
    for part in range(present.size):
        if blocks.of_part[part] != block:
            continue
        may_be_born = tuning.probability[part] == 1 or choice[part] < 0.5
        present[part] = may_be_born if is_from_prior else tuning.past_present[part, draw]
        for k in range(tuning.first[part], tuning.first[part + 1] if present[part] else 0):
            if is_from_prior:
                values[k] = _from_prior(k, normal[k], uniform[k], tuning)
            else:
                shift = blocks.widths[k, draw] * normal[k]
                is_near = abs(shift) < period(k, tuning) / 2
                values[k] = wrapped(blocks.centres[k, draw] + shift, k, tuning) if is_near else math.nan
    return math.log(backwards / _density(chain, block, blocks, from_prior, tuning))
