"""The paper's population: n_pl ~ N(μ_pl, σ_pl²)."""

from collections.abc import Mapping

import numpy as np

from raybrake.compiled import Floats
from raybrake.population.model import Distribution, Gaussian


class OneGaussian(Distribution):
    def gaussians(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> list[Gaussian]:
        return [Gaussian(1.0, theta["mu_pl"], np.minimum(theta["sigma_pl"], self.settings.flat_sigma))]


MODEL = OneGaussian
