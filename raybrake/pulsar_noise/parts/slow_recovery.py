"""Steps in ν̇ that come back over years, after each glitch within the span and after the last one before it.

Such curves would pass for very steep red noise, whose slow power would then swamp n. They are most of the climb between
glitches, and count towards that index. Neighbouring exponentials share the variance, as a Gaussian in ln τ.
"""

import numpy as np

from raybrake.compiled import Floats
from raybrake.files.columns import DAY, YEAR
from raybrake.physics.curves import Epochs, decay, ramp
from raybrake.physics.glitch import typical_nudot_step
from raybrake.pulsar_noise.spectral.part import Context, Offer, Parameter, Part, PartKind

_SHARES = (0.003, 10.0)  # of the step in ν̇ that is typical of a glitch of its size
_TIMESCALES = YEAR * np.geomspace(0.7, 10, 6)
_LN_WIDTH = 0.4  # the cycles of one pulsar differ by about this much
_PROBABILITY = 0.5  # even odds, for a pulsar that glitches


def offer(context: Context) -> Offer:
    pulsar = context.pulsar
    if not context.glitches or not context.priors.p_recovery or pulsar.span < 3 * _TIMESCALES[0]:
        return Offer()
    starts, sizes = np.array(context.largest_glitches).T
    typical = typical_nudot_step(pulsar.nudot, abs(sizes)) / pulsar.nu
    starts, typical = np.append(pulsar.t[0], starts), np.append(typical.max(), typical)
    timescales, ln_timescales = _TIMESCALES[:, None], np.log(_TIMESCALES)

    def curves(epochs: Epochs) -> Floats:
        """Each has a ν̇ that goes as exp(−t/τ), and no step in ν."""
        fading = (timescales * (ramp(epochs, start, 1) - decay(epochs, start, timescales)) for start in starts)
        return np.vstack([step * own for step, own in zip(typical, fading, strict=True)])

    def variances(ln_share: Floats, ln_timescale: Floats) -> Floats:
        shares = np.exp(-0.5 * ((ln_timescales - ln_timescale) / _LN_WIDTH) ** 2)
        return np.tile(np.exp(2 * ln_share) * shares / shares.sum(axis=1, keepdims=True), starts.size)

    part = Part(
        parameters=(Parameter("ln_share", *np.log(_SHARES)), Parameter("ln_timescale", *ln_timescales[[0, -1]])),
        probability=_PROBABILITY,
        curves=curves,
        variances=variances,
        is_secular=True,
        facts={"slow_recovery_days": lambda ln_share, ln_timescale: np.exp(ln_timescale) / DAY},
    )
    return Offer((part,))


KIND = PartKind("Recoveries of ν̇ that take years", offer, facts=("slow_recovery_days",))
