"""What real pulsars have and the paper's do not: other spectra, wrong error bars, outliers, glitches and more."""

import math
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.glitch import Glitch, Recovery, typical_nudot_step
from raybrake.physics.spectrum import draw_red_noise
from raybrake.physics.units import DAY, YEAR
from raybrake.simulation.receivers import Reception, receive
from raybrake.simulation.recipe import Recipe

_SECOND_HARMONIC = 0.4  # of a modulation of ν̇, over the first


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
    reception: Reception | None

    @classmethod
    def none(cls, count: int) -> "Disturbance":
        return cls(np.zeros(count), np.zeros(count), np.ones(count), (), (), None)


def _draw_glitch(recipe: Recipe, t: Floats, nu: float, nudot: float, rng: np.random.Generator) -> Glitch:
    epoch = rng.uniform(t[0], t[-1])
    size = 10 ** rng.uniform(recipe.log10_glitch_min, recipe.log10_glitch_max)
    scattered = recipe.glitch_nudot_scatter * float(typical_nudot_step(nudot, size)) * rng.standard_normal()
    decaying = recipe.glitch_recovery * size * nu
    recoveries = (Recovery(decaying, recipe.glitch_recovery_days * DAY),) if decaying else ()
    return Glitch(
        epoch=epoch,
        phase_step=0.0,
        nu_step=size * nu - decaying,
        nudot_step=recipe.glitch_nudot * nudot + scattered,
        nuddot_step=0.0,
        recoveries=recoveries,
    )


def _varied(recipe: Recipe, glitch: Glitch, nu: float, nudot: float, rng: np.random.Generator) -> Glitch:
    """The glitch with its step in ν̈, and perhaps as an anti-glitch."""
    sign = -1 if rng.random() < recipe.anti_glitch_share else 1
    recoveries = tuple(each._replace(nu_step=sign * each.nu_step) for each in glitch.recoveries)
    nuddot_step = recipe.glitch_nuddot * nudot**2 / nu * rng.standard_normal()
    return glitch._replace(nu_step=sign * glitch.nu_step, nuddot_step=nuddot_step, recoveries=recoveries)


def _young_phase(recipe: Recipe, t: Floats, nu: float, nudot: float, chi: float, rng: np.random.Generator) -> Floats:
    """The turns that a shallow law, a modulation of ν̇ and a recovery from before the data add."""
    for_shallow, for_modulation = rng.spawn(2)
    phase = np.zeros(t.size)
    if recipe.shallow_ratio:
        phase += nu * draw_red_noise(
            t, recipe.shallow_ratio * chi, nu, recipe.shallow_slope, recipe.corner, for_shallow
        )
    for harmonic, share in ((1, 1.0), (2, _SECOND_HARMONIC)):
        omega = 2 * math.pi * harmonic / (recipe.modulation_days * DAY)
        wave = np.cos(omega * t + for_modulation.uniform(0, 2 * math.pi))
        phase += share * recipe.nudot_modulation * nudot * wave / omega**2
    timescale = recipe.early_recovery_days * DAY
    return phase - recipe.early_recovery * nu * timescale * np.exp(-(t - t[0]) / timescale)


def disturb(
    recipe: Recipe,
    shape: NoiseShape,
    t: Floats,
    errors: Floats,
    spin: tuple[float, float],
    chi: float,
    rng: np.random.Generator,
) -> Disturbance:
    """The disturbances of one pulsar, at times from mid-span.

    Each kind has its own stream, so that sweeping one leaves the others as they are. Further streams must be spawned
    from these three: a fourth from `rng` would change the numbers of every later pulsar.
    """
    nu, nudot = spin
    for_red, for_outliers, for_glitches = rng.spawn(3)
    for_young, for_receivers, for_variety = for_red.spawn(3)
    phase = _young_phase(recipe, t, nu, nudot, chi, for_young)
    if recipe.noise == "powerlaw":
        phase += nu * draw_red_noise(t, chi, nu, shape.slope, shape.corner, for_red)
    is_outlier = for_outliers.random(t.size) < recipe.outlier_share
    sign = for_outliers.choice((-1, 1), t.size)
    listed, unlisted = list[Glitch](), list[Glitch]()
    for _ in range(for_glitches.poisson(recipe.glitch_rate * (t[-1] - t[0]) / YEAR)):
        glitch = _varied(recipe, _draw_glitch(recipe, t, nu, nudot, for_glitches), nu, nudot, for_variety)
        (listed if for_glitches.random() < recipe.glitches_listed else unlisted).append(glitch)
        phase += glitch.phase(t)
    reception = receive(recipe, t, for_receivers)
    error_scale = shape.efac * np.hypot(1, shape.equad * np.median(errors) / errors) * reception.error_scale
    delay = is_outlier * sign * recipe.outlier_sigmas * errors * error_scale + reception.delay
    return Disturbance(
        phase=phase,
        delay=delay,
        error_scale=error_scale,
        listed=tuple(listed),
        unlisted=tuple(unlisted),
        reception=reception,
    )
