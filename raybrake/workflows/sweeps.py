"""Calibrations and PP studies: fan out over Ray, collect in a store, and summarise."""

import contextlib
import functools
import logging
import math
import time
from collections.abc import Iterator
from typing import Any, get_args

import numpy as np

from raybrake.errors import InputError, RaybrakeError
from raybrake.files.in_memory import takes_objects
from raybrake.files.text import PathLike
from raybrake.runtime.cluster import ray_session
from raybrake.runtime.fanout import DaskExecutor, Work
from raybrake.runtime.worker import Failure
from raybrake.store.format import header, read_header
from raybrake.store.layout import DONE
from raybrake.store.record import Record
from raybrake.store.sweep import SweepWriter
from raybrake.store.widening import whole_header, write_sweep
from raybrake.studies import presets
from raybrake.studies.calibration import BATCH, CalibrationPlan
from raybrake.studies.own_realization import try_one
from raybrake.studies.study import StudyPlan
from raybrake.studies.sweep import Spec, gather_settings
from raybrake.summary.calibration import read_constants, summarise_calibration
from raybrake.summary.reduce import add
from raybrake.summary.study import StudySummary, empty_study, summarise_study
from raybrake.workflows.batches import Batcher, FitBatch, Writers, failed_rows, split
from raybrake.workflows.outputs import output_store
from raybrake.workflows.progress import DEFAULT_TIMEOUT, Bar, RayRun

Plan = CalibrationPlan | StudyPlan
_PROBED_CELLS, _PROBED_REALIZATIONS = 8, 2000
log = logging.getLogger(__name__)


def _header(plan: Plan) -> dict[str, Any]:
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


def _run_calibration(plan: CalibrationPlan, writer: SweepWriter, run: RayRun) -> None:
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


def _run_study(plan: StudyPlan, writer: SweepWriter, run: RayRun, retry_failed: bool, writers: Writers) -> StudySummary:
    """Workers tally their fits, so the summary needs to read only what was stored before."""
    summary = empty_study(writer.url) if writer.is_new else summarise_study(writer.url, "threads")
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


def _estimate(plan: Plan) -> dict[str, Any]:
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
    size, files = plan.layout().size(plan.sweep.realizations, _header(plan))
    estimate = {"cpu_seconds": float(np.mean(costs)) * count, "storage_bytes": size, "storage_files": files}
    return {"kind": "estimate", "cell_count": len(setups), plan.unit: count, **estimate, "warnings": []}


@takes_objects
def calibrate(
    spec: Spec = None,
    *,
    out: PathLike,
    workers: int | None = None,
    address: str | None = None,
    progress: bool = True,
    dry_run: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    """Run, resume or extend a calibration, and return its summary.

    `spec` is a preset's name, a TOML file or a mapping, and `settings` override it.
    """
    plan = CalibrationPlan(*gather_settings(spec, presets.CALIBRATIONS, settings))
    if dry_run:
        return _estimate(plan)
    with write_sweep(output_store(out), plan.layout(), _header(plan), plan.defaults) as writer:
        _run_calibration(plan, writer, RayRun(workers, address, progress))
    return status(out)


@takes_objects
def study(
    spec: Spec = None,
    *,
    out: PathLike,
    workers: int | None = None,
    address: str | None = None,
    progress: bool = True,
    dry_run: bool = False,
    timeout: float = DEFAULT_TIMEOUT,
    retry_failed: bool = False,
    writers: Writers = "auto",
    **settings: Any,
) -> dict[str, Any]:
    """Run, resume or extend a PP study, and return its summary. A fit may take `timeout` seconds.

    `spec` is a preset's name, a TOML file or a mapping, and `settings` override it.
    """
    stored = None if dry_run else whole_header(output_store(out))
    earlier = stored["inputs"] if stored and stored["kind"] == "study" else None
    plan = StudyPlan(*gather_settings(spec, presets.STUDIES, settings), read_constants, earlier)
    if dry_run:
        return _estimate(plan)
    if writers not in get_args(Writers):
        raise InputError(f"writers must be one of {', '.join(get_args(Writers))}, not '{writers}'.")
    if stored and earlier:
        plan.refuse_other_method(out, stored)
    if plan.runs_code:
        try_one(plan.setups.values())
    with write_sweep(output_store(out), plan.layout(), _header(plan), plan.defaults) as writer:
        summary = _run_study(plan, writer, RayRun(workers, address, progress, timeout), retry_failed, writers)
    return summary.with_preferences("threads").to_dict()


@contextlib.contextmanager
def dask_scheduler(address: str | None = None) -> Iterator[Any]:
    """A value for Dask's `scheduler=`: the Ray cluster at `address`, or threads if there is none."""
    if address is None:
        yield "threads"
    else:
        with ray_session(address=address):
            yield DaskExecutor()


def status(store: PathLike, *, address: str | None = None) -> dict[str, Any]:
    """Summarise any store, finished or not. With `address`, Dask runs on that Ray cluster."""
    found = read_header(store)
    if found["kind"] == "fit":
        return dict(found["summary"])
    with dask_scheduler(address) as scheduler:
        summarise = summarise_study if found["kind"] == "study" else summarise_calibration
        return summarise(store, scheduler).to_dict()
