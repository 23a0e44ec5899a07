"""Dispersion that wanders: a power law in time, whose delay goes as the inverse square of the radio frequency."""

import math

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.curves import Epochs, waves
from raybrake.physics.spectrum import PIVOT
from raybrake.pulsar_noise.spectral.part import Context, Offer, Parameter, Part, PartKind, Sinusoids, cycle_range

REFERENCE_MHZ = 1400.0
_SLOPES = (1.0, 5.0)  # Kolmogorov turbulence gives 8/3, and a pulsar's own nebula can give more
_OVER_WHITE = (0.5, 1e4)  # the range of its amplitude at the pivot, over the white noise's
_LEAST_SPREAD = 0.03  # of the delay's scale among the TOAs: with less, this is just more red noise
_MOST_CYCLES, _CORNER = 60.0, 0.2  # in a span


def offer(context: Context) -> Offer:
    pulsar, megahertz = context.pulsar, context.pulsar.model.frequency
    if megahertz is None:
        return Offer()
    scale = (REFERENCE_MHZ / np.where(megahertz > 0, megahertz, np.inf)) ** 2
    if not scale.std() > _LEAST_SPREAD * scale.mean():
        return Offer()
    sinusoids = Sinusoids.up_to(min(cycle_range(pulsar)[1], _MOST_CYCLES), pulsar.span, _CORNER)
    as_loud_as_white = math.log(context.faintest(scale * waves(pulsar.epochs, np.array([PIVOT]))) * pulsar.span**0.5)

    def curves(epochs: Epochs) -> Floats:
        return scale * sinusoids.curves(epochs)

    def variances(ln_amplitude: Floats, slope: Floats) -> Floats:
        squared = (sinusoids.frequency**2 + (_CORNER / pulsar.span) ** 2) / PIVOT**2
        return sinusoids.variances(np.exp(2 * ln_amplitude) * squared ** (-slope / 2))

    part = Part(
        parameters=(Parameter("ln_amplitude", *(as_loud_as_white + np.log(_OVER_WHITE))), Parameter("slope", *_SLOPES)),
        probability=context.priors.p_dm,
        curves=curves,
        variances=variances,
        is_spin=False,
    )
    return Offer((part,))


KIND = PartKind("Wandering dispersion", offer)
