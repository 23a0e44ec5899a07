"""One sampler over the noise, the white noise, the glitches and the outliers: LANES chains, and their moves."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.moves.chains import Chains
from raybrake.pulsar_noise.state_space.moves.glitches import move_glitch, redraw_small_glitches, resize_glitch
from raybrake.pulsar_noise.state_space.moves.outliers import move_outliers
from raybrake.pulsar_noise.state_space.moves.parameters import ParameterMove
from raybrake.pulsar_noise.state_space.moves.spectrum import SpectrumMove
from raybrake.pulsar_noise.state_space.part import Draws

Move = Callable[[Chains], None]


def _moves_in_a_sweep(model: Model, glitches: float, outliers: float) -> dict[Move, float]:
    """For a pulsar whose draws have about so many glitches and outliers. These rates change only the speed."""
    moves: dict[Move, float] = {}
    if model.glitches.exposure.any():
        moves[move_glitch] = 0.45 + 0.17 * (glitches - len(model.glitches.listed))
        moves[redraw_small_glitches] = 1.0
        moves[resize_glitch] = 0.2 * glitches
    if model.white.may_be_outlier.any():
        moves[move_outliers] = min(0.35 + 0.05 * outliers, 2.0)
    return moves


class Stretch(NamedTuple):
    """Some sweeps in a row. `score` is each chain's mean, and `scatter` the typical scatter about it."""

    draws: list[Draws]
    score: Floats
    scatter: float


class Sweeps:
    """The moves in turn, tuned to some `past` draws."""

    def __init__(self, chains: Chains, past: Draws) -> None:
        self.chains, self.done, whittle = chains, 0, chains.whittle(past)
        self.move_parameters = ParameterMove(chains, past, whittle)
        self.move_spectrum = SpectrumMove(chains, past, whittle)
        glitches = np.count_nonzero(past.glitches) / past.count_of_draws
        outliers = np.count_nonzero(past.outliers > 1) / past.count_of_draws
        self.steps = round(2 + 0.2 * glitches)
        self.moves = _moves_in_a_sweep(chains.model, glitches, outliers)

    def _sweep(self) -> None:
        """A move whose rate is a half is made in every other one."""
        for _ in range(2):
            self.move_parameters(self.steps)
            self.move_spectrum()
        for move, in_a_sweep in self.moves.items():
            for _ in range(int(self.done * in_a_sweep), int((self.done + 1) * in_a_sweep)):
                move(self.chains)
        self.done += 1

    def run(self, count: int) -> Stretch:
        draws, scores = [], []
        for _ in range(count):
            self._sweep()
            draws.append(self.chains.draws)
            scores.append(self.chains.score)
        return Stretch(draws, np.mean(scores, axis=0), float(np.median(np.std(scores, axis=0))))
