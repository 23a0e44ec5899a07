"""Calibrations and PP studies: fan out over Ray, collect in a store, and summarise."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from raybrake.errors import RaybrakeError
from raybrake.files.text import PathLike
from raybrake.runtime.cluster import ray_session
from raybrake.runtime.fanout import DaskExecutor, Work
from raybrake.runtime.worker import Failure
from raybrake.store.format import header, read_header
from raybrake.store.sweep import DONE, FAILED, write_sweep
from raybrake.studies import presets
from raybrake.studies.calibration import CalibrationPlan
from raybrake.studies.study import StudyPlan
from raybrake.studies.sweep import Spec, gather_settings
from raybrake.summary.calibration import read_constants, summarise_calibration
from raybrake.summary.study import summarise_study
from raybrake.workflows.outputs import output_store
from raybrake.workflows.progress import DEFAULT_TIMEOUT, Bar, RayRun

_PROBED_CELLS = 8


def _run(plan: CalibrationPlan | StudyPlan, out: PathLike, run: RayRun, retry_failed: bool = False) -> None:
    url = output_store(out)
    with write_sweep(url, plan.layout(), header(plan.kind, plan.sweep.spec, plan.inputs, plan.stan)) as writer:
        total, left = len(plan.setups) * writer.realizations, writer.count_missing(retry_failed)
        if not left:
            return
        work = (Work((cell, rows), plan.setups[cell], rows) for cell, rows in writer.missing(retry_failed, plan.batch))
        advice = f"Finished work is in {url}; run the same command to resume."
        with (
            run.showing(Bar(plan.kind, plan.unit, total, total - left), advice) as bar,
            run.results(work, actors=plan.actors) as results,
        ):
            for (cell, rows), result in results:
                if not isinstance(result, Failure):
                    writer.record(cell, rows, result, DONE)
                elif isinstance(plan, StudyPlan):
                    writer.record(cell, rows, {"failure": result.reason[:1000]}, FAILED)
                else:  # every batch of a cell does the same sums, so going on would not help
                    raise RaybrakeError(f"{url}: a batch failed: {result.reason}")
                bar.update(len(rows))


def _estimate(plan: CalibrationPlan | StudyPlan) -> dict[str, Any]:
    """Time a few cells in this process. Each runs once first, so that compiling is not counted."""
    setups, layout, costs = list(plan.setups.values()), plan.layout(), []
    rows = range(min(plan.batch, 2000))
    for index in np.random.default_rng(0).permutation(len(setups))[:_PROBED_CELLS]:
        setups[index](rows)
        start = time.perf_counter()
        setups[index](range(rows.stop, 2 * rows.stop))
        costs.append((time.perf_counter() - start) / len(rows))
    count = len(setups) * plan.sweep.realizations
    values = sum(int(np.prod(layout.inner_shape(variable))) for variable in layout.variables.values())
    estimate = {"cpu_seconds": float(np.mean(costs)) * count, "storage_bytes": 8 * values * count}
    return {"kind": "estimate", "cell_count": len(setups), plan.unit: count, **estimate, "warnings": []}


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
    _run(plan, out, RayRun(workers, address, progress))
    return status(out)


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
    **settings: Any,
) -> dict[str, Any]:
    """Run, resume or extend a PP study, and return its summary. A fit may take `timeout` seconds.

    `spec` is a preset's name, a TOML file or a mapping, and `settings` override it.
    """
    plan = StudyPlan(*gather_settings(spec, presets.STUDIES, settings), read_constants)
    if dry_run:
        return _estimate(plan)
    _run(plan, out, RayRun(workers, address, progress, timeout), retry_failed)
    return status(out)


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
