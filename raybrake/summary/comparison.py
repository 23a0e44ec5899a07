"""Fits side by side: what differs between them and, if their data and likelihoods do not, which the data prefer."""

import json
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.population.checks.concerns import some_names
from raybrake.population.model import PopulationModel
from raybrake.population.posterior import STRONG_EVIDENCE
from raybrake.probability.tempering import effective_count
from raybrake.store.released import second_fit_warnings
from raybrake.summary.differences import differences
from raybrake.summary.intervals import limits
from raybrake.summary.reduce import plain
from raybrake.summary.stored_fit import StoredFit

PRIOR_QUANTILES = "prior_quantiles"  # in a fit's header, so that priors can be compared with no code run
_SCORES = np.arange(-6, 6.01, 0.125)  # the standard normal scores of those quantiles
_SAME = 1e-6  # a relative difference that rounding explains
_NOTICEABLE = 0.01  # a shift, as a share of the interval's width
_FEWEST_EFFECTIVE = 50  # draws, for a change of prior
_LARGEST_K = 0.7  # Pareto's k, beyond which a leave-one-out score is unreliable (Vehtari et al. 2024)
_MOST_TELLING = 8
_NOT_RANKED = "These fits have different data or likelihoods, so they are not ranked."


def prior_quantiles(model: PopulationModel) -> dict[str, list[float]]:
    tails = special.ndtr(-abs(_SCORES))
    return {
        name: np.where(_SCORES < 0, prior.ppf(tails), prior.isf(tails)).tolist() for name, prior in model.priors.items()
    }


def model_name(fit: StoredFit) -> str:
    spec, name = fit.header["spec"], fit.summary["population"]
    if law := fit.summary.get("torque_law"):
        return f"{name}, {law['name']}" + (", with the secular anomaly" if spec.get("keep_secular") else "")
    return f"{name}, a trend with {spec['trend']}" if "trend" in fit.summary else name


def _log_prior(quantiles: Floats, values: Floats) -> Floats:
    """From its quantiles at the normal scores. It is −∞ beyond them."""
    is_distinct = np.append(True, np.diff(quantiles) > 0)
    quantiles, scores = quantiles[is_distinct], _SCORES[is_distinct]
    density = np.diff(special.ndtr(scores)) / np.diff(quantiles)
    cell = np.searchsorted(quantiles, values).clip(1, density.size) - 1
    return np.where((quantiles[0] <= values) & (values <= quantiles[-1]), np.log(density[cell]), -np.inf)


def prior_corrections(fits: Sequence[StoredFit]) -> tuple[list[float], list[str]]:
    """What each ln evidence gains if every shared parameter has the narrowest of its priors, and notes on that."""
    priors = [
        {name: np.array(own) for name, own in json.loads(fit.header.get(PRIOR_QUANTILES, "{}")).items()} for fit in fits
    ]
    log_ratios, notes = [np.zeros(fit.draws("mu_pl").size) for fit in fits], []
    for name in dict.fromkeys(name for own in priors for name in own):
        having = [row for row, own in enumerate(priors) if name in own]
        narrowest = min((priors[row][name] for row in having), key=lambda own: np.ptp(own[abs(_SCORES) <= 1]))
        wider = [row for row in having if not np.allclose(priors[row][name], narrowest, rtol=_SAME, atol=0)]
        for row in wider:
            draws = fits[row].draws(name)
            log_ratios[row] += _log_prior(narrowest, draws) - np.maximum(_log_prior(priors[row][name], draws), -700)
        notes += [
            f"The fits have different priors on {name}. The Bayes factors give all of them the narrowest."
        ] * bool(wider)
    if any(effective_count(special.softmax(np.maximum(own, -700))) < _FEWEST_EFFECTIVE for own in log_ratios):
        return [0.0] * len(fits), [
            "Shared parameters have very different priors, which sway the Bayes factors. Refit with one."
        ]
    return [float(special.logsumexp(own, b=1 / own.size)) for own in log_ratios], notes


class LeftOutScores(NamedTuple):
    """For each pulsar, ln of its likelihood as all the others predict it, and whether that estimate is reliable."""

    scores: dict[str, float]
    unreliable: list[str]


def left_out_scores(fit: StoredFit) -> LeftOutScores | None:
    """By Pareto-smoothed importance sampling. None for a store that holds no pointwise likelihoods."""
    from arviz_stats.base import array_stats

    if "log_likelihood" not in fit.tree.children:
        return None
    levels = fit.tree["log_likelihood"].to_dataset()["n_meas"].values.reshape(-1, len(fit.names)).T
    scores, unreliable = {}, []
    for name, own in zip(fit.names, levels, strict=True):
        log_weights, k = -own, 0.0
        if np.ptp(own) > _SAME:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                log_weights, k = array_stats.psislw(own.copy())
        scores[name] = float(special.logsumexp(own + special.log_softmax(log_weights)))
        unreliable += [name] * bool(k > _LARGEST_K)
    return LeftOutScores(scores, unreliable)


def _against_the_best(own: LeftOutScores | None, best: LeftOutScores | None) -> dict[str, Any]:
    if own is None or best is None:
        return {}
    gaps = {name: own.scores[name] - best.scores[name] for name in best.scores}
    telling = sorted((name for name in gaps if gaps[name]), key=lambda name: -abs(gaps[name]))[:_MOST_TELLING]
    return {
        "elpd_loo_difference": sum(gaps.values()),
        "elpd_loo_difference_error": math.sqrt(len(gaps)) * float(np.std(list(gaps.values()))),
        "telling_pulsars": {name: gaps[name] for name in telling},
    }


def _moved_pulsars(first: StoredFit, other: StoredFit) -> list[dict[str, Any]]:
    """The pulsars of both whose own index moved most, in units of its first interval."""
    moved = []
    for row, name in enumerate(first.names):
        if name in set(other.names):
            before, after = first.pulsar(row).own_indices[0], other.pulsar(list(other.names).index(name)).own_indices[0]
            moved.append((abs(after - before).max() / np.ptp(before), {"name": name, "before": before, "after": after}))
    moved = [pair for pair in moved if pair[0] > _NOTICEABLE]
    return [pulsar for _, pulsar in sorted(moved, key=lambda pair: -pair[0])[:_MOST_TELLING]]


def _doubts(fits: Sequence[StoredFit], rows: Sequence[dict[str, Any]], best: int) -> list[str]:
    """What a lead that passes for strong evidence rests on: one pulsar, the priors' width, or a model that misfits."""
    rivals, doubts = [row for row in range(len(fits)) if row != best], []
    leads = {row: -rows[row]["log_bayes_factor"] for row in rivals}
    if not all("log_score" in fit.pulsars for fit in fits):
        return ["A fit from an earlier release cannot show whether one pulsar decides that. Fit it again."]
    scores = [fit.pulsars["log_score"].to_series() for fit in fits]
    without = {row: leads[row] - (scores[best] - scores[row]) for row in rivals}
    if (rest := without[rival := min(rivals, key=lambda row: without[row].min())]).min() <= STRONG_EVIDENCE:
        doubts.append(
            f"One pulsar decides that: without {rest.idxmin()}, the lead over {rows[rival]['fit']} is {rest.min():.1f}."
        )
    widened = {row: leads[row] - rows[row]["wider_priors_change"] for row in rivals}
    if widened[rival := min(rivals, key=widened.__getitem__)] <= STRONG_EVIDENCE:
        doubts.append(
            f"The priors decide that: if they were twice as wide, the lead over {rows[rival]['fit']} would be about "
            f"{widened[rival]:.1f}."
        )
    if (misfit := fits[best].summary["misfit"])["failed"]:
        doubts.append(f"But {rows[best]['fit']} fails the check of fit, so none of these models may be right.")
    elif not misfit["z"]:
        doubts.append("But the check of fit cannot be made on a selected sample.")
    return doubts


def _verdict(fits: Sequence[StoredFit], rows: Sequence[dict[str, Any]], best: int) -> dict[str, Any]:
    lead = min(-each["log_bayes_factor"] for row, each in enumerate(rows) if row != best)
    doubts = _doubts(fits, rows, best) if lead > STRONG_EVIDENCE else ["That is too little to choose between them."]
    holds = "That is strong evidence: it survives leaving out any one pulsar, wider priors and the check of fit."
    return {"strong": not doubts, "verdict": " ".join(doubts) or holds}


def compare_fits(fits: Sequence[StoredFit], names: Sequence[str]) -> dict[str, Any]:
    """What `raybrake compare --json` prints."""
    changes = [list(differences(fits[0], fit)) for fit in fits]
    is_ranked = not any(each.prevents_ranking for own in changes for each in own)
    corrections, notes = prior_corrections(fits) if is_ranked else ([0.0] * len(fits), [_NOT_RANKED])
    evidences = np.array([fit.summary.get("log_evidence", math.nan) for fit in fits], float) + corrections
    if is_ranked and np.isnan(evidences).any():
        is_ranked, notes = False, ["A fit from an early release holds no evidence. Fit it again to rank it."]
    best, scores, rows = int(np.nan_to_num(evidences, nan=-np.inf).argmax()), list(map(left_out_scores, fits)), []
    wider = np.array([fit.summary.get("wider_priors", {}).get("log_evidence_change", math.nan) for fit in fits])
    for row, (name, fit, own) in enumerate(zip(names, fits, scores, strict=True)):
        found = {"fit": name, "model": model_name(fit), "pulsars": len(fit.names), "parameters": fit.intervals}
        found["limits"] = limits(fit.summary)
        found |= {key: fit.summary.get(key) for key in ("log_evidence", "log_evidence_error")}
        found |= {"log_bayes_factor": None, "elpd_loo": own and sum(own.scores.values())}
        found |= {"differences": [each.text for each in changes[row]], "moved_pulsars": _moved_pulsars(fits[0], fit)}
        if is_ranked:
            errors = (fits[each].summary["log_evidence_error"] for each in (row, best))
            found["log_bayes_factor"] = evidences[row] - evidences[best]
            found["log_bayes_factor_error"] = 0.0 if row == best else math.hypot(*errors)
            found |= {"prior_correction": corrections[row], "wider_priors_change": wider[row] - wider[best]}
            found |= _against_the_best(own, scores[best])
        if own and own.unreliable:
            notes.append(f"{name}: the leave-one-out score is rough for {some_names(own.unreliable)}.")
        if (fit.summary.get("misfit") or {}).get("failed"):
            notes.append(f"{name}: its model does not fit these pulsars, whatever its rank.")
        notes += [f"{name}: {text}" for text in second_fit_warnings(fit.summary)]
        rows.append(found)
    return plain(
        {
            "kind": "comparison",
            "ranked": is_ranked,
            "best": names[best] if is_ranked else None,
            **(_verdict(fits, rows, best) if is_ranked else {"strong": False, "verdict": None}),
            "fits": rows,
            "warnings": notes,
        }
    )
