"""A Gaussian process of any spectrum, as sinusoids with independent amplitudes."""

import math
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.curves import Epochs, waves

# Frequencies in cycles for each span: f = _KNEE ln(1 + eᵘ), in equal steps of u. They are geometric below one cycle
# and evenly spaced above it, closely enough that the noise does not repeat within the span.
_KNEE, _U_STEP = 0.75, 0.8
_BELOW_CORNER = 4.0  # the lowest frequency is this many times below the lowest corner


class Sinusoids(NamedTuple):
    """Frequencies, and the widths of their bins, in Hz. Each has a cosine and a sine."""

    frequency: Floats
    width: Floats

    @classmethod
    def up_to(cls, cycles: float, span: float, lowest_corner: float) -> "Sinusoids":
        """`cycles` and `lowest_corner` are in cycles for each span."""
        u = np.arange(math.log(lowest_corner / _BELOW_CORNER / _KNEE), cycles / _KNEE, _U_STEP)
        return cls(_KNEE * np.logaddexp(0, u) / span, _KNEE * _U_STEP / (1 + np.exp(-u)) / span)

    def curves(self, epochs: Epochs) -> Floats:
        return waves(epochs, self.frequency)

    def variances(self, power: Floats) -> Floats:
        """P(f) Δf for each curve, from the one-sided power at each frequency along the last axis."""
        each = power * self.width
        return np.concatenate([each, each], axis=-1)
