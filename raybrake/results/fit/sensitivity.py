"""How far a fit leans on its prior and on single pulsars, in numbers and in words."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.population.checks.sensitivity import allows_no_spread, under_other_priors, without_pulsars
from raybrake.population.engines.solution import Solution
from raybrake.population.fit_model import Model
from raybrake.population.posterior import Marginal
from raybrake.probability.densities import QUANTILES
from raybrake.results.page.prose import prose
from raybrake.results.values import Interval, Result

_LEFT_OUT_IN_TURN = 12  # the most informative pulsars
_MOVES = 0.3  # a variant decides μ_pl if it moves it by this share of its interval
_MOVES_AN_END = 0.4  # or if it moves an end by this share
_WIDENS = 2.0  # or if it changes that interval's width, or σ_pl, by this factor
_LIKE_THE_PRIOR = 0.6  # of the range of μ_pl


class Variant(Result):
    """The fit under another `prior`, or without the pulsar of this `name`. With neither, it is the whole sample's."""

    mu_pl: Interval
    sigma_pl: Interval
    prior: str | None = None
    name: str | None = None


def _variant(marginals: Mapping[str, Marginal], **what: str | None) -> Variant:
    mu, sigma = (Interval.of(marginals[name].quantile(QUANTILES)) for name in ("mu_pl", "sigma_pl"))
    return Variant(mu_pl=mu, sigma_pl=sigma, **what)


def _change_in_mu(whole: Variant, variant: Variant) -> float:
    """At its median, at either end or in its width. Above one, the variant decides μ_pl."""
    before, after = whole.mu_pl, variant.mu_pl
    low, median, high = abs(after.quantiles - before.quantiles) / before.width
    widening = max(after.width / before.width, before.width / after.width)
    return float(max(median / _MOVES, max(low, high) / _MOVES_AN_END, (widening - 1) / (_WIDENS - 1)))


def _change_in_sigma(whole: Variant, variant: Variant, is_limit: bool) -> float:
    """The same for σ_pl, of which a limit has only its upper end."""
    ratios = variant.sigma_pl.quantiles / whole.sigma_pl.quantiles
    return float(abs(np.log(ratios[-1:] if is_limit else ratios)).max() / math.log(_WIDENS))


class Pull(NamedTuple):
    """The pulsar without which a parameter changes most, that parameter's interval then, and whether it `decides`."""

    name: str | None
    parameter: str
    interval: Interval
    decides: bool


def strongest_pull(leave_one_out: Sequence[Variant], sigma_is_limit: bool) -> Pull | None:
    if len(leave_one_out) < 2:
        return None
    whole, *others = leave_one_out
    on_mu = max(others, key=lambda variant: _change_in_mu(whole, variant))
    on_sigma = max(others, key=lambda variant: _change_in_sigma(whole, variant, sigma_is_limit))
    in_mu, in_sigma = _change_in_mu(whole, on_mu), _change_in_sigma(whole, on_sigma, sigma_is_limit)
    if in_mu > 1 or in_mu >= in_sigma:
        return Pull(on_mu.name, "mu_pl", on_mu.mu_pl, in_mu > 1)
    return Pull(on_sigma.name, "sigma_pl", on_sigma.sigma_pl, in_sigma > 1)


class Sensitivity(NamedTuple):
    """Four keys of a fit's summary."""

    leave_one_out: list[Variant]
    other_priors: list[Variant]
    sigma_is_limit: bool
    leans_on: list[str]


def sensitivity(
    names: np.ndarray, solution: Solution, model: Model, informative: list[int]
) -> tuple[Sensitivity, Floats]:
    """With each pulsar's part in the evidence."""
    whole, priors = _variant(solution.found.marginals(), name=None), model.priors
    under = [_variant(marginals, prior=text) for text, marginals in under_other_priors(solution).items()]
    rows = informative[:_LEFT_OUT_IN_TURN] if names.size > 1 else []
    variants, log_scores = without_pulsars(solution, rows)
    without = [_variant(marginals, name=name) for name, marginals in zip(names[rows], variants, strict=True)]
    leave_one_out, is_limit = [whole, *without] if names.size > 1 else [], bool(allows_no_spread(solution))
    has_range = model.user_model is None and not model.choices.takes_both
    is_like_the_prior = has_range and whole.mu_pl.width > _LIKE_THE_PRIOR * (priors.mu_max - priors.mu_min)
    worst = max(under, key=lambda variant: _change_in_mu(whole, variant), default=None)
    deciding_prior = worst if worst and _change_in_mu(whole, worst) > 1 else None
    pull = strongest_pull(leave_one_out, is_limit)
    sentences = prose("fit/text", "leans_on", is_like_the_prior, pull, deciding_prior, names.size)
    return Sensitivity(leave_one_out, under, is_limit, sentences), log_scores
