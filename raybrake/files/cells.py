"""A file's rows of cells: CSV, TSV, semicolons, aligned columns, ECSV or xlsx."""

import csv
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence

import yaml

from raybrake.errors import InputError
from raybrake.files.text import MAX_FILE_BYTES, PathLike, decode, read_bytes

Row = tuple[int, list[str]]  # the number that an editor shows, and the cells
Score = Callable[[Sequence[str]], int]
_HEADER_SEARCH_ROWS = 500
_COMMENT = re.compile(r"\s*(//|#(?!N/A|NAME\?|[A-Z/0]+!))")  # a spreadsheet's #DIV/0! is a cell
_WORD = re.compile(r'"[^"]*"|\S+')
_HEADER_WORD = re.compile(r'"[^"]*"|[^\s(\[]+(?: ?[(\[][^)\]]*[)\]])?')


def read_cells(path: PathLike, score: Score, max_rows: int) -> tuple[list[str], list[Row]]:
    """Return the header, which is the row that scores best, and the rows under it."""
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: an old Excel workbook (.xls). Save it as .xlsx or CSV.")
    rows = _workbook(data, path, score) if data.startswith(b"PK\3\4") else _text(data, path, score, max_rows)
    try:
        header = next(rows)[1]
        body = (row for row in rows if any(row[1]) and row[1] != header and not _is_remark(row[1]))
        kept = list(itertools.islice(body, max_rows + 1))
    except csv.Error as error:
        raise InputError(f"{path}: not a readable table ({error}). Check its quotes.") from None
    if len(kept) > max_rows:
        raise _too_long(path, max_rows)
    return header, kept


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
    if data.count(b"\n") > 3 * max_rows:
        raise _too_long(path, max_rows)
    lines = decode(data, path).split("\n")
    # Of equally good headers, a commented one loses, and then a later one.
    best, _, start, _, delimiter = max(
        (score(_split(line[:10_000], mark)), not line.startswith("#"), -number, -rank, mark)
        for number, line in enumerate(lines[:_HEADER_SEARCH_ROWS])
        for rank, mark in enumerate(",;\t| ")
    )
    if not best:
        raise _no_header(path)
    start = -start
    header = _split(lines[start], delimiter)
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


def _aligned(line: str, header: str, width: int) -> list[str]:
    """Split on blanks, or by position where cells are empty or hold several words."""
    words = list(_WORD.finditer(line))
    plain = [word[0].strip('"') for word in words]
    if len(words) == width or _COMMENT.match(line):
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
