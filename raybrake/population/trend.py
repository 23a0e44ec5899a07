"""A population whose centre and spread each go as a power of the pulsars' age, or of any positive quantity x:

    centre = 3 + (μ_pl − 3) x^a,        spread = σ_pl x^b.

μ_pl and σ_pl are then those at x = 1, which is an age of 100,000 years or the geometric mean of another column.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from raybrake.compiled import Floats
from raybrake.population.covariates import covariate
from raybrake.population.model import Gaussian
from raybrake.population.posterior import DIPOLE_INDEX
from raybrake.population.shape import Extension, Shape
from raybrake.probability.priors import Priors

NO_TREND = "none"
EXPONENTS = ("centre_exponent", "spread_exponent")


def centre_at(theta: Mapping[str, Any], ln_x: Floats) -> Floats:
    return DIPOLE_INDEX + (theta["mu_pl"] - DIPOLE_INDEX) * np.exp(theta["centre_exponent"] * ln_x)


class Trended(Extension):
    labels: ClassVar = {"centre_exponent": "exponent of the centre", "spread_exponent": "exponent of the spread"}
    sections: ClassVar = {"trend": EXPONENTS}

    def __init__(self, settings: Priors, base: Shape, column: str) -> None:
        super().__init__(settings, base)
        self.column, self.description, self.groups = column, base.description, base.groups

    def own_priors(self) -> dict[str, Any]:
        return dict.fromkeys(EXPONENTS, stats.norm(0, self.settings.trend_sd))

    def with_settings(self, settings: Priors) -> "Trended":
        return Trended(settings, self.base, self.column)

    def gaussians(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> list[Gaussian]:
        ln_x = covariate(pulsars, self.column).ln_x
        centre, stretch = centre_at(theta, ln_x), np.exp(theta["spread_exponent"] * ln_x)
        return [
            each._replace(
                centre=centre if each.centre is theta["mu_pl"] else centre + stretch * (each.centre - theta["mu_pl"]),
                width=stretch * each.width,
            )
            for each in self.base.gaussians(theta, pulsars)
        ]

    def stan_data(self, pulsars: Mapping[str, Floats]) -> dict[str, Any]:
        return {"ln_x": covariate(pulsars, self.column).ln_x, "trend_sd": self.settings.trend_sd}
