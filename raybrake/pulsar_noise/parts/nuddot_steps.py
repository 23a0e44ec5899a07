"""Steps in ν̈ at the glitches, where no par file lists them. n between glitches is then the mean over the span."""

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.curves import Epochs, ramp
from raybrake.pulsar_noise.spectral.part import Context, Offer, Parameter, Part, PartKind

_STEPS_IN_N = (0.1, 300.0)  # the range of their rms. Vela's cycles differ by about 20
_PROBABILITY = 0.5  # even odds, for a pulsar that glitches


def offer(context: Context) -> Offer:
    if not context.glitches or not context.priors.p_recovery:
        return Offer()
    starts = np.array([[start] for start, _ in context.glitches])
    one_in_n = (context.pulsar.nudot / context.pulsar.nu) ** 2

    def curves(epochs: Epochs) -> Floats:
        return one_in_n * ramp(epochs, starts, 3)

    def variances(ln_step: Floats) -> Floats:
        return np.exp(2 * ln_step).repeat(starts.size, axis=1)

    parameters = (Parameter("ln_step", *np.log(_STEPS_IN_N)),)
    return Offer((Part(parameters, _PROBABILITY, curves=curves, variances=variances, is_rare=True, is_secular=True),))


KIND = PartKind("Steps in ν̈ at its glitches", offer)
