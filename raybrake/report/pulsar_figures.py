"""Figures of individual pulsars, from a fit or from one realization of a study."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from raybrake.population.checks.advice import INFORMATIVE
from raybrake.report.style import BLUE, GREY, ORANGE, RED, SYMBOLS, legend, literal, panels, plain_period_ticks
from raybrake.summary.pulsars import most_informative, period_and_derivative

_SHOWN = 25


def p_pdot(pulsars: xr.Dataset) -> Figure:
    figure, (axis,) = panels(size=(6, 4.6))
    period, slowing = period_and_derivative(pulsars)
    weight = pulsars["information"].values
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


def intervals(pulsars: xr.Dataset) -> Figure:
    shown = most_informative(pulsars, _SHOWN)
    rows = np.arange(shown.sizes["pulsar"])
    names = ["n_pl", "chi"] if np.isfinite(shown["chi_quantiles"]).any() else ["n_pl"]  # quoted indices have no χ
    figure, axes = panels(len(names), size=(4.2, 1.4 + 0.19 * rows.size), sharey=True)
    for axis, name in zip(axes, names, strict=True):
        low, median, high = shown[f"{name}_quantiles"].values.T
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
    axes[0].set_yticks(rows, [literal(name) for name in shown["pulsar"].values], fontsize=8)
    axes[0].set(xlabel=SYMBOLS["n_pl"], ylim=(rows.size - 0.5, -0.5))
    if "chi" in names:
        axes[1].set(xlabel=r"$\chi$ (s$^{-5/2}$)", xscale="log")
    legend(figure, axes[0])
    return figure


def errors(pulsars: xr.Dataset) -> Figure:
    figure, axes = panels(2, size=(4, 3.3))
    for axis, name, colour in zip(axes, ("n_pl", "chi"), (BLUE, ORANGE), strict=True):
        values = pulsars[f"{name}_err"].values
        axis.hist(np.log10(values[np.isfinite(values) & (values > 0)]), bins=10, color=colour, edgecolor="white")
        axis.set(xlabel=rf"$\log_{{10}}$ ERR({SYMBOLS[name]})", ylabel="Pulsars")
    return figure
