"""Cut a sweep into tasks by their measured cost, and pack and tally each task's results on its worker."""

import functools
import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from raybrake.cluster.fanout import Work, cores
from raybrake.cluster.worker import Failure, attempt, still_working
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
_CORES_FOR_ONE_WRITER = 100  # well below what the driver can write for
_TASKS_FOR_A_CORE = 2  # at least, of what is left, so that all cores end together
_GROWTH = 16  # a task is at most this many times the fits that its cost was measured on
_PARTS = 8  # of a task whose worker died
_REASON_LENGTH = 1000


class Task(NamedTuple):
    """With a `claim`, the worker looks whether it can reach the store, and with a `shard` too it writes there."""

    cell: Cell
    realizations: range
    claim: tuple[str, bytes] | None = None
    shard: Shard | None = None


class Batch(NamedTuple):
    """`rows` is None if the worker has written them."""

    rows: Rows | None
    tally: Tally
    seconds: float
    reaches_store: bool


def failed_rows(reason: str) -> Rows:
    return {"failure": np.array([reason[:_REASON_LENGTH]], object), "status": np.array([FAILED])}


@dataclass(frozen=True)
class FitBatch:
    """Runs on a worker. A fit that raises fails alone."""

    realize: Callable[[int], Mapping[str, Any]]
    layout: Layout
    settings: Mapping[str, Any]

    def _rows(self, realizations: range) -> Rows:
        rows = self.layout.pending(len(realizations))
        for row, index in enumerate(realizations):
            result = attempt(functools.partial(self.realize, index))
            if isinstance(result, Failure):
                result = {name: values[0] for name, values in failed_rows(result.reason).items()}
            for name, value in {"status": DONE, **result}.items():
                if name in rows:  # a smaller population leaves the rest of its row unset
                    rows[name][row, ...][tuple(slice(size) for size in np.shape(value))] = value
            still_working()
        return rows

    def __call__(self, task: Task) -> Batch:
        start = time.perf_counter()
        rows = self._rows(task.realizations)
        seconds = time.perf_counter() - start
        tally = tally_rows(rows, self.settings, tally_fits)
        reaches_store = task.claim is not None and is_held(*task.claim)
        # Only successes are the same on every try. So should a worker that was given up for dead still write its
        # shard, it writes the very bytes that are there.
        if task.shard is not None and reaches_store and not tally["failed"]:
            with ignoring_storage_errors():  # the driver then writes, or reports why it cannot
                task.shard.write({name: values for name, values in rows.items() if name not in ("failure", "status")})
                return Batch(None, tally, seconds, True)
        return Batch(rows, tally, seconds, reaches_store)


def split(work: Work, died: bool) -> list[Work]:
    """Smaller tasks, for the driver to write, in place of one that timed out or lost its worker."""
    cell, realizations = work.argument.cell, work.argument.realizations
    step = math.ceil(len(realizations) / _PARTS) if died else 1
    tasks = [Task(cell, realizations[first : first + step]) for first in range(0, len(realizations), step)]
    return [Work(task, work.setup, task) for task in tasks] if len(tasks) > 1 else []


class Batcher:
    """Runs on the driver. `alone` are the cells whose every fit is a task of its own."""

    def __init__(self, writer: SweepWriter, left: int, alone: set[Cell], workers: int | None, writers: Writers) -> None:
        self.writer = writer
        self.left = left
        self.alone = alone
        self.workers = workers
        self.writers = writers
        self.latest: dict[Cell, tuple[float, int]] = {}  # the cost of a fit, and how many it was measured on
        self.reachable: bool | None = None

    def learn(self, task: Task, batch: Batch) -> None:
        count = len(task.realizations)
        self.latest[task.cell] = batch.seconds / count, max(count, self.latest.get(task.cell, (0, 0))[1])
        if task.claim is not None:
            self.reachable = batch.reaches_store and self.reachable is not False

    def _fair_share(self) -> int:
        return self.left // (_TASKS_FOR_A_CORE * max(cores(self.workers), 1))

    def _size(self, cell: Cell) -> int:
        if cell in self.alone or cell not in self.latest:
            return 1
        cost, measured_on = self.latest[cell]
        share = max(self._fair_share(), int(_SHORTEST_TASK_SECONDS / cost))
        return max(min(int(_TASK_SECONDS / cost), _GROWTH * measured_on, share), 1)

    def _workers_may_write(self, cell: Cell) -> bool:
        many = self.writers == "auto" and cores(self.workers) > _CORES_FOR_ONE_WRITER
        possible = self.writer.is_sharded and cell not in self.alone and self.reachable is not False
        return possible and (many or self.writers == "workers")

    def _goes_whole(self, cell: Cell, run: range) -> bool:
        if len(run) < self.writer.packing.shard or not self._workers_may_write(cell):
            return False
        cost = self.latest.get(cell, (math.inf, 0))[0]
        is_short = cost * len(run) < _LONGEST_SHARD_SECONDS and len(run) <= self._fair_share()
        return self.writers == "workers" or (is_short and self.reachable is True)

    def tasks(self, retry_failed: bool) -> Iterator[Task]:
        claim = self.writer.claim.url, self.writer.claim.text
        for cell, run in self.writer.missing(retry_failed):
            if not retry_failed and self._goes_whole(cell, run):
                self.left -= len(run)
                yield Task(cell, run, claim, self.writer.shard(cell, run.start))
                continue
            while run:
                size = min(self._size(cell), len(run))
                probes = self.reachable is None and self._workers_may_write(cell)
                self.left -= size
                yield Task(cell, run[:size], claim if probes else None)
                run = run[size:]
