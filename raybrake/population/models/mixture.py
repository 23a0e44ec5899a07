"""Two Gaussians of one width: n_pl ~ w₁ N(μ₁, σ_pl²) + (1 − w₁) N(μ₂, σ_pl²), with μ₁ ≤ μ₂."""

from collections.abc import Mapping

import numpy as np
from scipy import stats

from raybrake.compiled import Floats
from raybrake.population.model import Distribution, Gaussian, Hyper
from raybrake.probability.priors import Priors


class Mixture(Distribution):
    centres, groups = ("mu_1", "mu_2"), ("first",)

    def __init__(self, settings: Priors, *, of_the_torque: bool = False) -> None:
        super().__init__(settings, of_the_torque=of_the_torque)
        self.priors = {**self.priors, "weight_1": stats.beta(settings.weight_beta, settings.weight_beta)}

    def derived(self, theta: Mapping[str, Floats]) -> Hyper:
        """The centres are drawn in either order, and the lower one is then labelled 1."""
        first, second, weight = theta["mu_1"], theta["mu_2"], theta["weight_1"]
        return {
            "mu_pl": weight * first + (1 - weight) * second,
            "mu_1": np.minimum(first, second),
            "mu_2": np.maximum(first, second),
            "weight_1": np.where(first <= second, weight, 1 - weight),
        }

    def gaussians(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> list[Gaussian]:
        width = np.minimum(theta["sigma_pl"], self.settings.flat_sigma)
        return [
            Gaussian(theta["weight_1"], theta["mu_1"], width, group="first"),
            Gaussian(1 - theta["weight_1"], theta["mu_2"], width),
        ]


MODEL = Mixture
