"""What a telescope's receivers and the interstellar medium do to simulated TOAs."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from raybrake.compiled import Floats
from raybrake.physics.spectrum import draw_red_noise
from raybrake.simulation.recipe import Recipe

_REFERENCE_MHZ = 1400.0
_KOLMOGOROV, _DM_CORNER = 8 / 3, 0.2


class Reception(NamedTuple):
    """Each TOA's radio frequency (MHz), backend, added delay (s), and true error over the stated one."""

    frequency: Floats
    backend: NDArray[Any]
    delay: Floats
    error_scale: Floats


def _frequencies(recipe: Recipe, count: int) -> Floats:
    """Sub-bands fill the band. With one TOA an epoch, epochs take turns at its two ends."""
    if not recipe.has_receivers:
        return np.full(count, _REFERENCE_MHZ)
    return np.resize(np.linspace(recipe.radio_mhz_min, recipe.radio_mhz_max, max(recipe.subbands, 2)), count)


def receive(recipe: Recipe, t: Floats, rng: np.random.Generator) -> Reception:
    """`t` counts from mid-span, and repeats each epoch for each of its sub-bands."""
    for_jitter, for_dm = rng.spawn(2)
    frequency = _frequencies(recipe, t.size)
    is_old = (t < 0) & (recipe.backend_efac != 1)
    delay = 1e-6 * recipe.jitter_us * for_jitter.standard_normal(t.size // recipe.subbands).repeat(recipe.subbands)
    if recipe.dm_noise_us:
        wander = draw_red_noise(t, 1.0, 1.0, _KOLMOGOROV, _DM_CORNER, for_dm)
        delay += 1e-6 * recipe.dm_noise_us * (wander - wander.mean()) / wander.std() * (_REFERENCE_MHZ / frequency) ** 2
    backend = np.where(is_old, "old", "new").astype(object)
    return Reception(frequency, backend, delay, np.where(is_old, recipe.backend_efac, 1.0))
