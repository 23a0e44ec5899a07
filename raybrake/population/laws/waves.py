"""A magnetic dipole plus gravitational waves from a mountain.

With ν̇ = −k ν³ − (512 π⁴ G I/5c⁵) ε² ν⁵ for the ellipticity ε, and the waves' share g of the torque,

    n = 3 + 2 g,        g = (ε/ε_sd)²,        m = n (2n − 1) + (n − 3)(5 − n),

where ε_sd is the spin-down limit, at which the waves would be the whole torque. No pulsar can exceed it. So it is
ε/√(1 − g) that is log-normal across the pulsars, which is ε itself wherever the waves are the lesser torque.

Priors. A crust can bear about ε = 10⁻⁶, a magnetic field alone gives far less, and the young pulsars' limits ε_sd are
near 10⁻³. The median's 90% range spans all that, from 10⁻⁸ to 10⁻². Timing usually gives only an upper limit.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from raybrake.compiled import Floats
from raybrake.physics.spindown import spin_down_ellipticity
from raybrake.population.two_torques import INDEX_SCATTER, BesideADipole


class Waves(BesideADipole):
    other_index = 5.0
    priors: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "ellipticity": stats.lognorm(4.2, scale=1e-5),
        "ellipticity_scatter": stats.lognorm(0.7, scale=0.7),  # in ln ε
        "index_scatter": INDEX_SCATTER,
    }

    def log_odds(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> tuple[Floats, Floats]:
        mean = 2 * np.log(theta["ellipticity"] / spin_down_ellipticity(pulsars["nu_hz"], pulsars["nudot_hz_s"]))
        return mean, 2 * theta["ellipticity_scatter"]

    def each_pulsar(self, n: Floats, pulsars: Mapping[str, Floats]) -> dict[str, Floats]:
        share = (n - 3) / 2
        return {"ellipticity": np.sqrt(share) * spin_down_ellipticity(pulsars["nu_hz"], pulsars["nudot_hz_s"])}

    def second_index(self, n: Floats) -> Floats:
        return n * (2 * n - 1) + (n - 3) * (5 - n)


LAW = Waves
