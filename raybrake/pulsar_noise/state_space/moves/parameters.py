"""The move of the parameters: a Metropolis step in one part, and some others with it.

A *step* follows the difference of two past draws (ter Braak & Vrugt 2008, Statistics and Computing 18, 435), which
gives it the posterior's own shape. It moves the parts that have varied together. In a *leap*, several parts each go to
the neighbourhood of a past draw (`leaps.py`). The rivals all go to the same one, since they can stand in for each
other. A *birth* is the leap of one part alone, mostly to its prior.
"""

import math

import numpy as np

from raybrake.compiled import Floats, Ints, kernel
from raybrake.probability.densities import pick
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.moves.chains import Chains
from raybrake.pulsar_noise.state_space.moves.leaps import Blocks, Chain, in_blocks, leap
from raybrake.pulsar_noise.state_space.moves.tuning import FINEST, Tuning, log_prior, tilt, wrapped
from raybrake.pulsar_noise.state_space.part import Draws, Flags
from raybrake.pulsar_noise.state_space.parts.red import LN_CHI, MAIN
from raybrake.pulsar_noise.state_space.whittle import Whittle

STEP, LEAP, BIRTH = range(3)
# The rest change only the speed.
_TURNS = (LEAP, STEP, LEAP, BIRTH, LEAP)
# For each kind, the share of proposals from the prior: for a part that must be there, and for one that need not be.
_FROM_PRIOR = np.array([(0.0, 0.0), (0.02, 0.2), (0.9, 0.9)])
_ALONG = 0.4  # the chance that any other part leaps too. The rivals seldom succeed, and so go by themselves
_EACH_PARAMETER = 0.7  # the chance that a step moves it
_COARSEST = 0.1  # of the prior's width: the largest jitter, by which a step leaves the past draws behind
_FIRMLY_TIED = 0.25  # a squared correlation, from which two parts always step together
_WITHOUT_GLITCHES = 0.1  # of its effort, for a part that then does nothing


@kernel
def _step(values: Floats, present: Flags, is_held: Flags, is_moved: Flags, tuning: Tuning, numbers: Floats) -> None:
    """It is as likely as its reverse."""
    normal, uniform, scale, choice = numbers[0], numbers[1], numbers[2], numbers[3]
    count = tuning.past.shape[1]
    start, end = tuning.past[:, int(choice[0] * count)], tuning.past[:, int(choice[1] * count)]
    length = 1.3 * choice[2]
    for part in range(present.size):
        first, stop = tuning.first[part], tuning.first[part + 1]
        if not (present[part] and is_moved[part]):
            continue
        for k in range(first + 1 if is_held[part] else first, stop):  # the first is its amplitude
            if uniform[k] < _EACH_PARAMETER or uniform[k] == uniform[first:stop].min():
                share = FINEST * (_COARSEST / FINEST) ** scale[k]
                jitter = share * min(tuning.high[k] - tuning.low[k], tuning.sd[k]) * normal[k]
                values[k] = wrapped(values[k] + length * (end[k] - start[k]) + jitter, k, tuning)


@kernel
def _propose(
    old: Draws, new: Draws, is_held: Flags, kind: int, is_moved: Flags, blocks: Blocks, tuning: Tuning, numbers: Floats
) -> Floats:
    """Change the `new` copy, and return ln(prior × proposal). A lane's `numbers` are normal, and then uniform."""
    log_ratio, before = np.zeros(LANES), tilt(old, tuning)
    for lane in range(LANES):
        values, present = new.values[:, lane], new.present[:, lane]
        values[LN_CHI] += before[lane]
        if kind == STEP:
            _step(values, present, is_held[lane], is_moved, tuning, numbers[lane])
            continue
        chain, leaps = Chain(values, present, np.flatnonzero(tuning.past_lane != lane)), is_moved.copy()
        for part in range(present.size):
            leaps[blocks.of_part[part]] &= not is_held[lane, part]
        for block in range(present.size):
            if leaps[block] and blocks.of_part[block] == block:
                from_prior = _FROM_PRIOR[kind, int(tuning.probability[block] < 1)]
                log_ratio[lane] += leap(chain, block, blocks, from_prior, tuning, numbers[lane])
    after = tilt(new, tuning)
    for lane in range(LANES):
        values, present = new.values[:, lane], new.present[:, lane]
        louder = values[LN_CHI] - (old.values[LN_CHI, lane] + before[lane])
        values[LN_CHI] = old.values[LN_CHI, lane] + (louder + before[lane] - after[lane])  # exact if nothing moved
        log_ratio[lane] += log_prior(values, present, tuning)
        log_ratio[lane] -= log_prior(old.values[:, lane], old.present[:, lane], tuning)
        if not log_ratio[lane] > -math.inf:
            for k in range(values.size):
                values[k] = old.values[k, lane]
    return log_ratio


class ParameterMove:
    """It is tuned to some `past` draws, and then stays as it is."""

    def __init__(self, chains: Chains, past: Draws, whittle: Whittle) -> None:
        self.chains, self.done, parts = chains, 0, chains.model.parts
        self.tuning = Tuning.to(chains.model, past, whittle, chains.rng)
        with_glitches = max(past.glitches.any(axis=0).mean(), _WITHOUT_GLITCHES)
        efforts = np.array([part.effort * (with_glitches if part.needs_glitches else 1.0) for part in parts])
        is_possible, is_rival = self.tuning.probability > 0, np.array([part.is_rival for part in parts])
        ties, along = self.tuning.ties() / _FIRMLY_TIED, _ALONG * np.outer(~is_rival, ~is_rival)
        # For each kind: how often each part leads, and the chance that each other one then goes with it.
        self.efforts = np.array([efforts * past.present.mean(axis=1), efforts, efforts]) * is_possible
        self.chances = np.array([ties, along, np.zeros(ties.shape)]) * is_possible
        each = np.arange(len(parts))
        alone, joined = in_blocks(each, self.tuning), in_blocks(np.where(is_rival, MAIN, each), self.tuning)
        self.blocks = alone, joined, alone

    def __call__(self, count: int) -> None:
        """So many proposals."""
        rng, kinds = self.chains.rng, np.take(_TURNS, self.done + np.arange(count), mode="wrap")
        leaders = pick(self.efforts[kinds].T, rng)
        are_moved = rng.random((count, len(self.chances[0]))) < self.chances[kinds, leaders]
        for kind, leader, is_moved in zip(kinds, leaders, are_moved, strict=True):
            is_moved[self.blocks[kind].of_part[leader]] = True
        self.propose(kinds, are_moved)
        self.done += count

    def propose(self, kinds: Ints, are_moved: Flags) -> None:
        """One of each kind in turn, in the parts that its row of `are_moved` flags."""
        chains = self.chains
        numbers = chains.rng.random((kinds.size, LANES, 4, self.tuning.low.size))
        numbers[:, :, 0] = chains.rng.standard_normal(numbers[:, :, 0].shape)
        for kind, is_moved, own in zip(kinds.tolist(), are_moved, numbers, strict=True):
            values, present, glitches, outliers = chains.draws
            proposed = Draws(values.copy(), present.copy(), glitches, outliers)
            ratio = _propose(
                chains.draws, proposed, chains.is_held, kind, is_moved, self.blocks[kind], self.tuning, own
            )
            chains.consider(proposed, ratio)
