"""A shallow power law beside a steep one.

The many fast modes set a single law's slope, and the few slow ones set n. So anything shallow, such as changes of the
pulse's shape, would hide the steep noise and make the interval on n too narrow.

Its prior is on the ratio of the two laws at the pivot frequency. Independent priors would say that a steep law which
the shallow one hides is most likely fainter by decades, and the intervals would again be too narrow.

A short series does not reach the pivot. A law that was equal there would be all that the data see, which is what a
shallow main law means already. So the two are then expected to cross at a few cycles in the span.
"""

import math

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.spectrum import PIVOT, power
from raybrake.probability.priors import STEEP
from raybrake.pulsar_noise.spectral.part import Context, Offer, Parameter, Part, PartKind

SLOPES = (1.0, 3.0)  # at least two below the main law, or the two would pass for one
_LN_RATIO = Parameter("ln_chi", low=-9.0, high=9.0, mean=0.0, sd=1.2)
_FEWEST_CYCLES = 3.0  # in the span, at the frequency where the two laws are expected to cross
_SLOPES_APART = 4.0  # typically
_CORNER = 0.1  # cycles for each span; so shallow a law has too little slow power for this to matter


def offer(context: Context) -> Offer:
    pulsar = context.pulsar
    crossing = max(PIVOT, _FEWEST_CYCLES / pulsar.span)
    ln_ratio = _LN_RATIO._replace(mean=-_SLOPES_APART / 2 * math.log(crossing / PIVOT))

    def spectrum(frequency: Floats, ln_chi: Floats, slope: Floats) -> Floats:
        return power(frequency, np.exp(ln_chi), pulsar.nu, slope, _CORNER / pulsar.span)

    part = Part(
        parameters=(ln_ratio, Parameter("slope", *SLOPES)),
        probability=context.priors.p_shallow,
        spectrum=spectrum,
        is_spin=False,
        follows_main=True,
        least_slope=STEEP,
    )
    return Offer((part,))


KIND = PartKind("A shallow power law", offer)
