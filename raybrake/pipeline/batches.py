"""Cut a sweep into tasks by their measured cost, and pack and tally each task's results on its worker."""

import collections
import functools
import itertools
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from raybrake.cluster.fanout import Work, cores
from raybrake.cluster.worker import Failure, attempt, still_working
from raybrake.pulsar_noise.state_space.fit import sharing_fits
from raybrake.results.study.tally import tally_fits
from raybrake.results.tallies import Tally, tally_rows
from raybrake.store.claim import is_held
from raybrake.store.layout import DONE, FAILED, Cell, Layout, Rows
from raybrake.store.shards import Shard
from raybrake.store.storage import ignoring_storage_errors
from raybrake.store.sweep import SweepWriter

Writers = Literal["auto", "driver", "workers"]
_TASK_SECONDS = 20.0  # long beside Ray's cost for a task, and short beside what a crash may lose
_SHORTEST_TASK_SECONDS = 1.0  # towards the end: a task costs the driver milliseconds, however few fits it holds
_LONGEST_SHARD_SECONDS = 120.0  # a worker that writes does a whole shard in one task
_TASKS_FOR_A_CORE = 2  # at least, of what is left, so that all cores end together
_GROWTH = 16  # a task is at most this many times the fits that its cost was measured on
_PARTS = 8  # of a task whose worker died
_REASON_LENGTH = 1000
_FIRST_ROUND = 2  # realizations of each cell


class Task(NamedTuple):
    """The same realizations of cells that share their fits of the noise.

    With a `claim`, the worker looks whether it can reach the store, and with a `shard` too it writes there.
    """

    cells: tuple[Cell, ...]
    realizations: range
    claim: tuple[str, bytes] | None = None
    shard: Shard | None = None


class Batch(NamedTuple):
    """One cell's part of a task. `rows` is None if the worker has written them."""

    rows: Rows | None
    tally: Tally
    seconds: float
    reaches_store: bool


def failed_rows(reason: str) -> Rows:
    return {"failure": np.array([reason[:_REASON_LENGTH]], object), "status": np.array([FAILED])}


def cpu_seconds() -> float:
    """Of this process, and of the programs that it has run, such as CmdStan's."""
    used = os.times()
    return time.process_time() + used.children_user + used.children_system


@dataclass(frozen=True)
class FitBatch:
    """Runs on a worker, for one family of cells. A fit that raises fails alone."""

    realizers: Mapping[Cell, Callable[[int], Mapping[str, Any]]]
    layout: Layout
    settings: Mapping[Cell, Mapping[str, Any]]

    def _row(self, cell: Cell, index: int) -> Mapping[str, Any]:
        start = cpu_seconds()
        result = attempt(functools.partial(self.realizers[cell], index))
        still_working()
        if isinstance(result, Failure):
            result = {name: values[0] for name, values in failed_rows(result.reason).items()}
        return {"status": DONE, **result, "cpu_seconds": cpu_seconds() - start}

    def _rows(self, task: Task) -> dict[Cell, Rows]:
        found = {cell: self.layout.pending(len(task.realizations)) for cell in task.cells}
        for row, index in enumerate(task.realizations):
            with sharing_fits():
                for cell, rows in found.items():
                    for name, value in self._row(cell, index).items():
                        if name in rows:  # a smaller population leaves the rest of its row unset
                            rows[name][row, ...][tuple(slice(size) for size in np.shape(value))] = value
        return found

    def __call__(self, task: Task) -> dict[Cell, Batch]:
        start = cpu_seconds()
        found = self._rows(task)
        seconds = (cpu_seconds() - start) / len(found)
        reaches_store = task.claim is not None and is_held(*task.claim)
        batches = {}
        for cell, rows in found.items():
            tally = tally_rows(rows, self.settings[cell], tally_fits)
            batches[cell] = Batch(rows, tally, seconds, reaches_store)
            # Only successes are the same on every try. So should a worker that was given up for dead still write its
            # shard, it writes the results that are there.
            if task.shard is not None and reaches_store and not tally["failed"]:
                with ignoring_storage_errors():  # the driver then writes, or reports why it cannot
                    task.shard.write({name: each for name, each in rows.items() if name not in ("failure", "status")})
                    batches[cell] = Batch(None, tally, seconds, True)
        return batches


def split(work: Work, died: bool) -> list[Work]:
    """Smaller tasks, for the driver to write, in place of one that timed out or lost its worker."""
    cells, realizations = work.argument.cells, work.argument.realizations
    if len(realizations) == 1:
        tasks = [Task((cell,), realizations) for cell in cells]
    else:
        step = math.ceil(len(realizations) / _PARTS) if died else 1
        tasks = [Task(cells, realizations[first : first + step]) for first in range(0, len(realizations), step)]
    return [Work(task, work.setup, task) for task in tasks] if len(tasks) > 1 else []


Run = tuple[tuple[Cell, ...], range]


def _together(runs: Iterable[tuple[Cell, range]], family_of: Mapping[Cell, Cell]) -> list[Run]:
    """Cells of one family that lack the same realizations do them in the same tasks."""
    found: dict[tuple[Cell, range], list[Cell]] = {}
    for cell, run in runs:
        found.setdefault((family_of[cell], run), []).append(cell)
    return [(tuple(cells), run) for (_, run), cells in found.items()]


def in_rounds(runs: list[Run]) -> Iterator[Run]:
    """Every cell gets half as many realizations again in its turn, so a sweep that is stopped can compare them."""
    start, stop = 0, _FIRST_ROUND
    while start < max(run.stop for _, run in runs):
        for cells, run in runs:
            if part := range(max(run.start, start), min(run.stop, stop)):
                yield cells, part
        start, stop = stop, stop + stop // 2


class Batcher:
    """Runs on the driver. `alone` are the cells whose every fit is a task of its own.

    It hands out no more work once that would take the CPU time past `seconds_left`.
    """

    def __init__(
        self, writer: SweepWriter, alone: set[Cell], workers: int | None, writers: Writers, seconds_left: float
    ) -> None:
        self.writer = writer
        self.alone = alone
        self.workers = workers
        self.writers = writers
        self.seconds_left = seconds_left
        self.left = 0  # fits
        self.latest: dict[Cell, tuple[float, int]] = {}  # the cost of a fit, and how many it was measured on
        self.flying: collections.Counter[Cell] = collections.Counter()
        self.reachable: bool | None = None

    def learn(self, task: Task, cell: Cell, batch: Batch | None) -> None:
        """A task that failed as a whole has no batch."""
        self.flying[cell] -= (count := len(task.realizations))
        if batch is not None:
            self.seconds_left -= batch.seconds
            self.latest[cell] = max(batch.seconds / count, 1e-6), max(count, self.latest.get(cell, (0, 0))[1])
            if task.claim is not None:
                self.reachable = batch.reaches_store and self.reachable is not False

    def _spare_seconds(self) -> float:
        """Once the work that is in flight is done."""
        if self.seconds_left == math.inf:
            return math.inf
        return self.seconds_left - sum(
            count * self.latest.get(cell, (0, 0))[0] for cell, count in (+self.flying).items()
        )

    def _fair_share(self) -> int:
        return self.left // (_TASKS_FOR_A_CORE * max(cores(self.workers), 1))

    def _size(self, cells: tuple[Cell, ...]) -> int:
        if any(cell in self.alone or cell not in self.latest for cell in cells):
            return 1
        cost, measured_on = sum(self.latest[cell][0] for cell in cells), self.latest[cells[0]][1]
        share = max(self._fair_share() // len(cells), int(_SHORTEST_TASK_SECONDS / cost))
        return max(min(int(min(_TASK_SECONDS, self._spare_seconds()) / cost), _GROWTH * measured_on, share), 1)

    def _workers_may_write(self, cell: Cell) -> bool:
        is_possible = self.writer.is_sharded and cell not in self.alone and self.reachable is not False
        return is_possible and self.writers != "driver"

    def _goes_whole(self, cell: Cell, run: range) -> bool:
        if len(run) < self.writer.packing.shard or not self._workers_may_write(cell) or self.seconds_left < math.inf:
            return False
        cost = self.latest.get(cell, (math.inf, 0))[0]
        is_short = cost * len(run) < _LONGEST_SHARD_SECONDS and len(run) <= self._fair_share()
        return self.writers == "workers" or (is_short and self.reachable is True)

    def _runs(self, retry_failed: bool, limits: Mapping[Cell, int], family_of: Mapping[Cell, Cell]) -> Iterator[Run]:
        missing = self.writer.missing(retry_failed, limits)
        for number, of_a_shard in itertools.groupby(missing, lambda each: each[1].start // self.writer.packing.shard):
            runs = _together(of_a_shard, family_of)
            yield from in_rounds(runs) if number == 0 and len(runs) > 1 else runs

    def tasks(self, retry_failed: bool, limits: Mapping[Cell, int], family_of: Mapping[Cell, Cell]) -> Iterator[Task]:
        claim = self.writer.claim.url, self.writer.claim.text
        for cells, run in self._runs(retry_failed, limits, family_of):
            goes_whole = not retry_failed and len(cells) == 1 and self._goes_whole(cells[0], run)
            while run:
                if self._spare_seconds() <= 0:
                    return
                size = len(run) if goes_whole else min(self._size(cells), len(run))
                probes = self.reachable is None and self._workers_may_write(cells[0])
                self.left -= size * len(cells)
                self.flying.update(dict.fromkeys(cells, size))
                shard = self.writer.shard(cells[0], run.start) if goes_whole else None
                yield Task(cells, run[:size], claim if probes or goes_whole else None, shard)
                run = run[size:]
