"""Read a table of pulsars. Each row is a measurement, with its span and rms residual, or else a quoted index."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from raybrake.errors import InputError, suggestion
from raybrake.files.companions import is_ours, models_path, residuals_path
from raybrake.files.text import PathLike
from raybrake.inputs.measurement_columns import (
    COLUMNS,
    INCLUDES_NOISE,
    LEAST_NUDOT,
    NEEDS,
    REQUIRED,
    refuse_a_count_as_index,
    resolve_index,
)
from raybrake.inputs.measurements import NO_RESIDUALS, Measurements
from raybrake.inputs.model_file import read_models
from raybrake.inputs.names import group_by_pulsar
from raybrake.inputs.objects import takes_objects
from raybrake.inputs.quoted import kinds_of_index, quoted_columns, with_second_indices
from raybrake.inputs.residuals_file import read_residuals
from raybrake.inputs.spin import resolve_spin
from raybrake.tables.table import Columns, Table, read_table
from raybrake.timing.model import TimingModel

log = logging.getLogger(__name__)


class CheckedRows(NamedTuple):
    """Every row of a table, and the fault of each that cannot be fitted."""

    table: Measurements
    faults: dict[int, str]


def _is_quoted(table: Table, path: PathLike) -> NDArray[np.bool_]:
    """The rows with a limit, a long-term index, or neither a span nor an rms. One that lacks only the rms is faulty."""
    if "s_meas_s" not in table.known:
        is_misspelt = "t_obs_days" in table.known and suggestion("s_meas_s", table.others)
        return np.full(len(table.rows), not (is_misspelt or residuals_path(path).exists()))
    is_limit = table.quoted["n_meas"][2] != 0 if "n_meas" in table.quoted else False
    is_marked = np.isfinite(table.known.get("n_limit", np.nan))  # as raybrake writes a quoted row
    has_no_span = np.isnan(table.known.get("t_obs_days", np.nan))
    is_long_term = table.known.get("n_kind", "") == "long_term"
    return is_limit | is_long_term | (np.isnan(table.known["s_meas_s"]) & (has_no_span | is_marked))


def _measured_columns(table: Table) -> Columns:
    known = table.known
    resolve_spin(table)
    for index in (abs(known["nudot_hz_s"]) < LEAST_NUDOT).nonzero()[0]:
        table.fault(index, "nudot_hz_s", "a braking index needs a ν̇ other than zero")
    if sided := [abs(known.pop(name)) for name in ("n_err_minus", "n_err_plus") if name in known]:
        known["n_meas_err"] = np.max([*sided, known.get("n_meas_err", sided[0])], axis=0)
    with np.errstate(all="ignore"):  # in rows that are faulty already
        resolve_index(table)
    table.require(*REQUIRED)
    for name in (name for name in REQUIRED if name != "name"):
        for index in np.flatnonzero(np.isnan(known[name])):
            table.fault(index, table.headers.get(name, name), "the value is missing")
    if "n_toa" in known and np.isfinite(known["n_toa"]).all():
        known["n_toa"] = known["n_toa"].clip(0, 2**62).astype(int)
    known.pop(INCLUDES_NOISE, None)  # the rms residual says how much noise there is
    return table.others | known


def _each_pulsar_once(whole: Measurements, table: Table) -> CheckedRows:
    """A pulsar's quoted long-term index joins its other row. Any further row, under whatever name, is a fault."""
    names = whole["name"]
    groups = group_by_pulsar([[name] for name in names], whole["nu_hz"].tolist())
    whole, merged = with_second_indices(whole, [rows for rows in groups if not table.faults.keys() & set(rows)])
    for rows in groups:
        first, *others = (row for row in rows if row not in merged)
        for row in others:
            same = "also in" if names[row].casefold() == names[first].casefold() else f"'{names[first]}' of"
            table.fault(row, "name", f"'{names[row]}' is {same} row {table.rows[first]}; keep one")
    kept = [row for row in range(len(whole)) if row not in merged]
    faults = {new: table.faults[old] for new, old in enumerate(kept) if old in table.faults}
    return CheckedRows(whole.take(np.array(kept)), faults)


def read_rows(path: PathLike, *, as_quoted: bool = False) -> CheckedRows:
    """The rows of a table. `as_quoted` takes every one for a quoted index, whatever else it holds."""
    table = read_table(path, COLUMNS)
    table.require_text("name", unique=False)
    refuse_a_count_as_index(table)
    if "flags" in table.known:
        table.known["flags"][[flag.lower() in ("-", "--", "none", "nan") for flag in table.known["flags"]]] = ""
    table.known |= kinds_of_index(table)
    is_quoted, parts, order = _is_quoted(table, path) | as_quoted, [], []
    for is_this_kind, columns_of in ((~is_quoted, _measured_columns), (is_quoted, quoted_columns)):
        if rows := np.flatnonzero(is_this_kind).tolist():
            own = table.take(is_this_kind)
            parts.append(Measurements(columns_of(own)))
            table.faults |= {rows[index]: fault for index, fault in own.faults.items()}
            order += rows
    return _each_pulsar_once(Measurements.join(parts).take(np.argsort(order)), table)


def has_residuals(table: Measurements, path: PathLike) -> bool:
    """Whether residuals lie beside a table, or should: those that are lost are an error, and not an absence."""
    return table.needs("residuals") or (residuals_path(path).exists() and bool(table.has_summary.any()))


def _all_with_residuals(
    measurements: Measurements, path: PathLike, file: PathLike | None, models: bool
) -> Measurements:
    beside = residuals_path(path)
    if file is None and not beside.exists():
        raise InputError(f"{beside}: not found. 'simulate' and 'measure' write these residuals beside a table.")
    recorded = read_residuals(file or beside, path, measurements["name"], measurements["s_meas_s"])
    found = Measurements(measurements.columns, [each.residuals for each in recorded])
    if not models:
        return found
    is_unrelated = found.needs("residuals") and not found.needs("model") and not is_ours(models_path(path))
    stored = None if is_unrelated else read_models(path, found["name"], [each.residuals for each in recorded])
    if stored is None:
        found.refuse_lost_models(path)
        if (unknown := found.has_flag("glitch") | found.has_flag("jumps")).any():
            log.warning(
                "%s: no %s is beside it, so the glitches and jumps of %s are held at their listed values.",
                path, models_path(path).name, ", ".join(found["name"][unknown][:5]),
            )  # fmt: skip
        if all(each.frequency is None and each.backend is None for each in recorded):
            return found
        stored = [TimingModel.bare(each.residuals.t.size) for each in recorded]
    pairs = zip(stored, recorded, strict=True)
    return replace(
        found, models=[model._replace(frequency=each.frequency, backend=each.backend) for model, each in pairs]
    )


def with_residuals(
    measurements: Measurements, path: PathLike, *, file: PathLike | None = None, models: bool = True
) -> Measurements:
    """Add the residuals in `file`, or else those beside the table at `path`, and any timing models that lie there."""
    is_timed = measurements.has_summary
    if NEEDS in measurements.columns:
        is_timed &= measurements[NEEDS] != ""
    if not is_timed.any():
        return Measurements(measurements.columns, [NO_RESIDUALS] * len(measurements))
    timed = _all_with_residuals(measurements.take(is_timed), path, file, models)
    if is_timed.all():
        return timed
    order = np.argsort(np.argsort(~is_timed, kind="stable"))
    return Measurements.join([timed, measurements.take(~is_timed)]).take(order)


@takes_objects
def read_measurements(path: PathLike, *, residuals: bool | PathLike = False) -> Measurements:
    """Read and check a measurement table, with the `residuals` that lie beside it, or with a table of them."""
    measurements, faults = read_rows(path)
    if faults:
        raise InputError(faults[min(faults)])
    if not isinstance(residuals, bool):
        return with_residuals(measurements, path, file=residuals)
    return with_residuals(measurements, path) if residuals else measurements
