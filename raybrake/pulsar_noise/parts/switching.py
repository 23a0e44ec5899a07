"""ν̇ that switches at random between states, and so forgets its past within a few times τ:

    P(f) ∝ f⁻⁴ / (1 + (2π f τ)²).

Its fast modes look like a slope of 6, but it has far less slow power. As for the shallow law, its prior is on its ratio
to the main law at the pivot frequency, so that a hidden main law is not taken to be faint.
"""

import math

import numpy as np

from raybrake.compiled import Floats
from raybrake.files.columns import DAY
from raybrake.physics.spectrum import PIVOT, power
from raybrake.pulsar_noise.spectral.part import Context, Offer, Parameter, Part, PartKind

_LN_RATIO = Parameter("ln_amplitude", low=-6.0, high=12.0, mean=2.0, sd=1.5)
_SHORTEST, _LONGEST = 20 * DAY, 0.08  # τ in seconds, and as a share of the span: two cycles must lie below the bend
_LEAST_SLOPE = 4.0  # switching has slopes of 4 to 6, so a shallower fit rules it out
_CORNER = 0.1  # cycles for each span


def offer(context: Context) -> Offer:
    pulsar = context.pulsar
    if (context.main_slope < _LEAST_SLOPE and not context.is_forced) or _LONGEST * pulsar.span < 2 * _SHORTEST:
        return Offer()

    def spectrum(frequency: Floats, ln_amplitude: Floats, ln_memory: Floats) -> Floats:
        bend = (2 * math.pi * np.exp(ln_memory)) ** 2
        slow = power(frequency, np.exp(ln_amplitude), pulsar.nu, 4.0, _CORNER / pulsar.span)
        return slow * (1 + bend * PIVOT**2) / (1 + bend * frequency**2)

    memory = Parameter("ln_memory", math.log(_SHORTEST), math.log(_LONGEST * pulsar.span))
    part = Part((_LN_RATIO, memory), context.priors.p_switching, spectrum=spectrum, follows_main=True)
    return Offer((part,))


KIND = PartKind("ν̇ that switches at random", offer)
