"""The timing noise to expect of a pulsar whose residuals are not at hand.

Shannon & Cordes (2010, ApJ 725, 1607) find that the residuals of ordinary pulsars after a quadratic fit have the rms

    σ = e^2.0 (ν/Hz)^−0.9 (|ν̇|/10⁻¹⁵ Hz s⁻¹)^1.0 (T/yr)^1.9 µs,

with a scatter of 1.6 in ln σ. Most of that is a cubic, ν̈ t³/6ν, which leaves the rms ν̈ T³/(120 √7 ν). So the noise
moves ν̈ by about 120 √7 ν σ/T³, and n by ν/ν̇² times that.
"""

import math

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.physics.units import YEAR

CUBIC_PER_RMS = 120 * math.sqrt(7)  # ν̈ T³/(ν σ), for many even epochs
USUAL_SPAN = 10 * YEAR  # where a table gives none. Most published indices rest on more, and so get too much noise
LN_SCATTER = 1.6
# That log-normal scatter as a sum: the factors on the expected noise, and their probabilities.
_SIGMAS = np.linspace(-3, 3, 13)
FACTORS, SHARES = np.exp(LN_SCATTER * _SIGMAS), special.softmax(-(_SIGMAS**2) / 2)


def expected_index_noise(nu: Floats, nudot: Floats, span: Floats) -> Floats:
    """The median standard deviation that timing noise gives a measured n."""
    rms = 1e-6 * math.exp(2.0) * nu**-0.9 * abs(nudot) / 1e-15 * (span / YEAR) ** 1.9
    return CUBIC_PER_RMS * rms / span**3 * (nu / nudot) ** 2
