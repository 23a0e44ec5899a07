"""The likelihood of the residuals under a red spectrum of free shape, with outliers and glitches.

`pulsar_noise/state_space` does the work for each pulsar. Here its nodes get their prior, and ν̈ becomes n.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import stats

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.inputs.measurements import Measurements
from raybrake.probability.nodes import Choices, Likelihood, Nodes
from raybrake.pulsar_noise.both_indices import with_long_term
from raybrake.pulsar_noise.indices import BETWEEN, LONG_TERM, TARGETS, NodeSet, NoiseNodes
from raybrake.pulsar_noise.state_space.fit import NoiseFit, fit_noise
from raybrake.pulsar_noise.state_space.observed import observed

_LN_WIDTH_BIN, _MOST_CLUSTERS = 0.9, 8  # these widen a long-term interval by up to a tenth


def _clustered(nodes: NoiseNodes) -> NoiseNodes:
    """A cycle's draws whose long-term Gaussians are alike get one with their moments, which spares the population work.

    Each keeps its own χ and slope.
    """
    sd = np.sqrt(nodes.variance[:, LONG_TERM])
    mean = nodes.nuddot[:, LONG_TERM]
    width_class = np.floor(np.log(sd / np.median(sd)) / _LN_WIDTH_BIN).clip(-2, 2)
    label = np.zeros(mean.size, int)
    for own in (width_class == each for each in np.unique(width_class)):
        places = (stats.rankdata(mean[own]) - 0.5) / own.sum()
        count = np.clip(round(2 * mean[own].std() / np.median(sd[own])), 1, _MOST_CLUSTERS)
        label[own] = label.max() + 1 + np.floor(count * np.arccos(1 - 2 * places) / math.pi)  # finer in the tails
    label = np.unique(label, return_inverse=True)[1]

    def average(values: Floats) -> Floats:
        return (np.bincount(label, values) / np.bincount(label))[label]

    means = np.column_stack([average(each) for each in nodes.nuddot.T])
    misses = nodes.nuddot - means
    variance = np.column_stack([average(each) for each in (nodes.variance + misses**2).T])
    return nodes._replace(nuddot=means, variance=variance, covariance=average(nodes.covariance + misses.prod(axis=1)))


def _in_order(fit: NodeSet, log_weight: Floats, target: int) -> Nodes:
    mean, variance = fit.gaussians(target)
    return Nodes.of_one(fit.step, fit.nodes.ln_chi, log_weight, mean, variance, fit.nodes.slope).in_order()


def _nodes(fit: NodeSet, choices: Choices) -> Nodes:
    log_weight = fit.nodes.log_posterior(choices.priors)
    if choices.takes_both and fit.has_cycle:
        long_term, variance = fit.gaussians(LONG_TERM)
        between = Nodes.of_one(fit.step, fit.nodes.ln_chi, log_weight, *fit.gaussians(BETWEEN), fit.nodes.slope)
        return with_long_term(between, long_term, variance, fit.nodes.covariance * fit.to_index**2)
    return _in_order(fit, log_weight, BETWEEN if choices.takes_both else TARGETS[choices.which_index])


def nodes_of(fits: Sequence[NodeSet], choices: Choices) -> Nodes:
    return Nodes.join([_nodes(fit, choices) for fit in fits])


def nodes_of_fits(fits: Sequence[NoiseFit], choices: Choices) -> Nodes:
    target = LONG_TERM if choices.takes_both or choices.which_index == "long_term" else BETWEEN
    sets = (fit.node_set(target) for fit in fits)
    return nodes_of([each._replace(nodes=_clustered(each.nodes)) if each.has_cycle else each for each in sets], choices)


def tabulate(measurements: Measurements, choices: Choices) -> Nodes:
    fits = []
    for name, pulsar in zip(measurements["name"], observed(measurements, choices.user_part), strict=True):
        try:
            fits.append(fit_noise(pulsar, choices.priors))
        except InputError as error:
            raise InputError(f"{name}: {error}.") from None
    return nodes_of_fits(fits, choices)


LIKELIHOOD = Likelihood(
    tabulate,
    needs_residuals=True,
    has_slope=True,
)
