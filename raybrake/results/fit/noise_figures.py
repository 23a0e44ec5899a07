"""Figures of a population's noise, and of the checks on a fit."""

import numpy as np
from matplotlib.figure import Figure

from raybrake.population.noise_law import REFERENCE_NU, REFERENCE_NUDOT
from raybrake.probability.uniformity import band, central_intervals, ecdf
from raybrake.results.fit.pulsar_figures import period_and_derivative
from raybrake.results.fit.stored import StoredFit
from raybrake.results.page.style import BLUE, GREY, ORANGE, SYMBOLS, legend, literal, panels, plain_period_ticks

_AMPLITUDE = r"$\log_{10}(\chi/\nu)$"
_RANK_BINS = 100


def noise_plane(fit: StoredFit) -> Figure:
    figure, (axis,) = panels(size=(6.4, 4.8))
    period, slowing = period_and_derivative(fit.table)
    _, amplitude, _ = fit.log10_amplitude
    measured = fit.noise_is_measured
    is_limit = ~measured & np.isfinite(amplitude)
    axis.scatter(
        period[is_limit],
        slowing[is_limit],
        s=12,
        facecolors="none",
        edgecolors=GREY,
        linewidths=0.6,
        label="only an upper limit",
    )
    dots = axis.scatter(
        period[measured], slowing[measured], c=amplitude[measured], s=36, cmap="viridis", label="noise measured"
    )
    figure.colorbar(dots, label=_AMPLITUDE)
    axis.set(xscale="log", yscale="log", xlabel="Period $P$ (s)", ylabel=r"Period derivative $|\dot{P}|$ (s s$^{-1}$)")
    plain_period_ticks(axis, period)
    legend(figure, axis)
    return figure


def noise_law(fit: StoredFit) -> Figure:
    """Each panel takes the other variable's median exponent out of the amplitudes."""
    figure, axes = panels(2, size=(4.4, 3.9), sharey=True)
    covariates = {
        "nudot_exponent": (abs(fit.table["nudot_hz_s"].to_numpy()), REFERENCE_NUDOT, r"$|\dot{\nu}|$ (Hz s$^{-1}$)"),
        "nu_exponent": (fit.table["nu_hz"].to_numpy(), REFERENCE_NU, r"$\nu$ (Hz)"),
    }
    measured = fit.noise_is_measured
    scatter = np.median(fit.draws("scatter_dex"))
    for axis, (name, (values, reference, label)) in zip(axes, covariates.items(), strict=True):
        low, median, high = fit.log10_amplitude - fit.law_without(name)
        axis.errorbar(
            values[measured],
            median[measured],
            ((median - low)[measured], (high - median)[measured]),
            fmt="o",
            markersize=3,
            linewidth=0.6,
            color=BLUE,
            label="measured",
        )
        axis.plot(values[~measured], high[~measured], "v", markersize=3, color=GREY, alpha=0.6, label="95% upper limit")
        x = np.geomspace(np.nanmin(values) / 1.5, np.nanmax(values) * 1.5, 30)
        below, line, above = np.quantile(
            fit.draws("noise_level") + np.outer(np.log10(x / reference), fit.draws(name)), (0.05, 0.5, 0.95), axis=1
        )
        axis.plot(x, line, color=ORANGE, label="the law, with its 90% band")
        axis.fill_between(x, below, above, color=ORANGE, alpha=0.25, linewidth=0)
        for sign in (-1, 1):
            axis.plot(x, line + sign * scatter, ":", color=ORANGE, label="its scatter" if sign > 0 else None)
        axis.set(xscale="log", xlabel=label)
    axes[0].set_ylabel(f"{_AMPLITUDE}, less the other terms")
    legend(figure, axes[0])
    return figure


def old_pulsars(fit: StoredFit) -> Figure:
    figure, (axis,) = panels(size=(5, 4.4))
    ranks = fit.table["rank_of_three"].to_numpy()[fit.table["is_old"].to_numpy() > 0]
    levels, shares = ecdf(central_intervals(np.histogram(ranks, _RANK_BINS, (0, 1))[0]))
    axis.fill_between(
        levels,
        *band(ranks.size, levels.size - 1, 0.95),
        color="black",
        alpha=0.12,
        linewidth=0,
        label="95% of honest curves",
    )
    axis.plot(levels, shares, color=BLUE, label=f"{ranks.size} old pulsars")
    axis.set(
        xlim=(0, 1), ylim=(0, 1), xlabel="Credible level of the interval", ylabel="Share of intervals that cover n = 3"
    )
    legend(figure, axis)
    return figure


def leave_one_out(fit: StoredFit) -> Figure:
    fits = fit.summary.leave_one_out
    figure, axes = panels(2, size=(4.2, 1.5 + 0.25 * len(fits)), sharey=True)
    for axis, name in zip(axes, ("mu_pl", "sigma_pl"), strict=True):
        low, median, high = np.array([getattr(each, name).quantiles for each in fits]).T
        axis.axvspan(low[0], high[0], color=GREY, alpha=0.15, linewidth=0, label="90% interval with all pulsars")
        axis.errorbar(
            median,
            np.arange(len(fits)),
            xerr=(median - low, high - median),
            fmt="o",
            markersize=4,
            color=BLUE,
            label="median and 90% interval",
        )
        axis.set_xlabel(SYMBOLS[name])
    labels = ["all pulsars" if each.name is None else f"without {literal(each.name)}" for each in fits]
    axes[0].set_yticks(np.arange(len(fits)), labels, fontsize=8)
    axes[0].set_ylim(len(fits) - 0.5, -0.5)
    legend(figure, axes[0])
    return figure
