"""The general engine: the posterior of any population model, as weighted draws."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.population.engines.components import Components, thinned
from raybrake.population.engines.integrals import total_log_likelihood
from raybrake.population.model import Hyper
from raybrake.population.population import Population, from_normal
from raybrake.population.posterior import Marginal
from raybrake.probability.densities import TINY
from raybrake.probability.importance import sample
from raybrake.probability.weights import effective_count, evenly_among

EFFECTIVE = 1200  # draws, which put probabilities within about 0.015
_LIGHTEST = 1e-3  # of the mean weight: lighter draws are dropped
_TESTED, _SAME_SHAPE = 64, 0.05  # a scatter in ln L that is so small moves no probability by over 0.02
_WORST_GROWTH = 1.25  # of the errors, by reweighting. Past it the sampler starts again, with the full components


@dataclass
class Draws:
    """With the estimated errors of the evidence and of probabilities."""

    hyper: Hyper
    weights: Floats
    log_evidence: float
    error: float
    rank_error: float

    def marginals(self) -> dict[str, Marginal]:
        return {name: Marginal.of_weighted(values, self.weights) for name, values in self.hyper.items()}

    def draw(self, count: int, rng: np.random.Generator) -> Hyper:
        rows = rng.permutation(evenly_among(self.weights, rng.permutation(self.weights.size), count))
        return {name: values[rows] for name, values in self.hyper.items()}


def sample_population(components: Components, population: Population, effective: float = EFFECTIVE) -> Draws:
    """The same data always give the same draws.

    The sampler sees thinned components. Some of its draws then test them against the full ones, and if the two differ
    by more than a constant, every draw is reweighted.
    """
    model, rng = population.model, np.random.default_rng(0)
    few = components if population.priors.truncate else thinned(components)  # a cut range has few already

    def log_likelihood(z: Floats, used: Components = few) -> Floats:
        return total_log_likelihood(used, population, from_normal(model, z))

    z, weights, log_evidence, error, rank_error = sample(log_likelihood, len(model.priors), effective, rng)
    is_kept = weights > _LIGHTEST / weights.size
    z, weights = z[is_kept], weights[is_kept] / weights[is_kept].sum()
    tested = z[evenly_among(weights, np.arange(weights.size), _TESTED)]
    lost = log_likelihood(tested, components) - log_likelihood(tested)
    if lost.std() < _SAME_SHAPE or not effective:
        log_evidence += lost.mean()
    else:
        log_weights = np.log(weights) + log_likelihood(z, components) - log_likelihood(z)
        log_evidence += special.logsumexp(log_weights)
        before, weights = effective_count(weights), special.softmax(log_weights)
        growth = max(before / effective_count(weights), 1.0) ** 0.5
        if growth > _WORST_GROWTH and few is not components:
            z, weights, log_evidence, error, rank_error = sample(
                partial(log_likelihood, used=components), z.shape[1], effective, rng
            )
        else:
            error, rank_error = growth * error, growth * rank_error
    return Draws(population.completed(from_normal(model, z)), weights + TINY, float(log_evidence), error, rank_error)
