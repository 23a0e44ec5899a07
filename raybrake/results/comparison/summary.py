"""What `raybrake compare --json` prints, and which fit the data prefer in words."""

import math
from typing import Any, Literal

from raybrake.results.page.prose import Answer, label, prose
from raybrake.results.page.tables import ShownTable
from raybrake.results.values import Interval, Limit, Number, Result, interval_text


class MovedPulsar(Result):
    """The quantiles of its own index, in the first fit and in this one."""

    name: str
    before: list[Number]
    after: list[Number]


class ComparedFit(Result):
    """`differences` and `moved_pulsars` are against the first fit. The keys after them are against the best."""

    fit: str
    model: str
    pulsars: int
    parameters: dict[str, Interval]
    limits: dict[str, Limit]
    log_evidence: Number
    log_evidence_error: Number
    elpd_loo: Number
    differences: list[str]
    moved_pulsars: list[MovedPulsar]
    log_bayes_factor: Number
    log_bayes_factor_error: Number = math.nan
    prior_correction: float = 0.0
    wider_priors_change: Number = math.nan
    elpd_loo_difference: Number = math.nan
    elpd_loo_difference_error: Number = math.nan
    telling_pulsars: dict[str, float] = {}


class ComparisonSummary(Result):
    kind: Literal["comparison"]
    ranked: bool
    best: str | None
    strong: bool
    verdict: str | None
    fits: list[ComparedFit]
    warnings: list[str]

    @property
    def headings(self) -> list[str]:
        """One for each fit, even if a store is given twice."""
        names = [fit.fit for fit in self.fits]
        return names if len(set(names)) == len(names) else [f"{name} ({k})" for k, name in enumerate(names, 1)]


def _with_error(value: float, error: float) -> str | None:
    return None if math.isnan(value) else f"{value:.2f} ± {error:.2g}"


def _scores(summary: ComparisonSummary) -> ShownTable:
    rows = []
    for fit in summary.fits:
        row: dict[str, Any] = {"Fit": fit.fit, "Model": fit.model, "Pulsars": fit.pulsars}
        if summary.ranked:
            change = fit.wider_priors_change
            row["ln B"] = _with_error(fit.log_bayes_factor, fit.log_bayes_factor_error)
            row["Change, priors twice as wide"] = None if math.isnan(change) else f"{change:+.1f}"
            row["Leave-one-out score"] = _with_error(fit.elpd_loo_difference, fit.elpd_loo_difference_error)
        rows.append(row)
    caption = "Each fit against the one with the highest evidence." if summary.ranked else "The fits."
    return ShownTable.of_rows("scores", caption, rows)


def _tables(summary: ComparisonSummary) -> list[ShownTable]:
    parameters, telling, moved = dict[str, dict[str, str]](), list[dict[str, Any]](), []
    for heading, fit in zip(summary.headings, summary.fits, strict=True):
        for name, interval in fit.parameters.items():
            parameters.setdefault(name, {"Parameter": label(name)})[heading] = interval.bounded(fit.limits.get(name))
        for name, gap in fit.telling_pulsars.items():
            telling.append({"Pulsar": name, "Fit": heading, "Score against the best": gap})
        for pulsar in fit.moved_pulsars:
            before, after = interval_text(pulsar.before), interval_text(pulsar.after)
            moved.append({"Pulsar": pulsar.name, "Fit": heading, "n in the first fit": before, "n": after})
    tables = [_scores(summary), ShownTable.of_rows("parameters", "Medians and 90% intervals.", parameters.values())]
    if telling:
        caption = "The pulsars that make the difference. A negative leave-one-out score counts against that fit."
        telling.sort(key=lambda row: -abs(row["Score against the best"]))
        tables.append(ShownTable.of_rows("telling", caption, telling))
    if moved:
        tables.append(ShownTable.of_rows("moved", "The pulsars whose own index moved most.", moved))
    return tables


def answer(summary: ComparisonSummary) -> Answer:
    return Answer(prose("comparison/text", "answer", summary), _tables(summary))
