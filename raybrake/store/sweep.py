"""The store of a calibration or a study: arrays over (swept settings..., realization, ...).

Only the driver writes. It replaces whole chunks, and a chunk's `status` goes last. So after a crash at any
moment, a realization is either marked and whole, or pending.
"""

import contextlib
import json
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr
from numpy.typing import NDArray

from raybrake.store.claim import Claim
from raybrake.store.format import decode, existing_header, mark_ready, refuse_differences, storage_errors

PENDING, DONE, FAILED = -1, 0, 1
FLUSH_SECONDS = 15.0  # the most finished work that a crash can cost
Cell = tuple[int, ...]


class Variable(NamedTuple):
    description: str
    units: str = "1"
    dims: tuple[str, ...] = ()
    dtype: str = "float64"

    @property
    def fill(self) -> Any:
        return {"f": np.nan, "i": -1, "s": ""}[self.dtype[0]]


STATUS = Variable("-1 pending, 0 done, 1 failed", dtype="int8")


@dataclass(frozen=True)
class Layout:
    """`per_cell` holds values that do not depend on the realization. `chunk` counts realizations."""

    axes: Mapping[str, list[Any]]
    inner: Mapping[str, list[Any]]
    variables: Mapping[str, Variable]
    chunk: int
    per_cell: Mapping[str, tuple[Variable, NDArray[Any]]] = field(default_factory=dict)

    @property
    def shape(self) -> Cell:
        return tuple(map(len, self.axes.values()))

    def inner_shape(self, variable: Variable) -> tuple[int, ...]:
        return tuple(len(self.inner[dim]) for dim in variable.dims)


def _create(group: zarr.Group, name: str, variable: Variable, dims: list[str], **options: Any) -> zarr.Array:
    return group.create_array(
        name,
        dtype=str if variable.dtype == "str" else variable.dtype,
        fill_value=variable.fill,
        dimension_names=dims,
        attributes={"long_name": variable.description, "units": variable.units},
        overwrite=True,
        **options,
    )


def _lay_out(group: zarr.Group, layout: Layout, realizations: int) -> None:
    for name, values in {**layout.axes, **layout.inner}.items():
        numeric = all(isinstance(value, int | float) for value in values)
        data = np.array(values if numeric else [str(value) for value in values], dtype=None if numeric else object)
        variable = Variable(name, dtype=str(data.dtype) if numeric else "str")
        _create(group, name, variable, [name], shape=data.shape)[:] = data
    for name, (variable, data) in layout.per_cell.items():
        _create(group, name, variable, list(layout.axes), shape=layout.shape)[...] = data
    for name, variable in {**layout.variables, "status": STATUS}.items():
        inner, dims = layout.inner_shape(variable), [*layout.axes, "realization", *variable.dims]
        chunks = (*(1 for _ in layout.axes), layout.chunk, *inner)
        # Doubles that are mostly noise hardly compress, and trying halves the driver's speed.
        compressors = None if variable.dtype == "float64" and not variable.dims else "auto"
        shape = (*layout.shape, realizations, *inner)
        _create(group, name, variable, dims, shape=shape, chunks=chunks, compressors=compressors)


class SweepWriter:
    """Collects results, and writes each chunk when it is complete or has waited long enough."""

    def __init__(self, claim: Claim, layout: Layout, attributes: dict[str, Any]) -> None:
        self.url, self.claim, self.layout = claim.url, claim, layout
        self.variables = {**layout.variables, "status": STATUS}
        self.awaited: dict[tuple[Cell, int], int] = {}
        self.buffers: dict[tuple[Cell, int], dict[str, NDArray[Any]]] = {}
        self.flushed = time.monotonic()
        wanted, stored = decode(attributes), existing_header(self.url)
        self.realizations: int = wanted["spec"]["realizations"]
        if stored is not None:
            refuse_differences(self.url, stored, wanted)
        if stored is None or not stored["ready"]:
            group = zarr.open_group(self.url, mode="a", attributes=attributes, use_consolidated=False)
            group.update_attributes(attributes)
            _lay_out(group, layout, self.realizations)
            mark_ready(group)
        else:
            self.realizations = max(self.realizations, stored["spec"]["realizations"])
        group = zarr.open_group(self.url, mode="r+", use_consolidated=False)
        self.arrays: dict[str, Any] = {name: group[name] for name in self.variables}
        self.chunk: int = self.arrays["status"].chunks[-1]
        if stored is not None and stored["ready"]:
            self._extend(wanted["spec"] | {"realizations": self.realizations}, stored["spec"])

    def _extend(self, spec: dict[str, Any], stored: dict[str, Any]) -> None:
        """Readers go by the consolidated metadata, which changes in one step. The spec follows it."""
        axis = len(self.layout.axes)
        self.realizations = max(self.realizations, *(array.shape[axis] for array in self.arrays.values()))
        if self.realizations > stored["realizations"]:
            for array in self.arrays.values():
                array.resize((*array.shape[:axis], self.realizations, *array.shape[axis + 1 :]))
            mark_ready(zarr.open_group(self.url, mode="r+", use_consolidated=False))
            spec = spec | {"realizations": self.realizations}
            zarr.open_group(self.url, mode="r+").update_attributes({"spec": json.dumps(spec)})

    def _missing(self, retry_failed: bool) -> Iterator[tuple[Cell, int, NDArray[Any]]]:
        # Every cell gets its first chunk before any gets its second, so a run in progress shows them all.
        for first in range(0, self.realizations, self.chunk):
            for cell in np.ndindex(self.layout.shape):
                with storage_errors(self.url):
                    status = self.arrays["status"][(*cell, slice(first, first + self.chunk))]
                yield (cell, first, first + np.flatnonzero(status != DONE if retry_failed else status == PENDING))

    def count_missing(self, retry_failed: bool) -> int:
        return sum(rows.size for _, _, rows in self._missing(retry_failed))

    def missing(self, retry_failed: bool, batch: int) -> Iterator[tuple[Cell, range]]:
        """Runs of at most `batch` realizations that are still to do, none across a chunk's edge."""
        for cell, first, rows in self._missing(retry_failed):
            if rows.size:
                self.awaited[cell, first] = rows.size
                for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1):
                    for start in range(run[0], run[-1] + 1, batch):
                        yield cell, range(start, min(start + batch, run[-1] + 1))

    def _load(self, cell: Cell, first: int) -> dict[str, NDArray[Any]]:
        where = (*cell, slice(first, first + self.chunk))
        pending = self.arrays["status"][where] == PENDING
        buffers = {}
        for name, variable in self.variables.items():
            shape = (pending.size, *self.layout.inner_shape(variable))
            buffers[name] = np.full(shape, variable.fill, object if variable.dtype == "str" else variable.dtype)
            if not pending.all():
                buffers[name][~pending] = self.arrays[name][where][~pending]
        return buffers

    def record(self, cell: Cell, rows: range, values: Mapping[str, Any], status: int) -> None:
        """Each value has one entry for each of `rows`; a short second axis leaves the rest unset."""
        key = cell, rows.start - rows.start % self.chunk
        if key not in self.buffers:
            with storage_errors(self.url):
                self.buffers[key] = self._load(*key)
        where = slice(rows.start - key[1], rows.stop - key[1])
        for name, value in {"failure": "", **values, "status": status}.items():
            if name in self.variables:
                self.buffers[key][name][(where, *map(slice, np.shape(value)[1:]))] = value
        self.awaited[key] -= len(rows)
        if not self.awaited[key]:
            self._write(key)
            del self.awaited[key]
        if time.monotonic() - self.flushed > FLUSH_SECONDS:
            self.flush()

    def _write(self, key: tuple[Cell, int]) -> None:
        (cell, first), buffers = key, self.buffers.pop(key)
        with storage_errors(self.url):
            self.claim.check()
            for name, values in buffers.items():  # status is last
                self.arrays[name][(*cell, slice(first, first + len(values)))] = values

    def flush(self) -> None:
        for key in list(self.buffers):
            self._write(key)
        self.flushed = time.monotonic()


@contextlib.contextmanager
def write_sweep(url: str, layout: Layout, attributes: dict[str, Any]) -> Iterator[SweepWriter]:
    """Create, resume or extend a store. What has arrived is written however the run ends."""
    existing_header(url)  # refuse a foreign folder before leaving a claim beside it
    with Claim(url) as claim:
        with storage_errors(url):
            if "://" not in url:
                for torn in Path(url).rglob("*.partial"):
                    torn.unlink()
            writer = SweepWriter(claim, layout, attributes)
        try:
            yield writer
        finally:
            writer.flush()
