"""Cycles of glitches: ν̇ climbs steadily, and each glitch takes back the climb since the one before."""

import numpy as np

from raybrake.compiled import Floats
from raybrake.files.columns import YEAR
from raybrake.physics.glitch import Glitch
from raybrake.simulation.recipe import Recipe

_ACTIVITY = 0.01  # the share of the spin-down that the glitches' steps in ν give back, as in Vela
_EARLIER_CYCLES = 20  # so that the data may begin anywhere in a cycle


def glitch_after(wait: float, epoch: float, climb: float, nudot: float) -> Glitch:
    """`climb` is the ν̈ of the recovery."""
    return Glitch(epoch, nu_step=_ACTIVITY * abs(nudot) * wait, nudot_step=-climb * wait)


def draw_cycles(
    recipe: Recipe, t: Floats, nu: float, nudot: float, recovery: float, rng: np.random.Generator
) -> tuple[Floats, list[Glitch]]:
    """The turns that a recovery and its glitches add, and those glitches. Without `cycle_years`, none is seen."""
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
