"""How a sweep's coverage, width and bias change along its axes, with their Monte Carlo errors."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from raybrake.results.page.prose import label
from raybrake.results.page.style import GREY, literal, panels, series, symbol
from raybrake.results.page.tables import ShownTable
from raybrake.results.study.realizations import select_cell
from raybrake.results.study.tally import CellTally, grouped
from raybrake.results.tallies import plain_value
from raybrake.store.layout import DONE
from raybrake.studies.scoring import is_covered

MOST_AXES, _MOST_LINES, _MOST_PAIRS = 4, 6, 24
_WIDE_RANGE = 8  # a ratio of values, past which an axis is logarithmic
_MOST_TICKS = 8


class Estimate(NamedTuple):
    """With the ends of its 68% range."""

    low: float
    value: float
    high: float


def _median(quantile: Callable[[str, float], float], name: str, count: int) -> Estimate:
    """The rank of a sample's median has the standard error 1/(2√count)."""
    return Estimate(*(quantile(name, 0.5 + side * 0.499 / math.sqrt(count)) for side in (-1, 0, 1)))


def coverage(cell: CellTally, name: str) -> Estimate:
    """In per cent, with Wilson's interval, which is not empty at 100%."""
    share, count = cell.coverage(name), cell.tally["done"]
    centre, half = (share * count + 0.5) / (count + 1), math.sqrt(share * (1 - share) * count + 0.25) / (count + 1)
    return Estimate(100 * (centre - half), 100 * share, 100 * (centre + half))


def width(cell: CellTally, name: str) -> Estimate:
    return _median(cell.width, name, cell.tally["done"])


def bias(cell: CellTally, name: str) -> Estimate:
    return _median(cell.miss, name, cell.tally["done"])


_QUANTITIES = {"Median 90% width of {}": width, "{} covered (%)": coverage, "Median bias of {}": bias}


def headline(cells: Sequence[CellTally]) -> str:
    return cells[0].parameters[0]


def _are_numbers(values: Sequence[Any]) -> bool:
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)


def _draw_along(axis: Axes, cells: Sequence[CellTally], key: str, estimate: Callable[[CellTally], Estimate]) -> None:
    """Cells that differ only in this setting are joined. Those of a scattered design have no such neighbours."""
    values = list(dict.fromkeys(cell.swept[key] for cell in cells))
    is_numeric, lines = _are_numbers(values), grouped(cells, key)
    is_joined = is_numeric and len(lines) <= _MOST_LINES
    for index, (text, line) in enumerate((lines if len(lines) <= _MOST_LINES else {"all": cells}).items()):
        places = np.array([cell.swept[key] if is_numeric else values.index(cell.swept[key]) for cell in line], float)
        places += 0 if is_numeric else 0.08 * (index - (min(len(lines), _MOST_LINES) - 1) / 2)
        order = np.argsort(places)
        low, value, high = np.array([estimate(cell) for cell in line])[order].T
        style = series(index) if is_joined else series(index, linestyle="none")
        axis.errorbar(
            places[order], value, abs(np.array([value - low, high - value])), capsize=3, label=literal(text), **style
        )
    if not is_numeric:
        axis.set_xticks(range(len(values)), [literal(str(value).rpartition(":")[2], 12) for value in values])
        axis.tick_params("x", labelrotation=45 if len(values) > 3 else 0)
        axis.set_xlim(-0.5, len(values) - 0.5)
    else:
        if 0 < _WIDE_RANGE * min(values) < max(values):
            axis.set_xscale("log")
        if len(values) <= _MOST_TICKS:
            axis.set_xticks(values, [f"{value:g}" for value in values])
            axis.xaxis.minorticks_off()
    axis.set_xlabel(literal(key))


def along_the_axes(cells: Sequence[CellTally]) -> Figure:
    """A row for each swept setting."""
    name, keys = headline(cells), list(cells[0].swept)[:MOST_AXES]
    cells = [cell for cell in cells if name in cell.parameters]
    figure, axes = panels(3 * len(keys), size=(3.3, 2.9))
    for row, key in enumerate(keys):
        of_width, of_coverage, of_bias = in_row = axes[3 * row : 3 * row + 3]
        for axis, (title, quantity) in zip(in_row, _QUANTITIES.items(), strict=True):
            _draw_along(axis, cells, key, partial(quantity, name=name))
            axis.set_ylabel(title.format(symbol(name)))
        of_width.set_ylim(0, 1.1 * of_width.get_ylim()[1])
        of_coverage.axhline(90, color=GREY, linewidth=1)
        of_bias.axhline(0, color=GREY, linewidth=1)
        if len(of_width.containers) > 1:
            of_width.legend(frameon=False, fontsize=8)
    return figure


def heat_maps(cells: Sequence[CellTally]) -> Figure:
    """For a product of two settings."""
    name, (across, up) = headline(cells), cells[0].swept
    xs, ys = (list(dict.fromkeys(cell.swept[key] for cell in cells)) for key in (across, up))
    figure, axes = panels(3, size=(3.3, 3.0))
    for axis, (title, quantity) in zip(axes, _QUANTITIES.items(), strict=True):
        values = np.full((len(ys), len(xs)), np.nan)
        for cell in (cell for cell in cells if name in cell.parameters):
            values[ys.index(cell.swept[up]), xs.index(cell.swept[across])] = quantity(cell, name).value
        reach = np.nanmax(abs(values)) or 1.0
        colours = {width: ("Blues", 0, 1.5 * reach), coverage: ("PuOr", 50, 130), bias: ("PuOr", -2 * reach, 2 * reach)}
        scheme, low, high = colours[quantity]
        image = axis.imshow(values, scheme, vmin=low, vmax=high, origin="lower", aspect="auto")
        if max(values.shape) > _MOST_TICKS:
            figure.colorbar(image)
        else:
            for (y, x), value in np.ndenumerate(values):
                axis.text(
                    x,
                    y,
                    "" if np.isnan(value) else f"{value:.3g}".replace("-", "−"),
                    ha="center",
                    va="center",
                    fontsize=9,
                )
        axis.set_xticks(range(len(xs)), [literal(plain_value(x)) for x in xs], rotation=45 if len(xs) > 4 else 0)
        axis.set_yticks(range(len(ys)), [literal(plain_value(y)) for y in ys])
        axis.set(xlabel=literal(across), ylabel=literal(up))
        axis.set_title(title.format(symbol(name)), fontsize=10)
    return figure


def _with_error(values: np.ndarray) -> str:
    return f"{values.mean():.3g} ± {values.std(ddof=1) / math.sqrt(values.size):.2g}".replace("-", "−")


def paired_table(cells: Sequence[CellTally], store: xr.Dataset) -> ShownTable:
    """Cells share their random streams, so a difference within each realization is surer than one between the means."""
    name, rows = headline(cells), []

    def read(cell: CellTally) -> np.ndarray:
        own = select_cell(store, cell)
        (low, median, high), rank = own[f"{name}_quantiles"].values.T, own[f"{name}_rank"].values
        found = np.array([100 * is_covered(rank), np.log(high - low), median - own[f"{name}_true"].values])
        return np.where(own["status"].values == DONE, found, np.nan)

    first = read(cells[0])
    for cell in cells[1 : _MOST_PAIRS + 1]:
        gaps = read(cell) - first
        covers, ln_width, median = gaps = gaps[:, np.isfinite(gaps).all(axis=0)]
        if covers.size > 1:
            ratio, error = math.exp(ln_width.mean()), ln_width.std(ddof=1) / math.sqrt(covers.size)
            row = {"Pairs": covers.size, "Width, as a ratio": f"{ratio:.3g} ± {ratio * error:.2g}"}
            rows.append(cell.swept | row | {"Covered (%)": _with_error(covers), "Bias": _with_error(median)})
    caption = f"For {label(name)}, each cell against {cells[0].label} in the same realizations, with standard errors."
    return ShownTable.of_rows("paired", caption, rows)
