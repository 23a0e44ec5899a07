"""The likelihood of the residuals under a red spectrum of free shape, with outliers and glitches.

`pulsar_noise/spectral` does the work for each pulsar. Here its nodes get their prior, and ν̈ becomes n.
"""

import math
from collections.abc import Sequence

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.inputs.measurements import Measurements
from raybrake.physics.glitch import STEP_RANGE
from raybrake.probability.nodes import Choices, Likelihood, Nodes
from raybrake.pulsar_noise.spectral.fit import fit_noise
from raybrake.pulsar_noise.spectral.lattice import NodeSet
from raybrake.pulsar_noise.spectral.observed import observed
from raybrake.pulsar_noise.spectral.targets import BETWEEN, LONG_TERM

# Nodes are ordered by variance, and within such a bin by mean, so that alike ones are neighbours.
_LN_VARIANCE_BIN = 0.4
_SMALL_STEPS, _LARGE_BY_CHANCE = 0.3, 0.03  # unrelated steps above this share of the climb are so much rarer
_ROUNDING = 1e-6  # of a variance, below which a difference of variances is not known


def _in_order(fit: NodeSet, log_weight: Floats, mean: Floats, variance: Floats, *recovery: Floats) -> Nodes:
    order = np.lexsort((mean, np.floor(np.log(variance) / _LN_VARIANCE_BIN)))
    fields = fit.nodes.ln_chi, log_weight, mean, variance, fit.nodes.slope, *recovery
    return Nodes.of_one(fit.step, *(values[order] for values in fields))


def _with_steps(fit: NodeSet, log_weight: Floats) -> Nodes:
    """A glitching pulsar's nodes for both indices. Its glitches have repaid the difference between the two.

    Either their steps repay the climb, to within the scatter of the cycle, or they have nothing to do with it, and the
    logarithm of their sum is spread evenly, but seldom comes near the climb. The data weigh the two.
    """
    nodes, square = fit.nodes, fit.to_index**2
    (between, long_term), (of_between, of_long_term) = nodes.nuddot.T * fit.to_index, nodes.variance.T * square
    of_long_term = of_long_term - nodes.cycle_variance * square  # the population knows the climb's scale better
    with_between = of_between - nodes.covariance * square  # the covariance of the repayment with that index
    of_repaid = np.maximum(of_long_term - of_between + 2 * with_between, _ROUNDING * of_between)
    variance = np.maximum(of_between - with_between**2 / of_repaid, _ROUNDING * of_between)
    recovery = np.column_stack([1 - with_between / of_repaid, between - long_term, of_repaid, nodes.repayment_scatter])
    repaid = _in_order(fit, log_weight + math.log(STEP_RANGE), between, variance, recovery)
    of_climb = np.maximum((between - long_term) ** 2 - 2 * of_repaid, 0) / (1 + _SMALL_STEPS * abs(between - 3)) ** 2
    alone = _in_order(fit, log_weight + np.log(_LARGE_BY_CHANCE + 1 / (1 + of_climb**2)), between, of_between)
    both = Nodes.join([alone, repaid])
    return both._replace(start=both.start[[0, -1]], step=both.step[:1], log_weight=both.log_weight - math.log(2))


def _nodes(fit: NodeSet, choices: Choices) -> Nodes:
    log_weight = fit.nodes.log_posterior(choices.priors)
    if choices.takes_both and fit.has_glitches:
        return _with_steps(fit, log_weight)
    target = LONG_TERM if choices.which_index == "long_term" and not choices.takes_both else BETWEEN
    return _in_order(fit, log_weight, *fit.gaussians(target))


def nodes_of(fits: Sequence[NodeSet], choices: Choices) -> Nodes:
    return Nodes.join([_nodes(fit, choices) for fit in fits])


def tabulate(measurements: Measurements, choices: Choices) -> Nodes:
    fits = []
    for name, pulsar in zip(measurements["name"], observed(measurements, choices.own_part), strict=True):
        try:
            fits.append(fit_noise(pulsar, choices.priors).node_set)
        except InputError as error:
            raise InputError(f"{name}: {error}.") from None
    return nodes_of(fits, choices)


LIKELIHOOD = Likelihood(
    tabulate,
    "its timing residuals under a red spectrum of free amplitude, slope and corner frequency, including its power "
    "below 1/T, with the white noise, outlying TOAs, the timing model, listed glitches and unlisted ones summed out",
    needs_residuals=True,
    has_slope=True,
)
