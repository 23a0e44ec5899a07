"""Errors that neighbouring values of a spin series share, as they do when they were fitted to overlapping TOAs.

In units of the stated errors they have a Gaussian autocorrelation, whose length is free. ν and ν̇ each have their own.
"""

import math

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.curves import Epochs, waves
from raybrake.pulsar_noise.spectral.part import Context, Offer, Parameter, Part, PartKind, cycle_range

_OVER_STATED = (0.2, 100.0)  # stated errors can be far too small
_LENGTHS = (0.4, 5.0)  # in mean gaps between epochs
_STEP, _MOST_CYCLES = 0.8, 100.0  # cycles for each span. What is faster goes to the white noise
_PROBABILITY = 0.5  # even odds, as a table seldom says how it was made


def offer(context: Context) -> Offer:
    pulsar = context.pulsar
    orders = [order for order in (1, 2) if (pulsar.epochs.order == order).any()]
    if not orders:
        return Offer()
    frequency = np.arange(_STEP / 2, min(cycle_range(pulsar)[1], _MOST_CYCLES), _STEP) / pulsar.span
    gap = pulsar.span / pulsar.visits

    def curves(epochs: Epochs) -> Floats:
        plain = waves(Epochs.of(epochs.t, 0), frequency) * pulsar.residuals.error
        return np.vstack([plain * (epochs.order == order) for order in orders])

    def variances(ln_size: Floats, ln_length: Floats) -> Floats:
        length = gap * np.exp(ln_length)
        power = 2 * math.sqrt(2 * math.pi) * length * np.exp(-2 * (math.pi * frequency * length) ** 2)
        return np.tile(np.exp(2 * ln_size) * power * _STEP / pulsar.span, 2 * len(orders))

    parameters = Parameter("ln_size", *np.log(_OVER_STATED)), Parameter("ln_length", *np.log(_LENGTHS))
    return Offer((Part(parameters, _PROBABILITY, curves=curves, variances=variances, is_spin=False),))


KIND = PartKind("Errors shared by neighbouring epochs", offer)
