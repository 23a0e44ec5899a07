"""Checked tables in, and plain CSV out."""

import csv
import io
import logging
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, SupportsIndex

import numpy as np
from numpy.typing import NDArray

from raybrake.errors import InputError, suggestion
from raybrake.files.cells import Row, read_cells
from raybrake.files.columns import Column, identify
from raybrake.files.numbers import decimal_marks, parse_number
from raybrake.files.text import PathLike, write_text

MAX_ROWS = 100_000
Columns = dict[str, NDArray[Any]]
_FORMULA = re.compile(r"'*[=+\-@\t\r#]")
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
log = logging.getLogger(__name__)


@dataclass
class Table:
    """Known columns in their own units, the uncertainties written in them, and the rest as text."""

    path: PathLike
    rows: list[int]
    known: Columns
    uncertainties: Columns
    others: Columns

    def error(self, index: SupportsIndex, column: str, problem: str) -> InputError:
        return InputError(f"{self.path}, row {self.rows[index]}, column {column}: {problem}.")

    def require(self, *names: str) -> None:
        for name in names:
            if name not in self.known:
                hint = suggestion(name, self.others).replace("Did you mean", "Is it")
                raise InputError(f"{self.path}: the column {name} is missing or empty. Add it.{hint}")

    def require_text(self, name: str, *, unique: bool) -> None:
        self.require(name)
        seen: dict[str, int] = {}
        for index, text in enumerate(self.known[name]):
            if not text:
                raise self.error(index, name, "the value is missing")
            if unique and seen.setdefault(text.casefold(), index) != index:
                first = self.rows[seen[text.casefold()]]
                raise self.error(index, name, f"'{text}' is also in row {first}; keep one")


def read_table(
    path: PathLike, schema: Sequence[Column], *, max_rows: int = MAX_ROWS, unknown: str | None = None
) -> Table:
    """Read a table. A numeric cell that equals `unknown` becomes NaN; any other gap is an error."""

    def score(cells: Sequence[str]) -> int:
        return len({found[0].name for cell in cells[:200] if cell and (found := identify(cell, schema))})

    header, rows = read_cells(path, score, max_rows)
    if rows and _holds_units(rows[0][1]):
        units = [unit.strip("()[]") for unit in rows.pop(0)[1]] + [""] * len(header)
        header = [f"{name} [{unit}]" if unit else name for name, unit in zip(header, units, strict=False)]
    if not rows:
        raise InputError(f"{path}: the table has no rows under its header.")
    texts = _transpose(path, header, rows)
    meanings = [identify(name, schema) for name in header]
    numeric = [cells for cells, found in zip(texts, meanings, strict=True) if found and found[0].units]
    usual_marks = decimal_marks(cell for cells in numeric for cell in cells[:2000]) or {"."}
    table = Table(path, [number for number, _ in rows], {}, {}, {})
    headers: dict[str, str] = {}
    for position, (name, cells, found) in enumerate(zip(header, texts, meanings, strict=True)):
        key = found[0].name if found else name or f"column_{position + 1}"
        if not any(cells):
            if found and found[0].units:
                log.warning("%s: the column '%s' is empty, so it is not used.", path, name)
            continue
        if key in headers:
            raise InputError(f"{path}: the columns '{headers[key]}' and '{name}' both give {key}. Keep one.")
        headers[key] = name
        if found is None or not found[0].units:
            plain = [cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell for cell in cells]
            (table.known if found else table.others)[key] = np.array(plain, dtype=object)
            continue
        column, scale = found
        if scale is None:
            raise InputError(f"{path}, column '{name}': its unit is missing or unclear. Name it {key}.")
        pairs, marks = np.full((len(cells), 2), math.nan), decimal_marks(cells[:2000]) or usual_marks
        for index, cell in enumerate(cells):
            try:
                if cell != unknown:
                    pairs[index] = _checked(cell, marks, column, scale)
            except ValueError as problem:
                raise table.error(index, name, str(problem)) from None
        table.known[key], table.uncertainties[key] = pairs.T.copy()
    return table


def _holds_units(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell.strip("-")]
    bare = {"hz", "hz/s", "s", "ms", "us", "µs", "d", "days", "yr", "deg"}
    return all(cell[0] in "([" or cell.lower() in bare for cell in filled)


def _transpose(path: PathLike, header: list[str], rows: list[Row]) -> list[list[str]]:
    named = max(position for position, name in enumerate(header) if name) + 1
    for number, cells in rows:
        # Only a last, empty flags cell may be left off: any other gap could shift the columns.
        short = len(cells) < named - (header[named - 1].lower() == "flags")
        if short or any(cells[len(header) :]):
            raise InputError(
                f"{path}, row {number}: {len(cells)} cells under {named} columns. "
                "Fill the row, quote any cell that holds the separator, or start a remark with #."
            )
    return [[cells[i] if i < len(cells) else "" for _, cells in rows] for i in range(len(header))]


def _checked(cell: str, marks: set[str], column: Column, scale: float) -> tuple[float, float]:
    value, uncertainty = parse_number(cell, marks)
    value *= scale
    for fault, rule in (
        (value <= column.above, f"above {column.above:g}"),
        (value < column.at_least, f"at least {column.at_least:g}"),
        (value > column.at_most, f"at most {column.at_most:g}"),
        (column.whole and value != round(value), "a whole number"),
    ):
        if fault:
            raise ValueError(f"'{cell}' is impossible, as {column.name} must be {rule}")
    return value, uncertainty * scale


def _as_text(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, str) and _FORMULA.match(value) and not _PLAIN_NUMBER.fullmatch(value):
        return "'" + value
    return value


def write_csv(path: PathLike, columns: Mapping[str, Iterable[Any]]) -> None:
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_as_text, columns))
    writer.writerows(map(_as_text, row) for row in zip(*columns.values(), strict=True))
    write_text(path, stream.getvalue())
