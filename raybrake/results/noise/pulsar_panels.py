"""The plots on a pulsar's page, each with its caption."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.units import DAY, YEAR
from raybrake.results.noise.columns import RED_DETECTED
from raybrake.results.noise.stored import StoredPulsar
from raybrake.results.page.panel import Panel
from raybrake.results.page.report import Captioned
from raybrake.results.page.style import BLUE, GREEN, GREY, ORANGE, PURPLE, RED
from raybrake.results.page.tables import raised
from raybrake.timing.model import series_scale

_MOST_POINTS = 5000  # of a pulsar's TOAs; beyond it every so many are drawn, and every outlier
_LARGE = 0.2  # of the largest glitch: one that is drawn as the start of a cycle
_WHITENED_LIMIT = 6.0
_SYMBOLS = {1: ("ν", "Hz"), 2: ("ν̇", "Hz/s"), 3: ("ν̈", "Hz/s²")}  # of a spin series' data, by their order
_MARKS = "Orange: the fitted noise. Red: outliers. Green: listed glitches. Dashed: unlisted ones."


def time_axis(pulsar: StoredPulsar, t: Any) -> tuple[Any, str]:
    """Seconds from mid-span as dates if those are known, and the axis's label."""
    if np.isfinite(middle := pulsar.row.get("mid_mjd", np.nan)):
        return middle + np.asarray(t) / DAY, "MJD"
    return np.asarray(t) / YEAR, "Time from mid-span (yr)"


def _mark_glitches(panel: Panel, pulsar: StoredPulsar) -> None:
    for epoch, log_bayes in pulsar.glitches:
        listed = bool(np.isnan(log_bayes))
        panel.upright(float(time_axis(pulsar, epoch)[0]), GREEN if listed else PURPLE, "glitch", dashed=not listed)


def _against_time(pulsar: StoredPulsar, rows: Any, y: Any, extent: Any, label: str, errors: Any = None) -> Panel:
    x, x_label = time_axis(pulsar, pulsar.toas["t_s"][rows])
    outlier = pulsar.toas.get("p_outlier", np.zeros(pulsar.order.size))[rows] > 0.5
    shown = ~outlier & (np.arange(x.size) % (x.size // _MOST_POINTS + 1) == 0)
    panel = Panel(x, extent, x_label, label)
    if errors is not None:
        panel.bars(x[shown], y[shown], errors[shown], BLUE)
    panel.points(x[shown], y[shown], BLUE, "toas")
    panel.points(x[outlier], y[outlier], RED, "outliers", 7)
    _mark_glitches(panel, pulsar)
    return panel


def _in_powers_of_ten(values: Any, unit: str) -> tuple[float, str]:
    """The factor that brings the values near one, and their unit after it."""
    exponent = 3 * int(np.floor(np.log10(np.abs(values).max() or 1.0) / 3))
    return 10.0**-exponent, f"10{raised(exponent)} {unit}" if exponent else unit


def residuals(pulsar: StoredPulsar, order: int) -> Captioned:
    """Of the TOAs, or of a spin series' values of ν or of ν̇."""
    rows = np.flatnonzero(pulsar.order == order)
    scale = 1e3
    label = "Residual (ms)"
    caption = "Residuals after a cubic fit, with any listed glitches and the timing model taken out."
    if order:
        symbol, unit = _SYMBOLS[order]
        to_unit = pulsar.row["nu_hz"] / series_scale(np.array(order))
        factor, unit = _in_powers_of_ten(to_unit * pulsar.toas["residual_s"][rows], unit)
        scale, label = to_unit * factor, f"Residual of {symbol} ({unit})"
        caption = f"The values of {symbol}, less a steady ν̈."
    timing = pulsar.toas.get("timing_s", np.zeros(pulsar.order.size))
    residual = scale * (pulsar.toas["residual_s"] - timing)[rows]
    errors = scale * pulsar.toas["toa_err_s"][rows]
    panel = _against_time(pulsar, rows, residual, residual, label, errors)
    if pulsar.has_noise:
        drawn = rows[:: rows.size // _MOST_POINTS + 1]
        t, fitted = pulsar.toas["t_s"][drawn], (pulsar.toas["fitted_s"] - timing)[drawn]
        panel.line(time_axis(pulsar, t)[0], scale * fitted, ORANGE, "fitted")
        caption += f" {_MARKS}"
    return Captioned(panel, caption)


def whitened(pulsar: StoredPulsar) -> Captioned:
    limits = (-_WHITENED_LIMIT, _WHITENED_LIMIT)
    panel = _against_time(pulsar, slice(None), pulsar.toas["whitened"], limits, "Whitened residual (σ)")
    for level in (-2, 2):
        panel.line(panel.x_limits, (level, level), GREY, "guide", dashed=True, width=1)
    datum = "value" if pulsar.order.any() else "TOA"
    caption = f"Each {datum} minus its prediction from all the others. About 95% should lie between the dashed lines."
    return Captioned(panel, caption + " Any beyond the axis are drawn at its edge.")


def _long_term_lines(pulsar: StoredPulsar) -> Floats:
    """The change in ν̇ that the 5%, 50% and 95% points of the long-term index give, through the mean of ν̇(t)."""
    t, mean = pulsar.nudot["days"] * DAY, pulsar.row["mean_nudot_hz_s"]
    slopes = pulsar.interval("n_long_term") * mean**2 / pulsar.row["nu_hz"]
    return np.asarray(pulsar.nudot["nudot_hz_s"].mean() - mean + slopes[:, None] * (t - t.mean()))


def spin_down(pulsar: StoredPulsar) -> Captioned:
    x, x_label = time_axis(pulsar, pulsar.nudot["days"] * DAY)
    change = pulsar.nudot["nudot_hz_s"] - pulsar.row["mean_nudot_hz_s"]
    error = pulsar.nudot["nudot_err_hz_s"]
    factor, unit = _in_powers_of_ten(abs(change) + error, "Hz/s")
    low, high = factor * (change - error), factor * (change + error)
    panel = Panel(x, [*low, *high], x_label, f"Change in ν̇ ({unit})")
    caption = "ν̇(t) less its mean, with its 1σ band. It includes the noise and the glitches."
    if pulsar.has_cycle:
        lines = factor * _long_term_lines(pulsar)
        panel.band(x, lines.min(axis=0), lines.max(axis=0), ORANGE)
        panel.line(x, lines[1], ORANGE, "long-term")
        caption += " Orange: the long-term trend, with its 90% band."
    panel.band(x, low, high, BLUE)
    panel.line(x, factor * change, BLUE, "nudot")
    _mark_glitches(panel, pulsar)
    return Captioned(panel, caption)


def cycles(pulsar: StoredPulsar) -> Captioned:
    """Each cycle from its large glitch on, with the long-term trend taken out."""
    days, glitches = pulsar.nudot["days"], pulsar.glitch_sizes
    is_inside = (days[0] < glitches["days"]) & (glitches["days"] < days[-1])
    sizes = np.nan_to_num(abs(glitches["dnu_over_nu"])) * is_inside
    starts = glitches["days"][is_inside & (sizes >= _LARGE * sizes.max())]
    departure = pulsar.nudot["nudot_hz_s"] - pulsar.row["mean_nudot_hz_s"] - _long_term_lines(pulsar)[1]
    factor, unit = _in_powers_of_ten(departure, "Hz/s")
    cycle = np.searchsorted(starts, days) - 1
    years = (days - np.append(starts, days[0])[cycle]) * DAY / YEAR
    panel = Panel(
        [0, *years[cycle >= 0]], factor * departure, "Time since the glitch (yr)", f"ν̇ less the trend ({unit})"
    )
    for number, colour in zip(np.unique(cycle[cycle >= 0]), itertools.cycle((BLUE, ORANGE, GREEN, RED, PURPLE))):
        panel.line(years[cycle == number], factor * departure[cycle == number], colour, "cycle")
    return Captioned(panel, "The cycles after the large glitches, laid over one another.")


def red_spectrum(pulsar: StoredPulsar) -> Captioned:
    x = np.log10(pulsar.spectrum["frequency_hz"] * YEAR)
    low, median, high = np.log10(pulsar.spectrum["red_power_quantiles"].T / YEAR**3)
    white = np.log10(2 * pulsar.row["t_obs_days"] * DAY / np.sum(pulsar.toas["white_s"] ** -2.0) / YEAR**3)
    has_phase = not pulsar.order.any()  # white errors in ν are not white in phase
    floor = white if has_phase else high.min()
    panel = Panel(
        x,
        (floor - 3, max(high.max(), floor + 1)),
        "log₁₀ frequency (1/yr)",
        "log₁₀ power (yr³)",
    )
    is_detected = pulsar.row["log_bayes_red"] > RED_DETECTED
    panel.band(x, low if is_detected else np.full(x.size, panel.y_limits[0]), high, ORANGE)
    what = "No red noise is detected. The band shows what is allowed, at 95%."
    if is_detected:
        panel.line(x, median, ORANGE, "red")
        what = "The red spectrum and its 90% band."
    if has_phase:
        panel.line(x[[0, -1]], [white] * 2, BLUE, "white", dashed=True)
        what += " Blue: the white level."
    panel.upright(-np.log10(pulsar.row["t_obs_days"] * DAY / YEAR), GREY, "guide", dashed=True)
    return Captioned(panel, f"{what} Upright line: one cycle in the span.")


def indices(intervals: Mapping[str, Floats]) -> Captioned:
    """From the quantiles of each index, under its short name."""
    names, quantiles = list(intervals)[::-1], list(intervals.values())[::-1]
    panel = Panel([*np.concatenate(quantiles), 3], (-0.5, len(names) - 0.5), "Braking index n", "", names)
    panel.upright(3, GREY, "guide", dashed=True)
    for row, (low, median, high) in enumerate(quantiles):
        panel.line((low, high), (row, row), BLUE if row else ORANGE, "interval", width=3)
        panel.points([median], [row], BLUE if row else ORANGE, "median", 9)
    caption = "Medians and 90% intervals. Blue: from this pulsar alone. Orange: in the population. Dashed: n = 3."
    return Captioned(panel, caption)
