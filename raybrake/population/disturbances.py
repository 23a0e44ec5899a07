"""What real pulsars have and the paper's do not: other spectra, wrong error bars, outliers and glitches."""

from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.files.columns import DAY, YEAR
from raybrake.physics.glitch import Glitch, Recovery, typical_nudot_step
from raybrake.physics.spectrum import draw_red_noise
from raybrake.population.recipe import Recipe


class NoiseShape(NamedTuple):
    """One pulsar's red spectrum, with its corner in cycles for each span, and its true white noise.

    That is `efac` times the stated error, with `equad` typical errors added in quadrature.
    """

    slope: float
    corner: float
    efac: float
    equad: float


class Disturbance(NamedTuple):
    """Turns to add to the phase, seconds to add to the arrivals, and the glitches that the par file lists."""

    phase: Floats
    delay: Floats
    error_scale: Floats
    listed: tuple[Glitch, ...]
    unlisted: tuple[Glitch, ...]


def _draw_glitch(recipe: Recipe, t: Floats, nu: float, nudot: float, rng: np.random.Generator) -> Glitch:
    epoch, size = rng.uniform(t[0], t[-1]), 10 ** rng.uniform(recipe.log10_glitch_min, recipe.log10_glitch_max)
    scattered = recipe.glitch_nudot_scatter * float(typical_nudot_step(nudot, size)) * rng.standard_normal()
    decaying = recipe.glitch_recovery * size * nu
    recoveries = (Recovery(decaying, recipe.glitch_recovery_days * DAY),) if decaying else ()
    return Glitch(epoch, 0.0, size * nu - decaying, recipe.glitch_nudot * nudot + scattered, 0.0, recoveries)


def disturb(
    recipe: Recipe,
    shape: NoiseShape,
    t: Floats,
    errors: Floats,
    spin: tuple[float, float],
    chi: float,
    rng: np.random.Generator,
) -> Disturbance:
    """`t` counts from mid-span. Each kind has its own stream, so that sweeping one leaves the others as they are."""
    (nu, nudot), (for_red, for_outliers, for_glitches) = spin, rng.spawn(3)
    phase = np.zeros(t.size)
    if recipe.noise == "powerlaw":
        phase += nu * draw_red_noise(t, chi, nu, shape.slope, shape.corner, for_red)
    is_outlier, sign = for_outliers.random(t.size) < recipe.outlier_share, for_outliers.choice((-1, 1), t.size)
    listed, unlisted = list[Glitch](), list[Glitch]()
    for _ in range(for_glitches.poisson(recipe.glitch_rate * (t[-1] - t[0]) / YEAR)):
        glitch = _draw_glitch(recipe, t, nu, nudot, for_glitches)
        (listed if for_glitches.random() < recipe.glitches_listed else unlisted).append(glitch)
        phase += glitch.phase(t)
    error_scale = shape.efac * np.hypot(1, shape.equad * np.median(errors) / errors)
    delay = is_outlier * sign * recipe.outlier_sigmas * errors * error_scale
    return Disturbance(phase, delay, error_scale, tuple(listed), tuple(unlisted))
