"""Fan a calibration or a study out over Ray, and collect its results in a store."""

import contextlib
import functools
import itertools
import logging
import math
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import Field

from raybrake.cluster.fanout import Work
from raybrake.cluster.runner import Bar, RayRun
from raybrake.cluster.session import running_ray
from raybrake.cluster.worker import Failure
from raybrake.errors import RaybrakeError
from raybrake.files.settings import Settings
from raybrake.pipeline.batches import Batch, Batcher, FitBatch, Task, Writers, failed_rows, split
from raybrake.results.study.tally import CellTally, StudyTally, empty_study, fits_wanted, tally_study
from raybrake.results.tallies import add
from raybrake.store.format import header
from raybrake.store.layout import DONE, Cell, Layout
from raybrake.store.record import Record
from raybrake.store.sweep import SweepWriter
from raybrake.studies.calibration import BATCH, CalibrationPlan
from raybrake.studies.study import StudyPlan
from raybrake.studies.sweep import stored_cells

Plan = CalibrationPlan | StudyPlan
log = logging.getLogger(__name__)


def sweep_header(plan: Plan) -> dict[str, Any]:
    return header(Record.of(plan.kind, plan.sweep.spec, plan.inputs), plan.stan)


@contextlib.contextmanager
def _filling(
    plan: Plan, writer: SweepWriter, progress: tuple[int, int], run: RayRun, work: Iterator[Work], **options: Any
) -> Iterator[tuple[Iterator[tuple[Any, Any]], Any]]:
    """The results as they come, and a progress bar. `progress` is the work that is wanted, and how much is left."""
    total, left = progress
    advice = f"Finished work is in {writer.url}; run the same command to resume."
    with (
        run.showing(Bar(plan.kind, plan.unit, total, total - left), advice) as bar,
        run.results(work, between=functools.partial(writer.flush, only_if_due=True), **options) as results,
    ):
        yield _saying_why_it_waits(results, bar, plan), bar


def _saying_why_it_waits(results: Iterator[Any], bar: Any, plan: Plan) -> Iterator[Any]:
    is_slow = "CmdStan" in plan.stan
    bar.set_postfix_str("CmdStan may be compiling, which takes minutes" if is_slow else "the workers are starting")
    for result in results:
        bar.set_postfix_str("", refresh=False)
        yield result


def run_calibration(plan: CalibrationPlan, writer: SweepWriter, run: RayRun) -> None:
    if not (left := writer.count_missing(retry_failed=False)):
        return
    batches = ((cell, rows[i : i + BATCH]) for cell, rows in writer.missing(False) for i in range(0, len(rows), BATCH))
    work = (Work((cell, rows), plan.setups[cell], rows) for cell, rows in batches)
    actors = max(math.ceil(left / BATCH), min(len(plan.setups), left))
    with _filling(plan, writer, (len(plan.setups) * writer.realizations, left), run, work, actors=actors) as (
        results,
        bar,
    ):
        for (cell, rows), result in results:
            if isinstance(result, Failure):  # every batch of a cell does the same sums, so going on would not help
                raise RaybrakeError(f"{writer.url}: a batch failed: {result.reason}")
            writer.record(cell, rows, result | {"status": DONE})
            bar.update(len(rows))


class Spending(Settings):
    """A cell stops at the standard error `until_error` on its coverages, and the sweep at `cpu_hours`."""

    until_error: float | None = Field(None, ge=1e-4, le=0.3)
    cpu_hours: float | None = Field(None, gt=0)


def fit_batches(plan: StudyPlan, layout: Layout, spec: Mapping[str, Any]) -> dict[Cell, FitBatch]:
    """Each cell's, which it shares with its family."""
    settings, found = dict(stored_cells(spec)), dict[Cell, FitBatch]()
    for family in plan.families():
        batch = FitBatch(
            {cell: plan.setups[cell] for cell in family}, layout, {cell: settings[cell] for cell in family}
        )
        found |= dict.fromkeys(family, batch)
    return found


def _record(writer: SweepWriter, task: Task, cell: CellTally, batch: Batch | Failure) -> None:
    rows, tally = (failed_rows(batch.reason), {"failed": 1}) if isinstance(batch, Failure) else batch[:2]
    if rows is None:
        writer.mark_done(cell.index, task.realizations.start)
    else:
        writer.record(cell.index, task.realizations, rows)
    cell.tally.update(add(cell.tally, tally))


def run_study(
    plan: StudyPlan, writer: SweepWriter, run: RayRun, retry_failed: bool, writers: Writers, spending: Spending
) -> StudyTally:
    """Workers tally their fits, so the summary needs to read only what was stored before."""
    study = empty_study(writer.url) if writer.is_new else tally_study(writer.url, "threads")
    cells = {cell.index: cell for cell in study.cells}
    with_stan = {index for index in cells if plan.sweep.cells[index].engine == "stan"}
    seconds_left = math.inf if spending.cpu_hours is None else 3600 * (spending.cpu_hours - study.cpu_hours)
    batcher = Batcher(writer, with_stan, run.workers, writers, seconds_left)
    setups = fit_batches(plan, writer.layout, study.header["spec"])
    family_of = {cell: next(iter(setup.realizers)) for cell, setup in setups.items()}
    with contextlib.ExitStack() as ray:
        for stage in itertools.count():
            limits = {index: fits_wanted(writer.url, cell, spending.until_error) for index, cell in cells.items()}
            batcher.left = writer.count_missing(retry_failed, limits)
            if not batcher.left or batcher.seconds_left <= 0:
                break
            if with_stan and not stage:
                log.info("Stan runs on every worker through %s.", plan.stan)
            if spending != Spending():
                ray.enter_context(running_ray(run.workers, run.address))
            work = (Work(task, setups[task.cells[0]], task) for task in batcher.tasks(retry_failed, limits, family_of))
            with _filling(plan, writer, (sum(limits.values()), batcher.left), run, work, split=split) as (results, bar):
                for task, batches in results:
                    for index in task.cells:
                        batch = batches if isinstance(batches, Failure) else batches[index]
                        _record(writer, task, cells[index], batch)
                        batcher.learn(task, index, None if isinstance(batch, Failure) else batch)
                    bar.update(len(task.realizations) * len(task.cells))
            if spending == Spending() and not retry_failed:
                return study
            writer.flush()
            if retry_failed:  # the fits that had failed are counted twice by now
                study, retry_failed = tally_study(writer.url, "threads"), False
                cells = {cell.index: cell for cell in study.cells}
    return study
