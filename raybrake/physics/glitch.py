"""A glitch: steps in phase, ν, ν̇ and ν̈, and parts of the step in ν that decay. With Δt the time since it,

Δφ(Δt) = Δφ + Δν Δt + Δν̇ Δt²/2 + Δν̈ Δt³/6 + Σ Δν_d τ_d (1 − exp(−Δt/τ_d)).
"""

from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats

_LARGE, _ITS_NUDOT_STEP = 1e-6, 1e-2  # Δν/ν and Δν̇/ν̇ of Vela's glitches
_ACTIVITY = 0.01  # the share of the spin-down that the glitches' steps in ν give back, as in Vela
# The steps in ν̇ of a pulsar's glitches either repay its climb between them, or have nothing to do with it.
STEP_RANGE = 10.0  # in ln: the four decades over which they are then spread
CATALOGUED_SCATTER = 0.8  # in ln: how well a few catalogued steps that repay the climb predict it


def typical_nudot_step(nudot: float, size: Floats | float) -> Floats:
    """|Δν̇| of a glitch whose Δν/ν is `size`. It is taken to go as the root of that."""
    return abs(nudot) * _ITS_NUDOT_STEP * np.sqrt(size / _LARGE)


class Recovery(NamedTuple):
    """A step in ν (Hz) that decays over a timescale (s)."""

    nu_step: float
    timescale: float


class Glitch(NamedTuple):
    """In SI units and turns. `epoch` is on the same axis as the times that it is compared with."""

    epoch: float
    phase_step: float = 0.0
    nu_step: float = 0.0
    nudot_step: float = 0.0
    nuddot_step: float = 0.0
    recoveries: tuple[Recovery, ...] = ()

    def phase(self, t: Floats) -> Floats:
        since = np.maximum(t - self.epoch, 0.0)
        turns = self.phase_step + since * (self.nu_step + since * (self.nudot_step / 2 + since * self.nuddot_step / 6))
        for nu_step, timescale in self.recoveries:
            turns = turns - nu_step * timescale * np.expm1(-since / timescale)
        return np.where(t >= self.epoch, turns, 0.0)

    def lasting_spin(self, t: float) -> tuple[float, float, float]:
        """What the lasting steps add to ν, ν̇ and ν̈ at a time after the glitch."""
        since = t - self.epoch
        nu = self.nu_step + self.nudot_step * since + self.nuddot_step * since**2 / 2
        return nu, self.nudot_step + self.nuddot_step * since, self.nuddot_step

    def in_time_unit(self, unit: float) -> "Glitch":
        """The same glitch by a clock whose second lasts `unit` of these."""
        recoveries = tuple(Recovery(nu_step * unit, timescale / unit) for nu_step, timescale in self.recoveries)
        steps = self.nu_step * unit, self.nudot_step * unit**2, self.nuddot_step * unit**3
        return Glitch(self.epoch / unit, self.phase_step, *steps, recoveries)

    def dated(self, epoch: float) -> "Glitch":
        """At another epoch, with lasting steps that give the same phase after both."""
        since = epoch - self.epoch
        turns = self.phase_step + since * (self.nu_step + since * (self.nudot_step / 2 + since * self.nuddot_step / 6))
        return Glitch(epoch, turns, *self.lasting_spin(epoch), self.recoveries)


def glitch_after(wait: float, epoch: float, climb: float, nudot: float) -> Glitch:
    """One that takes back a recovery whose ν̈ is `climb`."""
    return Glitch(epoch, nu_step=_ACTIVITY * abs(nudot) * wait, nudot_step=-climb * wait)
