"""Two Gaussians of one width: n_pl ~ w₁ N(μ₁, σ_pl²) + (1 − w₁) N(μ₂, σ_pl²), with μ₁ ≤ μ₂."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from raybrake.compiled import Floats
from raybrake.inference.shape import Gaussian, Hyper, Shape
from raybrake.probability.priors import Priors
from raybrake.simulation.recipe import Recipe


class Mixture(Shape):
    description = "two Gaussians of one width σ_pl, whose weighted mean is μ_pl"
    parameters = ("mu_pl", "sigma_pl", "mu_1", "mu_2", "weight_1")
    centres = ("mu_1", "mu_2")
    prior_width = 0.75  # of the lesser of two uniform variates

    def hyperparameters(self, centres: Floats, sigma: Floats, weights: Floats) -> Hyper:
        """The lower centre is labelled 1."""
        (first, second), (weight,) = centres, weights
        return {
            "mu_pl": weight * first + (1 - weight) * second,
            "sigma_pl": sigma,
            "mu_1": np.minimum(first, second),
            "mu_2": np.maximum(first, second),
            "weight_1": np.where(first <= second, weight, 1 - weight),
        }

    def injected(self, recipe: Recipe) -> Hyper:
        return self.hyperparameters(
            np.array([recipe.mu_1, recipe.mu_2]), np.array(recipe.sigma_pl), np.array([recipe.weight_1])
        )

    def gaussians(self, hyper: Mapping[str, Any], priors: Priors) -> list[Gaussian]:
        width = np.minimum(hyper["sigma_pl"], priors.flat_sigma)
        return [
            Gaussian(hyper["weight_1"], hyper["mu_1"], width),
            Gaussian(1 - hyper["weight_1"], hyper["mu_2"], width),
        ]


SHAPE = Mixture()
