"""Two Gaussians of one width: n_pl ~ w₁ N(μ₁, σ_pl²) + (1 − w₁) N(μ₂, σ_pl²), with μ₁ ≤ μ₂."""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from raybrake.compiled import Floats
from raybrake.population.model import Gaussian, Hyper
from raybrake.population.shape import Shape


class Mixture(Shape):
    description = "two Gaussians of one width σ_pl, whose weighted mean is μ_pl"
    labels: ClassVar = {"mu_1": "μ₁", "mu_2": "μ₂", "weight_1": "w₁"}
    centres, groups = ("mu_1", "mu_2"), ("first",)
    prior_width = 0.75  # of the lesser of two uniform variates

    @functools.cached_property
    def priors(self) -> dict[str, Any]:  # type: ignore[override]
        return super().priors | {"weight_1": stats.beta(self.settings.weight_beta, self.settings.weight_beta)}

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
