"""Nodes that hold both of a pulsar's indices, for a model that tells the torque from the recovery."""

import math

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.physics.expected_noise import FACTORS, SHARES
from raybrake.physics.glitch import STEP_RANGE
from raybrake.probability.densities import weighted_quantiles
from raybrake.probability.nodes import REPAID_VARIANCE, Nodes

_SMALL_STEPS, _LARGE_BY_CHANCE = 0.3, 0.03  # unrelated steps above this share of the climb are so much rarer
_ROUNDING = 1e-6  # of a variance, below which a difference of variances is not known


def with_long_term(between: Nodes, mean: Floats | float, variance: Floats | float, covariance: Floats | float) -> Nodes:
    """From one pulsar's nodes for the index between glitches. Its glitches have repaid the difference of the two.

    Either that is the whole recovery, or the glitches in view have nothing to do with the climb, which a larger one
    will repay. The logarithm of what they repay is then spread evenly, but seldom comes near the climb. The data weigh
    the two.

    After one or two glitches, the repayment depends on the length of a cycle that is not in view. A prior on that would
    be counted again for every pulsar, so the pulsar's posterior stands for its likelihood, with no further factor.
    """
    repaid, with_between = between.mean - mean, between.variance - covariance
    of_repaid = np.maximum(variance - between.variance + 2 * with_between, _ROUNDING * between.variance)
    typical = weighted_quantiles(np.sqrt(repaid**2 + of_repaid), special.softmax(between.log_weight), (0.5,))[0]
    related = between._replace(
        log_weight=between.log_weight + math.log(STEP_RANGE * typical),
        variance=np.maximum(between.variance - with_between**2 / of_repaid, _ROUNDING * between.variance),
        recovery=np.column_stack([1 - with_between / of_repaid, repaid, of_repaid]),
    )
    of_climb = np.maximum(repaid**2 - 2 * of_repaid, 0) / (1 + _SMALL_STEPS * abs(between.mean - 3)) ** 2
    unrelated = between._replace(log_weight=between.log_weight + np.log(_LARGE_BY_CHANCE + 1 / (1 + of_climb**2)))
    both = Nodes.join([unrelated.in_order(), related.in_order()])
    return both._replace(start=both.start[[0, -1]], step=both.step[:1], log_weight=both.log_weight - math.log(2))


def _with_quoted(between: Nodes, index: float, error: float, noise: float) -> Nodes:
    if not noise:
        return with_long_term(between, index, error**2, 0.0)
    between = between.repeated(np.log(SHARES))
    return with_long_term(between, index, error**2 + np.resize(noise * FACTORS, between.mean.size) ** 2, 0.0)


def with_quoted_long_term(own: Nodes, index: float, error: float, noise: float) -> Nodes:
    """One pulsar's nodes, with a long-term index from a paper, whose `error` leaves out this much expected `noise`.

    If its own data give one too, the two probably share data, so only the more precise one counts.
    """
    if not own.recovery.size or not (is_pair := np.isfinite(own.recovery[:, REPAID_VARIANCE])).any():
        return _with_quoted(own._replace(recovery=own.recovery[:0]), index, error, noise)
    pairs = Nodes.of_one(own.step[0], *(values[is_pair] if values.size else values for values in own[2:]))
    loading, repaid, of_repaid = pairs.recovery.T
    weights, long_term = np.exp(pairs.log_weight - pairs.log_weight.max()), pairs.mean - repaid
    scatter = (long_term - np.average(long_term, weights=weights)) ** 2
    if np.average(pairs.variance + loading**2 * of_repaid + scatter, weights=weights) < error**2 + noise**2:
        return own
    between = pairs._replace(
        log_weight=pairs.log_weight - special.logsumexp(pairs.log_weight),
        variance=pairs.variance + (1 - loading) ** 2 * of_repaid,
        recovery=own.recovery[:0],
    )
    return _with_quoted(between, index, error, noise)
