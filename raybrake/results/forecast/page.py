"""The report of a forecast: the plan, and the widths against the years."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from raybrake.compiled import Floats
from raybrake.forecasts.forecaster import SHARES_OF_THE_YEARS
from raybrake.results.forecast.summary import ForecastSummary, answer
from raybrake.results.page.report import Plot, Report, Section, grouped_warnings, provenance
from raybrake.results.page.style import BLUE, SYMBOLS, literal, panels
from raybrake.results.values import as_text
from raybrake.store.record import versions

_PULSARS_DRAWN = 6
_SHARES = np.array([0.0, *SHARES_OF_THE_YEARS.values()])


def _population_figure(summary: ForecastSummary) -> Figure:
    figure, axes = panels(2, columns=2, size=(4.2, 3.2))
    for axis, name in zip(axes, ("mu_pl", "sigma_pl"), strict=True):
        widths = getattr(summary, name)
        years, end = summary.years * _SHARES, widths.width_median
        axis.plot(years, [widths.width_now, *widths.on_the_way, end], "o-", color=BLUE)
        axis.errorbar(years[-1], end, [[end - widths.width_q05], [widths.width_q95 - end]], color=BLUE, capsize=4)
        axis.set(xlabel="More years of timing", ylabel=f"90% width of {SYMBOLS[name]}", ylim=(0, None))
        axis.set_title(summary.subject, fontsize=10)
    return figure


def _pulsars_figure(summary: ForecastSummary, curves: Mapping[str, Floats]) -> Figure:
    best = [row for row in summary.per_pulsar if row["name"] in curves][:_PULSARS_DRAWN]
    figure, axes = panels(len(best), columns=3, size=(3.0, 2.6))
    years = summary.years * _SHARES
    for axis, row in zip(axes, best, strict=True):
        low, median, high = np.vstack([np.full(3, row["width_now"] or np.nan), curves[row["name"]]]).T
        axis.plot(years, median, "o-", color=BLUE)
        axis.fill_between(years, low, high, color=BLUE, alpha=0.15, linewidth=0)
        axis.set(xlabel="More years of timing", ylabel="90% width of $n$", yscale="log")
        axis.set_title(literal(row["name"]), fontsize=10)
        axis.yaxis.set_major_locator(LogLocator(subs=(1.0, 2.0, 5.0)))
        axis.yaxis.set_major_formatter("{x:g}")
        axis.yaxis.set_minor_formatter("")
    return figure


def forecast_report(summary: ForecastSummary, curves: Mapping[str, Floats], command: str) -> Report:
    """`curves` holds each pulsar's range of widths at each of SHARES_OF_THE_YEARS."""
    plots = [
        Plot(
            "population",
            "The population's widths. Bars enclose 90% of the trials.",
            partial(_population_figure, summary),
        ),
        Plot(
            "pulsars",
            "The pulsars that gain most. Bands enclose 90% of the trials.",
            partial(_pulsars_figure, summary, curves),
        ),
    ]
    return Report(
        title=f"What {as_text(summary.years)} more years would give",
        answer=answer(summary),
        warnings=grouped_warnings(summary.warnings),
        command=command,
        provenance=provenance({"seed": summary.seed, "versions": versions()}),
        sections=[Section("Widths against years", plots=plots)],
    )
