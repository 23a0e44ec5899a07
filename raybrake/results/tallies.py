"""Sum a tally over the shards of a store with Dask. No task holds more than one variable of one shard."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import dask
import numpy as np
import zarr
from numpy.typing import NDArray

from raybrake.compiled import Floats
from raybrake.store.layout import DONE, FAILED, Cell, Rows
from raybrake.store.storage import patiently, storage_errors
from raybrake.store.sweep import packing_of
from raybrake.studies.sweep import stored_cells

Tally = dict[Any, Any]  # counts and sums, which add, under a name or a (quantity, parameter) pair
_SHARDS_IN_A_TASK = 25
_TASKS_IN_A_GRAPH = 64
_LONGEST_READ = 2**17  # realizations


class Chunk(NamedTuple):
    """Reads the finished realizations of one run of one cell, a variable at a time, from a store or from memory."""

    group: Any
    cell: Cell
    rows: slice
    done: NDArray[np.bool_]
    settings: Mapping[str, Any]

    def read(self, name: str, *, each_pulsar: bool = False) -> NDArray[Any]:
        values = self.group[name][(*self.cell, self.rows)][self.done]
        return values[:, : self.settings["pulsars"]] if each_pulsar else values

    def constant(self, name: str) -> float:
        return float(self.group[name][self.cell])


class Bins(NamedTuple):
    """Equal bins. Values beyond the ends count in the end bins, and NaNs nowhere."""

    low: float
    high: float
    number: int

    @property
    def edges(self) -> Floats:
        return np.linspace(self.low, self.high, self.number + 1)

    def fill(self, values: Floats) -> NDArray[np.int64]:
        position = (values[~np.isnan(values)] - self.low) * (self.number / (self.high - self.low))
        return np.bincount(np.clip(position, 0, self.number - 1).astype(int), minlength=self.number)

    def quantile(self, counts: NDArray[Any], level: float) -> float:
        if not counts.any():
            return np.nan
        return float(np.interp(level * counts.sum(), np.append(0, counts.cumsum()), self.edges))


def add(first: Tally, second: Tally) -> Tally:
    return first | {key: first.get(key, 0) + value for key, value in second.items()}


def _tally_run(
    group: Any, cell: Cell, rows: slice, settings: Mapping[str, Any], tally: Callable[[Chunk], Tally]
) -> Tally:
    # The status is read first: a driver marks a realization only after the rest is written.
    status = group["status"][(*cell, rows)]
    counts = {"done": int((status == DONE).sum()), "failed": int((status == FAILED).sum())}
    return counts | (tally(Chunk(group, cell, rows, status == DONE, settings)) if counts["done"] else {})


def tally_rows(rows: Rows, settings: Mapping[str, Any], tally: Callable[[Chunk], Tally]) -> Tally:
    """The tally of results that are not stored yet."""
    return _tally_run(rows, (), slice(None), settings, tally)


def tally_first(
    url: str, cell: Cell, settings: Mapping[str, Any], count: int, tally: Callable[[Chunk], Tally]
) -> Tally:
    """Of a cell's first realizations."""
    group: Any = patiently(url, lambda: zarr.open_group(url, mode="r"))
    step, total = packing_of(group["status"], -1).shard, Tally()
    for start in range(0, count, step):
        rows = slice(start, min(start + step, count))
        total = add(total, patiently(url, functools.partial(_tally_run, group, cell, rows, settings, tally)))
    return total


def _tally_chunks(
    url: str, cell: Cell, settings: Mapping[str, Any], starts: range, tally: Callable[[Chunk], Tally]
) -> Tally:
    group: Any = patiently(url, lambda: zarr.open_group(url, mode="r"))
    total: Tally = {}
    for start in starts:
        rows = slice(start, start + starts.step)
        total = add(total, patiently(url, functools.partial(_tally_run, group, cell, rows, settings, tally)))
    return total


def tally_cells(
    url: str, spec: Mapping[str, Any], tally: Callable[[Chunk], Tally], scheduler: Any = None
) -> Iterator[tuple[Cell, dict[str, Any], Tally]]:
    """Yield each cell with its settings and its total. Graphs are kept small, so that memory stays flat."""
    with storage_errors(url):
        status: Any = patiently(url, lambda: zarr.open_group(url, mode="r")["status"])
        starts = range(0, status.shape[-1], min(packing_of(status, -1).shard, _LONGEST_READ))
        runs = [starts[i : i + _SHARDS_IN_A_TASK] for i in range(0, len(starts), _SHARDS_IN_A_TASK)]
        cells = list(stored_cells(spec))
        together = max(_TASKS_IN_A_GRAPH // len(runs), 1)
        for first in range(0, len(cells), together):
            group = cells[first : first + together]
            totals: list[Tally] = [{} for _ in group]
            for part in range(0, len(runs), _TASKS_IN_A_GRAPH):
                graph = [
                    [
                        dask.delayed(
                            functools.partial(_tally_chunks, url, cell, settings, run, tally),
                            name=f"tally-{cell}-{run}",
                        )()
                        for run in runs[part : part + _TASKS_IN_A_GRAPH]
                    ]
                    for cell, settings in group
                ]
                results = dask.compute(*graph, scheduler=scheduler)
                totals = [functools.reduce(add, parts, total) for parts, total in zip(results, totals, strict=True)]
            yield from ((cell, settings, total) for (cell, settings), total in zip(group, totals, strict=True))


def plain_value(value: Any) -> str:
    """5 rather than 5.0."""
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def describe(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {plain_value(value)}" for key, value in settings.items()) or "all"
