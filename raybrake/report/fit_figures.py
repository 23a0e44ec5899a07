"""Figures of a population's posterior."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from raybrake.files.columns import YEAR
from raybrake.report.style import BLUE, GREEN, GREY, SYMBOLS, TRUTH, legend, literal, panels
from raybrake.summary.stored_fit import StoredFit

_SHADES = ("#d6e8f4", "#9cc7e4", "#549fce", BLUE)


def _label(fit: StoredFit, name: str) -> str:
    return r"$\log_{10}$ " * (name == "sigma_pl" and fit.log_sigma) + SYMBOLS[name]


def _title(fit: StoredFit, name: str) -> str:
    low, median, high = (fit.plotted(name, value) for value in fit.summary[name].values())
    return f"{_label(fit, name)} = ${median:.2f}^{{+{high - median:.2f}}}_{{-{median - low:.2f}}}$"


def _draw_marginal(axis: Axes, fit: StoredFit, name: str, *, upright: bool = True) -> None:
    curve, mark = fit.marginal(name), axis.axvline if upright else axis.axhline
    orientation: Any = "vertical" if upright else "horizontal"
    axis.stairs(curve.posterior, curve.edges, color=BLUE, linewidth=1.5, orientation=orientation, label="posterior")
    axis.plot(*(curve.middles, curve.prior)[:: 1 if upright else -1], color=GREEN, linestyle="-.", label="prior")
    for key, label in (("q05", "90% interval"), ("q95", None)):
        mark(fit.plotted(name, fit.summary[name][key]), color=GREY, linestyle=":", label=label)
    if fit.truth.get(name):
        mark(fit.plotted(name, fit.truth[name]), label="injected", **TRUTH)
    axis.set_title(_title(fit, name), fontsize=11 if upright or not fit.log_sigma else 9)


def _draw_joint(axis: Axes, fit: StoredFit) -> None:
    mu, sigma, density, levels = fit.joint()
    axis.contourf(mu, sigma, density, [*levels, density.max() * 1.01], colors=_SHADES)
    axis.contour(mu, sigma, density, levels, colors=BLUE, linewidths=0.6)
    for name, mark in (("mu_pl", axis.axvline), ("sigma_pl", axis.axhline)):
        if fit.truth.get(name):
            mark(fit.plotted(name, fit.truth[name]), **TRUTH)
    axis.set(xlabel=_label(fit, "mu_pl"), ylabel=_label(fit, "sigma_pl"))


def _draw_predictive(axis: Axes, fit: StoredFit) -> None:
    curve, injected = fit.predictive()
    axis.stairs(curve.posterior, curve.edges, color=BLUE, fill=True, alpha=0.55, label="posterior")
    axis.stairs(curve.prior, curve.edges, color=GREEN, linestyle="-.", linewidth=1.5, baseline=None, label="prior")
    if injected is not None:
        axis.plot(curve.middles, injected, label="injected", **TRUTH)
    axis.set(xlabel=r"$n_\mathrm{pl}$ of the population", ylabel="Probability density")


def corner(fit: StoredFit) -> Figure:
    figure = Figure(figsize=(6.2, 5.8), layout="constrained")
    (top, spare), (joint, right) = figure.subplots(
        2, 2, width_ratios=(2.4, 1), height_ratios=(1, 2.4), sharex="col", sharey="row"
    )
    _draw_joint(joint, fit)
    _draw_marginal(top, fit, "mu_pl")
    _draw_marginal(right, fit, "sigma_pl", upright=False)
    top.set_ylabel("Density")
    right.set_xlabel("Density")
    spare.axis("off")
    spare.legend(*top.get_legend_handles_labels(), loc="center", frameon=False, fontsize=9)
    return figure


def predictive(fit: StoredFit) -> Figure:
    figure, (axis,) = panels(size=(6, 3.8))
    _draw_predictive(axis, fit)
    legend(figure, axis)
    return figure


def mixture(fit: StoredFit) -> Figure:
    figure, axes = panels(3)
    for axis, name in zip(axes, ("mu_1", "mu_2", "weight_1"), strict=True):
        _draw_marginal(axis, fit, name)
        axis.set(xlabel=SYMBOLS[name], ylabel="Probability density")
    legend(figure, axes[0])
    return figure


def sizes(fits: Sequence[StoredFit]) -> Figure:
    figure, axes = panels(2 * len(fits), len(fits))
    for fit, top, bottom in zip(fits, axes, axes[len(fits) :], strict=False):
        _draw_joint(top, fit)
        top.set_title(f"M = {fit.summary['pulsars']}\n{_title(fit, 'mu_pl')}, {_title(fit, 'sigma_pl')}", fontsize=10)
        _draw_predictive(bottom, fit)
    legend(figure, axes[-1])
    return figure


def residuals(fit: StoredFit) -> Figure:
    """Four pulsars, from the quietest to the noisiest."""
    order = fit.pulsars["s_meas_s"].values.argsort()
    rows = list(dict.fromkeys(order[round(share * (order.size - 1))] for share in (0, 0.5, 0.8, 1)))
    figure, axes = panels(len(rows), 2, (4.4, 2.6))
    for axis, row in zip(axes, rows, strict=True):
        pulsar = fit.pulsar(row)
        t, residual, error = (pulsar.toas[name] for name in ("t_s", "residual_s", "toa_err_s"))
        axis.errorbar(t / YEAR, residual * 1e3, error * 1e3, fmt=".", markersize=3, linewidth=0.5, color=BLUE)
        axis.set_title(f"{literal(pulsar.name)}: $n_\\mathrm{{meas}}$ = {pulsar.row['n_meas']:.3g}", fontsize=10)
        axis.set(xlabel="Time from mid-span (yr)", ylabel="Residual (ms)")
    return figure
