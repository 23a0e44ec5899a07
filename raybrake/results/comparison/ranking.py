"""Fits side by side: what differs between them and, if their data and likelihoods do not, which the data prefer."""

import json
import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.errors import some_names
from raybrake.population.checks.misfit import describe_misfit
from raybrake.population.model import PopulationModel
from raybrake.population.posterior import STRONG_EVIDENCE
from raybrake.probability.weights import effective_count
from raybrake.results.comparison.differences import differences
from raybrake.results.comparison.summary import ComparedFit, ComparisonSummary, MovedPulsar
from raybrake.results.fit.stored import StoredFit
from raybrake.results.noise.stored import quantiles
from raybrake.store.migrations import migration_warnings

PRIOR_QUANTILES = "prior_quantiles"  # in a fit's header, so that priors can be compared with no code run
_SCORES = np.arange(-6, 6.01, 0.125)  # the standard normal scores of those quantiles
_SAME = 1e-6  # a relative difference that rounding explains
_NOTICEABLE = 0.01  # a shift, as a share of the interval's width
_FEWEST_EFFECTIVE = 50  # draws, for a change of prior
_LARGEST_K = 0.7  # Pareto's k, beyond which a leave-one-out score is unreliable (Vehtari et al. 2024)
_MOST_TELLING = 8
_NOT_RANKED = "These fits have different data or likelihoods, so they are not ranked."
_STRONG = "That is strong evidence: it survives leaving out any one pulsar, wider priors and the check of fit."


def prior_quantiles(model: PopulationModel) -> dict[str, list[float]]:
    tails = special.ndtr(-abs(_SCORES))
    return {
        name: np.where(_SCORES < 0, prior.ppf(tails), prior.isf(tails)).tolist() for name, prior in model.priors.items()
    }


def model_name(fit: StoredFit) -> str:
    summary = fit.summary
    if summary.torque_law:
        return f"torque, {summary.torque_law.name}" + (", with the secular anomaly" if summary.secular else "")
    return f"{summary.population}, a trend with {summary.trend.column}" if summary.trend else summary.population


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
        {name: np.array(each) for name, each in json.loads(fit.header.get(PRIOR_QUANTILES, "{}")).items()}
        for fit in fits
    ]
    log_ratios, notes = [np.zeros(fit.draws("mu_pl").size) for fit in fits], []
    for name in dict.fromkeys(name for each in priors for name in each):
        having = [row for row, each in enumerate(priors) if name in each]
        narrowest = min((priors[row][name] for row in having), key=lambda own: np.ptp(own[abs(_SCORES) <= 1]))
        wider = [row for row in having if not np.allclose(priors[row][name], narrowest, rtol=_SAME, atol=0)]
        for row in wider:
            draws = fits[row].draws(name)
            log_ratios[row] += _log_prior(narrowest, draws) - np.maximum(_log_prior(priors[row][name], draws), -700)
        if wider:
            notes.append(f"The fits have different priors on {name}. The Bayes factors give all of them the narrowest.")
    if any(effective_count(special.softmax(np.maximum(each, -700))) < _FEWEST_EFFECTIVE for each in log_ratios):
        return [0.0] * len(fits), [
            "Shared parameters have very different priors, which sway the Bayes factors. Refit with one."
        ]
    return [float(special.logsumexp(each, b=1 / each.size)) for each in log_ratios], notes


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
        log_weights, pareto_k = -own, 0.0
        if np.ptp(own) > _SAME:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                log_weights, pareto_k = array_stats.psislw(own.copy())
        scores[name] = float(special.logsumexp(own + special.log_softmax(log_weights)))
        if pareto_k > _LARGEST_K:
            unreliable.append(name)
    return LeftOutScores(scores, unreliable)


def _score_against_the_best(row: ComparedFit, own: LeftOutScores, best: LeftOutScores) -> None:
    gaps = {name: own.scores[name] - best.scores[name] for name in best.scores}
    telling = sorted((name for name in gaps if gaps[name]), key=lambda name: -abs(gaps[name]))[:_MOST_TELLING]
    row.elpd_loo_difference = sum(gaps.values())
    row.elpd_loo_difference_error = math.sqrt(len(gaps)) * float(np.std(list(gaps.values())))
    row.telling_pulsars = {name: gaps[name] for name in telling}


def _moved_pulsars(first: StoredFit, other: StoredFit) -> list[MovedPulsar]:
    """The pulsars of both whose own index moved most, in units of its first interval."""
    shared = first.names[np.isin(first.names, other.names)]
    before, after = (quantiles(fit.table.set_index("name").loc[shared], "between") for fit in (first, other))
    shifts = abs(after - before).max(axis=1) / np.ptp(before, axis=1)
    rows = [row for row in np.argsort(-shifts, kind="stable")[:_MOST_TELLING] if shifts[row] > _NOTICEABLE]
    return [MovedPulsar(name=shared[row], before=before[row].tolist(), after=after[row].tolist()) for row in rows]


def _doubts(fits: Sequence[StoredFit], rows: Sequence[ComparedFit], best: int) -> list[str]:
    """What keeps the best fit's lead from being strong: its size, one pulsar, the priors, or a model that misfits."""
    leads = {row: -each.log_bayes_factor for row, each in enumerate(rows) if row != best}
    if min(leads.values()) <= STRONG_EVIDENCE:
        return ["That is too little to choose between them."]
    if not all("log_score" in fit.table for fit in fits):
        return ["A fit from an earlier release cannot show whether one pulsar decides that. Fit it again."]
    scores, doubts = [fit.table.set_index("name")["log_score"] for fit in fits], []
    without = {row: lead - (scores[best] - scores[row]) for row, lead in leads.items()}
    rival = min(without, key=lambda row: without[row].min())
    if (rest := without[rival]).min() <= STRONG_EVIDENCE:
        doubts.append(
            f"One pulsar decides that: without {rest.idxmin()}, the lead over {rows[rival].fit} is {rest.min():.1f}."
        )
    widened = {row: lead - rows[row].wider_priors_change for row, lead in leads.items()}
    rival = min(widened, key=widened.__getitem__)
    if widened[rival] <= STRONG_EVIDENCE:
        doubts.append(
            f"The priors decide that: if they were twice as wide, the lead over {rows[rival].fit} would be about "
            f"{widened[rival]:.1f}."
        )
    if (misfit := fits[best].summary.misfit) and misfit["failed"]:
        doubts.append(f"But {rows[best].fit} fails the check of fit, so none of these models may be right.")
    elif not (misfit and misfit["z"]):
        doubts.append("But the check of fit cannot be made on a selected sample.")
    return doubts


def _rank(
    fits: Sequence[StoredFit], rows: Sequence[ComparedFit], scores: Sequence[LeftOutScores | None]
) -> tuple[int, list[str]]:
    """Set each row against the best fit. It returns that fit's place, and notes on the priors."""
    corrections, notes = prior_corrections(fits)
    evidences = np.array([row.log_evidence for row in rows]) + corrections
    best = int(evidences.argmax())
    wider = [fit.summary.wider_priors.log_evidence_change if fit.summary.wider_priors else math.nan for fit in fits]
    for k, row in enumerate(rows):
        row.log_bayes_factor = float(evidences[k] - evidences[best])
        row.log_bayes_factor_error = (
            0.0 if k == best else math.hypot(row.log_evidence_error, rows[best].log_evidence_error)
        )
        row.prior_correction, row.wider_priors_change = corrections[k], wider[k] - wider[best]
        if (own := scores[k]) and (of_the_best := scores[best]):
            _score_against_the_best(row, own, of_the_best)
    return best, notes


def compare_fits(fits: Sequence[StoredFit], names: Sequence[str]) -> ComparisonSummary:
    changes, scores = [list(differences(fits[0], fit)) for fit in fits], list(map(left_out_scores, fits))
    rows, notes = [], []
    for name, fit, changed, own in zip(names, fits, changes, scores, strict=True):
        row = ComparedFit(
            fit=name,
            model=model_name(fit),
            pulsars=len(fit.names),
            parameters=fit.summary.parameters,
            limits=fit.summary.bounds,
            log_evidence=fit.summary.log_evidence,
            log_evidence_error=fit.summary.log_evidence_error,
            elpd_loo=sum(own.scores.values()) if own else math.nan,
            differences=[each.text for each in changed],
            moved_pulsars=_moved_pulsars(fits[0], fit),
            log_bayes_factor=math.nan,
        )
        rows.append(row)
        if own and own.unreliable:
            notes.append(f"{name}: the leave-one-out score is rough for {some_names(own.unreliable)}.")
        if describe_misfit(fit.summary.misfit):
            notes.append(f"{name}: its model does not fit these pulsars, whatever its rank.")
        notes += [f"{name}: {text}" for text in migration_warnings(fit.header)]
    unranked = partial(
        ComparisonSummary, kind="comparison", ranked=False, best=None, strong=False, verdict=None, fits=rows
    )
    if any(each.prevents_ranking for changed in changes for each in changed):
        return unranked(warnings=[_NOT_RANKED, *notes])
    if any(math.isnan(row.log_evidence) for row in rows):
        return unranked(warnings=["A fit from an early release holds no evidence. Fit it again to rank it.", *notes])
    best, on_priors = _rank(fits, rows, scores)
    doubts = _doubts(fits, rows, best)
    verdict = " ".join(doubts) or _STRONG
    return ComparisonSummary(
        kind="comparison",
        ranked=True,
        best=names[best],
        strong=not doubts,
        verdict=verdict,
        fits=rows,
        warnings=on_priors + notes,
    )
