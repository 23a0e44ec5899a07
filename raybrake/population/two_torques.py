"""What the built-in laws share. A dipole beside a torque of index n₂ and share f has n = 3 + (n₂ − 3) f."""

from collections.abc import Mapping

import numpy as np
from scipy import special, stats

from raybrake.compiled import Floats
from raybrake.population.model import Gaussian, PopulationModel

# No law is exact, and an index is often measured to 0.001. All the laws allow the same scatter for what they leave out.
INDEX_SCATTER = stats.lognorm(1.0, scale=0.15)
# A standard normal, as four overlapping Gaussians.
LATTICE, OVERLAP = np.array([-1.5, -0.5, 0.5, 1.5]), 0.5
LATTICE_SHARES = special.softmax(-(LATTICE**2) / 2)
_CANDIDATES = 50


class BesideADipole(PopulationModel):
    """A law whose second torque has the index `other_index`, and a share f whose ln[f/(1 − f)] is normal."""

    other_index: float

    def log_odds(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of ln[f/(1 − f)]."""
        raise NotImplementedError

    def gaussians(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> list[Gaussian]:
        (mean, scatter), lever = self.log_odds(theta, pulsars), self.other_index - 3
        gaussians = []
        for z, weight in zip(LATTICE, LATTICE_SHARES, strict=True):
            share = special.expit(mean + z * scatter)
            spread = lever * share * (1 - share) * OVERLAP * scatter
            gaussians.append(Gaussian(weight, 3 + lever * share, np.sqrt(spread**2 + theta["index_scatter"] ** 2)))
        return gaussians

    def without_scatter(
        self, theta: Mapping[str, Floats], n: Floats, pulsars: Mapping[str, Floats], rng: np.random.Generator
    ) -> Floats:
        """Draw candidates for f from the population, and keep one in proportion to how well it explains n."""
        mean, scatter = self.log_odds(theta, pulsars)
        kept, best = np.empty(n.shape), np.full(n.shape, -np.inf)
        for _ in range(_CANDIDATES):
            index = 3 + (self.other_index - 3) * special.expit(mean + scatter * rng.standard_normal(n.shape))
            score = rng.gumbel(size=n.shape) - ((n - index) / theta["index_scatter"]) ** 2 / 2
            kept, best = np.where(score > best, index, kept), np.maximum(score, best)
        return kept
