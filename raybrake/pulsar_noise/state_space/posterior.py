"""The posterior of one pulsar's noise and glitches, as plain numbers that a store keeps.

Forecasts, par files, `study --like` and `noise_model` rebuild the model from it, and fit nothing again.
"""

from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.glitch import Glitch
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.part import Draws


class Cycle(NamedTuple):
    """The long-term ν̈ and the ν̈ that the glitches repay, each with its standard deviation."""

    long_term: float
    long_term_sd: float
    repaid: float
    repaid_sd: float


def _sparse(levels: np.ndarray) -> Floats:
    return np.vstack([*np.nonzero(levels), levels[levels > 0]]).astype(float)


class NoisePosterior(NamedTuple):
    """Draws of equal weight. `parts` has each part's parameters, shaped (parameter, draw), or NaN where it is absent.

    `levels` and `outliers` list the places and the levels of those that are not zero. `glitches` are the listed and
    the likely ones, at their fitted sizes, and every draw has them. `nudot` is the mean over the span.
    """

    parts: dict[str, Floats]
    levels: Floats
    outliers: Floats
    glitches: list[Glitch]
    nudot: float
    cycle: Cycle | None = None

    @classmethod
    def of(
        cls, model: Model, draws: Draws, glitches: list[Glitch], nudot: float, cycle: Cycle | None
    ) -> "NoisePosterior":
        each = enumerate(model.parts)
        parts = {
            part.name: np.where(draws.present[k], draws.values[model.rows_of(k)], np.nan)
            for k, part in each
            if draws.present[k].any()
        }
        return cls(parts, _sparse(draws.glitches), _sparse(draws.outliers), glitches, nudot, cycle)

    def draws(self, model: Model) -> Draws:
        """For a model of the same pulsar, which may have more data after these."""
        draws = model.plain_draws(self.parts["main"].shape[1])
        for number, part in enumerate(model.parts):
            if part.name in self.parts:
                draws.present[number] = np.isfinite(self.parts[part.name][0])
                np.copyto(draws.values[model.rows_of(number)], self.parts[part.name], where=draws.present[number])
        for levels, (*place, own) in ((draws.glitches, self.levels), (draws.outliers, self.outliers)):
            levels[tuple(np.array(place, int))] = own
        return draws
