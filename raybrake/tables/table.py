"""Checked tables in, and plain CSV out."""

import csv
import functools
import io
import logging
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, SupportsIndex

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from raybrake.errors import InputError, suggestion
from raybrake.files.numbers import PLAIN_NUMBER, decimal_marks, parse_number, parse_quoted
from raybrake.files.text import PathLike
from raybrake.files.writing import write_text
from raybrake.tables.cells import is_filled, read_cells
from raybrake.tables.columns import Column, Meaning, identify, is_preferred
from raybrake.tables.headings import one_heading_each
from raybrake.tables.in_memory import as_text, holds_numbers

MAX_ROWS = 100_000
_CELLS_FOR_THE_MARK = 2000  # of a column, which say whether its decimals have a point or a comma
Columns = dict[str, NDArray[Any]]
_FORMULA = re.compile(r"'*([=+\-@\t\r#:]|//)")
_BLANKS = ("", "-", "--", "*", "nan", "...", "…", "—", "n/a")
log = logging.getLogger(__name__)
_SUMMARY_ROW = re.compile(r"((grand|sub|weighted)[ -]?)?(totals?|sum|mean|average|median):?", re.IGNORECASE)


@dataclass
class Table:
    """Known columns in their own units, the uncertainties written in them, and the rest as text.

    `faults` holds the first fault of each bad row, so that a caller can leave the row out instead of stopping.
    """

    path: PathLike
    rows: list[int]
    known: Columns
    uncertainties: Columns
    others: Columns
    headers: dict[str, str] = field(default_factory=dict)
    faults: dict[int, str] = field(default_factory=dict)
    quoted: dict[str, NDArray[Any]] = field(default_factory=dict)  # rows of a column's minus, plus and limit

    def fault(self, index: SupportsIndex, column: str, problem: str) -> None:
        self.faults.setdefault(int(index), f"{self.path}, row {self.rows[index]}, column {column}: {problem}.")

    def take(self, is_kept: NDArray[np.bool_]) -> "Table":
        """These rows, without the numeric columns that are empty in all of them, unless a fault explains that."""
        kept = np.flatnonzero(is_kept).tolist()
        faults = {new: self.faults[old] for new, old in enumerate(kept) if old in self.faults}
        known, uncertainties, others, quoted = (
            {name: values[..., kept] for name, values in columns.items()}
            for columns in (self.known, self.uncertainties, self.others, self.quoted)
        )
        if len(faults) < len(kept):
            known = {name: each for name, each in known.items() if each.dtype == object or not np.isnan(each).all()}
        rows = [self.rows[index] for index in kept]
        return Table(self.path, rows, known, uncertainties, others, dict(self.headers), faults, quoted)

    def refuse_faults(self) -> None:
        if self.faults:
            raise InputError(self.faults[min(self.faults)])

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
                self.fault(index, name, "the value is missing")
            elif _SUMMARY_ROW.fullmatch(text):
                self.fault(index, name, f"'{text}' sums up the other rows, and is no pulsar; remove that row")
            elif unique and seen.setdefault(text.casefold(), index) != index:
                first = self.rows[seen[text.casefold()]]
                self.fault(index, name, f"'{text}' is also in row {first}; keep one")


def header_score(schema: Sequence[Column]) -> Callable[[Sequence[str]], int]:
    """How many of the known columns a row names. The header is the row that names most."""

    meaning_of = functools.cache(functools.partial(identify, columns=schema))

    def score(cells: Sequence[str]) -> int:
        words = (cell for cell in cells[:200] if cell and not PLAIN_NUMBER.fullmatch(cell))
        return len({meaning.column.name for word in words if (meaning := meaning_of(word))})

    return score


def read_table(path: PathLike, schema: Sequence[Column], *, max_rows: int = MAX_ROWS) -> Table:
    """Read a table. A cell that holds no number becomes NaN, and it or an impossible value marks a fault."""
    header, frame = one_heading_each(read_cells(path, header_score(schema), max_rows), path, schema)
    meanings = _meanings(path, header, frame, schema)
    marks = {
        position: decimal_marks(as_text(frame[position].head(_CELLS_FOR_THE_MARK)))
        for position, meaning in enumerate(meanings)
        if meaning and meaning.column.unit and not holds_numbers(frame[position])
    }
    usual_marks = set().union(*marks.values()) or {"."}
    table = Table(path, frame.index.tolist(), {}, {}, {})
    for position, (name, meaning) in enumerate(zip(header, meanings, strict=True)):
        cells = frame[position]
        key = meaning.column.name if meaning else name or f"column_{position + 1}"
        if not is_filled(cells).any():
            continue
        if key in table.headers and meaning:
            raise InputError(f"{path}: the columns '{table.headers[key]}' and '{name}' both give {key}. Keep one.")
        key = f"{key}_{position + 1}" if key in table.headers else key
        table.headers[key] = name
        if meaning is None or not meaning.column.unit:
            plain = [cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell for cell in as_text(cells)]
            (table.known if meaning else table.others)[key] = np.array(plain, dtype=object)
        elif meaning.scale is None:
            raise InputError(f"{path}, column '{name}': its unit, sign or factor is missing or unclear. Name it {key}.")
        else:
            _read_numbers(table, meaning.column, meaning.scale, cells, marks.get(position) or usual_marks)
    for meaning in meanings:
        if meaning and meaning.is_relative and meaning.column.name in table.known:
            table.require(meaning.column.error_of)
            table.known[meaning.column.name] *= abs(table.known[meaning.column.error_of])
    return table


def _meanings(path: PathLike, header: list[str], frame: pd.DataFrame, schema: Sequence[Column]) -> list[Meaning | None]:
    """What each column holds. Of several that name the pulsar, the fullest wins, and then the J name."""
    meanings = [identify(name, schema) for name in header]
    positions: dict[str, list[int]] = {}
    for position, meaning in enumerate(meanings):
        if meaning and is_filled(frame[position]).any():
            positions.setdefault(meaning.column.name, []).append(position)
        elif meaning and meaning.column.unit:
            log.warning("%s: the column '%s' is empty, so it is not used.", path, header[position])
    for column in (column for column in schema if column.name in positions):
        rivals = positions[column.name]
        if column.preferred and len(rivals) > 1:
            best = max(
                rivals,
                key=lambda i: (
                    sum(cell.strip("*-") != "" for cell in as_text(frame[i])),
                    is_preferred(header[i], column),
                ),
            )
            for position in set(rivals) - {best}:
                meanings[position], header[position] = None, f"other {header[position]}"
        error = meanings[rivals[0]]
        value = meanings[positions.get(column.error_of, rivals)[0]]
        if column.error_of and error and value and value.scale not in (1, -1, None) and not error.states_unit:
            raise InputError(
                f"{path}, column '{header[rivals[0]]}': it has no unit, but '{header[positions[column.error_of][0]]}' "
                "has a scaled one. Give it its unit too."
            )
    return meanings


def _read_numbers(table: Table, column: Column, scale: float, cells: pd.Series, marks: set[str]) -> None:
    read = np.full((len(cells), 4), math.nan)
    name = table.headers[column.name]
    if holds_numbers(cells):
        read[:, 0] = cells.to_numpy(float, na_value=math.nan)
    unread = np.flatnonzero(~np.isfinite(read[:, 0]))
    read[unread] = math.nan
    for index, cell in zip(unread.tolist(), as_text(cells.iloc[unread]), strict=True):
        if column.is_optional and cell.lower() in _BLANKS:
            continue
        try:
            if column.is_quoted:
                read[index] = parse_quoted(cell, marks)
            else:
                read[index, :2] = parse_number(cell, marks)
        except ValueError as problem:
            table.fault(index, name, str(problem))
    values = read[:, 0] * (abs(scale) if column.error_of else scale)
    minus, plus = abs(scale) * read[:, 1], abs(scale) * read[:, 2]
    table.known[column.name] = values
    table.uncertainties[column.name] = np.fmax(minus, plus)
    if column.is_quoted:
        below, above = (minus, plus) if scale > 0 else (plus, minus)
        table.quoted[column.name] = np.array([below, above, np.sign(scale) * np.nan_to_num(read[:, 3])])
    for index, rule in broken_rules(column, values):
        table.fault(index, name, f"'{cells.iloc[index]}' is impossible, as {column.name} must be {rule}")


def broken_rules(column: Column, values: NDArray[Any]) -> list[tuple[int, str]]:
    """The index of each impossible value, and what it must be."""
    rules = (
        (values <= column.above, f"above {column.above:g}"),
        (values < column.at_least, f"at least {column.at_least:g}"),
        (values > column.at_most, f"at most {column.at_most:g}"),
        (column.whole & (values % 1 > 0), "a whole number"),
    )
    return [(index, rule) for broken, rule in rules for index in np.flatnonzero(broken).tolist()]


def _never_a_formula(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, str) and _FORMULA.match(value) and not PLAIN_NUMBER.fullmatch(value):
        return "'" + value
    return value


def blank_where_unknown(columns: Columns) -> dict[str, list[Any]]:
    """For a CSV file, in which a NaN is an empty cell."""

    def cell(value: Any) -> Any:
        return None if isinstance(value, float) and math.isnan(value) else value

    return {key: list(map(cell, values.tolist())) for key, values in columns.items()}


def write_csv(path: PathLike, columns: Mapping[str, Iterable[Any]]) -> None:
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_never_a_formula, columns))
    writer.writerows(map(_never_a_formula, row) for row in zip(*columns.values(), strict=True))
    write_text(path, stream.getvalue())
