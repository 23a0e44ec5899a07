"""Create, resume and fill the store of a calibration or a study.

Files are replaced whole, and a run's `status` goes last, always from the driver. So after a crash at any moment,
a realization is either marked and whole, or pending.
"""

import json
import logging
import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from raybrake.store.claim import Claim
from raybrake.store.damage import Inspection
from raybrake.store.format import decode, existing_header, mark_ready, update_header
from raybrake.store.layout import DONE, FAILED, PENDING, Cell, Layout, Packing, Rows, lay_out
from raybrake.store.record import Record
from raybrake.store.shards import Shard
from raybrake.store.storage import patiently

FLUSH_SECONDS = 15.0  # the longest that a result waits in the driver
_FIRST_FLUSH_SECONDS = 0.5  # each wait is four times the last, so that a store soon shows every cell
_MOST_BUFFERED = 400 * 2**20  # bytes. Past this, the shard that was least recently added to is written and let go
Key = tuple[Cell, int]  # a cell, and the first realization of a shard
log = logging.getLogger(__name__)


def packing_of(array: Any, axis: int) -> Packing:
    """Format 1 has no shards: each chunk is a file."""
    return Packing((array.shards or array.chunks)[axis], array.chunks[axis], has_checksums=bool(array.compressors))


class SweepWriter:
    """Collects results, and writes each shard when it is complete or has waited long enough."""

    def __init__(
        self, url: str, claim: Claim, layout: Layout, attributes: dict[str, Any], defaults: dict[str, Any]
    ) -> None:
        self.url, self.claim, self.layout = url, claim, layout
        self.awaited: dict[Key, int] = {}
        self.buffers: dict[Key, Rows] = {}
        self.unwritten: set[Key] = set()
        self.written: set[Key] = set()
        self.flushed, self.wait = time.monotonic(), _FIRST_FLUSH_SECONDS
        wanted, stored = decode(attributes), existing_header(self.url)
        self.realizations: int = wanted["spec"]["realizations"]
        if stored is not None:
            Record.in_header(wanted).refuse_differences(self.url, Record.in_header(stored), defaults)
        self.is_new = stored is None or not stored["ready"]
        if self.is_new:
            group = zarr.open_group(self.url, mode="a", attributes=attributes, use_consolidated=False)
            lay_out(group.update_attributes(attributes), layout, self.realizations)
        elif damaged := Inspection(self.url).clear_damaged_results():
            log.warning("%s/%s is damaged, so its results are computed again.", self.url, damaged[0])
        group = zarr.open_group(self.url, mode="r+", use_consolidated=False)
        if not self.is_new:  # an older store lacks the variables that have been added since
            held = set(group.array_keys())
            self.layout = replace(
                layout, variables={name: each for name, each in layout.variables.items() if name in held}
            )
        self.arrays: dict[str, Any] = {name: group[name] for name in self.layout.with_status}
        self.packing = packing_of(self.arrays["status"], len(layout.axes))
        self.is_sharded = self.arrays["status"].shards is not None
        if stored is not None and not self.is_new:
            self._extend(stored["spec"] | wanted["spec"], stored["spec"]["realizations"])
            if (maker := Record.in_header(wanted).other_code(Record.in_header(stored))) and self.count_missing(False):
                self._note_new_code(maker, stored.get("resumed_by", []), wanted["versions"])

    def _note_new_code(self, maker: str, earlier: list[dict[str, str]], versions: dict[str, str]) -> None:
        """A store must resume under later code, so its record names all the code that has filled it."""
        log.warning("%s was begun by %s. Fits that other code adds may differ; its header names both.", self.url, maker)
        if versions not in earlier:
            update_header(self.url, {"resumed_by": json.dumps([*earlier, versions])})

    def _extend(self, spec: dict[str, Any], stored: int) -> None:
        """Readers go by the consolidated metadata, which changes in one step. The spec follows it."""
        axis = len(self.layout.axes)
        self.realizations = max(self.realizations, stored, *(array.shape[axis] for array in self.arrays.values()))
        if self.realizations > stored:
            for array in self.arrays.values():
                array.resize((*array.shape[:axis], self.realizations, *array.shape[axis + 1 :]))
            mark_ready(zarr.open_group(self.url, mode="r+", use_consolidated=False))
            spec = spec | {"realizations": self.realizations}
            update_header(self.url, {"spec": json.dumps(spec)})

    def _status(self, cell: Cell, first: int) -> NDArray[Any]:
        if self.is_new and (cell, first) not in self.written:
            return np.full(min(self.packing.shard, self.realizations - first), PENDING, np.int8)
        return self._read("status", cell, slice(first, first + self.packing.shard))

    def _read(self, name: str, cell: Cell, rows: slice) -> NDArray[Any]:
        return np.asarray(patiently(self.url, lambda: self.arrays[name][(*cell, rows)]))

    def _missing(self, retry_failed: bool, limits: Mapping[Cell, int] | None) -> Iterator[tuple[Key, NDArray[Any]]]:
        for first in range(0, self.realizations, self.packing.shard):
            for cell in np.ndindex(self.layout.shape):
                if first < (limit := self.realizations if limits is None else limits[cell]):
                    status = self._status(cell, first)[: limit - first]
                    yield (cell, first), first + np.flatnonzero(status != DONE if retry_failed else status == PENDING)

    def count_missing(self, retry_failed: bool, limits: Mapping[Cell, int] | None = None) -> int:
        return sum(rows.size for _, rows in self._missing(retry_failed, limits))

    def missing(self, retry_failed: bool, limits: Mapping[Cell, int] | None = None) -> Iterator[tuple[Cell, range]]:
        """The runs of realizations that are still to do, below each cell's limit. They come a shard at a time."""
        for key, rows in self._missing(retry_failed, limits):
            if rows.size:
                self.awaited[key] = rows.size
                for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1):
                    yield key[0], range(run[0], run[-1] + 1)

    def shard(self, cell: Cell, first: int) -> Shard:
        return Shard(self.url, self.packing, cell, first)

    def _load(self, cell: Cell, first: int) -> Rows:
        status = self._status(cell, first)
        buffers = self.layout.pending(self._whole_chunks(status.size))
        if (stored := np.flatnonzero(status != PENDING)).size:
            for name, values in buffers.items():
                values[stored] = self._read(name, cell, slice(first, first + stored[-1] + 1))[stored]
        return buffers

    def _whole_chunks(self, count: int) -> int:
        return self.packing.chunk * math.ceil(count / self.packing.chunk)

    def record(self, cell: Cell, realizations: range, rows: Rows) -> None:
        """`rows` has `status` among its variables. Those that it lacks are left as they are."""
        key = cell, realizations.start - realizations.start % self.packing.shard
        self.buffers[key] = self.buffers.pop(key) if key in self.buffers else self._load(*key)
        for name, values in rows.items():
            self.buffers[key][name][realizations.start - key[1] : realizations.stop - key[1]] = values
        self.unwritten.add(key)
        self.awaited[key] -= len(realizations)
        if not self.awaited[key]:
            self._write(key)
            del self.awaited[key], self.buffers[key]
        elif len(self.buffers) * sum(values.nbytes for values in self.buffers[key].values()) > _MOST_BUFFERED:
            if (oldest := next(iter(self.buffers))) in self.unwritten:
                self._write(oldest)
            del self.buffers[oldest]

    def mark_done(self, cell: Cell, first: int) -> None:
        """A worker has written every other variable of this whole shard."""

        def write() -> None:
            self.claim.check()
            self.shard(cell, first).write({"status": np.full(self.packing.shard, DONE, np.int8)})

        patiently(self.url, write)
        del self.awaited[cell, first]
        self.written.add((cell, first))

    def _write(self, key: Key) -> None:
        (cell, first), buffers = key, self.buffers[key]
        self.unwritten.discard(key)
        self.written.add(key)
        count = int(np.flatnonzero(buffers["status"] != PENDING)[-1]) + 1

        def write() -> None:
            self.claim.check()
            for name, values in buffers.items():  # status is last
                if self.is_sharded and values.dtype != object:
                    self.shard(*key).write({name: values[: self._whole_chunks(count)]})
                elif values.dtype != object or not self.is_new or (buffers["status"] == FAILED).any():
                    self.arrays[name][(*cell, slice(first, first + count))] = values[:count]

        patiently(self.url, write)

    def flush(self, *, only_if_due: bool = False) -> None:
        if not self.unwritten:
            self.flushed = time.monotonic()
        elif not only_if_due or time.monotonic() - self.flushed > min(self.wait, FLUSH_SECONDS):
            for key in list(self.unwritten):
                self._write(key)
            self.flushed, self.wait = time.monotonic(), min(4 * self.wait, FLUSH_SECONDS)
