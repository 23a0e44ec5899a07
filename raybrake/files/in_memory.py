"""Tables and PINT's objects that are in memory. They are saved without loss, for the one reader of each kind."""

import copy
import functools
import inspect
import json
import os
import re
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from raybrake.errors import InputError
from raybrake.files.cells import SAVED_TABLE
from raybrake.files.own_code import one_command

Function = TypeVar("Function", bound=Callable[..., Any])


def _is_a(value: Any, package: str, *classes: str) -> bool:
    """Without importing that package, which may not be installed."""
    return any(kind.__module__.startswith(package) and kind.__name__ in classes for kind in type(value).__mro__)


def _is_timing(value: Any) -> bool:
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    return is_pair and all(any(_is_a(each, "pint", kind) for each in value) for kind in ("TimingModel", "TOAs"))


def is_table(value: Any) -> bool:
    """A DataFrame, an astropy table, or a dict of columns."""
    if isinstance(value, Mapping):
        return any(hasattr(column, "__len__") and not isinstance(column, str) for column in value.values())
    return _is_a(value, "pandas", "DataFrame") or _is_a(value, "astropy", "Table")


def _holds_objects(value: Any) -> bool:
    return is_table(value) or _is_timing(value) or (isinstance(value, tuple | list) and any(map(_holds_objects, value)))


def _column(label: Any, values: Any) -> dict[str, Any]:
    """The headings that a column may go by, and its cells. Each number keeps every bit."""
    import pandas as pd

    unit = re.sub(r"^1(e[+-]\d+) /", r"1\1 1/", str(getattr(values, "unit", None) or ""))
    values = values.mjd if _is_a(values, "astropy", "Time") else values
    levels = [str(level) for level in label] if isinstance(label, tuple) else [str(label)]
    headings = [f"{name} [{unit}]" if unit else name for name in (" ".join(filter(None, levels)), *levels[::-1])]
    is_masked = values.mask if _is_a(values, "", "MaskedArray", "MaskedNDArray") else False
    plain = np.atleast_1d(np.asarray(values))
    cells = [each.decode() if isinstance(each, bytes) else str(each).strip() for each in plain]
    return {"headings": headings, "cells": np.where(pd.isna(plain) | is_masked, "", np.array(cells, object)).tolist()}


def save_table(table: Any, file: Path) -> Path:
    """Each level of a DataFrame's index is a column too, unless it only numbers the rows."""
    labels = [label for label in table.keys() if np.ndim(table[label]) < 2]  # noqa: SIM118
    columns, index = [_column(label, table[label]) for label in labels], []
    if _is_a(table, "pandas", "DataFrame"):
        if table.columns.has_duplicates:
            raise InputError(f"The table has two columns called {table.columns[table.columns.duplicated()][0]}.")
        levels = map(table.index.get_level_values, range(table.index.nlevels))
        index = [_column(each.name or "name", each) for each in levels if each.name or each.dtype.kind not in "iuf"]
    count = max((len(each["cells"]) for each in columns), default=0)
    for label, column in zip(labels, columns, strict=True):
        if not np.ndim(table[label]):
            column["cells"] *= count
        elif len(column["cells"]) != count:
            raise InputError(f"The table's column {label} has {len(column['cells'])} values, and another has {count}.")
    file.write_bytes(SAVED_TABLE + json.dumps({"columns": columns, "index": index}).encode())
    return file


def _save_par(model: Any, file: Path) -> None:
    """PINT copies each TNEQ into an EQUAD, and would write both."""
    lines = [(line, line.split()) for line in model.as_parfile().splitlines()]
    selectors = [words[1:-1] for _, words in lines if words[:1] == ["TNEQ"]]
    kept = (line for line, words in lines if words[:1] not in (["EQUAD"], ["T2EQUAD"]) or words[1:-1] not in selectors)
    file.write_text("\n".join(kept) + "\n")


def _save_tim(model: Any, toas: Any, file: Path) -> None:
    """PINT would write a PHASE twice, a JUMP as a bare flag, and a name that starts with C as a comment."""
    toas = copy.deepcopy(toas)
    has_taken_flags = "pulse_number" in toas.table.colnames
    for flags, turns in zip(toas.table["flags"], toas.table["delta_pulse_number"], strict=True):
        added = float(turns) - float(flags.get("phase", 0))  # what -padd held, or the user has added since
        if turns and (has_taken_flags or "padd" not in flags):
            flags["padd"] = repr(added)
        flags["name"] = "toa:" + flags.get("name", "")  # a selection by NAME matches any part of it
    toas.table["delta_pulse_number"] = np.zeros(len(toas))
    toas.write_TOA_file(file)
    jumps = [getattr(model, name) for name in model.params if re.fullmatch(r"JUMP\d+", name)]
    in_the_model = {str(each.key_value[0]) for each in jumps if each.key == "-tim_jump"}
    lines, inside = [], None
    for line in file.read_text().splitlines():
        found = re.search(r" -tim_jump (\S+)", line)
        pair = found[1] if found and found[1] not in in_the_model else None
        if pair != inside:
            lines += ["JUMP"] * ((inside is not None) + (pair is not None))
        lines.append(line)
        inside = pair
    file.write_text("\n".join(lines) + "\n")


def _saved(value: Any, folder: Path) -> Any:
    if not _holds_objects(value):
        return value
    if not (is_table(value) or _is_timing(value)):
        return [_saved(each, folder) for each in value]
    (own := folder / str(len(list(folder.iterdir())))).mkdir()
    if is_table(value):
        return save_table(value, own / f"{type(value).__name__}.csv")
    model, toas = value if _is_a(value[1], "pint", "TOAs") else value[::-1]
    stem = re.sub(r"[^\w+-]", "_", str(model.PSR.value or "pulsar"))
    _save_par(model, own / f"{stem}.par")
    _save_tim(model, toas, own / f"{stem}.tim")
    return own / f"{stem}.par"


def takes_objects(function: Function) -> Function:
    """Let any argument that names a file be a table, or a pair of PINT's model and TOAs. A dict as `spec` is none."""
    parameters = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    @one_command()
    def with_files(*arguments: Any, **named: Any) -> Any:
        given = dict(zip(parameters, arguments, strict=False)) | named
        if not (objects := [key for key, value in given.items() if key != "spec" and _holds_objects(value)]):
            return function(*arguments, **named)
        with tempfile.TemporaryDirectory(prefix="raybrake-") as name:
            try:
                return function(**given | {key: _saved(given[key], Path(name)) for key in objects})
            except InputError as error:
                raise InputError(re.sub(re.escape(name + os.sep) + r"\d+.", "", str(error))) from None

    return cast(Function, with_files)
