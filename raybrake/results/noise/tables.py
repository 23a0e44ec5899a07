"""The tables of pulsars that a fit's report and that of `noise` share."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from raybrake.compiled import Floats
from raybrake.inputs.overrides import overrides_in_words
from raybrake.physics.spindown import characteristic_age, dipole_field
from raybrake.physics.units import DAY, YEAR
from raybrake.results.noise.stored import StoredPulsars, limit_texts, quantiles
from raybrake.results.page.report import Section
from raybrake.results.page.tables import Rounded, ShownTable
from raybrake.results.values import if_constrained


def interval_columns(table: pd.DataFrame, name: str, heading: str) -> dict[str, Floats]:
    """Three columns of numbers, by which a reader can sort."""
    headings = (f"{heading}, {point}" for point in ("5%", "median", "95%"))
    return dict(zip(headings, quantiles(table, name).T, strict=True))


def by_right_ascension(table: pd.DataFrame) -> pd.DataFrame:
    """As the names give it, with B names among J names."""
    return table.sort_values("name", key=lambda names: names.str.lstrip("BJ"))


def journal_table(pulsars: StoredPulsars) -> ShownTable:
    table = by_right_ascension(pulsars.table)
    nu, nudot = table[["nu_hz", "mean_nudot_hz_s"]].to_numpy().T

    def rounded(name: str) -> list[Any]:
        return [Rounded(if_constrained(each)) for each in quantiles(table, name)]

    columns = {
        "Pulsar": table["name"].tolist(),
        "ν (Hz)": nu.tolist(),
        "Age (kyr)": [float(f"{age:.3g}") for age in characteristic_age(nu, nudot) / YEAR / 1e3],
        "B (10¹² G)": (dipole_field(nu, nudot) / 1e12).tolist(),
        "Span (yr)": (table.reindex(columns=["t_obs_days"])["t_obs_days"] * DAY / YEAR).tolist(),
        "Glitches": table.get("glitches_detected", table["glitches_in_span"])
        .fillna(0)
        .astype(int)
        .astype(object)
        .where(table["has_toas"], None)
        .tolist(),
        "n": [n if pd.isna(limit) else limit for n, limit in zip(rounded("between"), limit_texts(table), strict=True)],
        "Long-term n": rounded("long_term"),
    }
    if "is_torque" in table:
        columns["Torque n"] = rounded("n_pl")
    caption = (
        "The pulsars, with medians and 90% intervals. The age is the characteristic one, and B "
        "the dipole field. Where the data contain glitches, n is the index between them. An index that the data do "
        "not constrain is left out."
    )
    return ShownTable("journal", caption, columns)


def left_out_tables(reasons: Mapping[str, str]) -> list[ShownTable]:
    rows = [
        {"Pulsar": name.rpartition("/")[2], "Reason": why.removeprefix(f"{name}: ")} for name, why in reasons.items()
    ]
    return [ShownTable.of_rows("left_out", "Pulsars left out.", rows)] if rows else []


def notes_section(notes: Sequence[str]) -> Section:
    table = ShownTable("notes", "What was assumed or passed over in reading the inputs.", {"Note": list(notes)})
    return Section("Notes on the inputs", tables=[table] if notes else [])


def overrides_tables(overrides: Mapping[str, Mapping[str, Any]]) -> list[ShownTable]:
    rows = [{"Pulsar": name, "Overrides": overrides_in_words(keys)} for name, keys in overrides.items()]
    return [ShownTable.of_rows("overrides", "Your overrides.", rows)] if rows else []
