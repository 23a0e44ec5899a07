"""The report of a forecast: the plan, and the widths against the years."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from raybrake.compiled import Floats
from raybrake.forecasts.forecaster import SHARES_OF_THE_YEARS
from raybrake.report.page import Plot, Report, Section, grouped_warnings
from raybrake.report.style import BLUE, SYMBOLS, literal, panels
from raybrake.report.tables import ShownTable, as_text, interval_text
from raybrake.store.record import versions
from raybrake.summary.forecast import forecast_lines, what_is_forecast

_PULSARS_DRAWN = 6
_SHARES = np.array([0.0, *SHARES_OF_THE_YEARS.values()])
_HELP = (
    "Where time helps, red noise sets the width, and a quarter of the observations would do nearly as well. Where "
    "the next glitch helps, the long-term index is far less sure than the one between glitches, whatever the cadence."
)


def _population_figure(summary: Mapping[str, Any]) -> Figure:
    figure, axes = panels(2, columns=2, size=(4.2, 3.2))
    for axis, name in zip(axes, ("mu_pl", "sigma_pl"), strict=True):
        own = summary[name]
        years, end = summary["years"] * _SHARES, own["width_median"]
        axis.plot(years, [own["width_now"], *own["on_the_way"], end], "o-", color=BLUE)
        axis.errorbar(years[-1], end, [[end - own["width_q05"]], [own["width_q95"] - end]], color=BLUE, capsize=4)
        axis.set(xlabel="More years of timing", ylabel=f"90% width of {SYMBOLS[name]}", ylim=(0, None))
        axis.set_title(what_is_forecast(summary), fontsize=10)
    return figure


def _pulsars_figure(summary: Mapping[str, Any], curves: Mapping[str, Floats]) -> Figure:
    best = [row for row in summary["per_pulsar"] if row["name"] in curves][:_PULSARS_DRAWN]
    figure, axes = panels(len(best), columns=3, size=(3.0, 2.6))
    years = summary["years"] * _SHARES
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


def _plan_row(row: Mapping[str, Any]) -> dict[str, Any]:
    later = [np.nan if row[key] is None else row[key] for key in ("width_q05", "width_median", "width_q95")]
    found = {"Pulsar": row["name"], "Width now": row["width_now"], "Width then": interval_text(later)}
    found |= {
        "Gain (%)": round(100 * row["gain"], 1),
        "What helps": row["what_helps"],
        "Observations": row["observations"],
    }
    if "proposed_observations" in row:
        found["Proposed"] = row["proposed_observations"]
    return found | ({"Note": "not timed yet"} if row["is_candidate"] else {})


def forecast_report(summary: Mapping[str, Any], curves: Mapping[str, Floats], command: str) -> Report:
    """`curves` holds each pulsar's range of widths at each of SHARES_OF_THE_YEARS."""
    index = "in the long term" if summary["index"] == "long_term" else "between glitches"
    caption = (
        f"The 90% width of each pulsar's n, {index}. "
        "The gain is the share of the variance of μ_pl that timing this pulsar alone would remove."
    )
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
    plan = ShownTable.of_rows("plan", caption, map(_plan_row, summary["per_pulsar"]))
    return Report(
        title=f"What {as_text(summary['years'])} more years would give",
        answer=forecast_lines(summary),
        warnings=grouped_warnings(summary),
        command=command,
        provenance={"Seed": summary["seed"], "Packages": ", ".join(map(" ".join, versions().items()))},
        sections=[Section("Widths against years", plots=plots), Section("The plan", [_HELP], tables=[plan])],
    )
