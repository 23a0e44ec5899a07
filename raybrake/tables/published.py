"""Tables as journals and VizieR publish them: LaTeX, MRT, ECSV, VOTable and FITS. astropy does the parsing."""

import io
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from raybrake.errors import InputError
from raybrake.files.text import PathLike, decode
from raybrake.tables.columns import NAME, identify
from raybrake.tables.in_memory import as_frame, as_text

Grid = list[list[str]]  # rows of cells, from the header on
MAX_PUBLISHED_BYTES = 32 * 2**20  # astropy needs many times a file's size in memory
_MARKS = {
    "ECSV": r"^# %ECSV",
    "a VOTable": r"<(\w+:)?VOTABLE",
    "a machine-readable table": r"(?m)^Byte-by-byte Description",
    "LaTeX": r"\\begin\{(tabular|longtable|deluxetable|splitdeluxetable)|\\startdata|(?m:^.*&.*&.*\\\\\s*$)",
}
SPANNED = "⟨spanned⟩"  # stands in the further columns of a cell that spans several
_GROUP = r"\{((?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*)\}"
_ENVIRONMENT = r"(?:tabular[x*]?|longtable)"
_NOT_CONTENT = (
    r"\\(?:hline|toprule|midrule|bottomrule|tableline|end(?:first)?head|end(?:last)?foot|addlinespace|ph[ndsm]\b)"
    rf"|\\(?:cline|cmidrule(?:\(\w+\))?|noalign|[hv]space\*?|[hv]?phantom|tablenotemark|tablefootmark|tnote|footnote"
    rf"|textsuperscript|label|caption|cutinhead|sidehead)\s*{_GROUP}|\\footnotemark(?:\[\w+\])?"
)
_SYMBOLS = {
    "nu": "ν", "mu": "µ", "upmu": "µ", "micro": "µ", "Delta": "Δ", "delta": "δ", "sigma": "σ", "chi": "χ", "pm": "±",
    "lt": "<", "gt": ">", "le": "≤", "leq": "≤", "ge": "≥", "geq": "≥", "lesssim": "≲", "gtrsim": "≳",
    "textless": "<", "textgreater": ">", "la": "≲", "ga": "≳", "times": "×", "cdot": "×",
    "textminus": "-", "nodata": "", "ldots": "", "dots": "", "cdots": "",
}  # fmt: skip
_FONTS = r"\\(?:math(?:rm|it|bf|sf)|text(?:rm|it|bf|sf|tt|sc)?|rm|it|bf|emph|colhead|mbox|ensuremath|left|right)\b"


def _plain_cell(cell: str) -> str:
    """A LaTeX cell as it is printed. An unknown command stays, so that the cell is refused rather than misread."""
    text = re.sub(_FONTS, "", cell)
    text = re.sub(
        r"\\(d?)dot\s*\{?\s*(\\?[A-Za-z]+)\s*\}?", lambda dot: dot[2] + ("{}\u0308" if dot[1] else "{}\u0307"), text
    )
    text = re.sub(r"\\([A-Za-z]+)", lambda command: _SYMBOLS.get(command[1], command[0]), text)
    text = re.sub(
        r"\^\s*\{?\s*([a-z*](,[a-z])*|\\(d?dagger|ast|star))\s*\}?(?![A-Za-z])", "", text
    )  # a footnote's mark
    text = re.sub(r"\\[,;:! ]|~", " ", text).replace("--", "-")
    return " ".join(re.sub(r"[${}]|\\(?=[&%_#])", "", text).split())


def _joints(layout: str) -> dict[int, str]:
    """What a layout such as "l r@{.}l" prints between columns, under the number of the column that follows it."""
    layout = re.sub(rf"\*\s*\{{(\d\d?)\}}\s*{_GROUP}", lambda repeat: repeat[2] * int(repeat[1]), layout)
    joints, column = {}, 0
    for mark, text in re.findall(rf"([@!<>]|[A-Za-z])(?:\[[^\]]*\])?(?:\s*{_GROUP})?", layout):
        printed = _plain_cell(re.sub(rf"\\(?:[hv]space\*?|extracolsep)\s*{_GROUP}|\\q?quad", "", text))
        if mark.isalpha():
            column += 1
        elif mark in "@!" and printed and column:
            joints[column] = printed
    return joints


def _tables(text: str) -> list[tuple[str, str]]:
    """The layout and the body of every table in the text, without comments."""
    text = re.sub(r"(?<!\\)((?:\\\\)*)%.*", r"\1", text)  # a comment may follow a row's closing backslashes
    tables = re.findall(
        rf"\\begin\{{{_ENVIRONMENT}\}}(?:\s*(?:\[\w\]|{_GROUP}))+(.*?)\\end\{{{_ENVIRONMENT}\}}", text, re.DOTALL
    )
    opening = rf"(?:\\begin\{{(?:split)?deluxetable\*?\}}(?:\s*(?:\[\w+!?\]|{_GROUP}))+.*?)?"
    deluxe = re.findall(rf"{opening}\\tablehead\s*{_GROUP}.*?\\startdata(.*?)\\enddata", text, re.DOTALL)
    return [*tables, *((layout, rf"{head} \\ {body}") for layout, head, body in deluxe)] or [("", text)]


def _latex_rows(body: str) -> list[str]:
    """A table's rows, one to a line, without rules or notes."""
    body = re.sub(_NOT_CONTENT, "", body)
    body = re.sub(rf"\\multirow\s*{_GROUP}\s*{_GROUP}", "", body)
    spanning = rf"\\multicolumn\s*\{{(\d\d?)\}}\s*{_GROUP}\s*{_GROUP}"
    body = re.sub(spanning, lambda match: match[3] + f" & {SPANNED}" * (int(match[1]) - 1), body)
    body = re.sub(rf"\\twocolhead\s*{_GROUP}", rf"\1 & {SPANNED}", body)
    rows = (" ".join(row.split()) for row in re.split(r"\\\\(?:\s*\[[^\]&]*\])?|\\tabularnewline", body))
    return [row.replace(r"\&", "and") for row in rows if "&" in row]


def _as_printed(cells: list[str], joints: dict[int, str]) -> list[str]:
    """The cells, with those that are printed as one joined, such as the two sides of a decimal point."""
    printed: list[str] = []
    for column, cell in enumerate(cells):
        if column not in joints:
            printed.append(cell)
        elif cell and cell != SPANNED:
            printed[-1] += joints[column] + cell
    return printed


def _latex(data: bytes, path: PathLike) -> list[Grid]:
    from astropy.io.ascii import latex

    grid = []
    for layout, body in _tables(decode(data, path)):
        rows = latex.LatexSplitter()([row + r" \\" for row in _latex_rows(body)])
        joints = _joints(layout)
        grid += [_as_printed([_plain_cell(cell) for cell in row], joints) for row in rows]
    return [grid]


def _grid(table: Any) -> Grid:
    frame = as_frame(table)
    return [list(frame.columns), *map(list, zip(*(as_text(column) for _, column in frame.items()), strict=True))]


def _described(data: bytes, path: PathLike, kind: str) -> list[Grid]:
    """A text file that describes its own columns."""
    from astropy.io import ascii

    return [_grid(ascii.read(decode(data, path).split("\n"), format=kind, guess=False))]


def _votable(data: bytes, path: PathLike) -> list[Grid]:
    from astropy.io import votable

    text = re.sub(r"^\s*<\?xml[^>]*>", "", decode(data, path))  # the declared encoding no longer holds
    if re.search(r"<(\w+:)?STREAM[^>]*href", text):
        raise ValueError("its data are kept elsewhere; save them inside it")
    document = votable.parse(io.BytesIO(b'<?xml version="1.0"?>' + text.encode()), verify="ignore")
    return [_grid(table.to_table(use_names_over_ids=True)) for table in document.iter_tables()]


_NAME_KEYS = ("PSRNAME", "PSRJ", "SOURCEID", "OBJECT")


def _fits(data: bytes, path: PathLike) -> list[Grid]:
    from astropy.io import fits
    from astropy.table import Table

    with fits.open(io.BytesIO(data)) as parts:
        tables = [part for part in parts if isinstance(part, fits.TableHDU | fits.BinTableHDU)]
        grids = [_grid(Table.read(table, unit_parse_strict="silent")) for table in tables]
        for table, grid in zip(tables, grids, strict=True):
            # A table of one pulsar names it in a keyword.
            names = [header[key] for header in (table.header, parts[0].header) for key in _NAME_KEYS if header.get(key)]
            if names and not any(identify(heading, (NAME,)) for heading in grid[0]):
                for row, cells in enumerate(grid):
                    cells.append(str(names[0]).strip() if row else NAME.name)
        return grids


_READERS: dict[str, Callable[[bytes, PathLike], list[Grid]]] = {
    "FITS": _fits,
    "a VOTable": _votable,
    "a machine-readable table": partial(_described, kind="mrt"),
    "ECSV": partial(_described, kind="ecsv"),
    "LaTeX": _latex,
}


def published_format(data: bytes, path: PathLike) -> str | None:
    if data.startswith(b"SIMPLE  ="):
        return "FITS"
    head = "\n".join(line[:1000] for line in decode(data[:40_000], path).split("\n"))
    found = next((name for name, mark in _MARKS.items() if re.search(mark, head)), None)
    return found or ("LaTeX" if Path(path).suffix.lower() == ".tex" else None)


def read_published(data: bytes, path: PathLike, kind: str) -> list[Grid]:
    """Every table of the file."""
    if len(data) > MAX_PUBLISHED_BYTES:
        raise InputError(f"{path}: larger than the limit of 32 MiB for {kind}. Save it as CSV.")
    try:
        with warnings.catch_warnings(action="ignore"):
            return _READERS[kind](data, path)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path}: looks like {kind}, but cannot be read as that ({error}).") from None
