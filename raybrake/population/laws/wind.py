"""A magnetic dipole plus a wind of particles.

With ν̇ = −k ν³ − w ν, and the wind's share f = w ν/|ν̇| of the torque,

    n = 3 (1 − f) + f = 3 − 2 f,        m = n (2n − 1) + (3 − n)(n − 1).

The log odds ln[f/(1 − f)] are Gaussian across the pulsars. Their mean is linear in log₁₀ of the spin-down power Ė.

Priors. At Ė = 10³⁷ erg/s, which is typical of pulsars with a measured index, the share is nearly uniform from 0 to 1.
A wind of fixed luminosity has a share that goes as Ė^(−1/2), or −1.15 in the log odds for each decade, and a wind that
scales with the dipole has 0. The slope's prior allows both.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from raybrake.compiled import Floats
from raybrake.physics.spindown import spin_down_power
from raybrake.population.two_torques import INDEX_SCATTER, BesideADipole

REFERENCE_POWER = 1e37  # erg/s


def decades_of_power(pulsars: Mapping[str, Floats]) -> Floats:
    return np.log10(spin_down_power(pulsars["nu_hz"], pulsars["nudot_hz_s"]) / REFERENCE_POWER)


class Wind(BesideADipole):
    other_index = 1.0
    priors: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "wind_share": stats.johnsonsb(0, 1 / 1.7),  # its log odds are N(0, 1.7²)
        "wind_slope": stats.norm(0, 1),
        "wind_scatter": stats.lognorm(0.7),
        "index_scatter": INDEX_SCATTER,
    }

    def log_odds(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> tuple[Floats, Floats]:
        mean = special.logit(theta["wind_share"]) + theta["wind_slope"] * decades_of_power(pulsars)
        return mean, theta["wind_scatter"]

    def each_pulsar(self, n: Floats, pulsars: Mapping[str, Floats]) -> dict[str, Floats]:
        return {"wind_share": (3 - n) / 2}

    def second_index(self, n: Floats) -> Floats:
        return n * (2 * n - 1) + (3 - n) * (n - 1)


LAW = Wind
