"""One pulsar's posterior for its two braking indices: weighted draws of the noise, each with a Gaussian in two ν̈."""

from typing import NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.probability.densities import mixture_quantiles
from raybrake.probability.priors import Priors

BETWEEN, LONG_TERM = range(2)
_UNKNOWN_INDEX = 1e4  # an error so large that the pulsar says nothing of a population
TARGETS = {"between": BETWEEN, "long_term": LONG_TERM}


class NoiseNodes(NamedTuple):
    """`log_weight` is ln(likelihood × Δln χ × Δβ).

    `nuddot` and its `variance` are shaped (node, 2): between glitches, and long-term. `covariance` is that of the two.
    """

    ln_chi: Floats
    slope: Floats
    log_weight: Floats
    nuddot: Floats
    variance: Floats
    covariance: Floats

    @classmethod
    def of_one_index(
        cls,
        ln_chi: Floats,
        slope: Floats,
        log_weight: Floats,
        nuddot: Floats,
        variance: Floats,
    ) -> "NoiseNodes":
        """With no cycle of glitches in view, the long-term ν̈ is the one that is measured."""
        both = np.column_stack([nuddot, nuddot]), np.column_stack([variance, variance])
        return cls(ln_chi, slope, log_weight, *both, variance)

    @classmethod
    def join(cls, several: list["NoiseNodes"]) -> "NoiseNodes":
        return cls(*map(np.concatenate, zip(*several, strict=True)))

    def log_posterior(self, priors: Priors) -> Floats:
        """Under the fixed priors on the noise and a flat one on ν̈. It is not normalised."""
        return self.log_weight + priors.log_chi_density(self.ln_chi) + priors.log_slope_density(self.slope)

    def without_long_term(self, to_index: float) -> "NoiseNodes":
        """For a pulsar that glitches, but whose cycle the data cannot show."""
        variance = self.variance.copy()
        variance[:, LONG_TERM] += (_UNKNOWN_INDEX / to_index) ** 2
        return self._replace(variance=variance)


class NodeSet(NamedTuple):
    """One pulsar's nodes, their spacing in ln χ, the ν/ν̇² that turns ν̈ into n, and whether its two indices differ."""

    nodes: NoiseNodes
    step: float
    to_index: float
    has_cycle: bool

    def gaussians(self, target: int) -> tuple[Floats, Floats]:
        """Each node's mean and variance of n, between glitches or in the long term."""
        return self.nodes.nuddot[:, target] * self.to_index, self.nodes.variance[:, target] * self.to_index**2

    def weights(self, priors: Priors) -> Floats:
        return special.softmax(self.nodes.log_posterior(priors))

    def quantiles(self, target: int, levels: Floats | tuple[float, ...], priors: Priors) -> Floats:
        """Of n, under a flat prior."""
        mean, variance = self.gaussians(target)
        return mixture_quantiles(np.array(levels), self.weights(priors), mean, np.sqrt(variance))
