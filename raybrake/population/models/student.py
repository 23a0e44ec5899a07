"""A heavy-tailed population: (n_pl − μ_pl)/σ_pl follows Student's t, so that a few wild indices do not set σ_pl.

Student's t with d degrees of freedom is a Gaussian whose width is σ_pl times a random factor s:

    p(ln s) ∝ s^(−d) exp(−d / 2s²).

Equal steps in ln s turn that integral into a sum of Gaussians, which is within 4% of the density out to 500 σ_pl.
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.population.model import Distribution, Gaussian
from raybrake.probability.densities import mass_inside

DOF = 3  # the heaviest tails that still have a variance
_LN_FACTORS = np.arange(-0.7, 7.1, 0.6)


class Student(Distribution):
    width_factors = np.exp(_LN_FACTORS)
    shares = special.softmax(-DOF * _LN_FACTORS - DOF / 2 * np.exp(-2 * _LN_FACTORS))

    def gaussians(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> list[Gaussian]:
        """The range cuts the whole distribution, so a wide Gaussian loses more of its share than a narrow one."""
        mu, settings = theta["mu_pl"], self.settings
        widths = [np.minimum(factor * theta["sigma_pl"], settings.flat_sigma) for factor in self.width_factors]
        masses = [
            share * mass_inside(mu, width, settings.support) if settings.truncate else share
            for share, width in zip(self.shares, widths, strict=True)
        ]
        total = sum(masses)
        return [Gaussian(mass / total, mu, width) for mass, width in zip(masses, widths, strict=True)]


MODEL = Student
