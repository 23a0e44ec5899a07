"""The arrays of a calibration or a study, over (swept settings..., realization, ...), and their files.

Each file is a Zarr shard: a run of realizations of one variable, in uncompressed chunks that each end with a
CRC32C, followed by their index.
Doubles that are mostly noise hardly compress. A shard holds only the chunks up to its last result, so a small
store is small, and a large one has few files.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import Crc32cCodec

from raybrake.store.damage import CHECKSUM, INDEX_ENTRY
from raybrake.store.format import CHECKED_ZSTD, mark_ready

PENDING, DONE, FAILED = -1, 0, 1
Cell = tuple[int, ...]
Rows = dict[str, NDArray[Any]]  # each variable, for a run of realizations
_SHARD_BYTES = 100 * 2**20  # of all variables together: the driver holds this much for each run in progress
_FEWEST_CHUNKS, _MOST_CHUNKS = 8, 64  # in a shard
_SHORTEST_CHUNK = 16
_EVERY_CHUNK = {"write_empty_chunks": True}  # so that a missing file means damage


class Variable(NamedTuple):
    description: str
    units: str = "1"
    dims: tuple[str, ...] = ()
    dtype: str = "float64"

    @property
    def is_text(self) -> bool:
        return self.dtype == "str"

    @property
    def fill(self) -> Any:
        return {"f": np.nan, "i": -1, "s": "", "b": False}[self.dtype[0]]


STATUS = Variable("-1 pending, 0 done, 1 failed", dtype="int8")


class Packing(NamedTuple):
    """The realizations in a shard, and in each of its chunks. Chunks have had checksums since format 5."""

    shard: int
    chunk: int
    has_checksums: bool = True


@dataclass(frozen=True)
class Layout:
    """`per_cell` holds values that do not depend on the realization. `longest_shard` is a power of two."""

    axes: Mapping[str, list[Any]]
    inner: Mapping[str, list[Any]]
    variables: Mapping[str, Variable]
    longest_shard: int
    per_cell: Mapping[str, tuple[Variable, NDArray[Any]]] = field(default_factory=dict)

    @property
    def shape(self) -> Cell:
        return tuple(map(len, self.axes.values()))

    @property
    def with_status(self) -> dict[str, Variable]:
        """Status is last, as it must be written last."""
        return {**self.variables, "status": STATUS}

    def inner_shape(self, variable: Variable) -> tuple[int, ...]:
        return tuple(len(self.inner[dim]) for dim in variable.dims)

    def _row_bytes(self) -> list[int]:
        numeric = (variable for variable in self.with_status.values() if not variable.is_text)
        return [np.dtype(each.dtype).itemsize * math.prod(self.inner_shape(each)) for each in numeric]

    def packing(self, realizations: int) -> Packing:
        fitting = max(_SHARD_BYTES // sum(self._row_bytes()), 1)
        longest = min(1 << (fitting.bit_length() - 1), self.longest_shard)
        chunk = min(max(1 << (realizations - 1).bit_length(), _SHORTEST_CHUNK), max(longest // _FEWEST_CHUNKS, 1))
        return Packing(min(longest, _MOST_CHUNKS * chunk), chunk)

    def pending(self, count: int) -> Rows:
        """Rows that hold no result."""
        return {
            name: np.full((count, *self.inner_shape(each)), each.fill, object if each.is_text else each.dtype)
            for name, each in self.with_status.items()
        }

    def size(self, realizations: int, attributes: dict[str, Any]) -> tuple[int, int]:
        """The bytes and the files of the finished store, if no realization fails."""
        empty: dict[str, Any] = {}
        lay_out(zarr.open_group(zarr.storage.MemoryStore(empty), attributes=attributes), self, realizations)
        shard, chunk, _ = self.packing(realizations)
        row_bytes = self._row_bytes()
        files = len(row_bytes) * math.ceil(realizations / shard)
        data = (sum(row_bytes) * chunk + CHECKSUM * len(row_bytes)) * math.ceil(realizations / chunk)
        indices = files * (INDEX_ENTRY * (shard // chunk) + CHECKSUM)
        cells = math.prod(self.shape)
        return sum(map(len, empty.values())) + cells * (data + indices), len(empty) + cells * files


def _create(group: zarr.Group, name: str, variable: Variable, dims: list[str], **options: Any) -> zarr.Array:
    options.setdefault("compressors", [CHECKED_ZSTD])
    return group.create_array(
        name,
        dtype=str if variable.is_text else variable.dtype,
        fill_value=variable.fill,
        dimension_names=dims,
        attributes={"long_name": variable.description, "units": variable.units},
        overwrite=True,
        **options,
    )


def _label(value: Any) -> str:
    """A cell of a list is named after all that it sets."""
    return ", ".join(f"{key} = {each}" for key, each in value.items()) if isinstance(value, dict) else str(value)


def lay_out(group: zarr.Group, layout: Layout, realizations: int) -> None:
    for name, values in {**layout.axes, **layout.inner}.items():
        numeric = all(isinstance(value, int | float) for value in values)
        data = np.array(values if numeric else list(map(_label, values)), dtype=None if numeric else object)
        variable = Variable(name, dtype=str(data.dtype) if numeric else "str")
        _create(group, name, variable, [name], shape=data.shape, config=_EVERY_CHUNK)[:] = data
    for name, (variable, data) in layout.per_cell.items():
        _create(group, name, variable, list(layout.axes), shape=layout.shape, config=_EVERY_CHUNK)[...] = data
    packing = layout.packing(realizations)
    one_cell = (1,) * len(layout.axes)
    for name, variable in layout.with_status.items():
        inner = layout.inner_shape(variable)
        dims = [*layout.axes, "realization", *variable.dims]
        shard, chunk = ((*one_cell, length, *inner) for length in (packing.shard, packing.chunk))
        files: dict[str, Any] = (
            {"chunks": shard}
            if variable.is_text
            else {"shards": shard, "chunks": chunk, "compressors": [Crc32cCodec()]}
        )
        _create(group, name, variable, dims, shape=(*layout.shape, realizations, *inner), **files)
    mark_ready(group)
