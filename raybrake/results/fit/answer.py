"""A fit's answer, and how far to trust it."""

from collections.abc import Mapping
from typing import Any

from raybrake.population.checks.misfit import describe_misfit
from raybrake.population.checks.old_pulsars import FEWEST_OLD, describe_old_pulsars
from raybrake.population.checks.warnings import convergence_warnings
from raybrake.results.fit.sensitivity import strongest_pull
from raybrake.results.fit.summary import FitSummary, OpenResult
from raybrake.results.page.prose import Answer, label, prose
from raybrake.results.page.tables import ShownTable
from raybrake.results.values import Interval, Limit


def intervals_table(
    name: str, caption: str, intervals: Mapping[str, Interval], limits: Mapping[str, Limit]
) -> ShownTable:
    rows = []
    for parameter, interval in intervals.items():
        limit = limits.get(parameter)
        rows.append(
            {
                "Parameter": label(parameter),
                "5%": None if limit == "upper" else interval.q05,
                "Median": None if limit else interval.median,
                "95%": None if limit == "lower" else interval.q95,
            }
        )
    return ShownTable.of_rows(name, f"{caption} A row with one end has only that limit." if limits else caption, rows)


def trust(summary: FitSummary) -> list[str]:
    pull = strongest_pull(summary.leave_one_out, summary.sigma_is_limit)
    old_pulsars = describe_old_pulsars(summary.old_pulsars) if summary.old_pulsars else ""
    diagnostics: Any = summary.diagnostics
    return prose("fit/text", "trust", summary, pull, old_pulsars, FEWEST_OLD, not convergence_warnings(diagnostics))


def answer(summary: FitSummary) -> Answer:
    recovering = sum(pulsar.p_recovering * pulsar.information for pulsar in summary.per_pulsar)
    paragraphs = prose("fit/text", "answer", summary, recovering / max(summary.informative_pulsars, 1e-9))
    name, caption = ("torque", "The torque and the recovery.") if summary.is_torque else ("posterior", "The posterior.")
    return Answer(
        describe_misfit(summary.misfit) + paragraphs,
        [intervals_table(name, caption, summary.parameters, summary.bounds)],
    )


def draws_table(summary: Mapping[str, Any]) -> ShownTable:
    """For a replay of a user's Stan program, whose summary has only its own variables."""
    return intervals_table("posterior", "The posterior.", OpenResult.model_validate(summary).further, {})
