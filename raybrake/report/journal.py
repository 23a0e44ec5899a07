"""For a paper: the table of the pulsars as journals print it, and the P–Ṗ diagram."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from raybrake.compiled import Floats
from raybrake.files.columns import DAY, YEAR
from raybrake.inputs.catalogue import Catalogue
from raybrake.physics.spindown import characteristic_age, dipole_field
from raybrake.report.style import BLUE, GREY, ORANGE, legend, literal, panels, plain_period_ticks
from raybrake.report.tables import Rounded, ShownTable
from raybrake.summary.stored_pulsar import StoredPulsar, StoredPulsars

_MOST_NAMED = 15
_HAS_A_DIRECTION = 0.5  # radians, within which the 90% interval of n must fix an arrow
_ARROW, _NAME_SIZE = 0.07, np.array([0.11, 0.022])  # as shares of the axes
_SIDES = np.array(
    [(-0.56, 0), (-0.3, 0.9), (-0.3, -0.9), (0.3, 0.9), (0.56, 0), (0.3, -0.9)]
)  # of a pulsar, in the sizes of a name


def _journal_row(pulsar: StoredPulsar) -> dict[str, Any]:
    nu, nudot = map(np.array, pulsar.spin)
    between, long_term = pulsar.own_indices
    limit = np.nan_to_num(pulsar.row.get("n_limit", 0))
    row = {
        "Pulsar": pulsar.name,
        "ν (Hz)": float(nu),
        "Age (kyr)": float(f"{characteristic_age(nu, nudot) / YEAR / 1e3:.3g}"),
        "B (10¹² G)": float(dipole_field(nu, nudot) / 1e12),
        "Span (yr)": float(pulsar.row.get("t_obs_days", math.nan) * DAY / YEAR),
        "Glitches": pulsar.glitches_in_span if pulsar.toas else None,
        "n": f"{'<' if limit > 0 else '>'} {pulsar.row['n_meas']:g}" if limit else Rounded(between),
        "Long-term n": Rounded(long_term),
    }
    return row | ({"Torque n": Rounded(pulsar.row["torque_quantiles"])} if "torque_quantiles" in pulsar.row else {})


def journal_table(stored: StoredPulsars) -> ShownTable:
    caption = (
        "For a paper: the pulsars by name, with medians and 90% intervals. The age is the characteristic one, and B "
        "the dipole field. Where the data contain glitches, n is the index between them."
    )
    rows = (_journal_row(stored.pulsar(row)) for row in np.argsort([name.lstrip("BJ") for name in stored.names]))
    return ShownTable.of_rows("journal", caption, rows)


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


def p_pdot(stored: StoredPulsars, catalogue: Catalogue | None) -> Figure:
    figure, (axis,) = panels(size=(7, 6))
    pulsars = [pulsar for pulsar in map(stored.pulsar, range(len(stored.names))) if np.isfinite(pulsar.spin).all()]
    pulsars.sort(key=lambda pulsar: -pulsar.row.get("information", 0.0))
    nu, nudot = np.array([pulsar.spin for pulsar in pulsars]).T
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
    for pulsar, place in zip(pulsars, places, strict=True):
        between, long_term = pulsar.own_indices
        angles = _direction(axis, long_term if np.isfinite(long_term).all() else between)
        if np.ptp(angles) < _HAS_A_DIRECTION and pulsar.spin[1] < 0:
            tip = place + _ARROW * np.array([np.cos(angles[1]), np.sin(angles[1])])
            arrow = {"arrowstyle": "->", "color": ORANGE, "shrinkA": 0, "shrinkB": 0}
            axis.annotate("", tuple(tip), tuple(place), xycoords="axes fraction", arrowprops=arrow)
    axis.plot([], [], color=ORANGE, label="direction of motion")
    _name_without_overlap(axis, places[:_MOST_NAMED], [pulsar.name for pulsar in pulsars[:_MOST_NAMED]])
    plain_period_ticks(axis, np.array(axis.get_xlim()))
    legend(figure, axis)
    return figure
