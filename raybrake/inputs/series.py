"""Spin series: values of ν, ν̇ or both against epoch, from a table or from CGRO ephemerides."""

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.files.columns import DAY, DAYS, DIMENSIONLESS, HERTZ, HERTZ_PER_S, SECONDS, Column, error_aliases
from raybrake.files.table import Table, read_table
from raybrake.files.text import PathLike
from raybrake.inputs.spin import SPIN_COLUMNS
from raybrake.physics.curves import Epochs
from raybrake.timing.measured import Measured, fit_spin
from raybrake.timing.model import TimingModel
from raybrake.timing.toas import MIN_TOAS

MAX_VALUES = 20_000  # of one pulsar
FIRST_MJD, LAST_MJD = 30_000, 100_000
EPOCH = Column(
    "mjd", "epoch pepoch epochmjd mjdepoch t0 time date",
    {"": 1.0, "mjd": 1.0, "mjdtdb": 1.0, "tdb": 1.0, "d": DAYS["d"]},
    at_least=FIRST_MJD, at_most=LAST_MJD,
)  # fmt: skip
_ERRORS = (
    ("nu_err_hz", "nu_hz", ("nu", "f0"), HERTZ | {"uhz": 1e-6, "nhz": 1e-9}),
    ("nudot_err_hz_s", "nudot_hz_s", ("nudot", "f1", "fdot"), HERTZ_PER_S),
    ("period_err_s", "period_s", ("p", "p0", "period"), {"": 1.0, **SECONDS}),
    ("period_dot_err", "period_dot", ("p1", "pdot"), DIMENSIONLESS),
)
COLUMNS = (
    EPOCH,
    *(replace(column, is_optional=True) for column in SPIN_COLUMNS),
    *(
        Column(
            name,
            f"{error_aliases(*aliases)} {value.replace('_', '')}err",
            units,
            above=0,
            error_of=value,
            is_optional=True,
        )
        for name, value, aliases, units in _ERRORS
    ),
)
_SCATTER_OVER_MAD = 1.4826
# The least relative error of one value: a microsecond in ten years. Values worked out from a model have no scatter.
_FINEST = {"ν": 3e-15, "ν̇": 1e-8}


class SpinValues(NamedTuple):
    """One pulsar's series. What is not given is NaN. `place` names its file."""

    name: str
    place: str
    mjd: Floats
    nu: Floats
    nu_error: Floats
    nudot: Floats
    nudot_error: Floats


class SeriesFile(NamedTuple):
    """`failures` maps each pulsar that cannot be used to the reason."""

    pulsars: list[SpinValues]
    failures: dict[str, str]


def _with_errors(table: Table, name: str, error_name: str) -> tuple[Floats, Floats]:
    unknown = np.full(len(table.rows), np.nan)
    in_cell = table.uncertainties.get(name, unknown)
    in_column = table.known.get(error_name, unknown)
    return table.known.get(name, unknown), np.where(np.isnan(in_column), in_cell, in_column)


def read_series(path: PathLike) -> SeriesFile:
    """A table without names holds one pulsar, which is called after the file."""
    table = read_table(path, COLUMNS)
    table.require("mjd")
    if "name" in table.known:
        table.require_text("name", unique=False)
    names = table.known.get("name", np.full(len(table.rows), Path(path).stem, dtype=object))
    (nu, nu_error), (nudot, nudot_error), (period, period_error), (slowing, slowing_error) = (
        _with_errors(table, value, error) for error, value, _, _ in _ERRORS
    )
    nu, nu_error = np.where(np.isnan(nu), [1 / period, period_error / period**2], [nu, nu_error])
    nudot, nudot_error = np.where(np.isnan(nudot), [-slowing * nu**2, slowing_error * nu**2], [nudot, nudot_error])
    for index in np.flatnonzero(np.isfinite(slowing) & np.isnan(nudot)):
        table.fault(index, table.headers["period_dot"], "Ṗ needs the period or the frequency beside it")
    failures = {str(names[index]) or f"{path}": fault for index, fault in sorted(table.faults.items(), reverse=True)}
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        if name and name not in failures:
            rows.setdefault(name, []).append(row)
    columns = np.array([table.known["mjd"], nu, nu_error, nudot, nudot_error])
    return SeriesFile([SpinValues(name, str(path), *columns[:, own]) for name, own in rows.items()], failures)


def _scatter(mjd: Floats, values: Floats) -> float:
    """A white error, from how far each value lies from the cubic through its four neighbours."""
    mjd, first = np.unique(mjd, return_index=True)
    values, misses = values[first] - values[first].mean(), []
    for middle in range(2, mjd.size - 2):
        near = middle + np.array([-2, -1, 1, 2])
        weights = np.linalg.solve(np.vander(mjd[near] - mjd[middle]).T, [0, 0, 0, 1])
        misses.append((values[middle] - weights @ values[near]) / math.sqrt(1 + weights @ weights))
    return _SCATTER_OVER_MAD * float(np.median(np.abs(misses))) if misses else math.nan


def _usable(series: SpinValues, values: Floats, errors: Floats, symbol: str, warnings: list[str]) -> Floats:
    """The errors of the values that are given. Missing ones are the largest of the others, or else the scatter."""
    given = np.isfinite(values)
    errors = errors[given]
    if np.isnan(errors).any():
        guess = np.nanmax(errors) if np.isfinite(errors).any() else _scatter(series.mjd[given], values[given])
        if given.sum() == 1:
            guess = 0.0  # a lone value only sets the scale
        elif math.isnan(guess):
            raise InputError(
                f"{series.place}: {series.name} has too few values of {symbol} to do without their errors."
            )
        else:
            warnings.append(f"values of {symbol} without an error take one from the other values")
        errors = np.where(np.isnan(errors), guess, errors)
    return np.maximum(errors, _FINEST[symbol] * abs(values[given]))


def measure_series(series: SpinValues) -> Measured:
    """The cubic fit to a series, in the form that TOAs give."""
    has_nu = np.isfinite(series.nu)
    has_nudot = np.isfinite(series.nudot)
    warnings = list[str]()
    mjd = np.append(series.mjd[has_nu], series.mjd[has_nudot])
    if not has_nu.any():
        raise InputError(
            f"{series.place}: {series.name} has no value of ν, which n needs. Give it at one epoch at least."
        )
    if not MIN_TOAS <= mjd.size <= MAX_VALUES or np.unique(mjd).size < 2:
        raise InputError(
            f"{series.place}: {series.name} has {mjd.size} values of ν and ν̇, not {MIN_TOAS} to {MAX_VALUES:,} "
            "at several epochs."
        )
    mid_mjd = float(mjd.min() + mjd.max()) / 2
    t = (mjd - mid_mjd) * DAY
    order = np.repeat([1, 2], [has_nu.sum(), has_nudot.sum()])
    of_nu, nu_values = t[order == 1], series.nu[has_nu]
    nudot = float(np.median(series.nudot[has_nudot]) if has_nudot.any() else np.polyfit(of_nu, nu_values, 1)[0])
    nu = float(np.median(nu_values - nudot * of_nu))
    y = np.append((nu_values - nu) - nudot * of_nu, series.nudot[has_nudot] - nudot) / nu
    nu_errors = _usable(series, series.nu, series.nu_error, "ν", warnings)
    errors = np.append(nu_errors, _usable(series, series.nudot, series.nudot_error, "ν̇", warnings)) / nu
    rows = np.argsort(t, kind="stable")
    try:
        row, residuals = fit_spin(Epochs(t[rows], order[rows]), y[rows], errors[rows], nu, nudot, [])
    except InputError as error:
        raise InputError(f"{series.place}: {series.name}: {error}") from None
    return Measured(
        row=row,
        residuals=residuals,
        model=TimingModel.bare(t.size)._replace(order=order[rows]),
        mid_mjd=mid_mjd,
        flags="series",
        warnings=warnings,
    )
