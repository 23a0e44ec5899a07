"""Whether the population's model fits: a posterior predictive check of each pulsar's index.

A pulsar's rank u is the probability that its own index, under a flat prior, exceeds one that the fitted model predicts
for it. If the model fits, u − ½ is as likely to have either sign, whatever the pulsar's age or glitches. Each test is

    z = Σ w (u − ½) / √(Σ w² (u − ½)²),

for weights w that are all one, or follow the rank in age, or follow the presence of glitches.
"""

import numpy as np
from scipy import special, stats
from typing_extensions import TypedDict  # pydantic needs this one before Python 3.12

from raybrake.compiled import Floats
from raybrake.population.engines.integrals import each_term
from raybrake.population.engines.solution import Solution
from raybrake.probability.densities import TINY
from raybrake.probability.nodes import BETWEEN_ONLY

_DRAWS = 40  # of the posterior, which move a rank by under 0.02
_MOST_PULSARS = 40  # the most informative. The others' ranks test their noise, and would only dilute these
_FLAT = 1e30  # stands for an infinite variance
_FALSE_ALARMS = 0.05  # for the three tests together
_WORDS = {
    "sign": ("most pulsars lie below what it predicts", "most pulsars lie above what it predicts"),
    "age": ("older pulsars lie lower than it predicts", "older pulsars lie higher than it predicts"),
    "glitches": ("pulsars that glitch lie lower than the others", "pulsars that glitch lie higher than the others"),
}


class Misfit(TypedDict):
    """Each test's z, and the names of those that fail."""

    z: dict[str, float]
    failed: list[str]


def predictive_ranks(solution: Solution, rows: np.ndarray) -> Floats:
    """Of these pulsars. One whose glitches repay its climb is ranked by its long-term index, given the
    recoveries that the model expects.
    """
    hyper, parts = solution.found.draw(_DRAWS, np.random.default_rng(0)), solution.components
    population, ranks = solution.population, []
    for row in rows.tolist():
        own, gaussians = slice(*parts.start[row : row + 2]), population.take([row]).gaussians(hyper)
        recovery = parts.recovery[own] if parts.recovery.size else np.array([BETWEEN_ONLY])
        loading, repaid, error2 = np.broadcast_to(recovery, (own.stop - own.start, 3)).T[:, :, None]
        is_pair = np.isfinite(error2)
        mean = parts.mean[own, None] - repaid
        variance = parts.variance[own, None] + loading**2 * np.where(is_pair, error2, 0.0)
        (above, repays), seen = np.zeros((2, len(mean), _DRAWS)), np.where(is_pair, 0.0, loading)
        for each in gaussians:
            sd = np.sqrt(variance + each.width**2 + each.anomaly**2 + (seen * each.recovery_width) ** 2)
            above += each.share * special.ndtr((mean - each.centre - seen * each.recovery) / sd)
            repays += each.share * stats.norm.pdf(
                repaid, each.recovery, np.sqrt(np.minimum(error2, _FLAT) + each.recovery_width**2)
            )
        in_the_fit = each_term(parts.terms, parts.start[row : row + 2], gaussians, population.priors)
        in_the_fit = (in_the_fit / in_the_fit.sum(axis=0)).mean(axis=1)
        kinds = (kind for kind in (is_pair[:, 0], ~is_pair[:, 0]) if kind.any())
        alone = parts.log_weight[own] + is_pair[:, 0] * np.log(repays.mean(axis=1) + TINY)
        ranks.append(sum(in_the_fit[k].sum() * special.softmax(alone[k]) @ above[k].mean(axis=1) for k in kinds))
    return np.array(ranks)


def check_fit(solution: Solution, information: Floats, is_measured: np.ndarray) -> Misfit:
    """A pulsar that `is_measured` has more than a limit. A selected sample is not tested: its ranks are not uniform."""
    if solution.population.selection is not None:
        return {"z": {}, "failed": []}
    rows = np.argsort(-information, kind="stable")
    rows = rows[is_measured[rows]][:_MOST_PULSARS]
    pulsars, excess = solution.population.pulsars, predictive_ranks(solution, rows) - 0.5
    features = {
        "age": stats.rankdata(pulsars["age_years"][rows], nan_policy="omit"),
        "glitches": pulsars["has_glitch"][rows],
    }
    terms = {"sign": excess}
    for name, values in features.items():
        if (known := np.isfinite(values)).any() and np.ptp(values[known]):
            terms[name] = (values[known] - values[known].mean()) * (excess[known] - excess[known].mean())
    z = {name: float(each.sum() / (np.linalg.norm(each) + 1e-12)) for name, each in terms.items()}
    limit = -special.ndtri(_FALSE_ALARMS / len(_WORDS) / 2)
    return {"z": z, "failed": [name for name in z if abs(z[name]) > limit]}


def describe_misfit(misfit: Misfit | None) -> list[str]:
    """One sentence if the model does not fit, and otherwise none."""
    if not misfit or not misfit["failed"]:
        return []
    faults = (f"{_WORDS[name][misfit['z'][name] > 0]} ({abs(misfit['z'][name]):.1f}σ)" for name in misfit["failed"])
    return [f"The model does not fit these pulsars, so do not trust the intervals below: {', and '.join(faults)}."]
