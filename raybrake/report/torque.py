"""The torque's own index in a report: its answer, its figure and its tables."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from raybrake.population.covariates import Pulsars
from raybrake.population.posterior import DIPOLE_INDEX
from raybrake.report.common import bounded_text, intervals_table, label, spread_text
from raybrake.report.fit_figures import plain_symlog_ticks
from raybrake.report.fit_text import selection_sentences, trend_sentences
from raybrake.report.page import Plot
from raybrake.report.style import BLUE, GREEN, GREY, ORANGE, RED, legend, panels
from raybrake.report.tables import Rounded, ShownTable, interval_text
from raybrake.summary.intervals import limits, parameter_intervals
from raybrake.summary.stored_fit import StoredFit
from raybrake.summary.stored_torque import StoredTorque

_SHOWN_WIDTH = 3.0  # times the recovery's reach: a pulsar whose interval is wider says nothing of either band
_HARDLY_ANY = 0.02  # of the informative pulsars


def _under_a_law(summary: Mapping[str, Any]) -> list[str]:
    if "trend" in summary:
        return trend_sentences(summary)
    law, intervals = summary["torque_law"], parameter_intervals(summary)
    named = (
        f"{label(name)} is {bounded_text(intervals[name], limits(summary).get(name))}"
        for name in law["parameters"]
        if name in intervals
    )
    return [f"Under the law {law['name']}, {'; '.join(named)}."]


def _recovering_text(summary: Mapping[str, Any], share: float) -> str:
    """With no recovering pulsar, the size of a recovery is only its prior."""
    if share < _HARDLY_ANY:
        return "The informative pulsars show no sign of recovering from glitches."
    at_10, at_100 = (interval_text(summary["recovery"][f"recovery_{age}kyr"].values()) for age in (10, 100))
    return (
        f"About {share:.0%} of the informative pulsars are recovering from glitches, which adds {at_10} to n at an age "
        f"of 10 kyr, and {at_100} at 100 kyr."
    )


def answer(torque: StoredTorque) -> list[str]:
    summary = torque.summary
    mu, recovering = summary["mu_pl"], sum(row["p_recovering"] * row["information"] for row in summary["per_pulsar"])
    spread = "is " if summary["sigma_is_limit"] else "= "
    dipole = "inside" if mu["q05"] <= DIPOLE_INDEX <= mu["q95"] else "outside"
    of_law = _under_a_law(summary) if "torque_law" in summary else []
    return [
        *([] if "trend" in summary else of_law),
        f"The torque's own index centres on μ_pl = {interval_text(mu.values())}. Its spread σ_pl {spread}"
        f"{spread_text(summary, summary['sigma_is_limit'])}. A rotating magnetic dipole has n = 3, which lies {dipole} "
        "the range of μ_pl. Ranges are 90% intervals.",
        *(of_law if "trend" in summary else []),
        _recovering_text(summary, recovering / max(summary["informative_pulsars"], 1e-9)),
        *summary["leans_on"],
        *selection_sentences(summary),
    ]


def figure(fit: StoredFit, torque: StoredTorque) -> Figure:
    """Both indices against age. The axis is linear near n = 3, and logarithmic away from it."""
    drawing, (axis,) = panels(size=(7.4, 4.6))
    ages = Pulsars(fit.columns)["age_years"]
    between, long_term = np.swapaxes([fit.pulsar(row).own_indices for row in range(ages.size)], 0, 1)
    reach = _SHOWN_WIDTH * torque.bands(ages[np.isfinite(ages)]).recovering[2].max()
    is_shown = np.isfinite(ages) & (np.fmin(np.ptp(between, axis=1), np.ptp(long_term, axis=1)) < reach)
    spanned = ages[is_shown] if is_shown.any() else ages[np.isfinite(ages)]
    x = np.geomspace(spanned.min() / 1.5, spanned.max() * 1.5, 80)
    centre, own, recovering = (each - DIPOLE_INDEX for each in torque.bands(x))
    fill: dict[str, Any] = {"linewidth": 0, "alpha": 0.2}
    axis.fill_between(x, recovering[0], recovering[2], color=ORANGE, label="90% of recovering pulsars", **fill)
    axis.plot(x, recovering[1], color=ORANGE)
    axis.fill_between(x, own[0], own[2], color=GREEN, label="90% of the torques", **fill)
    axis.fill_between(x, centre[0], centre[2], color=GREEN, label="their centre (90%)", linewidth=0, alpha=0.45)
    both = np.isfinite(between[:, 1] + long_term[:, 1]) & is_shown
    low_end, high_end = (each[both, 1] - DIPOLE_INDEX for each in (long_term, between))
    axis.vlines(ages[both], low_end, high_end, GREY, ":", linewidth=0.6)
    for quantiles, mark, colour, name in ((between, "o", RED, "between glitches"), (long_term, "s", BLUE, "long-term")):
        if (rows := is_shown & np.isfinite(quantiles[:, 1])).any():
            low, median, high = quantiles[rows].T - DIPOLE_INDEX
            style: dict[str, Any] = {"fmt": mark, "markersize": 3.5, "linewidth": 0.5, "color": colour, "label": name}
            axis.errorbar(ages[rows], median, (median - low, high - median), **style)
    axis.axhline(0, color=GREY, linestyle=":", linewidth=1)
    axis.set_yscale("symlog", linthresh=2, linscale=0.7)
    axis.set(xscale="log", xlim=x[[0, -1]], xlabel="Characteristic age (yr)", ylabel="Braking index $n$")
    axis.set_ylim(*np.clip(axis.get_ylim(), -reach, reach))
    plain_symlog_ticks(axis)
    legend(drawing, axis, 3)
    return drawing


def implied_table(torque: StoredTorque) -> list[ShownTable]:
    """An older store has none."""
    if "birth_period_ms" not in (summary := torque.summary):
        return []
    rows = (
        {"Pulsar": row["name"]}
        | {
            label(key): Rounded(own.values(), row.get("limits", {}).get(key))
            for key, own in row.items()
            if isinstance(own, dict) and key not in ("n_pl", "chi", "limits")
        }
        for row in sorted(summary["per_pulsar"], key=lambda row: -row["information"])
    )
    caption = (
        "What each pulsar's torque implies, with 90% intervals or 95% limits. The age assumes a constant index since "
        f"a birth period of {summary['birth_period_ms']:g} ms."
    )
    return [ShownTable.of_rows("implied", caption, rows)]


def headline(torque: StoredTorque) -> ShownTable:
    intervals = parameter_intervals(torque.summary)
    return intervals_table("torque", "The torque and the recovery.", intervals, limits(torque.summary))


def plot(fit: StoredFit, torque: StoredTorque) -> Plot:
    caption = (
        "Each pulsar's own indices, with 90% intervals, against the fitted torque and recovery. A long-term index is "
        "shown where the data contain a glitch. The bands leave out any change of the torque's index with age."
    )
    return Plot("torque", caption, partial(figure, fit, torque))
