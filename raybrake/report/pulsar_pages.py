"""A page for each pulsar of a fit."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup

from raybrake.files.columns import DAY, YEAR
from raybrake.report.style import BLUE, GREEN, GREY, ORANGE, PURPLE, RED
from raybrake.report.svg import Panel
from raybrake.report.tables import as_text
from raybrake.summary.noise import LIKELY_GLITCH, RED_DETECTED
from raybrake.summary.stored_fit import StoredFit
from raybrake.summary.stored_pulsar import StoredPulsar
from raybrake.timing.export import file_stems

MOST_PAGES = 2000
_MOST_POINTS = 5000  # of a pulsar's TOAs; beyond it every so many are drawn, and every outlier
_WHITENED_LIMIT = 6.0


class PulsarPage(NamedTuple):
    """`facts` are (label, value), and `panels` (plot, caption)."""

    file: str
    name: str
    facts: list[tuple[str, str]]
    panels: list[tuple[Markup, str]]


def interval_text(quantiles: Any) -> str:
    """The median and the 90% interval, with the digits that it takes to tell its ends apart."""
    low, median, high = map(float, quantiles)
    digits = int(np.clip(np.ceil(np.log10(abs(median) / max(high - low, 1e-300) + 1e-300)) + 2, 3, 10))
    texts = (as_text(value) if digits == 3 else f"{value:.{digits}g}" for value in (median, low, high))
    return "{} ({} to {})".format(*texts).replace("-", "−")


def _time_axis(pulsar: StoredPulsar, t: Any) -> tuple[Any, str]:
    if np.isfinite(pulsar.mid_mjd):
        return pulsar.mid_mjd + np.asarray(t) / DAY, "MJD"
    return np.asarray(t) / YEAR, "Time from mid-span (yr)"


def _against_time(pulsar: StoredPulsar, y: Any, extent: Any, label: str, errors: Any = None) -> Panel:
    (x, x_label), outlier = _time_axis(pulsar, pulsar.toas["t_s"]), pulsar.is_outlier
    shown = ~outlier & (np.arange(x.size) % (x.size // _MOST_POINTS + 1) == 0)
    panel = Panel(x, extent, x_label, label)
    if errors is not None:
        panel.bars(x[shown], y[shown], errors[shown], BLUE)
    panel.points(x[shown], y[shown], BLUE, "toas")
    panel.points(x[outlier], y[outlier], RED, "outliers", 7)
    for epoch, log_bayes in pulsar.glitches:
        listed = bool(np.isnan(log_bayes))
        panel.upright(float(_time_axis(pulsar, epoch)[0]), GREEN if listed else PURPLE, "glitch", dashed=not listed)
    return panel


def _residuals(pulsar: StoredPulsar) -> tuple[Markup, str]:
    residual, caption = (
        1e3 * pulsar.toas["residual_s"],
        "Residuals after a cubic fit, with any listed glitches taken out.",
    )
    panel = _against_time(pulsar, residual, residual, "Residual (ms)", 1e3 * pulsar.toas["toa_err_s"])
    if "fitted_s" in pulsar.toas:
        every = residual.size // _MOST_POINTS + 1
        panel.line(
            _time_axis(pulsar, pulsar.toas["t_s"])[0][::every], 1e3 * pulsar.toas["fitted_s"][::every], ORANGE, "fitted"
        )
        caption += (
            " Orange: the fitted noise and timing model. Red: outliers. Green: listed glitches. Dashed: unlisted ones."
        )
    return panel.render(), caption


def _whitened(pulsar: StoredPulsar) -> tuple[Markup, str]:
    panel = _against_time(pulsar, pulsar.toas["whitened"], (-_WHITENED_LIMIT, _WHITENED_LIMIT), "Whitened residual (σ)")
    for level in (-2, 2):
        panel.line(panel.x_limits, (level, level), GREY, "guide", dashed=True, width=1)
    caption = "Each TOA less what all the others predict for it. About 95% should lie between the dashed lines."
    return panel.render(), caption + " Any beyond the axis are drawn at its edge."


def _spectrum(pulsar: StoredPulsar) -> tuple[Markup, str]:
    spectrum = pulsar.spectrum()
    x, (low, median, high) = spectrum.log10_frequency, spectrum.log10_power
    panel = Panel(
        x,
        (spectrum.log10_white - 3, max(high.max(), spectrum.log10_white + 1)),
        "log₁₀ frequency (1/yr)",
        "log₁₀ power (yr³)",
    )
    is_detected = pulsar.row["log_bayes_red"] > RED_DETECTED
    panel.band(x, low if is_detected else np.full(x.size, panel.y_limits[0]), high, ORANGE)
    if is_detected:
        panel.line(x, median, ORANGE, "red")
    panel.line(x[[0, -1]], [spectrum.log10_white] * 2, BLUE, "white", dashed=True)
    panel.upright(-np.log10(pulsar.row["t_obs_days"] * DAY / YEAR), GREY, "guide", dashed=True)
    what = (
        "The red spectrum and its 90% band."
        if is_detected
        else "No red noise is detected. The band shows what is allowed, at 95%."
    )
    return panel.render(), f"{what} Blue: the white level. Upright line: one cycle in the span."


def _indices(pulsar: StoredPulsar) -> tuple[Markup, str]:
    rows = {"In the population": pulsar.row["n_pl_quantiles"], "Alone": pulsar.alone}
    panel = Panel(
        [*np.concatenate(list(rows.values())), 3], (-0.5, 1.5), "Braking index n", "", ["Population", "Alone"]
    )
    panel.upright(3, GREY, "guide", dashed=True)
    for row, ((low, median, high), colour) in enumerate(zip(rows.values(), (ORANGE, BLUE), strict=True)):
        panel.line((low, high), (row, row), colour, "interval", width=3)
        panel.points([median], [row], colour, "median", 9)
    return panel.render(), "n from this pulsar alone, and in the population: medians and 90% intervals. Dashed: n = 3."


def _noise_facts(pulsar: StoredPulsar) -> list[tuple[str, str]]:
    row = pulsar.row

    def interval(name: str) -> str:
        return interval_text([row[f"{name}_{point}"] for point in ("q05", "median", "q95")])

    indices = ("between glitches", "n"), ("long-term", "n_long_term")
    facts = [(f"n {kind}, fixed noise prior", interval(name)) for kind, name in indices if pulsar.glitches]
    facts.append(("ln B for red noise", f"{row['log_bayes_red']:.1f}"))
    if row["log_bayes_red"] > RED_DETECTED:
        facts += [("Slope β", interval("slope")), ("log₁₀ A", interval("log10_amplitude"))]
    facts += [
        ("EFAC and EQUAD", f"{row['efac']:.2f} and {as_text(1e6 * row['equad_s'])} µs"),
        ("Outliers", str(row["outliers"])),
    ]
    if np.isfinite(row["log_bayes_glitch"]):
        when, unit = _time_axis(pulsar, row["glitch_days"] * DAY)
        where = (
            f", at {'MJD ' * (unit == 'MJD')}{when:.1f}{' yr' * (unit != 'MJD')}, with Δν/ν = "
            f"{as_text(row['glitch_size'])}"
        )
        facts.append(
            (
                "ln B for an unlisted glitch",
                f"{row['log_bayes_glitch']:.1f}" + where * int(row["log_bayes_glitch"] > LIKELY_GLITCH),
            )
        )
    return facts + [("Caution", "pulses may have been miscounted")] * int(row["may_miscount"])


def _page(pulsar: StoredPulsar, file: str) -> PulsarPage:
    row, has_noise = pulsar.row, "whitened" in pulsar.toas
    facts = [("n alone", interval_text(pulsar.alone)), ("n_pl in the population", interval_text(row["n_pl_quantiles"]))]
    facts += [
        ("Information, from 0 to 1", f"{row['information']:.2f}"),
        ("ν and ν̇", f"{row['nu_hz']:.4g} Hz and {as_text(row['nudot_hz_s'])} Hz/s".replace(" -", " −")),
    ]
    facts += [("Span", f"{row['t_obs_days'] * DAY / YEAR:.1f} yr")]
    facts += [("TOAs", str(pulsar.toas["t_s"].size))] if pulsar.toas else []
    facts += _noise_facts(pulsar) if has_noise else []
    facts += [("Flags", row["flags"])] if row.get("flags") else []
    draws = [_residuals] * bool(pulsar.toas) + [_whitened, _spectrum] * has_noise + [_indices]
    return PulsarPage(file, pulsar.name, facts, [draw(pulsar) for draw in draws])


def page_files(fit: StoredFit) -> dict[int, str]:
    """The page of each row, from the most informative pulsar down."""
    stems, order = (
        file_stems(fit.pulsars["pulsar"].values),
        np.argsort(-fit.pulsars["information"].values, kind="stable"),
    )
    return {row: f"{stems[row]}.html" for row in order[:MOST_PAGES].tolist()}


def pulsar_pages(fit: StoredFit) -> Iterator[PulsarPage]:
    return (_page(fit.pulsar(row), file) for row, file in page_files(fit).items())
