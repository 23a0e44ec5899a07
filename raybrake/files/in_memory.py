"""Tables and PINT's objects that are in memory. They are saved, so that the one reader of each kind reads them too."""

import functools
import os
import re
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar, cast

from raybrake.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])


def _is_a(value: Any, package: str, *classes: str) -> bool:
    """Without importing that package, which may not be installed."""
    return any(kind.__module__.startswith(package) and kind.__name__ in classes for kind in type(value).__mro__)


def _is_timing(value: Any) -> bool:
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    return is_pair and all(any(_is_a(each, "pint", kind) for each in value) for kind in ("TimingModel", "TOAs"))


def is_table(value: Any) -> bool:
    return _is_a(value, "pandas", "DataFrame") or _is_a(value, "astropy", "Table")


def _holds_objects(value: Any) -> bool:
    return is_table(value) or _is_timing(value) or (isinstance(value, tuple | list) and any(map(_holds_objects, value)))


def save_table(table: Any, file: Path) -> Path:
    """A DataFrame, an astropy table with its units, or a dict of columns."""
    if _is_a(table, "astropy", "Table"):
        table = table.copy(copy_data=False)
        for name in (name for name in table.colnames if _is_a(table[name], "astropy", "Time")):
            table[name] = table[name].mjd
        table.write(file, format="ascii.ecsv", delimiter=",")
        return file
    import pandas as pd

    frame = pd.DataFrame(table) if isinstance(table, Mapping) else table
    is_named = frame.index.name is not None or not pd.api.types.is_numeric_dtype(frame.index)
    frame.to_csv(file, index=is_named, index_label=frame.index.name or "name")
    return file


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
    model.write_parfile(own / f"{stem}.par")
    toas.write_TOA_file(own / f"{stem}.tim")
    return own / f"{stem}.par"


def takes_objects(function: Function) -> Function:
    """Let any argument that names a file be a table, or a pair of PINT's model and TOAs."""

    @functools.wraps(function)
    def with_files(*arguments: Any, **named: Any) -> Any:
        if not _holds_objects([*arguments, *named.values()]):
            return function(*arguments, **named)
        with tempfile.TemporaryDirectory(prefix="raybrake-") as name:
            saved = functools.partial(_saved, folder=Path(name))
            try:
                return function(*map(saved, arguments), **{key: saved(value) for key, value in named.items()})
            except InputError as error:
                raise InputError(re.sub(re.escape(name + os.sep) + r"\d+.", "", str(error))) from None

    return cast(Function, with_files)
