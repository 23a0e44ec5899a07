"""Functions of time, as a pulsar's data see them.

Every curve is a phase y in seconds (turns over ν). A TOA measures y, a value of ν measures ν y′, and a value of ν̇
measures ν y″. So each function here takes the order of the derivative along with each time.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats, Ints
from raybrake.physics.glitch import Glitch

_DEGENERATE = 1e-9  # a singular value of unit columns
_LAW_TERMS = 24  # each is at most a quarter of the one before


class Epochs(NamedTuple):
    """Times from mid-span (s), and the derivative that is taken at each. Waves are smoothed over `blur` seconds."""

    t: Floats
    order: Ints
    blur: float = 0.0

    @classmethod
    def of(cls, t: Floats, order: int, blur: float = 0.0) -> "Epochs":
        return cls(t, np.full(t.size, order), blur)


Curve = Callable[[Epochs], Floats]  # gives one column, or several shaped (column, epoch)


def _over_factorial(t: Floats, power: Ints) -> Floats:
    """t^power / power!, which is zero for a negative power."""
    return t ** np.maximum(power, 0) * special.rgamma(power + 1)


def monomial(epochs: Epochs, degree: int) -> Floats:
    """t^degree / degree!"""
    return _over_factorial(epochs.t, degree - epochs.order)


def ramp(epochs: Epochs, start: Floats | float, degree: int) -> Floats:
    """(t − start)^degree / degree! after `start`: a step in phase, ν, ν̇ or ν̈ for degrees 0 to 3."""
    since = epochs.t - start
    return (since >= 0) * _over_factorial(since, degree - epochs.order)


def decay(epochs: Epochs, start: float, timescale: Floats | float) -> Floats:
    """τ (1 − exp(−(t − start)/τ)) after `start`: a unit step in Δν/ν that fades."""
    since = np.maximum(epochs.t - start, 0.0)
    fading = -timescale * (-1 / timescale) ** epochs.order * np.exp(-since / timescale)
    return (epochs.t >= start) * (fading + timescale * (epochs.order == 0))


def waves(epochs: Epochs, frequency: Floats) -> Floats:
    """The cosines and then the sines, shaped (2 × frequency, epoch)."""
    omega = 2 * math.pi * frequency[:, None]
    angle = omega * epochs.t + math.pi / 2 * epochs.order
    both = np.vstack([np.cos(angle), np.sin(angle)])
    if epochs.order.any():
        gain = omega**epochs.order * np.exp(-((omega * epochs.blur) ** 2) / 2)
        both *= np.vstack([gain, gain])
    return both


def lasting_steps(epochs: Epochs, glitch: Glitch, nu: float) -> Floats:
    """What a glitch's steps in ν, ν̇ and ν̈ add."""
    steps = {1: glitch.nu_step, 2: glitch.nudot_step, 3: glitch.nuddot_step}
    return np.sum([step / nu * ramp(epochs, glitch.epoch, degree) for degree, step in steps.items()], axis=0)


def whole_glitch(epochs: Epochs, glitch: Glitch, nu: float) -> Floats:
    """All that a glitch adds, with its step in phase and its recoveries."""
    total = lasting_steps(epochs, glitch, nu) + glitch.phase_step / nu * ramp(epochs, glitch.epoch, 0)
    for nu_step, timescale in glitch.recoveries:
        total += nu_step / nu * decay(epochs, glitch.epoch, timescale)
    return total


def beyond_cubic(epochs: Epochs, nu: float, nudot: float, index: float) -> Floats:
    """The terms of a power law ν̇ ∝ νⁿ beyond the cubic, from ν⁽ᵏ⁺¹⁾ = (k n − k + 1) ν⁽ᵏ⁾ ν̇/ν."""
    reach = abs(epochs.t).max()
    scaled = Epochs(epochs.t / reach, epochs.order)  # so that high powers do not overflow
    rate = nudot / nu * reach
    coefficient = index * rate**2 * reach
    total = np.zeros(epochs.t.size)
    for k in range(2, _LAW_TERMS):
        coefficient *= (k * index - k + 1) * rate
        total += coefficient * monomial(scaled, k + 2)
        if abs(coefficient) < 1e-13 * math.factorial(k + 2):
            break
    return total / reach**epochs.order


def pseudo_inverse(columns: Floats) -> tuple[Floats, np.ndarray]:
    """The pseudo-inverse of a design, shaped (term, datum) as it is, and which of its terms the data determine."""
    norms = np.linalg.norm(columns, axis=1, keepdims=True)
    norms[norms == 0] = np.inf  # such as a step in phase, for data that have none
    mixing, singular, rows = np.linalg.svd(columns / norms, full_matrices=False)
    kept = singular > _DEGENERATE
    return (mixing[:, kept] / singular[kept] / norms) @ rows[kept], (mixing[:, kept] ** 2).sum(axis=1) > 1 - 1e-6
