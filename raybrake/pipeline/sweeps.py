"""Fan a calibration or a study out over Ray, and collect its results in a store."""

import contextlib
import functools
import logging
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from raybrake.cluster.fanout import Work
from raybrake.cluster.runner import Bar, RayRun
from raybrake.cluster.worker import Failure
from raybrake.errors import RaybrakeError
from raybrake.pipeline.batches import Batcher, FitBatch, Writers, failed_rows, split
from raybrake.results.study.tally import StudyTally, empty_study, tally_study
from raybrake.results.tallies import add
from raybrake.store.format import header
from raybrake.store.layout import DONE
from raybrake.store.record import Record
from raybrake.store.sweep import SweepWriter
from raybrake.studies.calibration import BATCH, CalibrationPlan
from raybrake.studies.study import StudyPlan

Plan = CalibrationPlan | StudyPlan
_PROBED_CELLS, _PROBED_REALIZATIONS = 8, 2000
log = logging.getLogger(__name__)


def sweep_header(plan: Plan) -> dict[str, Any]:
    return header(Record.of(plan.kind, plan.sweep.spec, plan.inputs), plan.stan)


@contextlib.contextmanager
def _filling(
    plan: Plan, writer: SweepWriter, left: int, run: RayRun, work: Iterator[Work], **options: Any
) -> Iterator[tuple[Iterator[tuple[Any, Any]], Any]]:
    """The results as they come, and a progress bar."""
    total = len(plan.setups) * writer.realizations
    advice = f"Finished work is in {writer.url}; run the same command to resume."
    with (
        run.showing(Bar(plan.kind, plan.unit, total, total - left), advice) as bar,
        run.results(work, between=functools.partial(writer.flush, only_if_due=True), **options) as results,
    ):
        yield results, bar


def run_calibration(plan: CalibrationPlan, writer: SweepWriter, run: RayRun) -> None:
    if not (left := writer.count_missing(retry_failed=False)):
        return
    batches = ((cell, rows[i : i + BATCH]) for cell, rows in writer.missing(False) for i in range(0, len(rows), BATCH))
    work = (Work((cell, rows), plan.setups[cell], rows) for cell, rows in batches)
    actors = max(math.ceil(left / BATCH), min(len(plan.setups), left))
    with _filling(plan, writer, left, run, work, actors=actors) as (results, bar):
        for (cell, rows), result in results:
            if isinstance(result, Failure):  # every batch of a cell does the same sums, so going on would not help
                raise RaybrakeError(f"{writer.url}: a batch failed: {result.reason}")
            writer.record(cell, rows, result | {"status": DONE})
            bar.update(len(rows))


def run_study(plan: StudyPlan, writer: SweepWriter, run: RayRun, retry_failed: bool, writers: Writers) -> StudyTally:
    """Workers tally their fits, so the summary needs to read only what was stored before."""
    summary = empty_study(writer.url) if writer.is_new else tally_study(writer.url, "threads")
    if not (left := writer.count_missing(retry_failed)):
        return summary
    cells = {cell.index: cell for cell in summary.cells}
    for cell in summary.cells if retry_failed else ():
        cell.tally["failed"] = 0
    with_stan = {index for index, cell in cells.items() if cell.settings["engine"] == "stan"}
    if with_stan:
        log.info("Stan runs on every worker through %s.", plan.stan)
    batcher = Batcher(writer, left, with_stan, run.workers, writers)
    setups = {index: FitBatch(plan.setups[index], writer.layout, cell.settings) for index, cell in cells.items()}
    work = (Work(task, setups[task.cell], task) for task in batcher.tasks(retry_failed))
    with _filling(plan, writer, left, run, work, split=split) as (results, bar):
        for task, batch in results:
            rows, tally = (failed_rows(batch.reason), {"failed": 1}) if isinstance(batch, Failure) else batch[:2]
            if rows is None:
                writer.mark_done(task.cell, task.realizations.start)
            else:
                writer.record(task.cell, task.realizations, rows)
            if not isinstance(batch, Failure):
                batcher.learn(task, batch)
            cells[task.cell].tally.update(add(cells[task.cell].tally, tally))
            bar.update(len(task.realizations))
    return summary


def estimate(plan: Plan) -> dict[str, Any]:
    """Time a few cells in this process. Each runs once first, so that compiling is not counted."""
    setups: list[Any] = list(plan.setups.values())
    size = 1 if isinstance(plan, StudyPlan) else _PROBED_REALIZATIONS
    warm_up, timed = (0, 1) if size == 1 else (range(size), range(size, 2 * size))
    costs = []
    for index in np.random.default_rng(0).permutation(len(setups))[:_PROBED_CELLS]:
        setups[index](warm_up)
        start = time.perf_counter()
        setups[index](timed)
        costs.append((time.perf_counter() - start) / size)
    count = len(setups) * plan.sweep.realizations
    size, files = plan.layout().size(plan.sweep.realizations, sweep_header(plan))
    estimate = {"cpu_seconds": float(np.mean(costs)) * count, "storage_bytes": size, "storage_files": files}
    return {"kind": "estimate", "cell_count": len(setups), plan.unit: count, **estimate, "warnings": []}
