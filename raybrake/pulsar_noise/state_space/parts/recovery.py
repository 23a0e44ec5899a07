"""The recovery from a glitch before the first datum: a Δν/ν that fades over a timescale τ.

Its size is a state that never changes, and that each datum sees through −τ exp(−t/τ), or a derivative of that.
"""

import math

import numpy as np

from raybrake.compiled import Floats, Ints, kernel
from raybrake.physics.units import DAY
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.pulsar_noise.state_space.part import Draws, Parameter, Part
from raybrake.pulsar_noise.state_space.system import DECAY, LOADING, RECOVERY_STATE, Variances


@kernel
def _fill(own: Draws, t: Floats, order: Ints, placed: Floats, variances: Floats, steps: Floats) -> None:
    """`placed` remembers the timescale of each lane's steps."""
    for lane in range(LANES):
        variances[RECOVERY_STATE, lane] = own.present[0, lane] * math.exp(2 * own.values[0, lane])
        if own.present[0, lane] and placed[lane] != own.values[1, lane]:
            placed[lane], rate = own.values[1, lane], math.exp(-own.values[1, lane])
            derivatives = (-1 / rate, 1.0, -rate, rate * rate)
            for row in range(t.size):
                steps[row, RECOVERY_STATE, DECAY, lane] = row > 0
                steps[row, RECOVERY_STATE, LOADING, lane] = derivatives[order[row]] * math.exp(-rate * (t[row] - t[0]))


class Recovery:
    """A quicker one would touch only a datum or two. One that took over 0.3 of the span could not be told from ν̈."""

    def __init__(self, pulsar: Observed, priors: Priors) -> None:
        self.pulsar, self._placed = pulsar, np.full(LANES, np.nan)
        shortest, longest = 20 * DAY, min(2000 * DAY, 0.3 * pulsar.span)
        size = Parameter.log_uniform("size", 1e-11, 1e-6)
        timescale = Parameter.log_uniform("timescale", shortest, max(longest, 2 * shortest))
        facts = {"recovery_days": lambda ln_size, ln_timescale: np.exp(ln_timescale) / DAY}
        self.parts = [
            Part(
                "recovery",
                (size, timescale),
                priors.p_recovery * (longest > shortest),
                effort=0.7,
                tries=2,
                is_sharp=True,
                facts=facts,
            )
        ]

    def nudot(self, own: Draws, t: Floats) -> Floats:
        """The y″ of a unit size, shaped (time, draw)."""
        rate = np.exp(-own.values[1])
        return np.asarray(-rate * np.exp(-rate * (t - self.pulsar.t[0])[:, None]))

    def fill(self, own: Draws, out: Variances) -> None:
        _fill(own, self.pulsar.t, self.pulsar.epochs.order, self._placed, out.varying, out.varying_steps)
