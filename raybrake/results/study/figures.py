"""Figures of a PP study."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from raybrake.probability.uniformity import SIGMA_LEVELS, band, central_intervals, ecdf
from raybrake.results.page.style import GREY, SYMBOLS, legend, literal, panels, series, symbol
from raybrake.results.study.summary import MAIN_PARAMETERS
from raybrake.results.study.tally import LOG_BINS, RANK_BINS, CellTally, grouped

CellTallies = Sequence[CellTally]


def _title(axis: Axes, cell: CellTally) -> None:
    axis.set_title(literal(f"{cell.label} ({cell.tally['done']:,} fits)", 34), fontsize=9)


def _drawn(cells: CellTallies) -> list[str]:
    """Every parameter that has a truth, in one order for all panels."""
    return list(dict.fromkeys((*MAIN_PARAMETERS, *(name for cell in cells for name in cell.parameters))))


def pp(cells: CellTallies) -> Figure:
    figure, axes = panels(len(cells), size=(3.3, 3.4))
    for axis, cell in zip(axes, cells, strict=True):
        levels = np.linspace(0, 1, RANK_BINS.number // 2 + 1)
        for level in SIGMA_LEVELS:
            limits = band(cell.tally["done"], levels.size - 1, level, simultaneous=False)
            label = "1, 2 and 3σ" if level == SIGMA_LEVELS[0] else None
            axis.fill_between(levels, *limits, color="black", alpha=0.09, linewidth=0, label=label)
        for index, name in enumerate(_drawn(cells)):
            if name in cell.parameters:
                axis.plot(
                    *ecdf(central_intervals(cell.ranks(name))),
                    label=symbol(name),
                    **series(index, marker=""),
                )
        axis.set(xlim=(0, 1), ylim=(0, 1), xlabel="Credible level", ylabel="Share of truths inside")
        _title(axis, cell)
    legend(figure, max(axes, key=lambda axis: len(axis.lines)), 3 if len(_drawn(cells)) > 4 else 5)
    return figure


def rank_ecdf(cells: CellTallies) -> Figure:
    figure, axes = panels(len(cells))
    for axis, cell in zip(axes, cells, strict=True):
        levels = RANK_BINS.edges
        low, high = band(cell.tally["done"], RANK_BINS.number, 0.95)
        axis.fill_between(levels, low - levels, high - levels, color="black", alpha=0.12, linewidth=0, label="95% band")
        for index, name in enumerate(_drawn(cells)):
            if name in cell.parameters:
                axis.plot(
                    levels,
                    ecdf(cell.ranks(name))[1] - levels,
                    label=symbol(name),
                    **series(index, marker=""),
                )
        axis.set(xlim=(0, 1), xlabel="Rank of the truth", ylabel="ECDF − uniform")
        _title(axis, cell)
    legend(figure, max(axes, key=lambda axis: len(axis.lines)), 3 if len(_drawn(cells)) > 4 else 5)
    return figure


def errors(cells: CellTallies) -> Figure:
    figure, axes = panels(2, size=(4.4, 3.6 + 0.1 * len(cells)))
    for axis, name in zip(axes, ("n_pl", "chi"), strict=True):
        for index, cell in enumerate(cells):
            counts = cell.error_histogram(name).reshape(-1, 25).sum(axis=1)
            style = series(index)
            label = literal(cell.label)
            axis.stairs(
                counts / max(counts.sum(), 1),
                LOG_BINS.edges[::25],
                color=style["color"],
                linestyle=style["linestyle"],
                label=label,
            )
        axis.set(
            xlim=(-5, 1.5) if name == "n_pl" else (-4, 3),
            xlabel=rf"$\log_{{10}}$ ERR({SYMBOLS[name]})",
            ylabel="Share of pulsars",
        )
    legend(figure, axes[0], 2)
    return figure


def precision(cells: CellTallies) -> Figure:
    """The width of the 90% intervals against the population's size."""
    lines = grouped(cells, "pulsars")
    figure, axes = panels(2, size=(4.4, 3.6))
    for axis, name in zip(axes, MAIN_PARAMETERS, strict=False):
        for index, (label, line) in enumerate(lines.items()):
            sizes = [cell.settings["pulsars"] for cell in line]
            low, median, high = np.array([[cell.width(name, q) for cell in line] for q in (0.16, 0.5, 0.84)])
            axis.errorbar(
                sizes, median, (median - low, high - median), capsize=3, label=literal(label), **series(index)
            )
        axis.set(
            xscale="log", xlabel="Pulsars, $M$", ylabel=f"Width of the 90% interval on {SYMBOLS[name]}", ylim=(0, None)
        )
        axis.set_xticks(sizes, map(str, sizes))
        axis.xaxis.minorticks_off()
    if len(lines) > 1:
        legend(figure, axes[0], 2)
    return figure


def likelihoods(cells: CellTallies) -> Figure:
    """The likelihoods side by side, on the same simulated data."""
    lines = grouped(cells, "likelihood")
    figure, axes = panels(3, size=(3.3, 3.6))
    for index, (label, line) in enumerate(lines.items()):
        names = [cell.settings["likelihood"] for cell in line]
        for axis, values in zip(
            axes,
            (
                [100 * cell.coverage("chi") for cell in line],
                [cell.median_error("chi") for cell in line],
                [cell.width("mu_pl") for cell in line],
            ),
            strict=True,
        ):
            axis.plot(names, values, label=literal(label), **series(index))
    axes[0].axhline(90, color=GREY, linewidth=1)
    titles = (r"$\chi$ inside its 90% interval (%)", r"Median ERR($\chi$)", r"Median 90% width of $\mu_\mathrm{pl}$")
    for axis, title in zip(axes, titles, strict=True):
        axis.set(
            xlabel="Likelihood", ylabel=title, ylim=(None, 100) if axis is axes[0] else (0, 1.1 * axis.get_ylim()[1])
        )
        axis.margins(x=0.2)
    if len(lines) > 1:
        legend(figure, axes[0], 3)
    return figure
