"""Braking indices as papers quote them: with an error, two unequal ones, or as a limit."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from raybrake.inputs.measurement_columns import ALSO_LONG_TERM, INCLUDES_NOISE
from raybrake.inputs.measurements import Measurements
from raybrake.inputs.spin import resolve_spin
from raybrake.tables.table import Columns, Table

_KINDS = {"": "", "between": "between(glitch(es)?)?|interglitch|ig|shortterm", "long_term": "long(term)?|lt"}
_YES_OR_NO = {"1(.0)?|y(es)?|t(rue)?": 1.0, "(0(.0)?|no?|f(alse)?|-+|nan)?": 0.0}
_NOT_QUOTED = ("s_meas_s", "s_meas_err_s", "needs_files")  # they would pass for data that other likelihoods can use


def _errors(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's lower and upper error, from its own cell or else from other columns, and its limit."""
    minus, plus, limit = table.quoted["n_meas"]
    unknown = np.full(limit.size, np.nan)
    limit = np.where(limit != 0, limit, np.nan_to_num(table.known.get("n_limit", unknown)))
    both = table.known.get("n_meas_err", unknown)
    for errors, name in ((minus, "n_err_minus"), (plus, "n_err_plus")):
        own_column = abs(table.known.pop(name, unknown))
        errors[np.isnan(errors)] = np.where(np.isnan(own_column), both, own_column)[np.isnan(errors)]
    for index in np.flatnonzero((limit == 0) & ~((minus > 0) & (plus > 0))):
        table.fault(index, table.headers["n_meas"], "it needs an error above zero; write it as in 2.51(1), or as <3")
    return minus, plus, limit


def _index_from_nuddot(table: Table) -> None:
    """n = ν ν̈/ν̇², as a catalogue's F0, F1 and F2 quote it. The errors of ν and ν̇ are far smaller than that of ν̈."""
    known = table.known
    with np.errstate(all="ignore"):
        scale = known["nu_hz"] / known["nudot_hz_s"] ** 2
    error = scale * np.fmax(known.get("nuddot_err_hz_s2", np.nan), table.uncertainties["nuddot_hz_s2"])
    known["n_meas"], table.headers["n_meas"] = scale * known["nuddot_hz_s2"], table.headers["nuddot_hz_s2"]
    table.quoted["n_meas"] = np.array([error, error, np.zeros(error.size)])
    for index in np.flatnonzero(~np.isfinite(known["n_meas"])):
        table.fault(index, table.headers["n_meas"], "a braking index needs ν, ν̇ and ν̈")


def _kind(cell: str) -> str | None:
    """Which index a cell names. It is empty for an empty cell, and None for other text."""
    word = re.sub(r"[\W\d_]", "", cell.lower())
    return next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, word)), None)


def kinds_of_index(table: Table) -> dict[str, np.ndarray]:
    """The column n_kind, from any column that says whether each index is between glitches or long-term."""
    for heading, cells in list(table.others.items()):
        kinds = [_kind(cell) for cell in cells]
        if re.search("index|kind|type|term", heading.lower()) and (any(kinds) or heading == "n_kind"):
            for row in (row for row, kind in enumerate(kinds) if kind is None):
                table.fault(row, heading, f"'{cells[row]}' is neither between nor long_term")
            del table.others[heading]
            return {"n_kind": np.array([kind or "" for kind in kinds], dtype=object)}
    return {}


def _includes_noise(table: Table) -> np.ndarray:
    values = np.zeros(len(table.rows))
    for row, cell in enumerate(table.known[INCLUDES_NOISE]):
        meanings = [value for pattern, value in _YES_OR_NO.items() if re.fullmatch(pattern, cell.lower())]
        if not meanings:
            table.fault(row, table.headers[INCLUDES_NOISE], f"'{cell}' is neither yes nor no")
        values[row] = sum(meanings)
    return values


def with_second_indices(table: Measurements, groups: Iterable[list[int]]) -> tuple[Measurements, set[int]]:
    """Where a pulsar has a quoted long-term index and rows of another kind, that index moves into those rows.

    `groups` are the rows of each pulsar. Those that have been moved are returned too.
    """
    is_long_term = (table.get("n_kind", "") == "long_term") & ~table.has_summary
    is_usable = is_long_term & (np.nan_to_num(table.get("n_limit", 0.0)) == 0)
    second, moved = np.array([table.get(name, np.nan) for name in ALSO_LONG_TERM], float), set()
    for rows in groups:
        quoted, others = [row for row in rows if is_usable[row]], [row for row in rows if not is_long_term[row]]
        if quoted and others:
            second[:, others] = [[table.get(source, np.nan)[quoted[0]]] for source in ALSO_LONG_TERM.values()]
            moved.add(quoted[0])
    return replace(
        table, columns=table.columns | dict(zip(ALSO_LONG_TERM, second, strict=True))
    ) if moved else table, moved


def with_long_term_first(table: Measurements) -> Measurements:
    """For a fit of long-term indices alone. A quoted one takes the place of a row's own, unless that has residuals."""
    is_moved = np.isfinite(table.get("quoted_long_term", np.nan)) & ~table.has_residuals
    if not is_moved.any():
        return table
    moved = {each: table.get(second, np.nan) for second, each in ALSO_LONG_TERM.items()}
    moved |= dict.fromkeys((*ALSO_LONG_TERM, "s_meas_s", "n_err_minus", "n_err_plus", "n_limit"), np.array(np.nan))
    columns = {name: np.where(is_moved, values, table.get(name, np.nan)) for name, values in moved.items()}
    columns["n_kind"] = np.where(is_moved, "long_term", table.get("n_kind", "")).astype(object)
    return replace(table, columns=table.columns | columns)


def quoted_columns(table: Table) -> Columns:
    """Of rows that are all quoted indices. ν and ν̇ are NaN where they are not given."""
    if "nuddot_hz_s2" not in table.known:
        table.require("n_meas")
    unknown = np.full(len(table.rows), np.nan)
    if not table.known.keys() & {"nu_hz", "period_s"}:
        table.known["nu_hz"] = unknown
    if not table.known.keys() & {"nudot_hz_s", "period_dot"}:
        table.known["nudot_hz_s"] = unknown
    resolve_spin(table)
    if "n_meas" not in table.known:
        _index_from_nuddot(table)
    minus, plus, limit = _errors(table)
    if INCLUDES_NOISE in table.known:
        table.known[INCLUDES_NOISE] = _includes_noise(table)
    if "m_meas" in table.known:
        table.known["m_meas_err"] = np.fmax(table.known.get("m_meas_err", np.nan), table.uncertainties["m_meas"])
    columns = {key: values for key, values in (table.others | table.known).items() if key not in _NOT_QUOTED}
    return columns | {"n_meas_err": np.fmax(minus, plus), "n_err_minus": minus, "n_err_plus": plus, "n_limit": limit}
