"""A heavy-tailed population: (n_pl − μ_pl)/σ_pl follows Student's t, so that a few wild indices do not set σ_pl.

Student's t with d degrees of freedom is a Gaussian whose width is σ_pl times a random factor s:

    p(ln s) ∝ s^(−d) exp(−d / 2s²).

Equal steps in ln s turn that integral into a sum of Gaussians, which is within 4% of the density out to 500 σ_pl.
"""

import numpy as np
from scipy import special

from raybrake.population.shape import Shape

DOF = 3  # the heaviest tails that still have a variance
_LN_FACTORS = np.arange(-0.7, 7.1, 0.6)


class Student(Shape):
    description = f"Student's t distribution with {DOF} degrees of freedom, centre μ_pl and scale σ_pl"
    width_factors = np.exp(_LN_FACTORS)
    shares = special.softmax(-DOF * _LN_FACTORS - DOF / 2 * np.exp(-2 * _LN_FACTORS))


MODEL = Student
