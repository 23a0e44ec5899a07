"""A table's header and cells, from a DataFrame, a workbook, a published format, or text with any separator."""

import csv
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from raybrake.errors import InputError
from raybrake.files.text import MAX_FILE_BYTES, PathLike, read_bytes, split_lines
from raybrake.tables.in_memory import as_text, holds_numbers, table_named
from raybrake.tables.published import published_format, read_published

Row = tuple[int, list[str]]  # the number that an editor shows, and the cells
Score = Callable[[Sequence[str]], int]
MAX_COLUMNS, MAX_CELLS = 1000, 20_000_000
_HEADER_SEARCH_ROWS = 500
_LINES_FOR_A_ROW = 3  # comments and empty lines
_COMMENT = re.compile(r"\s*(//|#(?!N/A|NAME\?|[A-Z/0]+!))")  # a spreadsheet's #DIV/0! is a cell
_WORD = re.compile(r'"[^"]*"|\S+')
_HEADER_WORD = re.compile(r'"[^"]*"|[^\s(\[]+(?: ?[(\[][^)\]]*[)\]])?')


class Cells(NamedTuple):
    """`frame` has a numbered column for each heading, and the rows' numbers as its index.

    A column holds text, unless it came from memory as numbers. `widths` counts the cells of each row that has more or
    fewer than the header.
    """

    header: list[str]
    frame: pd.DataFrame
    widths: dict[int, int]


def read_cells(path: PathLike, score: Score, max_rows: int) -> Cells:
    """The header is the row that scores best."""
    if (frame := table_named(path)) is not None:
        return _from_memory(frame, path, score, max_rows)
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: an old Excel workbook (.xls). Save it as .xlsx or CSV.")
    if data.startswith(b"PK\3\4"):
        rows = _from_best_header(_sheets(data, path), path, score)
    elif kind := published_format(data, path):
        grids = read_published(data, path, kind)
        rows = _from_best_header({f"table {k}": grid for k, grid in enumerate(grids, 1)}, path, score)
    else:
        rows = _text(data, path, score, max_rows)
    try:
        return _collected(rows, path, max_rows, may_be_short=data.startswith(b"PK\3\4"))
    except csv.Error as error:
        raise InputError(f"{path}: not a readable table ({error}). Check its quotes.") from None


def _collected(rows: Iterator[Row], path: PathLike, max_rows: int, *, may_be_short: bool) -> Cells:
    """Without remarks and repeats of the header. A workbook leaves out the empty cells that end a row."""
    header = next(rows)[1]
    kept, widths, count = dict[int, list[str]](), dict[int, int](), 0
    for number, row in rows:
        count += max(len(row), len(header)) if any(row) else len(row)
        _check_size(path, len(row), count)
        if not any(row) or row == header or _is_remark(row):
            continue
        if any(row[len(header) :]) or (len(row) < len(header) and not may_be_short):
            widths[number] = len(row)
        kept[number] = row[: len(header)] + [""] * (len(header) - len(row))
        if len(kept) > max_rows:
            raise _too_long(path, max_rows)
    frame = pd.DataFrame(list(kept.values()), index=list(kept), columns=range(len(header)), dtype=object)
    return Cells(header, frame, widths)


def _from_memory(table: pd.DataFrame, path: PathLike, score: Score, max_rows: int) -> Cells:
    """No row of it is a remark. A level of its index counts only if it holds what no column does."""
    if len(table) > max_rows:
        raise _too_long(path, max_rows)
    header, columns = list[str](), list[pd.Series]()
    for label, column in table.items():
        levels = [str(level) for level in label] if isinstance(label, tuple) else [str(label)]
        header.append(max([" ".join(filter(None, levels)), *levels[::-1]], key=lambda heading: score([heading])))
        columns.append(column)
    for level in map(table.index.get_level_values, range(table.index.nlevels)):
        heading, column = str(level.name or "name"), level.to_series()
        is_new = heading not in header and score([*header, heading]) == score(header) + score([heading])
        if is_new and (level.name or not holds_numbers(column)):
            header.append(heading)
            columns.append(column)
    if not score(header):
        raise _no_header(path)
    values = (each.array if holds_numbers(each) else as_text(each) for each in columns)
    frame = pd.DataFrame(dict(enumerate(values)), index=range(2, len(table) + 2))
    return Cells(header, frame[is_filled(frame).any(axis=1)], {})


def is_filled(cells: Any) -> Any:
    """For each cell of a frame or a column."""
    return cells.notna() & cells.ne("")


def _check_size(path: PathLike, columns: int, cells: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"{path}: a row is wider than the limit of {MAX_COLUMNS:,} columns. Clear the stray cells.")
    if cells > MAX_CELLS:
        raise InputError(f"{path}: more than the limit of {MAX_CELLS:,} cells. Leave out columns, or split the table.")


def _from_best_header(tables: Mapping[str, Iterable[list[str]]], path: PathLike, score: Score) -> Iterator[Row]:
    """The rows of whichever of a file's tables has the best header, from that header on."""
    best, found = 1, dict[str, Iterator[Row]]()
    for name, table in tables.items():
        rows = enumerate(table, 1)
        top = list(itertools.islice(rows, _HEADER_SEARCH_ROWS))
        scores = [score(cells) for _, cells in top]
        if (points := max(scores, default=0)) > best:
            best, found = points, {}
        if points == best:
            found[name] = itertools.chain(top[scores.index(best) :], rows)
    if not found:
        raise _no_header(path)
    if len(found) > 1:
        raise InputError(f"{path}: holds several such tables ({', '.join(found)}). Keep one.")
    return found.popitem()[1]


def _too_long(path: PathLike, max_rows: int) -> InputError:
    return InputError(f"{path}: more than the limit of {max_rows:,} rows. Split the table.")


def _no_header(path: PathLike) -> InputError:
    return InputError(f"{path}: no header row names a known column. Add one, such as name,nu_hz,nudot_hz_s.")


def _is_remark(cells: Sequence[str]) -> bool:
    return bool(_COMMENT.match(cells[0])) or all(set(cell) <= set("-=+: ") for cell in cells)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [word.strip('"') for word in _HEADER_WORD.findall(line.lstrip("# "))]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _text(data: bytes, path: PathLike, score: Score, max_rows: int) -> Iterator[Row]:
    lines = split_lines(data, path, _LINES_FOR_A_ROW * max_rows)
    # Of equally good headers, a commented one loses, and then a later one.
    best, _, start, _, delimiter = max(
        (score(_split(line[:10_000], mark)), not line.startswith("#"), -number, -rank, mark)
        for number, line in enumerate(lines[:_HEADER_SEARCH_ROWS])
        for rank, mark in enumerate(",;\t| ")
    )
    if not best:
        raise _no_header(path)
    start = -start
    if delimiter == " " and _has_row_numbers(lines[start], lines[start + 1 : start + _HEADER_SEARCH_ROWS]):
        lines[start] = lines[start].replace("#", "№", 1)
    header = _split(lines[start], delimiter)
    _check_size(path, len(header), len(header) * sum(map(bool, lines)))
    if delimiter != " ":
        _check_size(path, len(header), data.count(delimiter.encode()))
    yield start + 1, header
    if delimiter == " ":
        for number, line in enumerate(lines[start + 1 :], start + 2):
            if line.strip() and line != lines[start]:
                yield number, _aligned(line, lines[start], len(header))
        return
    # A stray quote in a comment must not swallow the rows after it.
    body = ("" if _COMMENT.match(line) else line + "\n" for line in lines[start + 1 :])
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        number = start + 1 + reader.line_num
        if any(cell.count("\n") and cell.count(delimiter) >= len(header) - 1 for cell in cells):
            raise InputError(f"{path}, before row {number}: a quote is never closed. Close or remove it.")
        yield number, [cell.strip() for cell in cells]


def _has_row_numbers(header: str, body: list[str]) -> bool:
    """psrcat heads its column of row numbers with #, which otherwise marks a commented header."""
    rows = [words for line in body if (words := line.split()) and words[0][0].isalnum()]
    numbered = all(words[0].isdecimal() and len(words) > len(_split(header, " ")) for words in rows)
    return header.split()[0] == "#" and bool(rows) and numbered


def _aligned(line: str, header: str, width: int) -> list[str]:
    """Split on blanks, or by position where cells are empty or hold several words."""
    words = list(_WORD.finditer(line))
    plain = [word[0].strip('"') for word in words]
    if len(words) == width or len(words) > MAX_COLUMNS or _COMMENT.match(line):
        return plain
    spans = [word.span() for word in _HEADER_WORD.finditer(header.replace("#", " "))]
    cells = [""] * width
    for word, text in zip(words, plain, strict=True):
        under = [i for i, (left, right) in enumerate(spans) if word.start() < right and word.end() > left]
        if len(under) > 1:
            return plain  # not aligned after all: the caller reports the count of cells
        column = under[0] if under else max(sum(left <= word.start() for left, _ in spans) - 1, 0)
        cells[column] = f"{cells[column]} {text}".strip()
    return cells


def _sheets(data: bytes, path: PathLike) -> dict[str, Iterable[list[str]]]:
    """Row by row, as pandas would first pad every row to the furthest stray cell."""
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_FILE_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {MAX_FILE_BYTES // 2**20} MiB")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, ValueError, OSError) as error:
        raise InputError(f"{path}: not a readable xlsx workbook ({error}). Save it as CSV.") from None

    def rows(sheet: Any) -> Iterator[list[str]]:
        sheet.reset_dimensions()  # some writers state a wrong size
        for values in sheet.iter_rows(values_only=True):
            _check_size(path, len(values), 0)
            yield ["" if value is None else str(value).strip() for value in values]

    return {f"sheet {sheet.title}": rows(sheet) for sheet in book.worksheets}
