"""A file's rows of cells: CSV, TSV, semicolons, aligned columns, ECSV, xlsx, or a published format."""

import csv
import io
import itertools
import json
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import yaml

from raybrake.errors import InputError
from raybrake.files.published import published_format, read_published
from raybrake.files.text import MAX_FILE_BYTES, PathLike, read_bytes, split_lines

Row = tuple[int, list[str]]  # the number that an editor shows, and the cells
Score = Callable[[Sequence[str]], int]
MAX_COLUMNS, MAX_CELLS = 1000, 20_000_000
SAVED_TABLE = b"\0raybrake table\0"  # starts the temporary file of a table that was given in memory
_HEADER_SEARCH_ROWS = 500
_LINES_FOR_A_ROW = 3  # comments and empty lines
_COMMENT = re.compile(r"\s*(//|#(?!N/A|NAME\?|[A-Z/0]+!))")  # a spreadsheet's #DIV/0! is a cell
_WORD = re.compile(r'"[^"]*"|\S+')
_HEADER_WORD = re.compile(r'"[^"]*"|[^\s(\[]+(?: ?[(\[][^)\]]*[)\]])?')


def read_cells(path: PathLike, score: Score, max_rows: int) -> tuple[list[str], list[Row]]:
    """Return the header, which is the row that scores best, and the rows under it."""
    data = read_bytes(path)
    if data.startswith(SAVED_TABLE):
        return _saved(json.loads(data.removeprefix(SAVED_TABLE)), path, score, max_rows)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: an old Excel workbook (.xls). Save it as .xlsx or CSV.")
    if data.startswith(b"PK\3\4"):
        rows = _workbook(data, path, score)
    elif kind := published_format(data, path):
        rows = _published(read_published(data, path, kind), path, score)
    else:
        rows = _text(data, path, score, max_rows)
    try:
        header, kept, cells = next(rows)[1], [], 0
        for number, row in rows:
            cells += len(row)
            _check_size(path, len(row), cells)
            if any(row) and row != header and not _is_remark(row):
                kept.append((number, row))
            if len(kept) > max_rows:
                raise _too_long(path, max_rows)
    except csv.Error as error:
        raise InputError(f"{path}: not a readable table ({error}). Check its quotes.") from None
    return header, kept


def _saved(table: dict[str, Any], path: PathLike, score: Score, max_rows: int) -> tuple[list[str], list[Row]]:
    """No row of it is a remark. A level of its index counts only if it holds what no column does."""
    header = [max(column["headings"], key=lambda heading: score([heading])) for column in table["columns"]]
    columns = [column["cells"] for column in table["columns"]]
    for level in table["index"]:
        heading = level["headings"][0]
        if heading not in header and score([*header, heading]) == score(header) + score([heading]):
            header.append(heading)
            columns.append(level["cells"])
    if not score(header):
        raise _no_header(path)
    if len(columns[0]) > max_rows:
        raise _too_long(path, max_rows)
    return header, [(number, list(row)) for number, row in enumerate(zip(*columns, strict=True), 2) if any(row)]


def _check_size(path: PathLike, columns: int, cells: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"{path}: a row is wider than the limit of {MAX_COLUMNS:,} columns. Clear the stray cells.")
    if cells > MAX_CELLS:
        raise InputError(f"{path}: more than the limit of {MAX_CELLS:,} cells. Leave out columns, or split the table.")


def _published(grids: list[list[list[str]]], path: PathLike, score: Score) -> Iterator[Row]:
    """From the best header of all the file's tables on."""
    headers = [
        max(((score(row), -i) for i, row in enumerate(grid[:_HEADER_SEARCH_ROWS])), default=(0, 0)) for grid in grids
    ]
    best = max(headers, default=(0, 0))
    if not best[0]:
        raise _no_header(path)
    if sum(points == best[0] for points, _ in headers) > 1:
        raise InputError(f"{path}: holds several such tables. Keep one.")
    return itertools.islice(enumerate(grids[headers.index(best)], 1), -best[1], None)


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
    is_ecsv = lines[0].startswith("# %ECSV")
    yield start + 1, _with_ecsv_units(header, lines[1:start], path) if is_ecsv else header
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


def _with_ecsv_units(header: list[str], preamble: list[str], path: PathLike) -> list[str]:
    try:
        text = "\n".join(line[2:] for line in preamble if not line.startswith("##"))
        described = yaml.load(text, Loader=yaml.BaseLoader)["datatype"]
        units = {column["name"]: column.get("unit") for column in described}
    except (yaml.YAMLError, KeyError, TypeError):
        raise InputError(f"{path}: its ECSV header is damaged. Write the file again.") from None
    return [f"{name} [{units[name]}]" if units.get(name) else name for name in header]


def _workbook(data: bytes, path: PathLike, score: Score) -> Iterator[Row]:
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_FILE_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {MAX_FILE_BYTES // 2**20} MiB")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, ValueError, OSError) as error:
        raise InputError(f"{path}: not a readable xlsx workbook ({error}). Save it as CSV.") from None

    def rows(title: str) -> Iterator[Row]:
        book[title].reset_dimensions()  # some writers state a wrong size
        for number, values in enumerate(book[title].iter_rows(values_only=True), 1):
            _check_size(path, len(values), 0)
            yield number, ["" if value is None else str(value).strip() for value in values]

    headers = {}
    for sheet in book.worksheets:
        top = itertools.islice(rows(sheet.title), _HEADER_SEARCH_ROWS)
        headers[sheet.title] = max(((score(cells), -number) for number, cells in top), default=(0, 0))
    best = max(points for points, _ in headers.values())
    titles = [title for title, (points, _) in headers.items() if points == best]
    if not best:
        raise _no_header(path)
    if len(titles) > 1:
        raise InputError(f"{path}: the sheets {', '.join(titles)} each hold such a table. Keep one.")
    body = itertools.islice(rows(titles[0]), -headers[titles[0]][1] - 1, None)
    number, header = next(body)
    yield number, header
    for number, cells in body:
        yield number, cells + [""] * (len(header) - len(cells))
