"""Tables that are in memory. Each gets a name, under which the readers find its DataFrame as they would a file."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from raybrake.errors import InputError
from raybrake.files.text import PathLike

_NAMED: ContextVar[Mapping[str, pd.DataFrame]] = ContextVar("tables", default=MappingProxyType({}))


def is_a(value: Any, package: str, *classes: str) -> bool:
    """Without importing that package, which is slow or not installed."""
    return any(kind.__module__.startswith(package) and kind.__name__ in classes for kind in type(value).__mro__)


def is_table(value: Any) -> bool:
    """A DataFrame, an astropy table, or a dict of columns."""
    if isinstance(value, Mapping):
        return any(hasattr(column, "__len__") and not isinstance(column, str) for column in value.values())
    return isinstance(value, pd.DataFrame) or is_a(value, "astropy", "Table")


def _heading(label: Any, column: Any) -> str:
    unit = re.sub(r"^1(e[+-]\d+) /", r"1\1 1/", str(getattr(column, "unit", None) or ""))
    return f"{label} [{unit}]" if unit.strip("- ") else str(label)


def _values(column: Any) -> Any:
    """Without a unit or a mask, and in the byte order that pandas needs."""
    column = column.mjd if is_a(column, "astropy", "Time") else column
    values = np.asarray(column)
    if is_a(column, "", "MaskedArray", "MaskedNDArray"):
        return pd.Series(values.astype(str)).mask(np.asarray(column.mask))
    return values.astype(values.dtype.newbyteorder("="))[()]


def as_frame(table: Any) -> pd.DataFrame:
    """Each unit follows its column's name."""
    if isinstance(table, pd.DataFrame):
        if table.columns.has_duplicates:
            raise InputError(f"The table has two columns called {table.columns[table.columns.duplicated()][0]}.")
        return table
    labels = [label for label in table.keys() if np.ndim(table[label]) < 2]  # noqa: SIM118
    lengths = {label: len(table[label]) for label in labels if np.ndim(table[label])}
    for label, length in lengths.items():
        if length != (most := max(lengths.values())):
            raise InputError(f"The table's column {label} has {length} values, and another has {most}.")
    return pd.DataFrame({_heading(label, table[label]): _values(table[label]) for label in labels})


def holds_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def as_text(column: pd.Series) -> list[str]:
    """A missing value is an empty cell."""
    cells = (each.decode() if isinstance(each, bytes) else str(each).strip() for each in column.array)
    return ["" if is_missing else cell for cell, is_missing in zip(cells, column.isna(), strict=True)]


@contextlib.contextmanager
def named(table: Any) -> Iterator[Path]:
    """The table's name for as long as this lasts. Messages call it that too."""
    earlier = _NAMED.get()
    name = Path(f"<table {len(earlier) + 1}>", type(table).__name__)
    token = _NAMED.set({**earlier, str(name): as_frame(table)})
    try:
        yield name
    finally:
        _NAMED.reset(token)


def table_named(name: PathLike) -> pd.DataFrame | None:
    return _NAMED.get().get(str(name))
