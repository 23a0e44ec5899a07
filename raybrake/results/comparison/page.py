"""The report of `compare`."""

from dataclasses import replace
from functools import partial

from matplotlib.figure import Figure

from raybrake.population.posterior import STRONG_EVIDENCE
from raybrake.results.comparison.summary import ComparisonSummary, answer
from raybrake.results.page.report import Plot, Report, Section, grouped_warnings
from raybrake.results.page.style import BLUE, GREY, literal, panels

_LINEAR_INDICES = 100  # beyond this, a linear axis would hide the fits near n = 3


def _figure(summary: ComparisonSummary) -> Figure:
    fits, rows = summary.fits, range(len(summary.fits))
    figure, axes = panels(2 if summary.ranked else 1, size=(3.8, 1.2 + 0.35 * len(fits)), sharey=True)
    for row, fit in enumerate(fits):
        low, median, high = fit.parameters["mu_pl"].quantiles
        axes[-1].errorbar(median, row, xerr=[[median - low], [high - median]], fmt="o", color=BLUE)
    axes[-1].axvline(3, color=GREY, linestyle=":")
    if max(map(abs, axes[-1].get_xlim())) > _LINEAR_INDICES:
        axes[-1].set_xscale("symlog", linthresh=10)
        axes[-1].xaxis.get_major_locator().set_params(numticks=7)  # type: ignore[call-arg]
    axes[-1].set(xlabel=r"$\mu_\mathrm{pl}$, with its 90% interval", ylim=(len(fits) - 0.5, -0.5))
    if summary.ranked:
        factors, errors = (
            [getattr(fit, key) for fit in fits] for key in ("log_bayes_factor", "log_bayes_factor_error")
        )
        axes[0].errorbar(factors, rows, xerr=errors, fmt="o", color=BLUE)
        axes[0].axvline(-STRONG_EVIDENCE, color=GREY, linestyle=":")
        axes[0].set_xlabel("ln B against the best")
    axes[0].set_yticks(rows, [literal(name, 30) for name in summary.headings])
    return figure


def _plot(summary: ComparisonSummary) -> Plot:
    threshold = f", and ln B = −{STRONG_EVIDENCE:g}" if summary.ranked else ""
    return Plot("comparison", f"The fits side by side. Dotted: n = 3{threshold}.", partial(_figure, summary))


def ranked_laws(summary: ComparisonSummary) -> tuple[list[str], Section]:
    """For the report of an analysis: the answer, and a section."""
    text = "Each law is fitted to the same pulsars and noise as the torque with no law. Their stores are in laws/."
    paragraphs, tables = answer(summary)
    renamed = [replace(table, name=f"laws_{table.name}") for table in tables]
    return paragraphs, Section("The laws", [text, *summary.warnings], [_plot(summary)], renamed)


def comparison_report(summary: ComparisonSummary, command: str) -> Report:
    return Report(
        title=f"{len(summary.fits)} fits compared",
        answer=answer(summary),
        warnings=grouped_warnings(summary.warnings),
        command=command,
        provenance={},
        lead=_plot(summary),
    )
