"""One sampler over the noise, the white noise, the glitches and the outliers: LANES chains, and three moves."""

from collections.abc import Callable
from functools import partial

import numpy as np

from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.moves.chains import Chains
from raybrake.pulsar_noise.state_space.moves.glitches import move_glitch
from raybrake.pulsar_noise.state_space.moves.outliers import move_outliers
from raybrake.pulsar_noise.state_space.moves.parameters import ParameterMove
from raybrake.pulsar_noise.state_space.part import Draws
from raybrake.pulsar_noise.state_space.start import first_chains, search_for, try_outliers_for_glitches

_STEPS = 12  # of the parameters, in a sweep
_GLITCHES_FOR_A_MOVE = 6  # most sweeps have a move of the glitches, and each has one more for every so many
_ROUND = 3  # sweeps of the warm-up, after which the moves are tuned again
_MOST_ROUNDS = 60
_FAR_BEHIND = 10.0  # in ln posterior, and beyond its scatter: no difference in volume could make up for that


class Sweeps:
    """The three moves in turn, tuned to some `past` draws."""

    def __init__(self, chains: Chains, past: Draws) -> None:
        self.chains, self.move_parameters = chains, ParameterMove(chains, past)
        count = np.count_nonzero(past.glitches) / past.count_of_draws
        self.glitch_moves = (0.7 + count / _GLITCHES_FOR_A_MOVE) * chains.model.glitches.exposure.any()
        self.outlier_moves, self.done = 0.5 * chains.model.white.may_be_outlier.any(), 0

    def __call__(self) -> Draws:
        self.move_parameters(_STEPS)
        for move, in_a_sweep in ((move_glitch, self.glitch_moves), (move_outliers, self.outlier_moves)):
            for _ in range(int(self.done * in_a_sweep), int((self.done + 1) * in_a_sweep)):
                move(self.chains)
        self.done += 1
        return self.chains.draws


def warmed_up(model: Model, rng: np.random.Generator) -> Sweeps:
    """Run until the chains stop climbing. One that is far behind the best becomes a copy of one that is not."""
    chains, history, middle, highest = first_chains(model, rng), list[Draws](), -np.inf, -np.inf
    from_prior = chains.draws._replace(values=model.values_from_prior(rng, LANES))
    sweeps = Sweeps(chains, Draws.join([chains.draws, from_prior]))
    sharp = [number for number, part in enumerate(model.parts) if part.is_sharp and part.probability]
    sharp.sort(key=lambda number: len(model.parts[number].parameters))  # the hardest is last, so that its tries stay
    searches: list[Callable[[Chains], None]] = [partial(search_for, number) for number in sharp]
    searches = [try_outliers_for_glitches, *searches, try_outliers_for_glitches]
    for done in range(1, _MOST_ROUNDS + 1):
        scores = []
        for _ in range(_ROUND):
            history.append(sweeps())
            scores.append(chains.score)
        score, scatter = np.mean(scores, axis=0), np.median(np.std(scores, axis=0))
        is_behind = score < score.max() - _FAR_BEHIND - 3 * scatter
        has_climbed = np.median(score) > middle + scatter or score.max() > highest + 2 * scatter
        middle, highest = max(middle, np.median(score)), max(highest, score.max())
        if done <= len(searches):
            searches[done - 1](chains)
        elif is_behind.any():
            source = np.where(is_behind, rng.choice(np.flatnonzero(~is_behind), LANES), np.arange(LANES))
            history = [draws.take(source) for draws in history]
            chains.put(history[-1])
        sweeps = Sweeps(chains, Draws.join([*history[len(history) // 2 :], chains.draws]))
        if done >= len(searches) + 1 and not (has_climbed or is_behind.any()):
            break
    return sweeps
