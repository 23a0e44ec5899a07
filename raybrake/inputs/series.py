"""Spin series: values of ν, ν̇ and ν̈ against epoch, as a table gives them."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.files.text import PathLike
from raybrake.inputs.spin import SPIN_COLUMNS
from raybrake.physics.units import DAY
from raybrake.tables.cells import read_cells
from raybrake.tables.columns import Column, error_aliases, identify
from raybrake.tables.table import MAX_ROWS, Table, header_score, read_table
from raybrake.tables.units import DIMENSIONLESS, HERTZ, HERTZ_PER_S, HERTZ_PER_S2, Unit
from raybrake.timing.time_scales import TCB_ORIGIN, TCB_RATE

FIRST_MJD, LAST_MJD = 30_000, 100_000
EPOCH = Column(
    "mjd", "epoch pepoch epochmjd mjdepoch t0 time date epochint mjdint mjdi mjdref mjdrefi tref tref0 t0geo "
    "refepoch",
    Unit("", labels="mjd mjdtdb tdb mjdtcb tcb d day days"),
    at_least=FIRST_MJD, at_most=LAST_MJD,
)  # fmt: skip
_ERRORS = (
    ("nu_err_hz", "nu_hz", ("nu", "f0"), HERTZ),
    ("nudot_err_hz_s", "nudot_hz_s", ("nudot", "f1", "fdot"), HERTZ_PER_S),
    ("nuddot_err_hz_s2", "nuddot_hz_s2", ("nuddot", "f2", "fddot"), HERTZ_PER_S2),
    ("period_err_s", "period_s", ("p", "p0", "period"), Unit("s")),
    ("period_dot_err", "period_dot", ("p1", "pdot"), DIMENSIONLESS),
)
COLUMNS = (
    EPOCH,
    SPIN_COLUMNS[0],
    # A mistyped value is an outlier, so the limits on a pulsar's spin are checked on the fit instead.
    *(replace(column, is_optional=True, at_least=-math.inf, at_most=math.inf) for column in SPIN_COLUMNS[1:]),
    Column("nuddot_hz_s2", "nuddot f2 fddot fdotdot fdotdot0", HERTZ_PER_S2, is_optional=True),
    Column("time_scale", "timesys timesystem"),
    *(
        Column(
            name,
            f"{error_aliases(*aliases)} {value.replace('_', '')}err",
            unit,
            above=0,
            error_of=value,
            is_optional=True,
        )
        for name, value, aliases, unit in _ERRORS
    ),
)
_FRACTION = Column("epoch_fraction", "epochfrac mjdfrac mjdf mjdreff", EPOCH.unit, at_least=-1, at_most=1)
_VALIDITY = tuple(
    replace(EPOCH, name=name, aliases=aliases, is_optional=True)
    for name, aliases in (
        ("valid_since", "validfrom mjdstart startmjd mjdmin start tstart"),
        ("valid_until", "validto mjdstop mjdend endmjd mjdmax finish stop tstop"),
    )
)
_RMS = Column("rms_milliperiods", "rms", Unit("", labels="mp milliperiods"), at_least=0, is_optional=True)
_LEAST_RMS = 0.1  # milliperiods, the last digit that archives give
_NU_ERROR, _NUDOT_ERROR = math.sqrt(12), math.sqrt(720)  # times the rms over T and T², as if one TOA were independent
ENOUGH_FOR_NU = 30  # from so many ephemerides on, their ν say all that their ν̇ do, and without the glitches' transients
_GBM_ALIASES = {"mjd": "barytime", "nu_hz": "frequency freq", "nu_err_hz": error_aliases("frequency", "freq")}


class SpinValues(NamedTuple):
    """One pulsar's series. What is not given is NaN. `place` names its file."""

    name: str
    place: str
    mjd: Floats
    nu: Floats
    nu_error: Floats
    nudot: Floats
    nudot_error: Floats
    states_scale: bool = False
    warnings: tuple[str, ...] = ()
    nuddot: Floats | None = None
    nuddot_error: Floats | None = None


class SeriesFile(NamedTuple):
    """`failures` maps each pulsar that cannot be used to the reason."""

    pulsars: list[SpinValues]
    failures: dict[str, str]


def _sharing(first: Floats, last: Floats) -> Floats:
    """How many ephemerides, on average, were fitted to the days of each. Its variance is multiplied by that."""
    edges = np.unique([first, last])
    cover = np.searchsorted(np.sort(first), edges[:-1], "right") - np.searchsorted(np.sort(last), edges[:-1], "right")
    days = np.append(0, np.cumsum(cover * np.diff(edges)))
    return (np.interp(last, edges, days) - np.interp(first, edges, days)) / (last - first)


def ephemeris_errors(first: Floats, last: Floats, milliperiods: Floats) -> tuple[Floats, Floats]:
    """The errors of ν and ν̇ in one pulsar's ephemerides, from the MJDs that each covers and its rms residual."""
    turns = 1e-3 * np.maximum(milliperiods, _LEAST_RMS) * np.sqrt(_sharing(first, last))
    span = (last - first) * DAY
    return _NU_ERROR * turns / span, _NUDOT_ERROR * turns / span**2


def _with_errors(table: Table, name: str, error_name: str) -> tuple[Floats, Floats]:
    unknown = np.full(len(table.rows), np.nan)
    in_cell = table.uncertainties.get(name, unknown)
    in_column = table.known.get(error_name, unknown)
    return table.known.get(name, unknown), np.where(np.isnan(in_column), in_cell, in_column)


def columns_for(header: Sequence[str]) -> tuple[Column, ...]:
    """Fermi GBM's names count only in a table with no other spin, as "frequency" is more often the radio's."""
    named = {meaning.column.name for heading in header if (meaning := identify(heading, COLUMNS))}
    if named & {"nu_hz", "period_s"}:
        return COLUMNS
    return tuple(replace(each, aliases=f"{each.aliases} {_GBM_ALIASES.get(each.name, '')}") for each in COLUMNS)


def _stated_scales(table: Table) -> np.ndarray:
    """Each row's time scale, from a column or from the epoch's heading. It is empty where none is stated."""
    in_heading = "".join(re.findall("TCB|TDB", table.headers["mjd"].upper())[:1])
    in_units = next((cells for key, cells in table.others.items() if key.upper() == "UNITS"), [""] * len(table.rows))
    scales = [cell.upper() if cell.upper() in ("TCB", "TDB") else in_heading for cell in in_units]
    for row, cell in enumerate(table.known.get("time_scale", ())):
        if cell.upper() not in ("", "TCB", "TDB"):
            table.fault(row, table.headers["time_scale"], f"'{cell}' is neither TDB nor TCB")
        scales[row] = cell.upper() or scales[row]
    return np.array(scales)


def _is_detected(table: Table) -> np.ndarray:
    """Fermi GBM also lists the frequencies of searches that found nothing."""
    cells = next((cells for key, cells in table.others.items() if key.lower() == "detected"), [""] * len(table.rows))
    return np.array([cell.lower() not in ("false", "f", "no", "n", "0") for cell in cells])


def read_series(path: PathLike) -> SeriesFile:
    """A table without names holds one pulsar, which is called after the file."""
    header = read_cells(path, header_score(columns_for(())), MAX_ROWS).header
    # A mission's table of ephemerides has no errors, but the dates that each covers and its rms.
    meanings = [identify(heading, (*_VALIDITY, _RMS)) for heading in header]
    is_ephemerides = len({each.column.name for each in meanings if each and each.scale}) == len(_VALIDITY) + 1
    table = read_table(path, (*columns_for(header), _FRACTION, *((*_VALIDITY, _RMS) if is_ephemerides else ())))
    table.require("mjd")
    table.known["mjd"] = table.known["mjd"] + table.known.get(_FRACTION.name, 0.0)
    is_detected, scales = _is_detected(table), _stated_scales(table)
    table.faults = {row: fault for row, fault in table.faults.items() if is_detected[row]}
    if "name" in table.known:
        table.require_text("name", unique=False)
    names = table.known.get("name", np.full(len(table.rows), Path(path).stem, dtype=object))
    (nu, nu_error), (nudot, nudot_error), (nuddot, nuddot_error), (period, period_error), (slowing, slowing_error) = (
        _with_errors(table, value, error) for error, value, _, _ in _ERRORS
    )
    period[period == 0] = np.nan
    nu, nu_error = np.where(np.isnan(nu), [1 / period, period_error / period**2], [nu, nu_error])
    nudot, nudot_error = np.where(np.isnan(nudot), [-slowing * nu**2, slowing_error * nu**2], [nudot, nudot_error])
    for index in np.flatnonzero(np.isfinite(slowing) & np.isnan(nudot)):
        table.fault(index, table.headers["period_dot"], "Ṗ needs the period or the frequency beside it")
    failures = {str(names[index]) or f"{path}": fault for index, fault in sorted(table.faults.items(), reverse=True)}
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        if name and name not in failures and is_detected[row]:
            rows.setdefault(name, []).append(row)
    since, until, rms = (table.known.get(each.name, np.full(nu.size, np.nan)) for each in (*_VALIDITY, _RMS))
    for own in rows.values():
        if np.isnan(nu_error[own]).all() and (until[own] > since[own]).all() and np.isfinite(rms[own]).all():
            nu_error[own], nudot_error[own] = ephemeris_errors(since[own], until[own], rms[own])
            nudot[own] = np.nan if len(own) >= ENOUGH_FOR_NU else nudot[own]
    rate = np.where(scales == "TCB", float(TCB_RATE), 1.0)
    mjd = table.known["mjd"] - (table.known["mjd"] - float(TCB_ORIGIN)) * (1 - 1 / rate)
    columns = np.array([mjd, nu * rate, nu_error, nudot * rate**2, nudot_error])
    pulsars = [
        SpinValues(name, str(path), *columns[:, each])._replace(
            states_scale=all(scales[each]), nuddot=(nuddot * rate**3)[each], nuddot_error=nuddot_error[each]
        )
        for name, each in rows.items()
    ]
    return SeriesFile(pulsars, failures)
