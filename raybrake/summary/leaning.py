"""How far a fit leans on its prior and on single pulsars, in numbers and in words."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypedDict

from raybrake.compiled import Floats
from raybrake.inputs.measurements import Measurements
from raybrake.population.checks import leaning
from raybrake.population.engines.solution import Solution
from raybrake.population.method import Model
from raybrake.population.posterior import Marginal
from raybrake.probability.densities import QUANTILES

_LEFT_OUT_IN_TURN = 12  # the most informative pulsars
_MOVES = 0.3  # a variant decides μ_pl if it moves it by this share of its interval
_MOVES_AN_END = 0.4  # or if it moves an end by this share
_WIDENS = 2.0  # or if it changes that interval's width, or σ_pl, by this factor
_LIKE_THE_PRIOR = 0.6  # of the range of μ_pl


class Interval(TypedDict):
    q05: float
    median: float
    q95: float


class WithoutOne(TypedDict):
    """`name` is None for the whole sample, fitted in the same way for comparison."""

    name: str | None
    mu_pl: Interval
    sigma_pl: Interval


class UnderPrior(TypedDict):
    prior: str
    mu_pl: Interval
    sigma_pl: Interval


def interval(quantiles: Any) -> Interval:
    low, median, high = quantiles
    return {"q05": low, "median": median, "q95": high}


def intervals(marginals: dict[str, Marginal]) -> dict[str, Interval]:
    return {name: interval(marginal.quantile(QUANTILES)) for name, marginal in marginals.items()}


def _centre_and_spread(marginals: dict[str, Marginal]) -> dict[str, Any]:
    return intervals({name: marginals[name] for name in ("mu_pl", "sigma_pl")})


def _lean(whole: Interval, variant: Interval) -> float:
    """How much a variant changes μ_pl, at its median or at either end: above one, it decides it."""
    width = whole["q95"] - whole["q05"]
    other_width = variant["q95"] - variant["q05"]
    ends = max(abs(variant["q05"] - whole["q05"]), abs(variant["q95"] - whole["q95"])) / width / _MOVES_AN_END
    moved = abs(variant["median"] - whole["median"]) / width / _MOVES
    return max(moved, ends, (max(other_width / width, width / other_width) - 1) / (_WIDENS - 1))


def _lean_of_sigma(whole: Interval, variant: Interval, is_limit: bool) -> float:
    """The same for σ_pl, of which a limit has only its upper end."""
    ratios = [variant["q95"] / whole["q95"]]
    ratios += [] if is_limit else [variant["median"] / whole["median"], variant["q05"] / whole["q05"]]
    return max(abs(math.log(ratio)) for ratio in ratios) / math.log(_WIDENS)


class Pull(NamedTuple):
    """The pulsar without which a parameter changes most, that parameter's interval then, and whether it `decides`."""

    name: str
    parameter: str
    interval: Interval
    decides: bool


def strongest_pull(summary: Mapping[str, Any]) -> Pull | None:
    if len(fits := summary.get("leave_one_out", [])) < 2:
        return None
    (whole, *others), is_limit = fits, summary.get("sigma_is_limit", False)
    of_mu = [(_lean(whole["mu_pl"], each["mu_pl"]), "mu_pl", each) for each in others]
    of_sigma = [(_lean_of_sigma(whole["sigma_pl"], each["sigma_pl"], is_limit), "sigma_pl", each) for each in others]
    lean, parameter, fit = max(of_mu + of_sigma, key=lambda each: (each[0] > 1 and each[1] == "mu_pl", each[0]))
    return Pull(fit["name"], parameter, fit[parameter], lean > 1)


def _leans_on(found: Mapping[str, Any], whole: Interval, model: Model) -> list[str]:
    """A sentence for the pulsar, and one for the prior, that decides the answer, if any does."""
    has_range = model.own is None and not model.choices.takes_both
    if has_range and whole["q95"] - whole["q05"] > _LIKE_THE_PRIOR * (model.priors.mu_max - model.priors.mu_min):
        return ["The prior decides mu_pl: these pulsars say little of it."]
    sentences, text = [], "{median:.3g} ({q05:.3g} to {q95:.3g})".format_map
    if (pull := strongest_pull(found)) and pull.decides:
        sentences.append(f"One pulsar decides {pull.parameter}: without {pull.name} it is {text(pull.interval)}.")
    worst = max(found["other_priors"], key=lambda variant: _lean(whole, variant["mu_pl"]), default=None)
    if worst is not None and _lean(whole, worst["mu_pl"]) > 1:
        sentences.append(f"The prior decides mu_pl: with {worst['prior']} it is {text(worst['mu_pl'])}.")
    return sentences


def summarise_leaning(
    measurements: Measurements, solution: Solution, model: Model, informative: list[int]
) -> tuple[dict[str, Any], Floats]:
    """The keys `leave_one_out`, `other_priors`, `sigma_is_limit` and `leans_on` of a fit's summary, and each pulsar's
    part in the evidence.
    """
    whole = _centre_and_spread(solution.found.marginals())
    under = [{"prior": label} | _centre_and_spread(own) for label, own in leaning.under_other_priors(solution).items()]
    rows = informative[:_LEFT_OUT_IN_TURN] if len(measurements) > 1 else []
    variants, log_scores = leaning.without_pulsars(solution, rows)
    without = [
        {"name": name} | _centre_and_spread(own) for name, own in zip(measurements["name"][rows], variants, strict=True)
    ]
    found = {
        "leave_one_out": [{"name": None} | whole, *without] if len(measurements) > 1 else [],
        "other_priors": under,
        "sigma_is_limit": leaning.allows_no_spread(solution),
    }
    sentences = _leans_on(found, whole["mu_pl"], model)
    if len(measurements) == 1:
        sentences.append("One pulsar decides mu_pl, as there is no other.")
    return found | {"leans_on": sentences}, log_scores
