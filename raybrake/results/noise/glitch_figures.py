"""Figures of many pulsars' ν̇(t), and of how their climbs repay their glitches."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from raybrake.compiled import Floats
from raybrake.physics.units import DAY, YEAR
from raybrake.results.noise.stored import StoredPulsar
from raybrake.results.page.style import BLUE, GREY, ORANGE, legend, literal, panels, series
from raybrake.results.values import POINTS, if_constrained

_HEIGHT = 0.85  # of each curve, in the distances between them
_MOST_NAMED = 12


class Climb(NamedTuple):
    """The index that would repay a glitch's step in ν̇, with half its 90% interval, and the index that followed."""

    name: str
    repaying: float
    error: float
    following: Floats


def climbs(pulsar: StoredPulsar) -> Iterator[Climb]:
    """Those whose two indices are both above zero and measured."""
    glitches, stretches = pulsar.glitch_sizes, pulsar.stretches
    if "wait_days" not in glitches:
        return
    to_index = pulsar.row["nu_hz"] / abs(pulsar.row["mean_nudot_hz_s"]) / (glitches["wait_days"] * DAY)
    repaying = to_index * glitches["dnudot_over_nudot"]
    error = special.ndtri(0.95) * to_index * glitches["dnudot_over_nudot_err"]
    for row in np.flatnonzero(repaying > error):
        after = abs(stretches["start_days"] - glitches["days"][row]).argmin()
        index = if_constrained([stretches[f"n_{point}"][after] for point in POINTS])
        if index[1] > 0:
            yield Climb(pulsar.name, repaying[row], error[row], index)


def plot_climbs(points: list[Climb]) -> Figure:
    figure, (axis,) = panels(size=(5.5, 5))
    names = list(dict.fromkeys(point.name for point in points))
    for number, name in enumerate(names):
        _, repaying, error, index = map(np.array, zip(*(each for each in points if each.name == name), strict=True))
        style = series(number, linestyle="none", label=literal(name) if len(names) <= _MOST_NAMED else None)
        axis.errorbar(repaying, index[:, 1], np.diff(index).T, error, markersize=4, linewidth=0.8, **style)
    values = [value for point in points for value in (point.repaying, point.following[1])]
    limits = min(values) / 2.5, max(values) * 2.5
    axis.plot(limits, limits, color=GREY, linewidth=0.8, zorder=0)
    axis.set(xscale="log", yscale="log", xlim=limits, ylim=limits, ylabel="$n$ in the stretch after the glitch")
    axis.set_xlabel(r"$\nu\,|\Delta\dot\nu| \,/\, (\dot\nu^2 \times \mathrm{wait})$")
    if len(names) <= _MOST_NAMED:
        legend(figure, axis, 3)
    return figure


def plot_spin_downs(pulsars: list[StoredPulsar]) -> Figure:
    figure, (axis,) = panels(size=(7, 0.8 + 0.48 * len(pulsars)))
    is_dated, ranges = all(np.isfinite(each.nudot["mjd"]).all() for each in pulsars), []
    column, scale, label = ("mjd", 1.0, "MJD") if is_dated else ("days", DAY / YEAR, "Years from mid-span")
    for row, pulsar in enumerate(pulsars):
        x, nudot, error = scale * pulsar.nudot[column], pulsar.nudot["nudot_hz_s"], pulsar.nudot["nudot_err_hz_s"]
        low, high = (nudot - error).min(), (nudot + error).max()
        to_height = _HEIGHT / (high - low)
        y = (nudot - (low + high) / 2) * to_height - row
        axis.fill_between(x, y - error * to_height, y + error * to_height, color=BLUE, alpha=0.25, linewidth=0)
        axis.plot(x, y, color=BLUE, linewidth=0.9)
        if glitches := pulsar.glitch_sizes:
            epochs = scale * glitches[column]
            is_shown = (x[0] < epochs) & (epochs < x[-1]) & (glitches.get("detected", 1) == 1)
            axis.vlines(epochs[is_shown], -row - _HEIGHT / 2, -row + _HEIGHT / 2, color=ORANGE, linewidth=0.7, zorder=0)
        ranges.append(f"{float(f'{100 * (high - low) / abs(nudot.mean()):.2g}'):g}%")
    places = -np.arange(len(pulsars))
    axis.set(xlabel=label, ylim=(places[-1] - 0.6, 0.6))
    axis.set_yticks(places, [literal(each.name) for each in pulsars], fontsize=8)
    right = axis.secondary_yaxis("right")
    right.set_yticks(places, ranges, fontsize=8)
    return figure
