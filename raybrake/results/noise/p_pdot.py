"""The P–Ṗ diagram, with the direction in which each pulsar moves."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from raybrake.compiled import Floats
from raybrake.inputs.catalogue import Catalogue
from raybrake.physics.spindown import dipole_field
from raybrake.physics.units import YEAR
from raybrake.results.noise.stored import most_informative, quantiles
from raybrake.results.page.style import BLUE, GREY, ORANGE, legend, literal, panels, plain_period_ticks

_MOST_NAMED = 15
_HAS_A_DIRECTION = 0.5  # radians, within which the 90% interval of n must fix an arrow
_ARROW, _NAME_SIZE = 0.07, np.array([0.11, 0.022])  # as shares of the axes
_SIDES = np.array(
    [(-0.56, 0), (-0.3, 0.9), (-0.3, -0.9), (0.3, 0.9), (0.56, 0), (0.3, -0.9)]
)  # of a pulsar, in the sizes of a name


def _guide_lines(axis: Axes) -> None:
    """Lines of constant characteristic age and of constant dipole field, each labelled where it leaves the axes."""
    period, (bottom, top) = np.array(axis.get_xlim()), axis.get_ylim()
    unit_field = float(dipole_field(np.ones(1), np.ones(1))[0])
    step = 1 if top < 1e6 * bottom else 2
    ages = [(period / (2 * 10.0**power * YEAR), f"$10^{{{power}}}$ yr", "--", 0.04) for power in range(1, 12, step)]
    fields = [((10.0**power / unit_field) ** 2 / period, f"$10^{{{power}}}$ G", ":", 0.96) for power in range(8, 16)]
    for slowing, text, dashes, place in (*ages, *fields):
        axis.plot(period, slowing, dashes, color=GREY, linewidth=0.6, zorder=0)
        x, y = (ends[0] * (ends[1] / ends[0]) ** place for ends in (period, slowing))
        if bottom * 1.3 < y < top / 1.8:
            axis.text(x, y, text, fontsize=7, color=GREY, ha="left" if place < 0.5 else "right", va="bottom")


def _direction(axis: Axes, index: Floats) -> Floats:
    """The angle at which a pulsar moves across the axes: d ln Ṗ / d ln P = 2 − n."""
    across, up = (np.ptp(np.log(limits)) for limits in (axis.get_xlim(), axis.get_ylim()))
    return np.arctan2((2 - index) / up, 1 / across)


def _name_without_overlap(axis: Axes, places: Floats, names: list[str]) -> None:
    """Each name on the first side of its pulsar that no earlier name has taken. `places` are shares of the axes."""
    written: list[Floats] = []
    style: dict[str, Any] = {"fontsize": 7, "ha": "center", "va": "center", "transform": axis.transAxes}
    style["bbox"] = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5}
    for place, name in zip(places, names, strict=True):
        for middle in place + _NAME_SIZE * _SIDES:
            hides_a_pulsar = (abs(middle - places) < _NAME_SIZE / 2).all(axis=1).any()
            if not hides_a_pulsar and not any((abs(middle - other) < _NAME_SIZE).all() for other in written):
                axis.text(middle[0], middle[1], literal(name), **style)
                written.append(middle)
                break


def p_pdot(table: pd.DataFrame, catalogue: Catalogue | None) -> Figure:
    figure, (axis,) = panels(size=(7, 6))
    table = most_informative(table.dropna(subset=["nu_hz", "mean_nudot_hz_s"]))
    nu, nudot = table[["nu_hz", "mean_nudot_hz_s"]].to_numpy().T
    period, slowing = 1 / nu, abs(nudot) / nu**2
    if catalogue is not None:
        behind = 1 / catalogue.nu, abs(catalogue.nudot) / catalogue.nu**2
        axis.scatter(*behind, s=3, color="#bbbbbb", linewidths=0, label="catalogue", rasterized=True)
    axis.scatter(period, slowing, s=16, color=BLUE, linewidths=0, label="this sample", zorder=3)
    axis.set(xscale="log", yscale="log", xlabel="Period $P$ (s)", ylabel=r"Period derivative $|\dot{P}|$ (s s$^{-1}$)")
    axis.set(xlim=(period.min() / 3, period.max() * 3), ylim=(slowing.min() / 10, slowing.max() * 10))
    _guide_lines(axis)
    corners = np.log([axis.get_xlim(), axis.get_ylim()]).T
    places = (np.log([period, slowing]).T - corners[0]) / (corners[1] - corners[0])
    between, long_term = quantiles(table, "between"), quantiles(table, "long_term")
    indices = np.where(np.isnan(long_term), between, long_term)
    for index, place, is_slowing in zip(indices, places, nudot < 0, strict=True):
        angles = _direction(axis, index)
        if np.ptp(angles) < _HAS_A_DIRECTION and is_slowing:
            tip = place + _ARROW * np.array([np.cos(angles[1]), np.sin(angles[1])])
            arrow = {"arrowstyle": "->", "color": ORANGE, "shrinkA": 0, "shrinkB": 0}
            axis.annotate("", tuple(tip), tuple(place), xycoords="axes fraction", arrowprops=arrow)
    axis.plot([], [], color=ORANGE, label="direction of motion")
    _name_without_overlap(axis, places[:_MOST_NAMED], list(table["name"][:_MOST_NAMED]))
    plain_period_ticks(axis, np.array(axis.get_xlim()))
    legend(figure, axis)
    return figure
