"""The report of `compare`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from raybrake.population.posterior import STRONG_EVIDENCE
from raybrake.report.common import bounded_text, label
from raybrake.report.page import Plot, Report, Section, grouped_warnings
from raybrake.report.style import BLUE, GREY, literal, panels
from raybrake.report.tables import ShownTable, interval_text

Summary = Mapping[str, Any]
_LINEAR_INDICES = 100  # beyond this, a linear axis would hide the fits near n = 3


def answer(summary: Summary) -> list[str]:
    first, *others = fits = summary["fits"]
    changes = [
        f"{fit['fit']} beside {first['fit']}: {' '.join(fit['differences'])}" for fit in others if fit["differences"]
    ]
    if not summary["ranked"]:
        return ["The fits are not ranked.", *changes]
    best, second = sorted(fits, key=lambda fit: -fit["log_bayes_factor"])[:2]
    lead, verdict = -second["log_bayes_factor"], summary["verdict"]
    return [
        f"The data prefer {best['fit']} ({best['model']}) to {second['fit']} by ln B = {lead:.1f}. {verdict}",
        *changes,
    ]


def _with_error(fit: Summary, key: str) -> str | None:
    return None if fit.get(key) is None else f"{fit[key]:.2f} ± {fit[f'{key}_error']:.2g}"


def _scores(summary: Summary) -> ShownTable:
    def row(fit: Summary) -> dict[str, Any]:
        own = {"Fit": fit["fit"], "Model": fit["model"], "Pulsars": fit["pulsars"]}
        if not summary["ranked"]:
            return own
        change = fit["wider_priors_change"]
        return own | {
            "ln B": _with_error(fit, "log_bayes_factor"),
            "Change, priors twice as wide": None if change is None else f"{change:+.1f}",
            "Leave-one-out score": _with_error(fit, "elpd_loo_difference"),
        }

    caption = "Each fit against the one with the highest evidence." if summary["ranked"] else "The fits."
    return ShownTable.of_rows("scores", caption, map(row, summary["fits"]))


def _headings(summary: Summary) -> list[str]:
    """One for each fit, even if a store is given twice."""
    names = [fit["fit"] for fit in summary["fits"]]
    return names if len(set(names)) == len(names) else [f"{name} ({number})" for number, name in enumerate(names, 1)]


def tables(summary: Summary) -> list[ShownTable]:
    fits = dict(zip(_headings(summary), summary["fits"], strict=True))
    parameters = (
        {"Parameter": label(name)}
        | {
            key: bounded_text(fit["parameters"][name], fit["limits"].get(name))
            for key, fit in fits.items()
            if name in fit["parameters"]
        }
        for name in dict.fromkeys(name for fit in fits.values() for name in fit["parameters"])
    )
    found = [_scores(summary), ShownTable.of_rows("parameters", "Medians and 90% intervals.", parameters)]
    telling = [
        {"Pulsar": name, "Fit": key, "Score against the best": gap}
        for key, fit in fits.items()
        for name, gap in fit.get("telling_pulsars", {}).items()
    ]
    if telling:
        caption = "The pulsars that make the difference. A negative leave-one-out score counts against that fit."
        telling.sort(key=lambda row: -abs(row["Score against the best"]))
        found.append(ShownTable.of_rows("telling", caption, telling))
    moved = [
        {
            "Pulsar": each["name"],
            "Fit": key,
            "n in the first fit": interval_text(each["before"]),
            "n": interval_text(each["after"]),
        }
        for key, fit in fits.items()
        for each in fit["moved_pulsars"]
    ]
    return found + ([ShownTable.of_rows("moved", "The pulsars whose own index moved most.", moved)] if moved else [])


def _figure(summary: Summary) -> Figure:
    fits, rows = summary["fits"], range(len(summary["fits"]))
    figure, axes = panels(2 if summary["ranked"] else 1, size=(3.8, 1.2 + 0.35 * len(fits)), sharey=True)
    for row, fit in enumerate(fits):
        low, median, high = fit["parameters"]["mu_pl"].values()
        axes[-1].errorbar(median, row, xerr=[[median - low], [high - median]], fmt="o", color=BLUE)
    axes[-1].axvline(3, color=GREY, linestyle=":")
    if max(map(abs, axes[-1].get_xlim())) > _LINEAR_INDICES:
        axes[-1].set_xscale("symlog", linthresh=10)
        axes[-1].xaxis.get_major_locator().set_params(numticks=7)  # type: ignore[call-arg]
    axes[-1].set(xlabel=r"$\mu_\mathrm{pl}$, with its 90% interval", ylim=(len(fits) - 0.5, -0.5))
    if summary["ranked"]:
        factors, errors = ([fit[key] for fit in fits] for key in ("log_bayes_factor", "log_bayes_factor_error"))
        axes[0].errorbar(factors, rows, xerr=errors, fmt="o", color=BLUE)
        axes[0].axvline(-STRONG_EVIDENCE, color=GREY, linestyle=":")
        axes[0].set_xlabel("ln B against the best")
    axes[0].set_yticks(rows, [literal(name, 30) for name in _headings(summary)])
    return figure


def _plot(summary: Summary) -> Plot:
    threshold = f", and ln B = −{STRONG_EVIDENCE:g}" if summary["ranked"] else ""
    return Plot("comparison", f"The fits side by side. Dotted: n = 3{threshold}.", partial(_figure, summary))


def laws_section(summary: Summary) -> Section:
    """For the report of an analysis that has ranked several laws."""
    text = "Each law is fitted to the same pulsars and noise as the torque with no law. Their stores are in laws/."
    renamed = [replace(table, name=f"laws_{table.name}") for table in tables(summary)]
    return Section("The laws", [text, *summary["warnings"]], [_plot(summary)], renamed)


def comparison_report(summary: Summary, command: str) -> Report:
    headline, *others = tables(summary)
    return Report(
        title=f"{len(summary['fits'])} fits compared",
        answer=answer(summary),
        warnings=grouped_warnings(summary),
        command=command,
        provenance={},
        lead=_plot(summary),
        headline=headline,
        sections=[Section("Parameters and pulsars", tables=others)],
    )
