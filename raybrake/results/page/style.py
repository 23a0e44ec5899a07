"""The look that all figures share. The colours are Okabe and Ito's, which colour-blind readers can tell apart."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#777777",
)
SERIES = [
    {"color": colour, "linestyle": line, "marker": marker}
    for colour, line, marker in zip(
        (BLUE, ORANGE, GREEN, PURPLE, RED, SKY), ("-", "--", "-.", ":", "-", "--"), "os^Dvp", strict=True
    )
]
TRUTH: dict[str, Any] = {"color": RED, "linestyle": "--", "linewidth": 1.3}
SYMBOLS = {
    "mu_pl": r"$\mu_\mathrm{pl}$",
    "sigma_pl": r"$\sigma_\mathrm{pl}$",
    "n_pl": r"$n_\mathrm{pl}$",
    "chi": r"$\chi$",
    "mu_1": r"$\mu_1$",
    "mu_2": r"$\mu_2$",
    "weight_1": r"$w_1$",
}


def series(index: int, **changes: Any) -> dict[str, Any]:
    """Once the colours are used up, they come again with other lines."""
    line = SERIES[(index + index // len(SERIES)) % len(SERIES)]["linestyle"]
    return SERIES[index % len(SERIES)] | {"linestyle": line} | changes


def symbol(name: str) -> str:
    return SYMBOLS.get(name, literal(name))


def literal(text: Any, width: int = 0) -> str:
    """A user's text, which must not be read as mathematics."""
    return (textwrap.fill(str(text), width) if width else str(text)).replace("$", r"\$")


def panels(
    count: int = 1, columns: int = 3, size: tuple[float, float] = (3.3, 3.1), **shared: Any
) -> tuple[Figure, list[Axes]]:
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(size[0] * columns, 5), max(size[1] * rows, 3.5)), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in axes[count:]:
        spare.remove()
    for axis in axes[:count]:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes[:count]


def legend(figure: Figure, axis: Axes, columns: int = 4) -> None:
    """Below the panels, where it covers no data."""
    figure.legend(
        *axis.get_legend_handles_labels(), loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )


def plain_period_ticks(axis: Axes, period: Any) -> None:
    """Over a decade or so, 0.2 and 0.5 read better than powers of ten."""
    if np.nanmax(period) < 20 * np.nanmin(period):
        axis.xaxis.set_major_formatter("{x:g}")
        axis.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "235" else "")
