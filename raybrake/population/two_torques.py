"""What the built-in laws share. A dipole beside a torque of index n₂ and share f has n = 3 + (n₂ − 3) f."""

import numpy as np
from scipy import special, stats

from raybrake.compiled import Floats
from raybrake.population.model import Gaussian

# No law is exact, and an index is often measured to 0.001. All the laws allow the same scatter for what they leave out.
INDEX_SCATTER = stats.lognorm(1.0, scale=0.15)
# A standard normal, as four overlapping Gaussians.
LATTICE, OVERLAP = np.array([-1.5, -0.5, 0.5, 1.5]), 0.5
LATTICE_SHARES = special.softmax(-(LATTICE**2) / 2)


def beside_a_dipole(other_index: float, log_odds: Floats, scatter: Floats, index_scatter: Floats) -> list[Gaussian]:
    """The distribution of n, where the other torque's ln[f/(1 − f)] is N(`log_odds`, `scatter`²)."""
    gaussians = []
    for z, weight in zip(LATTICE, LATTICE_SHARES, strict=True):
        share = special.expit(log_odds + z * scatter)
        spread = (other_index - 3) * share * (1 - share) * OVERLAP * scatter
        gaussians.append(Gaussian(weight, 3 + (other_index - 3) * share, np.sqrt(spread**2 + index_scatter**2)))
    return gaussians
