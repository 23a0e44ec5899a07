"""A population whose centre and spread each go as a power of the pulsars' age, or of any positive quantity x:

    centre = 3 + (μ_pl − 3) x^a,        spread = σ_pl x^b.

μ_pl and σ_pl are then those at x = 1, which is an age of 100,000 years or the geometric mean of another column.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from raybrake.compiled import Floats
from raybrake.population.covariates import covariate
from raybrake.population.model import Gaussian, PopulationModel, Wrapper
from raybrake.population.posterior import DIPOLE_INDEX
from raybrake.probability.priors import Priors

NO_TREND = "none"
EXPONENTS = ("centre_exponent", "spread_exponent")


def centre_at(theta: Mapping[str, Any], ln_x: Floats) -> Floats:
    return DIPOLE_INDEX + (theta["mu_pl"] - DIPOLE_INDEX) * np.exp(theta["centre_exponent"] * ln_x)


class WithTrend(Wrapper):
    def __init__(self, inner: PopulationModel, settings: Priors, column: str) -> None:
        super().__init__(inner, dict.fromkeys(EXPONENTS, stats.norm(0, settings.trend_sd)))
        self.column = column

    def gaussians(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> list[Gaussian]:
        ln_x = covariate(pulsars, self.column).ln_x
        centre, stretch = centre_at(theta, ln_x), np.exp(theta["spread_exponent"] * ln_x)
        return [
            each._replace(
                centre=centre if each.centre is theta["mu_pl"] else centre + stretch * (each.centre - theta["mu_pl"]),
                width=stretch * each.width,
            )
            for each in self.inner.gaussians(theta, pulsars)
        ]
