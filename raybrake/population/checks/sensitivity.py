"""How far a result leans: on the prior, on single pulsars, and on there being one population for all ages.

Each variant is solved again from the same nodes, whose prior on the noise is held. Without a grid that is slow, so
the posterior's draws are reweighted instead, wherever enough of them keep their weight.
"""

import copy
import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.population.covariates import AGE
from raybrake.population.engines.components import compress
from raybrake.population.engines.grid.grid import Grid
from raybrake.population.engines.integrals import each_log_likelihood, total_log_likelihood
from raybrake.population.engines.sampled import Draws
from raybrake.population.engines.solution import Solution, posterior_of
from raybrake.population.model import Distribution, Wrapper, innermost, sigma_prior
from raybrake.population.population import Population, to_normal
from raybrake.population.posterior import Marginal
from raybrake.population.recoveries import WithRecoveries
from raybrake.population.trend import WithTrend
from raybrake.probability.priors import Priors
from raybrake.probability.weights import effective_count

Marginals = dict[str, Marginal]
_EFFECTIVE = 200  # draws, for a variant
_NO_SPREAD = 1e-6  # of σ_pl's median
_ALLOWED = -2.0  # in ln B for σ_pl = 0
_MOST_TELLING = 3
_FOR_NO_SPREAD, _FOR_SCORES = 500, 800  # draws


def _other_settings(priors: Priors) -> dict[str, Priors]:
    """Other priors on σ_pl that a reader might have chosen."""
    changes = {
        "a prior on σ five times lower": {"ln_sigma_mean": priors.ln_sigma_mean - math.log(5)},
        "a prior on σ five times higher": {"ln_sigma_mean": priors.ln_sigma_mean + math.log(5)},
    }
    if priors.ln_sigma_sd > 3:
        changes = {"σ from 0.1 to 70": {"ln_sigma_mean": 1.0, "ln_sigma_sd": 2.0}} | changes
    else:
        changes["a prior on ln σ twice as wide"] = {"ln_sigma_sd": 2 * priors.ln_sigma_sd}
    return {label: priors.model_copy(update=change) for label, change in changes.items()}


def _with_sigma_prior(population: Population, priors: Priors) -> Population:
    model = copy.copy(population.model)
    model.priors = {**model.priors, "sigma_pl": sigma_prior(priors)}
    return replace(population, model=model, priors=priors)


def _reweighted(draws: Draws, log_ratio: Floats) -> Marginals | None:
    weights = special.softmax(np.log(draws.weights) + log_ratio)
    return replace(draws, weights=weights).marginals() if effective_count(weights) > _EFFECTIVE else None


def _most_telling_shift(draws: Draws, priors: Mapping[str, Any]) -> dict[str, Marginals]:
    """Of each of these priors moved up or down by its own standard deviation, the changes that move μ_pl most."""
    variants = {}
    for name, prior in priors.items():
        z = to_normal(prior, draws.hyper[name])
        for sign, word in ((-1, "lower"), (1, "higher")):
            weights = special.softmax(np.log(draws.weights) + sign * z)
            variants[f"a prior on {name} one sigma {word}"] = replace(draws, weights=weights)
    mu = draws.hyper["mu_pl"]
    labels = sorted(variants, key=lambda each: -abs((variants[each].weights - draws.weights) @ mu))
    return {label: variants[label].marginals() for label in labels[:_MOST_TELLING]}


def under_other_priors(solution: Solution) -> dict[str, Marginals]:
    population, found, model = solution.population, solution.found, solution.population.model
    variants, further = {}, dict(model.priors)
    if isinstance(innermost(model), Distribution):
        del further["sigma_pl"]
        if not isinstance(model, WithRecoveries):  # the prior on a centre is then flat
            further = dict(model.added) if isinstance(model, Wrapper) else {}
        for label, priors in _other_settings(population.priors).items():
            other, reweighted = _with_sigma_prior(population, priors), None
            if isinstance(found, Draws):
                new, old = (each.priors["sigma_pl"].logpdf(found.hyper["sigma_pl"]) for each in (other.model, model))
                reweighted = _reweighted(found, new - old)
            variants[label] = reweighted or posterior_of(solution.components, other, _EFFECTIVE).marginals()
    return variants | _most_telling_shift(found, further) if further and isinstance(found, Draws) else variants


def without_pulsars(solution: Solution, rows: list[int]) -> tuple[list[Marginals], Floats]:
    """The posterior with each of these pulsars left out in turn, and every pulsar's part in the evidence Z:

    ln Z − ln Z(without m) = −ln ⟨1/L_m⟩, over the posterior.
    """
    nodes, population, found = solution.nodes, solution.population, solution.found
    if nodes.pulsars == 1:
        return [], np.array([found.log_evidence])

    @functools.cache
    def solved_again(row: int) -> Grid | Draws:
        others = [m for m in range(nodes.pulsars) if m != row]
        return posterior_of(compress(nodes.take(others), population.priors), population.take(others), _EFFECTIVE)

    variants: list[Marginals | None] = [None] * len(rows)
    if rows and isinstance(found, Draws):
        own = each_log_likelihood(compress(nodes.take(rows), population.priors), population.take(rows), found.hyper)
        variants = [_reweighted(found, -levels) for levels in own]
    log_scores = np.empty(nodes.pulsars)
    for row, levels in enumerate(solution.log_likelihoods(found.draw(_FOR_SCORES, np.random.default_rng(0)))):
        if effective_count(special.softmax(-levels)) > _EFFECTIVE:
            log_scores[row] = -special.logsumexp(-levels, b=1 / levels.size)
        else:
            log_scores[row] = found.log_evidence - solved_again(row).log_evidence
    return [variant or solved_again(row).marginals() for variant, row in zip(variants, rows, strict=True)], log_scores


def allows_no_spread(solution: Solution) -> bool:
    """Whether the data are nearly as probable with σ_pl = 0 as under its prior."""
    population, found = solution.population, solution.found
    tiny = _NO_SPREAD * found.marginals()["sigma_pl"].quantile(0.5)
    if isinstance(found, Draws):  # the Bayes factor is the posterior mean of L(σ = 0)/L(σ)
        hyper = found.draw(_FOR_NO_SPREAD, np.random.default_rng(0))
        none = hyper | {"sigma_pl": np.full(_FOR_NO_SPREAD, tiny)}
        without, given = (total_log_likelihood(solution.components, population, each) for each in (none, hyper))
        return "sigma_pl" in population.model.priors and special.logsumexp(without - given, b=1 / given.size) > _ALLOWED
    priors = population.priors.model_copy(update={"ln_sigma_mean": math.log(tiny), "ln_sigma_sd": 0.01})
    plain = replace(population, priors=priors).plain
    return posterior_of(solution.components, plain).log_evidence - found.log_evidence > _ALLOWED


def log_bayes_for_trend(solution: Solution) -> float:
    """A quick estimate, for a fit that has no trend and whose priors cut no range."""
    population = solution.population
    trended = replace(population, model=WithTrend(population.model, population.priors, AGE))
    return posterior_of(solution.components, trended, effective=0).log_evidence - solution.found.log_evidence
