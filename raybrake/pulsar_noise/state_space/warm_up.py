"""The warm-up: from where the chains start to the best explanations of the data. None of its draws is kept."""

import numpy as np

from raybrake.pulsar_noise.state_space.lanes import EACH_LANE, LANES
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.part import Draws, Flags
from raybrake.pulsar_noise.state_space.sampler import Stretch, Sweeps
from raybrake.pulsar_noise.state_space.start import first_chains, try_outliers_for_glitches
from raybrake.pulsar_noise.state_space.trials import try_each_part

_SHORTEST_ROUND = 3  # sweeps, after which the moves are tuned again
_HELD_ROUNDS = 2
_MOST_SWEEPS = 240
_FAR = 10.0  # in ln posterior, and beyond its scatter: no difference in volume could make up for that


class WarmUp:
    """`middle` and `highest` are the best that the chains' median score and their largest score have been."""

    def __init__(self, model: Model, rng: np.random.Generator) -> None:
        self.chains, self.history = first_chains(model, rng), list[Draws]()
        from_prior = self.chains.draws._replace(values=model.values_from_prior(rng, LANES))
        self.past = Draws.join([self.chains.draws, from_prior])
        self.middle = self.highest = -np.inf
        self.tried_at, self.scouts = 0, list[Draws]()  # the sweeps before the last trials, and what those found

    def add(self, draws: list[Draws]) -> None:
        self.history += draws
        self.past = Draws.join(self.history[len(self.history) // 2 :])

    def ended_too_soon(self, later: Stretch) -> bool:
        """Whether a chain has since found a far better explanation, and there is work left to follow it."""
        return len(self.history) < _MOST_SWEEPS and later.score.max() > self.highest + _FAR + later.scatter

    def _round(self) -> tuple[bool, Flags]:
        """It returns whether the chains have climbed, and which are far behind the best."""
        sweeps = Sweeps(self.chains, Draws.join([self.past, self.chains.draws]))
        count = max(_SHORTEST_ROUND, (len(self.history) - self.tried_at) // 4)  # so that a slow climb shows
        draws, score, scatter = sweeps.run(count)
        self.add(draws)
        has_climbed = np.median(score) > self.middle + 0.7 * scatter or score.max() > self.highest + 2 * scatter
        self.middle, self.highest = max(self.middle, np.median(score)), max(self.highest, score.max())
        return bool(has_climbed), score < score.max() - _FAR - 3 * scatter

    def _settle(self) -> None:
        """Until the chains stop climbing. One that stays far behind becomes a copy of one that is not."""
        was_behind = np.zeros(LANES, bool)
        while len(self.history) < _MOST_SWEEPS:
            has_climbed, is_behind = self._round()
            if not (has_climbed or is_behind.any()):
                return
            if (is_lost := is_behind & was_behind).any():
                source = np.where(is_lost, self.chains.rng.choice(np.flatnonzero(~is_behind), LANES), EACH_LANE)
                self.history = [draws.take(source) for draws in self.history]
                self.chains.put(self.history[-1])
                self.past = Draws.join(self.history[len(self.history) // 2 :])
            was_behind = is_behind & ~is_lost

    def run(self) -> None:
        """A trial that takes the chains far ahead may open the way for others, so all are then tried again."""
        self._round()
        try_outliers_for_glitches(self.chains)
        self._settle()
        before = -np.inf
        while self.highest > before + _FAR and len(self.history) < _MOST_SWEEPS:
            before, self.tried_at = self.highest, len(self.history)
            try_outliers_for_glitches(self.chains)
            self.scouts = try_each_part(self.chains, self.past)
            if self.chains.is_held.any():
                for _ in range(_HELD_ROUNDS):
                    self._round()
                self.chains.is_held[:] = False
                self._settle()
