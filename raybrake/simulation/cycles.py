"""Cycles of glitches: ν̇ climbs steadily, and each glitch takes back the climb since the one before."""

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.curves import Epochs
from raybrake.physics.glitch import Glitch, glitch_after
from raybrake.physics.units import YEAR
from raybrake.simulation.interior import USUAL_WAIT, WITH_GLITCHES, draw_interior
from raybrake.simulation.recipe import Recipe

_EARLIER_CYCLES = 20  # so that the data may begin anywhere in a cycle


def draw_cycles(
    recipe: Recipe, t: Floats, nu: float, nudot: float, recovery: float, rng: np.random.Generator
) -> tuple[Floats, list[Glitch]]:
    """The turns that a recovery and its glitches add, and those glitches. Without `cycle_years`, none is seen."""
    if recipe.physics in WITH_GLITCHES:
        wait = recipe.cycle_years * YEAR if recipe.cycle_years else USUAL_WAIT
        found = draw_interior(recipe.physics, t, nu, nudot, recovery, wait, rng)
        return found.turns(Epochs.of(t, 0)) + sum(glitch.phase(t) for glitch in found.glitches), found.glitches
    climb, glitches = recovery * nudot**2 / nu, []
    if recipe.cycle_years is not None:
        mean_wait = recipe.cycle_years * YEAR
        epoch = t[0] - mean_wait * (_EARLIER_CYCLES + rng.random())
        while epoch < t[-1]:
            wait = mean_wait * rng.lognormal(-(recipe.cycle_scatter**2) / 2, recipe.cycle_scatter)
            epoch += wait
            if t[0] < epoch < t[-1]:
                glitches.append(glitch_after(wait, epoch, climb, nudot))
    mean_step = sum(glitch.nudot_step * (t[-1] - glitch.epoch) for glitch in glitches) / np.ptp(t)  # keeps the mean ν̇
    return climb * t**3 / 6 - mean_step * t**2 / 2 + sum(glitch.phase(t) for glitch in glitches), glitches
