"""Figures and tables of individual pulsars, from a fit or from one realization of a study."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from raybrake.compiled import Floats
from raybrake.population.checks.warnings import INFORMATIVE
from raybrake.results.noise.stored import limit_texts, most_informative, quantiles
from raybrake.results.page.prose import label
from raybrake.results.page.report import Plot
from raybrake.results.page.style import BLUE, GREY, ORANGE, RED, SYMBOLS, legend, literal, panels, plain_period_ticks
from raybrake.results.page.tables import ShownTable

_SHOWN = 25


def period_and_derivative(pulsars: pd.DataFrame) -> tuple[Floats, Floats]:
    nu, nudot = pulsars[["nu_hz", "nudot_hz_s"]].to_numpy().T
    return 1 / nu, abs(nudot) / nu**2


def _p_pdot(pulsars: pd.DataFrame) -> Figure:
    figure, (axis,) = panels(size=(6, 4.6))
    period, slowing = period_and_derivative(pulsars)
    weight = pulsars["information"].to_numpy()
    marked = weight >= INFORMATIVE
    axis.scatter(period[~marked], slowing[~marked], s=10, color=GREY, alpha=0.6, linewidths=0, label="other pulsars")
    label = f"weight in the fit of at least {INFORMATIVE}"
    size = 40 + 120 * weight[marked]
    axis.scatter(
        period[marked],
        slowing[marked],
        s=size,
        marker="*",
        color=ORANGE,
        edgecolors="black",
        linewidths=0.5,
        label=label,
    )
    axis.set(xscale="log", yscale="log", xlabel="Period $P$ (s)", ylabel=r"Period derivative $|\dot{P}|$ (s s$^{-1}$)")
    plain_period_ticks(axis, period)
    legend(figure, axis)
    return figure


def _intervals(pulsars: pd.DataFrame) -> Figure:
    shown = most_informative(pulsars).head(_SHOWN)
    rows = np.arange(len(shown))
    names = ["n_pl", "chi"] if np.isfinite(shown["chi_median"]).any() else ["n_pl"]  # quoted indices have no χ
    figure, axes = panels(len(names), size=(4.2, 1.4 + 0.19 * rows.size), sharey=True)
    for axis, name in zip(axes, names, strict=True):
        low, median, high = quantiles(shown, name).T
        axis.errorbar(
            median,
            rows,
            xerr=(median - low, high - median),
            fmt="o",
            markersize=4,
            color=BLUE,
            label="median and 90% interval",
        )
        if f"{name}_true" in shown:
            axis.plot(shown[f"{name}_true"], rows, "x", color=RED, zorder=3, label="injected")
    axes[0].set_yticks(rows, [literal(name) for name in shown["name"]], fontsize=8)
    axes[0].set(xlabel=SYMBOLS["n_pl"], ylim=(rows.size - 0.5, -0.5))
    if "chi" in names:
        axes[1].set(xlabel=r"$\chi$ (s$^{-5/2}$)", xscale="log")
    legend(figure, axes[0])
    return figure


def _errors(pulsars: pd.DataFrame) -> Figure:
    figure, axes = panels(2, size=(4, 3.3))
    for axis, name, colour in zip(axes, ("n_pl", "chi"), (BLUE, ORANGE), strict=True):
        values = pulsars[f"{name}_err"].to_numpy()
        axis.hist(np.log10(values[np.isfinite(values) & (values > 0)]), bins=10, color=colour, edgecolor="white")
        axis.set(xlabel=rf"$\log_{{10}}$ ERR({SYMBOLS[name]})", ylabel="Pulsars")
    return figure


def intervals_plot(pulsars: pd.DataFrame, whose: str = "") -> Plot:
    caption = f"The most informative pulsars{whose}, from the top down."
    return Plot("intervals", caption, partial(_intervals, pulsars))


def pulsar_plots(pulsars: pd.DataFrame, whose: str = "") -> list[Plot]:
    """For simulated pulsars."""
    if not np.isfinite(period_and_derivative(pulsars)[1]).any():
        return [intervals_plot(pulsars, whose)]
    caption = f"The pulsars{whose}. Larger stars say more about the population."
    return [Plot("p_pdot", caption, partial(_p_pdot, pulsars)), intervals_plot(pulsars, whose)]


def errors_plot(pulsars: pd.DataFrame) -> Plot:
    return Plot("errors", "ERR = |median − injected| / |injected| for each pulsar.", partial(_errors, pulsars))


def measurements_table(pulsars: pd.DataFrame) -> ShownTable:
    headings = {
        "name": "Pulsar",
        "n_meas": "n_meas",
        "n_meas_err": "Δn_meas",
        "s_meas_s": "S_meas (s)",
        "s_meas_err_s": "ΔS_meas (s)",
    }
    first = pulsars.head(5)
    shown = (
        first.assign(n_meas=limit_texts(first).where(pd.notna, first["n_meas"]))
        .filter(headings)
        .rename(columns=headings)
    )
    return ShownTable.of_frame("example_measurements", "The measurements of the first five pulsars.", shown)


def extreme_errors_table(cases: Mapping[str, pd.DataFrame]) -> ShownTable:
    rows = []
    for case, pulsars in cases.items():
        row: dict[str, Any] = {"Case": case}
        for name in ("n_pl", "chi"):
            errors = pulsars[f"{name}_err"]
            row |= {f"min ERR({label(name)})": errors.min(), f"max ERR({label(name)})": errors.max()}
        rows.append(row)
    caption = "The least and greatest fractional errors among one realization's pulsars."
    return ShownTable.of_rows("extreme_errors", caption, rows)
