"""One sampler over the noise, the white noise, the glitches and the outliers: LANES chains, and their moves."""

import numpy as np

from raybrake.pulsar_noise.state_space.moves.chains import Chains
from raybrake.pulsar_noise.state_space.moves.glitches import move_glitch, redraw_small_glitches, resize_glitch
from raybrake.pulsar_noise.state_space.moves.outliers import move_outliers
from raybrake.pulsar_noise.state_space.moves.parameters import ParameterMove
from raybrake.pulsar_noise.state_space.part import Draws

# How often each move is made in a sweep. These change only the speed.
_STEPS, _STEPS_FOR_A_GLITCH = 6, 0.4
_GLITCH_MOVES, _MOVES_FOR_AN_UNLISTED_ONE, _RESIZES_FOR_A_GLITCH, _REDRAWS = 0.45, 0.17, 0.2, 0.5
_OUTLIER_MOVES, _MOVES_FOR_AN_OUTLIER, _MOST_OUTLIER_MOVES = 0.35, 0.05, 2.0


class Sweeps:
    """The moves in turn, tuned to some `past` draws."""

    def __init__(self, chains: Chains, past: Draws) -> None:
        self.chains, self.move_parameters, self.done = chains, ParameterMove(chains, past), 0
        model = chains.model
        glitches, outliers = (
            np.count_nonzero(each) / past.count_of_draws for each in (past.glitches, past.outliers > 1)
        )
        glitch_moves = _GLITCH_MOVES + _MOVES_FOR_AN_UNLISTED_ONE * (glitches - len(model.glitches.listed))
        outlier_moves = min(_OUTLIER_MOVES + _MOVES_FOR_AN_OUTLIER * outliers, _MOST_OUTLIER_MOVES)
        self.steps = round(_STEPS + _STEPS_FOR_A_GLITCH * glitches)
        self.moves = {
            move_glitch: glitch_moves * model.glitches.exposure.any(),
            redraw_small_glitches: _REDRAWS * model.glitches.exposure.any(),
            resize_glitch: _RESIZES_FOR_A_GLITCH * glitches,
            move_outliers: outlier_moves * model.white.may_be_outlier.any(),
        }

    def __call__(self) -> Draws:
        self.move_parameters(self.steps)
        for move, in_a_sweep in self.moves.items():
            for _ in range(int(self.done * in_a_sweep), int((self.done + 1) * in_a_sweep)):
                move(self.chains)
        self.done += 1
        return self.chains.draws
