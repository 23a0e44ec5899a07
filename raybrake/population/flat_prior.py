"""What each pulsar's own likelihood says of its n, with no population."""

from typing import NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.population.posterior import DIPOLE_INDEX, SIGMAS_IN_90
from raybrake.probability.densities import QUANTILES, mixture_cdf, mixture_quantiles
from raybrake.probability.nodes import REPAID_VARIANCE, Nodes


class Alone(NamedTuple):
    """Each pulsar's n under a flat prior: its quantiles, and the probability that it is below 3."""

    quantiles: Floats
    rank_of_three: Floats

    @property
    def error(self) -> Floats:
        """The standard deviation of a Gaussian with the same 90% interval."""
        return np.ptp(self.quantiles, axis=1) / SIGMAS_IN_90


def each_alone(nodes: Nodes) -> Alone:
    quantiles, ranks = [], []
    for pulsar in map(nodes.pulsar, range(nodes.pulsars)):
        rows = pulsar.recovery[:, REPAID_VARIANCE] == np.inf if pulsar.recovery.size else slice(None)  # of one index
        mixture = special.softmax(pulsar.log_weight[rows]), pulsar.mean[rows], np.sqrt(pulsar.variance[rows])
        quantiles.append(mixture_quantiles(np.array(QUANTILES), *mixture))
        ranks.append(mixture_cdf(DIPOLE_INDEX, *mixture))
    return Alone(np.array(quantiles), np.array(ranks))
