"""The move of the outliers. The backward pass gives each datum's prediction from all the others, and so the odds of
each scale of its error. Scales are drawn for all the data at once, or every few, and accepted or not together."""

import math

import numpy as np

from raybrake.compiled import Floats, Ints, vector_kernel
from raybrake.probability import simd
from raybrake.probability.densities import pick
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.moves.chains import Chains
from raybrake.pulsar_noise.state_space.part import Draws, Levels
from raybrake.pulsar_noise.state_space.parts.white import OUTLIER_SCALES

Sites = tuple[Ints | int, Ints]  # DATUM or OBSERVATION, and the rows
_STRIDES = (1, 1, 3)  # mostly all, but those beside a gross outlier would all be taken for one
_TRUSTED = 1e-14  # of a datum's own precision: with less information than this, the others do not predict it


def prediction(model: Model, sites: Sites, draws: Draws) -> tuple[Floats, Floats]:
    """By how much all the other data miss each one, and the variance of that were it no outlier."""
    usual, smoothed = model.white.usual[sites], model.smoothed
    own, information = usual * OUTLIER_SCALES[draws.outliers[sites]] ** 2, smoothed.own_information[sites]
    is_predicted = information * own > _TRUSTED
    variance = np.where(is_predicted, 1 / information, own / _TRUSTED)
    return is_predicted * smoothed.own_pull[sites] * variance, np.maximum(variance - own, 0.0) + usual


@vector_kernel
def _probabilities(miss: Floats, variance: Floats, usual: Floats, prior: Floats) -> Floats:
    weights, total = np.empty((prior.size, miss.size)), np.zeros(miss.size)
    for level in range(prior.size):
        growth, own = OUTLIER_SCALES[level] ** 2 - 1, prior[level]
        for k in range(miss.size):
            precision = 1 / (variance[k] + usual[k] * growth)
            weights[level, k] = own * math.sqrt(precision) * simd.exp(max(-0.5 * miss[k] ** 2 * precision, -600.0))
            total[k] += weights[level, k]
    for level in range(prior.size):
        for k in range(miss.size):
            weights[level, k] /= total[k]
    return weights


def probabilities(model: Model, sites: Sites, draws: Draws) -> Floats:
    """Of each level, given all the other data, for the draws that were smoothed last. Shaped (level, row, lane)."""
    (miss, variance), prior = prediction(model, sites, draws), model.white.outlier_prior
    found = _probabilities(miss.ravel(), variance.ravel(), model.white.usual[sites].ravel(), prior)
    return found.reshape(prior.size, -1, LANES)


def move_outliers(chains: Chains) -> None:
    model, rng, prior = chains.model, chains.rng, chains.model.white.outlier_prior
    stride = _STRIDES[rng.integers(len(_STRIDES))]
    rows, kinds = np.argwhere(model.white.may_be_outlier.T)[rng.integers(stride) :: stride].T
    sites = kinds, rows

    def log_chance_over_prior(chances: Floats, levels: Levels) -> Floats:
        return np.asarray(np.log(np.take_along_axis(chances, levels[None], 0)[0] / prior[levels]).sum(axis=0))

    old = chains.draws.outliers[sites]
    model.evaluate(chains.draws)
    model.smooth()
    forwards = probabilities(model, sites, chains.draws)
    proposed = chains.draws._replace(outliers=chains.draws.outliers.copy())
    proposed.outliers[sites] = new = pick(forwards, rng)
    if (new != old).any():
        found = model.evaluate(proposed)
        model.smooth()
        backwards = probabilities(model, sites, proposed)
        chains.consider(proposed, log_chance_over_prior(backwards, old) - log_chance_over_prior(forwards, new), found)
