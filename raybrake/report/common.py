"""Parts that several kinds of report share."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from raybrake.inputs.overrides import overrides_in_words
from raybrake.population.trend import Trended
from raybrake.registry import MODELS, load_model
from raybrake.report import pulsar_figures
from raybrake.report.page import Plot, Section
from raybrake.report.tables import ShownTable, as_text, interval_text
from raybrake.summary.intervals import Limit
from raybrake.summary.pulsars import period_and_derivative
from raybrake.summary.stored_pulsar import StoredPulsars

NAMES = {"n_pl": "n_pl", "chi": "χ", "n_pl_population": "n_pl of the population"}
NAMES |= {name: text for model in (Trended, *map(load_model, MODELS)) for name, text in model.labels.items()}
NAMES |= {
    "field_rate_per_kyr": "Ḃ/B (per kyr)",
    "field_rate_spread_per_kyr": "spread of Ḃ/B (per kyr)",
    "field_timescale_kyr": "field timescale (kyr)",
    "wind_share": "wind share",
    "wind_slope": "slope of the wind's log odds, per decade of power",
    "wind_scatter": "scatter of the wind's log odds",
    "ellipticity_scatter": "scatter of ln ellipticity",
    "index_scatter": "further scatter of n",
    "age_kyr": "age (kyr)",
    "noise_level": "level, log₁₀(χ/ν)",
    "nu_exponent": "exponent of ν",
    "nudot_exponent": "exponent of |ν̇|",
    "recycled_offset": "offset of recycled pulsars (dex)",
    "scatter_dex": "scatter (dex)",
    "slope_centre": "centre of the slopes β",
    "slope_spread": "spread of the slopes β",
}


def label(name: str) -> str:
    """A parameter in words. One of a user's model keeps its name."""
    return NAMES.get(name, name)


def provenance(header: Mapping[str, Any]) -> dict[str, Any]:
    found = {"Seed": header["seed"], "Packages": ", ".join(map(" ".join, header["versions"].items()))}
    if later := header.get("resumed_by"):
        found["Resumed by"] = ", ".join(f"raybrake {each['raybrake']} ({each['code']})" for each in later)
    return found | ({"Stan": header["stan"]} if header["stan"] != "none" else {})


def intervals_plot(pulsars: xr.Dataset, whose: str = "") -> Plot:
    caption = f"The most informative pulsars{whose}, from the top down."
    return Plot("intervals", caption, partial(pulsar_figures.intervals, pulsars))


def pulsar_plots(pulsars: xr.Dataset, whose: str = "") -> list[Plot]:
    """For simulated pulsars."""
    if not np.isfinite(period_and_derivative(pulsars)[1]).any():
        return [intervals_plot(pulsars, whose)]
    caption = f"The pulsars{whose}. Larger stars say more about the population."
    return [Plot("p_pdot", caption, partial(pulsar_figures.p_pdot, pulsars)), intervals_plot(pulsars, whose)]


def left_out_table(reasons: Mapping[str, str]) -> ShownTable:
    rows = (
        {"Pulsar": name.rpartition("/")[2], "Reason": reason.removeprefix(f"{name}: ")}
        for name, reason in reasons.items()
    )
    return ShownTable.of_rows("left_out", "Pulsars left out.", rows)


def notes_section(notes: Sequence[str]) -> Section:
    table = ShownTable("notes", "What was assumed or passed over in reading the inputs.", {"Note": list(notes)})
    return Section("Notes on the inputs", tables=[table] if notes else [])


def overrides_table(overrides: Mapping[str, Mapping[str, Any]]) -> list[ShownTable]:
    rows = [{"Pulsar": name, "Overrides": overrides_in_words(keys)} for name, keys in overrides.items()]
    return [ShownTable.of_rows("overrides", "Your overrides.", rows)] if rows else []


def glitch_table(stored: StoredPulsars) -> ShownTable | None:
    """A row for each pulsar that has a glitch, if any has."""
    rows = []
    for pulsar in map(stored.pulsar, np.flatnonzero(stored.has_noise).tolist()):
        if not pulsar.glitches:
            continue
        listed = sum(bool(np.isnan(log_bayes)) for _, log_bayes in pulsar.glitches)
        row: dict[str, Any] = {"Pulsar": pulsar.name, "Listed": listed, "Unlisted": len(pulsar.glitches) - listed}
        row["n between glitches"] = interval_text(pulsar.noise_interval("n"))
        row["Long-term n"] = interval_text(pulsar.noise_interval("n_long_term"))
        best = {"ln B": "log_bayes_glitch", "MJD": "glitch_mjd", "Δν/ν": "glitch_size"}
        rows.append(row | {key: pulsar.row[name] if row["Unlisted"] else None for key, name in best.items()})
    caption = "Pulsars with a glitch, each on its own. The last columns are for the best unlisted one."
    return ShownTable.of_rows("glitches", caption, rows) if rows else None


def measured_indices(pulsars: xr.Dataset) -> list[Any]:
    """n_meas, with a limit shown as one."""
    values = pulsars["n_meas"].values.tolist()
    limits = np.nan_to_num(pulsars["n_limit"].values) if "n_limit" in pulsars else np.zeros(len(values))
    return [f"{'<' if limit > 0 else '>'} {n:g}" if limit else n for n, limit in zip(values, limits, strict=True)]


def measurements_table(pulsars: xr.Dataset) -> ShownTable:
    headings = {
        "pulsar": "Pulsar",
        "n_meas": "n_meas",
        "n_meas_err": "Δn_meas",
        "s_meas_s": "S_meas (s)",
        "s_meas_err_s": "ΔS_meas (s)",
    }
    columns = {heading: pulsars[key].values[:5].tolist() for key, heading in headings.items() if key in pulsars}
    columns["n_meas"] = measured_indices(pulsars)[:5]
    return ShownTable("example_measurements", "The measurements of the first five pulsars.", columns)


def extreme_errors_table(cases: Mapping[str, xr.Dataset]) -> ShownTable:
    rows = (
        {"Case": case}
        | {
            f"{how} ERR({NAMES[name]})": float(getattr(pulsars[f"{name}_err"], how)())
            for name in ("n_pl", "chi")
            for how in ("min", "max")
        }
        for case, pulsars in cases.items()
    )
    return ShownTable.of_rows(
        "extreme_errors", "The least and greatest fractional errors among one realization's pulsars.", rows
    )


def bounded_text(interval: Mapping[str, Any], limit: Limit | None) -> str:
    """A median with its 90% interval, or else a 95% limit."""
    if limit is None:
        return interval_text(interval.values())
    return f"below {as_text(interval['q95'])}" if limit == "upper" else f"above {as_text(interval['q05'])}"


def spread_text(result: Mapping[str, Any], is_limit: bool) -> str:
    """σ_pl of a fit, or of a variant of it: only its upper limit if the fit allows zero."""
    return bounded_text(result["sigma_pl"], "upper" if is_limit else None)


def intervals_table(name: str, caption: str, intervals: Mapping[str, Any], limits: Mapping[str, Limit]) -> ShownTable:
    ends = {key: "q95" if limit == "upper" else "q05" for key, limit in limits.items()}
    intervals = {**intervals} | {
        key: dict.fromkeys(intervals[key]) | {end: intervals[key][end]} for key, end in ends.items()
    }
    caption += " A row with one end has only that limit." if limits else ""
    rows = (
        {"Parameter": label(key), "5%": row["q05"], "Median": row["median"], "95%": row["q95"]}
        for key, row in intervals.items()
    )
    return ShownTable.of_rows(name, caption, rows)


def leaning_table(name: str, summary: Mapping[str, Any]) -> ShownTable:
    variants = {"This fit": summary}
    variants |= {f"With {each['prior']}": each for each in summary["other_priors"]}
    variants |= {f"Without {each['name']}": each for each in summary["leave_one_out"] if each["name"]}
    rows = (
        {
            "Fit": text,
            "μ_pl": interval_text(each["mu_pl"].values()),
            "σ_pl": spread_text(each, summary["sigma_is_limit"]),
        }
        for text, each in variants.items()
    )
    return ShownTable.of_rows(name, "The result under other priors, and without each informative pulsar in turn.", rows)
