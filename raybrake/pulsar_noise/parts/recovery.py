"""The recovery from a glitch before the first TOA: a Δν/ν that fades over a timescale τ.

Neighbouring exponentials share the variance, as a Gaussian in ln τ, and together they mimic any one between them.
"""

import math

import numpy as np

from raybrake.compiled import Floats
from raybrake.files.columns import DAY
from raybrake.physics.curves import Epochs, decay
from raybrake.pulsar_noise.spectral.part import Context, Offer, Parameter, Part, PartKind

_SIZES = (1e-11, 1e-6)  # of the Δν/ν that is left at the first TOA
_DAYS = (20.0, 2000.0)  # a faster recovery touches only a TOA or two
_LONGEST = 0.3  # of the span: a slower recovery cannot be told from ν̈, and is part of the index between glitches
_LN_STEP, _LN_WIDTH = 0.3, 0.15  # sums of such exponentials mimic any between them


def offer(context: Context) -> Offer:
    start = float(context.pulsar.t[0])
    shortest = math.log(_DAYS[0] * DAY)
    longest = math.log(min(_DAYS[1] * DAY, _LONGEST * context.pulsar.span))
    if longest <= shortest:
        return Offer()
    ln_timescales = np.arange(shortest - 2 * _LN_STEP, longest + 3 * _LN_STEP, _LN_STEP)

    def curves(epochs: Epochs) -> Floats:
        return decay(epochs, start, np.exp(ln_timescales)[:, None])

    def variances(ln_size: Floats, ln_timescale: Floats) -> Floats:
        shares = np.exp(-0.5 * ((ln_timescales - ln_timescale) / _LN_WIDTH) ** 2)
        return np.exp(2 * ln_size) * shares / shares.sum(axis=1, keepdims=True)

    part = Part(
        parameters=(Parameter("ln_size", *np.log(_SIZES)), Parameter("ln_timescale", shortest, longest)),
        probability=context.priors.p_recovery,
        curves=curves,
        variances=variances,
        is_rare=True,
        facts={"recovery_days": lambda ln_size, ln_timescale: np.exp(ln_timescale) / DAY},
    )
    return Offer((part,))


KIND = PartKind("A recovery from before the data", offer, facts=("recovery_days",))
