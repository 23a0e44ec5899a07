"""From each pulsar's nodes to the posterior, with either engine and either prior on the noise."""

import math
from typing import NamedTuple

import numpy as np

from raybrake.inference.conditional import conditionals, summarise_draws
from raybrake.inference.learned.engine import LearnedSolution, solve_learned
from raybrake.inference.model import Model
from raybrake.inference.posterior import Diagnostics, Posterior, PulsarPosteriors
from raybrake.inference.quadrature.engine import Solution, solve, summarise
from raybrake.inference.shape import Hyper
from raybrake.inference.stan.engine import sample_posterior
from raybrake.inputs.measurements import Measurements
from raybrake.probability.nodes import Nodes

_SOME_DRAWS = 2000  # an old pulsar is informative only in the rare draws of a steep trend
_FEWEST_DRAWS = 500  # for each pulsar's ranks, where no draws are kept


class Inference(NamedTuple):
    """`solution` is for a fixed prior on the noise: the user's, or the one that the learned law predicts."""

    posterior: Posterior
    solution: Solution


def tabulate(measurements: Measurements, model: Model) -> Nodes:
    return model.likelihood.tabulate(measurements, model.choices)


def _draw(
    solution: Solution | LearnedSolution, measurements: Measurements, model: Model, rng: np.random.Generator, keep: bool
) -> tuple[PulsarPosteriors, Hyper]:
    """Each pulsar's posterior from independent draws, and the draws. Without `keep` they are few, and only of θ."""
    chains, draws = (model.method.chains, model.method.draws) if keep else (1, _FEWEST_DRAWS)
    hyper = solution.draw(chains * draws, rng)
    own = conditionals(hyper, model.shape_for(measurements), model.priors, len(measurements), rng)
    each = (solution.draw_pulsar(conditional, hyper, m) for m, conditional in own)
    pulsars, kept = summarise_draws(measurements, each, keep)
    return pulsars, {name: values.reshape(chains, draws, *values.shape[1:]) for name, values in (hyper | kept).items()}


def _against_no_trend(
    diagnostics: Diagnostics, measurements: Measurements, nodes: Nodes, model: Model, rng: np.random.Generator
) -> Diagnostics:
    """The diagnostics, with the Bayes factor for the trend."""
    if model.learns_noise:
        flat = solve_learned(nodes, model.noise_law(measurements), model.shape, model.priors, rng).diagnostics
        log_evidence, error = flat["log_evidence"], flat["rank_error"]
    else:
        grid = solve(nodes, model.shape, model.priors).grid
        log_evidence, error = grid.log_evidence, grid.error
    return diagnostics | {
        "log_bayes_trend": diagnostics["log_evidence"] - log_evidence,
        "log_bayes_trend_error": math.hypot(diagnostics["log_evidence_error"], error),
    }


def _without_a_sampler(
    measurements: Measurements, nodes: Nodes, model: Model, rng: np.random.Generator, keep_draws: bool
) -> tuple[Posterior, Solution | LearnedSolution]:
    shape = model.shape_for(measurements)
    if model.learns_noise:
        learned = solve_learned(nodes, model.noise_law(measurements), shape, model.priors, rng)
        pulsars, draws = _draw(learned, measurements, model, rng, keep_draws)
        return Posterior(learned.marginals(), pulsars, learned.diagnostics, draws), learned
    solution = solve(nodes, shape, model.priors)
    if model.has_trend:
        pulsars, draws = _draw(solution, measurements, model, rng, keep_draws)
        swarm = solution.grid
        found = Diagnostics(
            log_evidence=swarm.log_evidence, log_evidence_error=swarm.error, rank_error=swarm.rank_error
        )
        return Posterior(swarm.marginals(), pulsars, found, draws), solution
    posterior = summarise(solution, measurements, model.priors)
    if keep_draws:
        posterior.draws = _draw(solution, measurements, model, rng, keep=True)[1]
    return posterior, solution


def infer(
    measurements: Measurements, nodes: Nodes, model: Model, rng: np.random.Generator, *, keep_draws: bool = False
) -> Inference:
    """With `keep_draws`, the posterior also holds draws of each pulsar, and of the population's n_pl."""
    uses_stan = model.method.engine == "stan"
    posterior, solution = _without_a_sampler(measurements, nodes, model, rng, keep_draws and not uses_stan)
    if model.has_trend:
        posterior.diagnostics = _against_no_trend(posterior.diagnostics, measurements, nodes, model, rng)
    if uses_stan:
        posterior = sample_posterior(measurements, model, solution, posterior, rng, keep_draws)
    if model.has_trend:
        shape = model.shape_for(measurements)
        some = solution.draw(_SOME_DRAWS, rng)
        posterior.own_sigma = np.array([shape.of_pulsar(some, m)["sigma_pl"] for m in range(len(measurements))])
    if keep_draws:
        posterior.draws["n_pl_population"] = model.shape.draw_index(posterior.draws, model.priors, rng)[0]
    return Inference(posterior, solution.approximate if isinstance(solution, LearnedSolution) else solution)
