"""Figures of a population's posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from raybrake.physics.units import YEAR
from raybrake.population.checks.warnings import INFORMATIVE
from raybrake.population.covariates import AGE, covariate
from raybrake.population.posterior import DIPOLE_INDEX
from raybrake.results.fit.stored import StoredFit
from raybrake.results.fit.summary import Trend
from raybrake.results.noise.stored import quantiles
from raybrake.results.page.style import BLUE, GREEN, GREY, ORANGE, RED, TRUTH, legend, literal, panels, symbol

_SHADES = ("#d6e8f4", "#9cc7e4", "#549fce", BLUE)

_BEYOND_THE_BAND = 3.0  # noise can put n decades away, which would flatten the trend
_SHOWN_WIDTH = 3.0  # times the recovery's reach: a pulsar whose interval is wider says nothing of either band


def _label(fit: StoredFit, name: str) -> str:
    if name == "sigma_pl" and fit.log_sigma:
        return rf"$\log_{{10}}$ {symbol(name)}"
    return symbol(name)


def _title(fit: StoredFit, name: str) -> str:
    if name == "sigma_pl" and fit.summary.sigma_is_limit:
        return f"{symbol(name)} < {fit.summary.sigma_pl.q95:.3g} (95%)"
    low, median, high = (fit.plotted(name, value) for value in fit.summary.parameters[name].quantiles)
    return f"{_label(fit, name)} = ${median:.2f}^{{+{high - median:.2f}}}_{{-{median - low:.2f}}}$"


def _draw_marginal(axis: Axes, fit: StoredFit, name: str, *, upright: bool = True) -> None:
    curve = fit.marginal(name)
    mark = axis.axvline if upright else axis.axhline
    orientation: Any = "vertical" if upright else "horizontal"
    axis.stairs(curve.posterior, curve.edges, color=BLUE, linewidth=1.5, orientation=orientation, label="posterior")
    x, y = (curve.middles, curve.prior) if upright else (curve.prior, curve.middles)
    axis.plot(x, y, color=GREEN, linestyle="-.", label="prior")
    for key, label in (("q05", "90% interval"), ("q95", None)):
        mark(fit.plotted(name, getattr(fit.summary.parameters[name], key)), color=GREY, linestyle=":", label=label)
    if fit.summary.truth.get(name):
        mark(fit.plotted(name, fit.summary.truth[name]), label="injected", **TRUTH)
    axis.set_title(_title(fit, name), fontsize=11 if upright or not fit.log_sigma else 9)


def _draw_joint(axis: Axes, fit: StoredFit) -> None:
    mu, sigma, density, levels = fit.joint()
    if (np.diff(levels) > 0).all():  # a user's model may hold either one fixed
        axis.contourf(mu, sigma, density, [*levels, density.max() * 1.01], colors=_SHADES)
        axis.contour(mu, sigma, density, levels, colors=BLUE, linewidths=0.6)
    for name, mark in (("mu_pl", axis.axvline), ("sigma_pl", axis.axhline)):
        if fit.summary.truth.get(name):
            mark(fit.plotted(name, fit.summary.truth[name]), **TRUTH)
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


def marginals(fit: StoredFit, names: Sequence[str]) -> Figure:
    figure, axes = panels(len(names))
    for axis, name in zip(axes, names, strict=True):
        _draw_marginal(axis, fit, name)
        axis.set(xlabel=symbol(name), ylabel="Probability density")
    legend(figure, axes[0])
    return figure


def sizes(fits: Sequence[StoredFit]) -> Figure:
    figure, axes = panels(2 * len(fits), len(fits))
    for fit, top, bottom in zip(fits, axes, axes[len(fits) :], strict=False):
        _draw_joint(top, fit)
        top.set_title(f"M = {fit.summary.pulsars}\n{_title(fit, 'mu_pl')}, {_title(fit, 'sigma_pl')}", fontsize=10)
        _draw_predictive(bottom, fit)
    legend(figure, axes[-1])
    return figure


def residuals(fit: StoredFit) -> Figure:
    """Four pulsars, from the quietest to the noisiest."""
    order = fit.with_toas[fit.table["s_meas_s"].to_numpy()[fit.with_toas].argsort()]
    rows = list(dict.fromkeys(order[round(share * (order.size - 1))] for share in (0, 0.5, 0.8, 1)))
    figure, axes = panels(len(rows), 2, (4.4, 2.6))
    for axis, row in zip(axes, rows, strict=True):
        pulsar = fit.pulsar(row)
        t, residual, error = (pulsar.toas[name] for name in ("t_s", "residual_s", "toa_err_s"))
        axis.errorbar(t / YEAR, residual * 1e3, error * 1e3, fmt=".", markersize=3, linewidth=0.5, color=BLUE)
        axis.set_title(f"{literal(pulsar.name)}: $n_\\mathrm{{meas}}$ = {pulsar.row['n_meas']:.3g}", fontsize=10)
        axis.set(xlabel="Time from mid-span (yr)", ylabel="Residual (ms)")
    return figure


def _plain_symlog_ticks(axis: Axes) -> None:
    """Ticks at round values of n, on an axis that shows n − 3."""
    low, high = axis.get_ylim()
    step = max(1, round(np.log10(max(-low, high, 10)) / 4))
    decades = 10.0 ** np.arange(1, 13, step)
    near_three = (1, 3, 5) if step == 1 else (3,)  # more would overlap
    indices = np.array([*-decades[::-1], *near_three, *decades])
    indices = indices[(indices - DIPOLE_INDEX >= low) & (indices - DIPOLE_INDEX <= high)]
    labels = [
        f"{n:g}".replace("-", "−") if abs(n) < 1e4 else f"${np.sign(n) * 10:.0f}^{{{np.log10(abs(n)):.0f}}}$"
        for n in indices
    ]
    axis.set_yticks(indices - DIPOLE_INDEX, labels)


def trend(fit: StoredFit, fitted: Trend) -> Figure:
    """Each pulsar's own n against the trend's variable. The axis is linear near n = 3, and logarithmic away from it."""
    figure, (axis,) = panels(size=(7, 4.8))
    column = fitted.column
    values = covariate(fit.covariates, column).values
    x = np.geomspace(values.min() / 1.5, values.max() * 1.5, 80)
    band = fit.trend_band(x / fitted.reference)
    population = band.population - DIPOLE_INDEX
    centre = band.centre - DIPOLE_INDEX
    axis.fill_between(
        x, population[0], population[2], color=ORANGE, alpha=0.2, linewidth=0, label="90% of the population"
    )
    axis.fill_between(x, centre[0], centre[2], color=ORANGE, alpha=0.45, linewidth=0, label="its centre (90%)")
    axis.plot(x, centre[1], color=ORANGE)
    low, median, high = quantiles(fit.table, "n_alone").T - DIPOLE_INDEX
    is_telling = (fit.table["information"].to_numpy() >= INFORMATIVE) & np.isfinite(median)
    for rows, colour, alpha, label in ((~is_telling, GREY, 0.3, "other pulsars"), (is_telling, BLUE, 1, "informative")):
        bars = (median - low)[rows], (high - median)[rows]
        style: dict[str, Any] = {"fmt": "o", "markersize": 3, "linewidth": 0.6, "color": colour, "alpha": alpha}
        if rows.any():
            axis.errorbar(values[rows], median[rows], bars, label=label, **style)
    axis.axhline(0, color=GREY, linestyle=":", linewidth=1)
    axis.set_yscale("symlog", linthresh=2, linscale=0.7)
    axis.set(xscale="log", xlim=x[[0, -1]], ylabel="Braking index $n$")
    axis.set_xlabel("Characteristic age (yr)" if column == AGE else literal(column))
    reach = _BEYOND_THE_BAND * max(abs(population).max(), abs(median[is_telling]).max(initial=1.0))
    axis.set_ylim(*np.clip(axis.get_ylim(), -reach, reach))
    _plain_symlog_ticks(axis)
    legend(figure, axis)
    return figure


def torque(fit: StoredFit) -> Figure:
    """Both indices against age. The axis is linear near n = 3, and logarithmic away from it."""
    figure, (axis,) = panels(size=(7.4, 4.6))
    ages = fit.covariates["age_years"]
    between, long_term = quantiles(fit.table, "between"), quantiles(fit.table, "long_term")
    reach = _SHOWN_WIDTH * fit.torque_bands(ages[np.isfinite(ages)]).recovering[2].max()
    is_shown = np.isfinite(ages) & (np.fmin(np.ptp(between, axis=1), np.ptp(long_term, axis=1)) < reach)
    spanned = ages[is_shown] if is_shown.any() else ages[np.isfinite(ages)]
    x = np.geomspace(spanned.min() / 1.5, spanned.max() * 1.5, 80)
    centre, own, recovering = (each - DIPOLE_INDEX for each in fit.torque_bands(x))
    fill: dict[str, Any] = {"linewidth": 0, "alpha": 0.2}
    axis.fill_between(x, recovering[0], recovering[2], color=ORANGE, label="90% of recovering pulsars", **fill)
    axis.plot(x, recovering[1], color=ORANGE)
    axis.fill_between(x, own[0], own[2], color=GREEN, label="90% of the torques", **fill)
    axis.fill_between(x, centre[0], centre[2], color=GREEN, label="their centre (90%)", linewidth=0, alpha=0.45)
    both = np.isfinite(between[:, 1] + long_term[:, 1]) & is_shown
    low_end, high_end = (each[both, 1] - DIPOLE_INDEX for each in (long_term, between))
    axis.vlines(ages[both], low_end, high_end, GREY, ":", linewidth=0.6)
    for indices, mark, colour, name in ((between, "o", RED, "between glitches"), (long_term, "s", BLUE, "long-term")):
        if (rows := is_shown & np.isfinite(indices[:, 1])).any():
            low, median, high = indices[rows].T - DIPOLE_INDEX
            style: dict[str, Any] = {"fmt": mark, "markersize": 3.5, "linewidth": 0.5, "color": colour, "label": name}
            axis.errorbar(ages[rows], median, (median - low, high - median), **style)
    axis.axhline(0, color=GREY, linestyle=":", linewidth=1)
    axis.set_yscale("symlog", linthresh=2, linscale=0.7)
    axis.set(xscale="log", xlim=x[[0, -1]], xlabel="Characteristic age (yr)", ylabel="Braking index $n$")
    axis.set_ylim(*np.clip(axis.get_ylim(), -reach, reach))
    _plain_symlog_ticks(axis)
    legend(figure, axis, 3)
    return figure
