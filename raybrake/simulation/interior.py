"""What the star's interior does to ν̇, under the kinds of physics that the setting `physics` names.

In each of the first three, ν̇ climbs at a mean rate `climb` between glitches, and the glitches repay that on average.

    creep       each glitch decouples all that has recoupled since the last, so ν̇ restarts from one level
    two-fluid   sizes follow a power law at random times, and each adds a response in proportion, which fades
    giant       one glitch in the data, whose cycle lasts 40 to 150 years
    permanent   small steps that never recover, as in the Crab, and no climb

The other two have no glitches, and only set the population's parameters.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.curves import Epochs, decay, monomial, ramp
from raybrake.physics.glitch import Glitch, glitch_after
from raybrake.physics.units import YEAR

Physics = Literal["default", "creep", "two-fluid", "giant", "permanent", "field-growth", "steep-torque"]
OF_THE_PHYSICS: dict[str, dict[str, float]] = {
    "field-growth": {"secular_mean": -40.0, "secular_exponent": 1.0, "recovering_share": 0.0},  # Ḃ/B = 1/(10 kyr)
    "steep-torque": {"mu_pl": 7.0, "recovering_share": 0.0},  # r-modes
}
USUAL_WAIT = 5 * YEAR
_EARLIER = 20  # waits before the data, so that those may begin anywhere in a cycle
_WAIT_SCATTER, _RATE_SCATTER = 0.4, 0.15  # in ln, from cycle to cycle
_FADING_YEARS, _GIANT_YEARS = (1.0, 6.0), (40.0, 150.0)
_SIZE_RANGE = 100.0  # of the largest glitch over the smallest, with equal numbers in each decade
_PERMANENT_SHARE = 0.1  # of the index: the Crab's steps lower its n by about this much


class Interior(NamedTuple):
    """`glitches` are those within the data. `turns` is all else that it adds to the phase, or its derivatives."""

    glitches: list[Glitch]
    turns: Callable[[Epochs], Floats]


def _epochs(t: Floats, wait: float, waits: Callable[[int], Floats]) -> Floats:
    """From well before the data until after them."""
    epochs = t[0] + wait * (np.cumsum(waits(3 * (_EARLIER + int(np.ptp(t) / wait)))) - _EARLIER)
    return epochs[: np.searchsorted(epochs, t[-1]) + 1]


def _creep(t: Floats, nudot: float, climb: float, wait: float, rng: np.random.Generator) -> Interior:
    """Each cycle climbs at a rate of its own, and stops once all has recoupled."""
    epochs = _epochs(t, wait, lambda count: rng.lognormal(-(_WAIT_SCATTER**2) / 2, _WAIT_SCATTER, count))
    epochs = epochs[max(np.searchsorted(epochs, t[0]) - 1, 0) :]
    starts, waits = epochs[:-1], np.diff(epochs)
    rates = climb * rng.lognormal(0, _RATE_SCATTER, starts.size)
    lengths = np.minimum(waits, wait * rng.uniform(1, 2, starts.size))
    each = zip(epochs[1:-1], waits, rates * lengths / waits, strict=False)

    def turns(when: Epochs) -> Floats:
        return rates @ (ramp(when, starts[:, None], 3) - ramp(when, (starts + lengths)[:, None], 3))

    return Interior([glitch_after(own, epoch, rate, nudot) for epoch, own, rate in each], turns)


def _two_fluid(t: Floats, nudot: float, climb: float, wait: float, rng: np.random.Generator) -> Interior:
    epochs = _epochs(t, wait / 2, lambda count: rng.exponential(1, count))[:-1]
    sizes = _SIZE_RANGE ** rng.random(epochs.size) * np.log(_SIZE_RANGE) / (_SIZE_RANGE - 1)  # their mean is one
    glitches = [glitch_after(size * wait / 2, epoch, climb, nudot) for epoch, size in zip(epochs, sizes, strict=True)]
    timescale = YEAR * rng.uniform(*_FADING_YEARS)

    def turns(when: Epochs) -> Floats:
        total = np.zeros(when.t.size)
        for each in glitches:
            response = timescale * (ramp(when, each.epoch, 1) - decay(when, each.epoch, timescale))
            total += each.nudot_step * (response - (each.epoch > t[0]) * ramp(when, each.epoch, 2))
        return total

    return Interior([each for each in glitches if each.epoch > t[0]], turns)


def _giant(t: Floats, nudot: float, climb: float, wait: float, rng: np.random.Generator) -> Interior:
    glitch = glitch_after(YEAR * rng.uniform(*_GIANT_YEARS), t[0] + np.ptp(t) * rng.uniform(0.15, 0.85), climb, nudot)
    return Interior([glitch], lambda when: climb * monomial(when, 3))


def _permanent(t: Floats, nudot: float, climb: float, wait: float, rng: np.random.Generator) -> Interior:
    epochs = _epochs(t, wait, lambda count: rng.exponential(1, count))[:-1]
    glitches = [glitch_after(wait * rng.exponential(), epoch, climb, nudot / 100) for epoch in epochs[epochs > t[0]]]
    return Interior(glitches, lambda when: np.zeros(when.t.size))


WITH_GLITCHES = {"creep": _creep, "two-fluid": _two_fluid, "giant": _giant, "permanent": _permanent}


def draw_interior(
    physics: str, t: Floats, nu: float, nudot: float, recovery: float, wait: float, rng: np.random.Generator
) -> Interior:
    """`recovery` is the climb's share of n. What is added leaves ν and the mean ν̇ as they were."""
    index = 3 * _PERMANENT_SHARE if physics == "permanent" else recovery
    glitches, turns = WITH_GLITCHES[physics](t, nudot, index * nudot**2 / nu, wait, rng)
    ends = turns(Epochs.of(t[[0, -1]], 1))
    ends[1] += sum(each.nudot_step * (t[-1] - each.epoch) for each in glitches)
    mean_nudot = (ends[1] - ends[0]) / np.ptp(t)

    def about_the_mean(when: Epochs) -> Floats:
        since = when._replace(t=when.t - t[0])
        return turns(when) - ends[0] * monomial(since, 1) - mean_nudot * monomial(since, 2)

    return Interior(glitches, about_the_mean)
