"""From each pulsar's nodes to the posterior, with either engine and either prior on the noise."""

import math
from typing import NamedTuple

import numpy as np

from raybrake.inputs.measurements import Measurements
from raybrake.population.bayes_factors import one_gaussian, without_trend
from raybrake.population.engines.conditional import summarise_draws
from raybrake.population.engines.grid.grid import Grid
from raybrake.population.engines.learned.engine import LearnedSolution, solve_learned
from raybrake.population.engines.solution import Solution, solve, summarise
from raybrake.population.engines.stan.engine import sample_posterior
from raybrake.population.fit_model import Model
from raybrake.population.models.gaussian import OneGaussian
from raybrake.population.population import Population
from raybrake.population.posterior import Diagnostics, Posterior
from raybrake.probability.nodes import Nodes

_SOME_DRAWS = 1000  # an old pulsar is informative only in the rare draws of a steep trend
_FEWEST_DRAWS = 500  # for each pulsar's ranks, where no draws are kept


class Inference(NamedTuple):
    """`solution` is for a fixed prior on the noise: the user's, or the one that the learned law predicts.

    `rival` is the model that the Bayes factor is against, if that was solved on its own.
    """

    posterior: Posterior
    solution: Solution
    rival: Solution | LearnedSolution | None = None


def _solved(
    measurements: Measurements, nodes: Nodes, model: Model, population: Population, rng: np.random.Generator
) -> Solution | LearnedSolution:
    if model.learns_noise:
        return solve_learned(nodes, model.noise_law(measurements), population, rng)
    return solve(nodes, population)


def _without_stan(
    solution: Solution | LearnedSolution, measurements: Measurements, model: Model, rng: np.random.Generator, keep: bool
) -> Posterior:
    """Each pulsar's posterior is summed over a grid, or else comes from draws. Without `keep` they are few."""
    summed = None
    if isinstance(solution, Solution) and isinstance(solution.found, Grid):
        summed = summarise(solution, solution.found, measurements)
        if not keep:
            return summed
    chains, draws = (model.method.chains, model.method.draws) if keep else (1, _FEWEST_DRAWS)
    hyper = solution.found.draw(chains * draws, rng)
    pulsars, kept = summarise_draws(measurements, solution.draw_pulsars(hyper, rng), keep)
    posterior = summed or Posterior(solution.found.marginals(), pulsars, solution.diagnostics)
    posterior.draws = {name: each.reshape(chains, draws, *each.shape[1:]) for name, each in (hyper | kept).items()}
    return posterior


def _against(diagnostics: Diagnostics, other: Diagnostics) -> tuple[float, float]:
    """The ln Bayes factor against another model, and its error."""
    error = math.hypot(diagnostics["log_evidence_error"], other["rank_error"])
    return diagnostics["log_evidence"] - other["log_evidence"], error


def infer(
    measurements: Measurements, nodes: Nodes, model: Model, rng: np.random.Generator, *, keep_draws: bool = False
) -> Inference:
    """With `keep_draws`, the posterior also holds draws of each pulsar, and of the population's n_pl."""
    uses_stan, population = model.method.engine == "stan", model.applied_to(measurements, nodes)
    solution = _solved(measurements, nodes, model, population, rng)
    posterior = _without_stan(solution, measurements, model, rng, keep_draws and not uses_stan)
    found, rival = posterior.diagnostics, None
    if (flat := without_trend(population)) is not None:
        rival = _solved(measurements, nodes, model, flat, rng)
        found["log_bayes_trend"], found["log_bayes_trend_error"] = _against(found, rival.diagnostics)
    elif not isinstance(population.model, OneGaussian) and "log_bayes_factor" not in found:
        rival = _solved(measurements, nodes, model, one_gaussian(population), rng)
        found["log_bayes_factor"], found["log_bayes_factor_error"] = _against(found, rival.diagnostics)
    if uses_stan:
        posterior = sample_posterior(measurements, model, solution, posterior, rng, keep_draws)
    if not population.is_shared:
        posterior.own_sigma = population.widths(solution.found.draw(_SOME_DRAWS, rng))
    if keep_draws:
        hyper = {name: posterior.draws[name] for name in posterior.hyper}
        posterior.draws["n_pl_population"] = population.draw_one_more(hyper, rng)
        levels = solution.log_likelihoods({name: values.ravel() for name, values in hyper.items()})
        posterior.log_likelihood = levels.T.reshape(*hyper["mu_pl"].shape, -1)
    return Inference(posterior, solution.approximate if isinstance(solution, LearnedSolution) else solution, rival)
