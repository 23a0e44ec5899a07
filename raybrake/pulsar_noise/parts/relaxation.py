"""Recoveries that no par file lists, after the glitches within the span: a share Q of each Δν fades.

Real glitches have several timescales at once, so the variance is spread widely about one that all of them share.
"""

import numpy as np

from raybrake.compiled import Floats
from raybrake.files.columns import DAY
from raybrake.physics.curves import Epochs, decay
from raybrake.pulsar_noise.spectral.part import Context, Offer, Parameter, Part, PartKind

_SHARES = (1e-4, 3.0)  # Vela's are about 0.01, and the Crab's several times what lasts
_LN_TIMESCALES = np.log(DAY * np.geomspace(5, 640, 8))
_LN_WIDTH = 0.5  # about the spacing of the timescales
_PROBABILITY = 0.5  # even odds, for a pulsar that glitches


def offer(context: Context) -> Offer:
    if not context.glitches or not context.priors.p_recovery:
        return Offer()
    glitches = context.largest_glitches

    def curves(epochs: Epochs) -> Floats:
        timescales = np.exp(_LN_TIMESCALES)[:, None]
        return np.vstack([size * decay(epochs, start, timescales) for start, size in glitches])

    def variances(ln_share: Floats, ln_timescale: Floats) -> Floats:
        shares = np.exp(-0.5 * ((_LN_TIMESCALES - ln_timescale) / _LN_WIDTH) ** 2)
        return np.tile(np.exp(2 * ln_share) * shares / shares.sum(axis=1, keepdims=True), len(glitches))

    parameters = Parameter("ln_share", *np.log(_SHARES)), Parameter("ln_timescale", *_LN_TIMESCALES[[0, -1]])
    return Offer((Part(parameters, _PROBABILITY, curves=curves, variances=variances, is_rare=True),))


KIND = PartKind("Recoveries after its glitches", offer)
