"""Which kind of input a file is, from its name or its header."""

from pathlib import Path
from typing import Literal

from raybrake.errors import InputError
from raybrake.files.companions import residuals_path
from raybrake.inputs import series
from raybrake.inputs.cgro import is_cgro
from raybrake.inputs.measurement_columns import COLUMNS
from raybrake.inputs.monthly import is_monthly
from raybrake.tables.cells import read_cells
from raybrake.tables.columns import identify
from raybrake.tables.in_memory import table_named
from raybrake.tables.table import MAX_ROWS, header_score
from raybrake.timing.layout import is_timing_input

InputKind = Literal["timing", "cgro", "monthly", "series", "quoted", "measured"]
_EVERY_COLUMN = (series.EPOCH, *COLUMNS)
_OF_THE_SPIN = {"nu_hz", "nudot_hz_s", "period_s", "period_dot"}


def _kind_of_table(path: Path) -> InputKind:
    header, cells, _ = read_cells(path, header_score((*_EVERY_COLUMN, *series.columns_for(()))), MAX_ROWS)
    meanings = (identify(heading, (*_EVERY_COLUMN, *series.columns_for(header))) for heading in header)
    position = {meaning.column.name: column for column, meaning in enumerate(meanings) if meaning}
    if "s_meas_s" in position and "t_obs_days" in position and "mjd" not in position:
        return "measured"
    names = cells[position["name"]].tolist() if "name" in position else []
    has_one_row_each = bool(names) and len(set(names)) == len(names)
    has_an_index = "n_meas" in position or "nuddot_hz_s2" in position
    if "mjd" in position and position.keys() & _OF_THE_SPIN and not (has_an_index and has_one_row_each):
        return "series"
    return "quoted" if has_an_index and "s_meas_s" not in position else "measured"


def kind_of(path: Path) -> InputKind:
    """The kind. A par file or a folder of them is `timing`, and a table of no other kind is `measured`."""
    if table_named(path) is not None:
        return _kind_of_table(path)
    if path.suffix.lower() == ".tim" and path.is_file():
        raise InputError(f"{path}: give the par file, and name this one with --tim if it is called otherwise.")
    if not path.exists():
        raise InputError(f"{path}: no such file or folder.")
    if is_timing_input(path):
        return "timing"
    if residuals_path(path).exists():
        return "measured"
    if is_monthly(path):
        return "monthly"
    return "cgro" if is_cgro(path) else _kind_of_table(path)
