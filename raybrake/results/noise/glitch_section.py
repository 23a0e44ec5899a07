"""The report's section on glitches: a table of them, one of the pulsars that have them, and the figures."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from raybrake.physics.units import DAY, YEAR
from raybrake.results.noise.glitch_figures import climbs, plot_climbs, plot_spin_downs
from raybrake.results.noise.stored import StoredPulsar, StoredPulsars
from raybrake.results.noise.tables import by_right_ascension
from raybrake.results.page.report import Plot, Section
from raybrake.results.page.tables import InBrackets, Rounded, ShownTable
from raybrake.results.values import as_text, if_constrained

_TO_95_PERCENT = special.ndtri(0.95)
_NO_LIMIT = 0.2  # on the share that recovers: the prior alone gives about this
_PROBABLE = 0.9  # for a listed glitch of which no step reaches 3σ
_MOST_CURVES = 20
_LATER_COLUMNS = [
    "total_dnu_over_nu",
    "probability",
    "anti_glitch",
    "mjd_err",
    "recovered_share",
    "recovered_share_err",
    "recovery_days",
    "recovery_days_err",
    "dnuddot_hz_s2",
    "dnuddot_hz_s2_err",
    "catalogued_dnu_over_nu",
    "alias_step",
]


def _limit(value: float, error: float) -> str:
    return f"< {as_text(float(f'{abs(value) + _TO_95_PERCENT * error:.2g}'))}"


def _recovered_share(glitch: dict[str, Any]) -> str:
    share, error = glitch["recovered_share"], glitch["recovered_share_err"]
    if math.isfinite(glitch["recovery_days"]) and error < abs(share):
        return InBrackets(share, error)
    return _limit(share, error) if share + _TO_95_PERCENT * error < _NO_LIMIT else "–"


def _remarks(glitch: dict[str, Any]) -> Iterator[str]:
    if not glitch["listed"]:
        yield "unlisted" if glitch["detected"] else "candidate"
    elif not glitch["detected"]:
        yield "marginal" if glitch["probability"] > _PROBABLE else "not seen"
    if glitch["anti_glitch"] == 1:
        yield "anti-glitch"
    if math.isfinite(glitch["alias_step"]):
        yield "aliased"


def _glitch_row(glitch: dict[str, Any]) -> dict[str, Any]:
    def measured(column: str, unit: float) -> str:
        return InBrackets(glitch[column] / unit, glitch[f"{column}_err"] / unit) if glitch["detected"] else "–"

    size = "total_dnu_over_nu" if math.isfinite(glitch["total_dnu_over_nu"]) else "dnu_over_nu"  # an older store's
    day = glitch["days"] if math.isnan(glitch["mjd"]) else glitch["mjd"]
    has_timescale = glitch["recovery_days_err"] < glitch["recovery_days"]
    return {
        "MJD": InBrackets(day, glitch["mjd_err"]) if glitch["mjd_err"] > 0 else f"{day:.2f}",
        "p": "–" if math.isnan(glitch["probability"]) else f"{glitch['probability']:.2f}",
        "Δν/ν (10⁻⁹)": measured(size, 1e-9)
        if glitch["detected"]
        else _limit(1e9 * glitch["dnu_over_nu"], 1e9 * glitch["dnu_over_nu_err"]),
        "Catalogue": "–"
        if math.isnan(glitch["catalogued_dnu_over_nu"])
        else f"{1e9 * glitch['catalogued_dnu_over_nu']:.6g}",
        "Δν̇/ν̇ (10⁻³)": measured("dnudot_over_nudot", 1e-3),
        "Δν̈ (10⁻²⁴ s⁻³)": measured("dnuddot_hz_s2", 1e-24),
        "Q": _recovered_share(glitch),
        "τ (d)": measured("recovery_days", 1.0) if has_timescale else "–",
        "Notes": ", ".join(_remarks(glitch)),
    }


def _in_the_span(pulsar: StoredPulsar) -> list[dict[str, Any]]:
    """Its rows of NOISE.glitches.csv. What an older store lacks is NaN."""
    if not pulsar.glitch_sizes:
        return []
    lacking = dict.fromkeys(_LATER_COLUMNS, math.nan) | {"detected": 1}
    first, last = pulsar.toas["t_s"][[0, -1]] / DAY
    return [
        lacking | row for row in pd.DataFrame(pulsar.glitch_sizes).to_dict("records") if first < row["days"] <= last
    ]


def glitch_table(pulsars: list[StoredPulsar], *, with_names: bool = True) -> list[ShownTable]:
    """A row for each glitch, if there is any. A column that would be empty is left out."""
    rows = [{"Pulsar": each.name} | _glitch_row(glitch) for each in pulsars for glitch in _in_the_span(each)]
    empty = [key for key in (rows[0] if rows else ()) if all(row[key] in ("–", "") for row in rows)]
    frame = pd.DataFrame(rows, dtype=object).drop(columns=empty + ([] if with_names or not rows else ["Pulsar"]))
    caption = (
        "The glitches, with 1σ errors in the last digits and 95% upper limits. p is the probability of the glitch. "
        "Δν/ν is the whole jump, of which the share Q recovers over the time τ. Δν̇/ν̇ leaves that recovery out, "
        "and so does a limit on Δν/ν. "
        "Δν̈ is the change in the mean from the stretch before to the one after. Values that the data do not "
        "constrain are left out."
    )
    return [ShownTable.of_frame("glitches", caption, frame)] if rows else []


def _activity_table(pulsars: list[StoredPulsar]) -> list[ShownTable]:
    rows = []
    for pulsar in pulsars:
        if glitches := [each for each in _in_the_span(pulsar) if each["detected"]]:
            row = pulsar.row
            activity = np.array([row.get(f"glitch_activity_per_yr{end}", math.nan) for end in ("", "_err")])
            spin_down = abs(row["mean_nudot_hz_s"]) * YEAR / row["nu_hz"]
            rows.append(
                {
                    "Pulsar": pulsar.name,
                    "Glitches": len(glitches),
                    "Activity (10⁻⁹ yr⁻¹)": InBrackets(*activity / 1e-9),
                    "Reversed (%)": InBrackets(*100 * activity / spin_down),
                    "Smallest Δν/ν": float(f"{row.get('smallest_glitch', math.nan):.1g}"),
                    "n": Rounded(if_constrained(pulsar.interval("n"))),
                    "Long-term n": Rounded(if_constrained(pulsar.interval("n_long_term"))),
                }
            )
    caption = (
        "The pulsars that glitch. The activity is Σ Δν/ν for each year of data, which reverses the given share of the "
        "spin-down. A glitch of the smallest size would have been seen at 90% of the epochs. n is the index between "
        "glitches, with its 90% interval."
    )
    return [ShownTable.of_rows("glitch_activity", caption, rows)] if rows else []


def glitch_section(stored: StoredPulsars, paragraphs: list[str]) -> Section:
    table = by_right_ascension(stored.table[stored.table["has_noise"]])
    glitching = [stored.pulsar(row) for row in table.index[table["glitches_in_span"] > 0]]
    widths = (table["n_q95"] - table["n_q05"]) if len(table) else table["n_meas"]
    drawn = table.assign(width=widths, is_quiet=table["glitches_in_span"] == 0).sort_values(["is_quiet", "width"])
    curves = [each for each in map(stored.pulsar, drawn.index[:_MOST_CURVES]) if each.nudot]
    plots = []
    if len(curves) > 1:
        caption = (
            "ν̇(t) with its 1σ band, for the pulsars that glitch and then the most precise. Each has its own scale, "
            "and its range as a share of ν̇ on the right. Orange ticks are glitches."
        )
        plots.append(Plot("spin_downs", caption, partial(plot_spin_downs, curves)))
    if points := [point for each in glitching for point in climbs(each)]:
        caption = (
            "The index after each glitch, against the index at which ν̇ would just climb back that glitch's step by "
            "the next one: ν |Δν̇| over ν̇² and the wait. The bars are 90% intervals, and the line is equality."
        )
        plots.append(Plot("climbs", caption, partial(plot_climbs, points)))
    return Section("Glitches", paragraphs, plots, glitch_table(glitching) + _activity_table(glitching))
