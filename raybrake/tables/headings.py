"""What a table's layout says beyond one heading over one column: rows of units, columns of limits, split numbers."""

import itertools
import re
from collections.abc import Sequence

import pandas as pd

from raybrake.errors import InputError
from raybrake.files.numbers import LIMITS, PLAIN_NUMBER
from raybrake.files.text import PathLike
from raybrake.tables.cells import Cells
from raybrake.tables.columns import Column, identify, spelt_out
from raybrake.tables.in_memory import as_text, holds_numbers
from raybrake.tables.published import SPANNED
from raybrake.tables.units import is_unit


def one_heading_each(cells: Cells, path: PathLike, schema: Sequence[Column]) -> tuple[list[str], pd.DataFrame]:
    """The header and the cells, with all that the layout says moved into them."""
    header, frame = _with_units(_upper_errors_named(cells.header), cells.frame, schema)
    if frame.empty:
        raise InputError(f"{path}: the table has no rows under its header.")
    _refuse_ragged_rows(path, header, {row: count for row, count in cells.widths.items() if row in frame.index})
    _refuse_split_cells(path, header, frame, schema)
    _attach_limits(header, frame, schema)
    return header, frame


def _refuse_ragged_rows(path: PathLike, header: list[str], widths: dict[int, int]) -> None:
    named = max(position for position, name in enumerate(header) if name) + 1
    fewest = named - (header[named - 1].lower() == "flags")  # any other gap could shift the columns
    for row, count in widths.items():
        if not fewest <= count <= len(header):
            raise InputError(
                f"{path}, row {row}: {count} cells under {named} columns. "
                "Fill the row, quote any cell that holds the separator, or start a remark with #."
            )


def _upper_errors_named(header: list[str]) -> list[str]:
    """CDS heads the upper of two errors E_X, and the lower e_X."""
    lower = {name.split()[0][2:] for name in header if name.startswith("e_")}
    return [re.sub(r"^E_(\S+)", lambda m: f"{m[1]}_err_hi" if m[1] in lower else m[0], name) for name in header]


def _is_numeric(name: str, schema: Sequence[Column]) -> bool:
    meaning = identify(name, schema)
    return meaning is not None and bool(meaning.column.unit)


def _refuse_split_cells(path: PathLike, header: list[str], frame: pd.DataFrame, schema: Sequence[Column]) -> None:
    """A number must not go on in a further column under the same heading. Marks of spanned cells are then cleared."""
    for position, name in enumerate(header):
        if not holds_numbers(frame[position]):
            frame[position] = frame[position].mask(frame[position] == SPANNED, "")
        if name and not name.startswith(SPANNED):
            continue
        filled = [cell for cell in as_text(frame[position]) if cell]
        goes_on = name or all(cell[0].isdecimal() for cell in filled)
        if goes_on and position and filled and _is_numeric(header[position - 1], schema):
            raise InputError(
                f"{path}, column '{header[position - 1]}': the column after it has values but no heading of its own. "
                "Write each number in one cell, or name that column."
            )
        header[position] = ""


def _attach_limits(header: list[str], frame: pd.DataFrame, schema: Sequence[Column]) -> None:
    """Move the marks of a column of limit flags into the cells that they qualify: those it names, or else the next."""
    stems = [re.split(r"[\s(\[]", name.lower())[0] for name in header]
    for position, heading in enumerate(header):
        if identify(heading, schema):
            continue
        cells = as_text(frame[position])
        named = re.fullmatch(r"(?:l|lim|limit)_(.+)|(.+?)_(?:is_)?(?:upper_|lower_)?(?:lim|limit|ul)", stems[position])
        marks = [cell if cell in LIMITS else _limit_in_words(stems[position], cell) for cell in cells]
        if not any(marks):
            continue
        stem = named and (named[1] or named[2])
        if stem in stems:
            target = stems.index(stem)
        else:
            quoted = [
                k for k, name in enumerate(header) if (found := identify(name, schema)) and found.column.is_quoted
            ]
            target = quoted[0] if quoted and stems[position] and not named else position + 1
        if target < len(header) and not (named and stem not in stems):
            frame[target] = [mark + cell for mark, cell in zip(marks, as_text(frame[target]), strict=True)]
            frame[position] = ""


def _limit_in_words(heading: str, cell: str) -> str:
    """The mark that a cell such as "upper" or "yes" stands for, in a column whose heading speaks of limits."""
    word = cell.lower()
    if not re.search(r"(?<![a-z])(upper|lower)?(lim|limit|ul)(?![a-z])", heading):
        return ""
    if word in ("1", "y", "yes", "true"):
        word = heading if "lower" in heading else "upper"
    return "<" if word in ("u", "ul") or "upper" in word else ">" if word in ("l", "ll") or "lower" in word else ""


def _with_units(header: list[str], frame: pd.DataFrame, schema: Sequence[Column]) -> tuple[list[str], pd.DataFrame]:
    """Move any rows of units into the header, and drop a journal's row of column numbers."""
    is_numeric = [_is_numeric(name, schema) for name in header]
    while not frame.empty:
        cells = [cell if cell.strip("-") and cell != SPANNED else "" for cell in as_text(frame.iloc[0])]
        known = [spelt_out(cell) for cell in itertools.compress(cells, is_numeric) if cell]
        if not all(re.fullmatch(r"\(\d+\)", cell) for cell in cells if cell):
            if all(map(PLAIN_NUMBER.fullmatch, known)) or not all(map(is_unit, known)):
                break
            header = [
                f"{name} [{unit.strip('()[]')}]" if unit else name for name, unit in zip(header, cells, strict=True)
            ]
        frame = frame.iloc[1:]
    return header, frame.copy()
