"""Figures of a calibration."""

import math

import numpy as np
from matplotlib.figure import Figure

from raybrake.pulsar_noise.likelihoods import paper
from raybrake.results.calibration.tally import (
    CalibrationTally,
    against_chi,
    estimates,
    fitted_distributions,
    rms_histogram,
)
from raybrake.results.page.style import BLUE, GREEN, GREY, ORANGE, TRUTH, legend, literal, panels, series

_CHI2 = r"$\chi^2$ (s$^{-5}$)"
_LINES = 6


def s_histogram(summary: CalibrationTally) -> Figure:
    """For the cell with the strongest timing noise."""
    settings, tally = max(summary.started, key=lambda cell: cell[0]["chi2"])
    scale = math.sqrt(tally["residual_power"] / tally["done"])
    edges, density = rms_histogram(tally)
    figure, (axis,) = panels(size=(6.4, 4.2))
    axis.stairs(
        density / scale, edges * scale, fill=True, color=BLUE, alpha=0.5, label=f"{tally['done']:,} realizations"
    )
    ratio = np.linspace(0, edges[-1], 300)
    fits = fitted_distributions(tally)
    axis.plot(ratio * scale, fits["lognormal"].pdf(ratio) / scale, color=ORANGE, label="log-normal fit")
    axis.plot(ratio * scale, fits["gamma"].pdf(ratio) / scale, color=GREEN, linestyle="-.", label="gamma fit")
    axis.axvline(estimates(tally)["C1"] * scale, label="mean", **TRUTH)
    axis.axvline(paper.CONSTANTS.C1 * scale, color="black", linestyle=":", label=r"the paper's $C_1\sqrt{A}$")
    axis.set(xlabel=r"$S_\mathrm{meas}$ (s)", ylabel="Probability density (s$^{-1}$)", xlim=(0, edges[-1] * scale))
    axis.set_title(rf"$\chi^2$ = {settings['chi2']:g} s$^{{-5}}$", fontsize=10)
    legend(figure, axis, 3)
    return figure


def constants(summary: CalibrationTally) -> Figure:
    figure, axes = panels(2, size=(4.4, 3.8))
    lines = list(against_chi(summary).items())[:_LINES]
    for axis, name, title in zip(
        axes, ("C0", "C1"), (r"$C_0$ = Var$(S)/A$", r"$C_1 = \langle S\rangle/\sqrt{A}$"), strict=True
    ):
        for index, (label, line) in enumerate(lines):
            label = literal(label) if len(lines) > 1 else "measured"
            axis.errorbar(line["chi2"], line[name], line[f"{name}_error"], capsize=3, label=label, **series(index))
        axis.axhline(getattr(paper.CONSTANTS, name), color=GREY, linestyle=":", label="the paper")
        axis.set(xscale="log", xlabel=_CHI2, ylabel=title)
    legend(figure, axes[0], 2)
    return figure


def mean_square_n(summary: CalibrationTally) -> Figure:
    """For the first pulsar."""
    line = next(iter(against_chi(summary).values()))
    figure, (square, ratio) = panels(2, size=(4.4, 3.8))
    square.plot(line["chi2"], line["mean_square_n"], **series(0, linestyle=""))
    square.plot(line["chi2"], line["formula"], color=GREY, linestyle=":", marker="_")
    square.set(xscale="log", yscale="log", xlabel=_CHI2, ylabel=r"$\langle n^2\rangle$")
    for index, (name, label) in enumerate(
        (("n_variance_factor", "polynomial fit"), ("two_epoch_factor", "two epochs"))
    ):
        ratio.errorbar(
            line["chi2"], line[name], line[f"{name}_error"], capsize=3, label=label, **series(index, linestyle="")
        )
    ratio.axhline(1, color=GREY, linestyle=":", label=r"the paper: $n_\mathrm{pl}^2 + \chi^2 s^2$")
    ratio.set(xscale="log", xlabel=_CHI2, ylabel=r"Var$(n)\,/\,\chi^2 s^2$", ylim=(0, 1.1 * ratio.get_ylim()[1]))
    legend(figure, ratio)
    return figure
