"""NAME.residuals.csv, beside a table: each TOA's residual, and its radio frequency and backend where they are known."""

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.files.companions import residuals_path
from raybrake.files.text import PathLike
from raybrake.tables.columns import NAME, Column
from raybrake.tables.table import Table, read_table, write_csv
from raybrake.tables.units import SECONDS, Unit
from raybrake.timing.fit import Residuals
from raybrake.timing.model import TimingModel
from raybrake.timing.toas import MAX_TOAS, MIN_TOAS

MAX_RESIDUAL_ROWS = 3_000_000
TOA_ERROR = Column("toa_err_s", "toaerr toaerror err error", SECONDS, above=0)
_COLUMNS = (
    NAME,
    Column("t_s", "t", SECONDS),
    Column("residual_s", "residual", SECONDS),
    TOA_ERROR,
    Column("freq_mhz", "freq frequency radiofrequency", Unit("MHz", is_implied=False), at_least=0),
    Column("backend", "system"),
)
_ROUNDING = 0.01  # of S, which allows for a table that a spreadsheet has rounded to three digits
log = logging.getLogger(__name__)


class Recorded(NamedTuple):
    """One pulsar's rows."""

    residuals: Residuals
    frequency: Floats | None
    backend: NDArray[Any] | None


def write_residuals(
    table: PathLike, names: NDArray[Any], residuals: Sequence[Residuals], models: Sequence[TimingModel]
) -> None:
    counts = [each.t.size for each in residuals]
    t, residual, error = (np.concatenate(part).tolist() for part in zip(*residuals, strict=True))
    columns: dict[str, Any] = {"name": np.repeat(names, counts), "t_s": t, "residual_s": residual, "toa_err_s": error}
    for heading, field, unknown in (("freq_mhz", "frequency", 0.0), ("backend", "backend", "")):
        each = [getattr(model, field) for model in models]
        if any(values is not None for values in each):
            filled = (np.full(n, unknown) if own is None else own for own, n in zip(each, counts, strict=True))
            columns[heading] = np.concatenate(list(filled)).tolist()
    write_csv(residuals_path(table), columns)


def _once(rows: list[int], read: Table, name: str) -> list[int]:
    """The rows, without those that repeat another in every column."""
    columns = [values[rows].tolist() for values in read.known.values()]
    distinct = sorted(dict(zip(zip(*columns, strict=True), range(len(rows)), strict=True)).values())
    if len(distinct) < len(rows):
        log.warning("%s: %d repeated rows of %s count once.", read.path, len(rows) - len(distinct), name)
    return [rows[each] for each in distinct]


def read_residuals(file: PathLike, table: PathLike, names: NDArray[Any], rms: Floats) -> list[Recorded]:
    """The rows of each of these pulsars, in time order. `rms` is what `table` says of each."""
    read = read_table(file, _COLUMNS, max_rows=MAX_RESIDUAL_ROWS)
    wanted = set(names)
    read.require("name", "t_s", "residual_s", "toa_err_s")
    read.faults = {row: fault for row, fault in read.faults.items() if read.known["name"][row] in wanted}
    read.refuse_faults()
    rows: dict[str, list[int]] = {}
    for row in np.argsort(read.known["t_s"], kind="stable"):
        rows.setdefault(read.known["name"][row], []).append(row)
    found = []
    for name, own_rms in zip(names, rms, strict=True):
        own = _once(rows.get(name, []), read, name)
        if not MIN_TOAS <= len(own) <= MAX_TOAS:
            renamed = " If you renamed the pulsar, rename it here too." if not own else ""
            raise InputError(f"{file}: {name} has {len(own)} residuals, not {MIN_TOAS} to {MAX_TOAS:,}.{renamed}")
        residuals = Residuals(*(read.known[key][own] for key in ("t_s", "residual_s", "toa_err_s")))
        if abs(np.sqrt(np.mean(read.known["residual_s"][rows[name]] ** 2)) - own_rms) > _ROUNDING * own_rms + 1e-12:
            raise InputError(f"{file}: the residuals of {name} do not give its S in {table}. Write both again.")
        frequency, backend = (read.known[key][own] if key in read.known else None for key in ("freq_mhz", "backend"))
        found.append(Recorded(residuals, frequency, backend))
    return found
