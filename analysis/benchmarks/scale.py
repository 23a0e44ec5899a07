"""Large runs against runs a tenth of their size, and the cores that one driver can feed."""

import argparse
import concurrent.futures
import dataclasses
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import psutil
from measuring import duration, megabytes, once, row

import raybrake
from raybrake.pipeline import sweeps
from raybrake.pipeline.batches import Batch, FitBatch, Task
from raybrake.store.layout import Cell, Rows


def _alone(work: Callable[..., Any], *arguments: Any) -> Any:
    """In a new process, so that the peak memory is its own."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def _peak() -> float:
    """From Linux's own count: getrusage would report the parent's peak if that were higher."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _drive(run: Callable[..., Any], out: Path, each: int) -> tuple[float, float]:
    with raybrake.ray_session(2):
        run(out=out.with_suffix(".warm"), realizations=4)
        return once(partial(run, out=out, realizations=each)), _peak()


def _analyse(out: Path) -> tuple[float, float]:
    return once(partial(raybrake.status, out)), _peak()


def tenfold(work: str, run: Callable[..., Any], cells: int, total: int) -> Iterator[str]:
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for count in (total // 10, total):
            out = Path(folder, f"{count}.zarr")
            (driving, driver), (analysing, analysis) = _alone(_drive, run, out, count // cells), _alone(_analyse, out)
            found.append((driving / count, driver, analysing / count, analysis))
    names = ("time for each", "driver's peak memory", "analysis time for each", "analysis peak memory")
    for name, show, small, large in zip(names, (duration, megabytes) * 2, *found, strict=True):
        yield row(f"{work}: {name}", show(large), f"a tenth of it: {show(small)}", large / small, "≤", 1.25)


def large_calibration(options: argparse.Namespace) -> Iterator[str]:
    yield from tenfold("10⁷ calibration realizations", partial(raybrake.calibrate, progress=False), 5, 10**7)


def large_sweep(options: argparse.Namespace) -> Iterator[str]:
    spec = {"engine": "quadrature", "catalogue": options.catalogue, "nudot_min": [0, 1e-14], "sigma_pl": [0.25, 0.5]}
    yield from tenfold("20,000 quadrature fits", partial(raybrake.study, spec, progress=False), 4, 20_000)


def _cpu_seconds(work: Callable[[], Any]) -> np.ndarray:
    """Of the driver with all its threads, and of Ray's workers."""

    def now() -> np.ndarray:
        workers = (child for child in psutil.Process().children(recursive=True) if child.name().startswith("ray::"))
        return np.array([time.process_time(), sum(sum(each.cpu_times()[:2]) for each in workers)])

    before = now()
    work()
    return now() - before


@dataclasses.dataclass(frozen=True)
class _Replayed(FitBatch):
    """Repeats one real fit's result at once, and reports the `cost` that computing each would have had."""

    cost: float = 0.0

    def _rows(self, task: Task) -> dict[Cell, Rows]:
        one, count = super()._rows(task._replace(realizations=range(1))), len(task.realizations)
        return {cell: {name: each.repeat(count, axis=0) for name, each in rows.items()} for cell, rows in one.items()}

    def __call__(self, task: Task) -> dict[Cell, Batch]:
        seconds = self.cost * len(task.realizations)
        return {cell: batch._replace(seconds=seconds) for cell, batch in super().__call__(task).items()}


def _of_a_study(study: Callable[..., Any], size: int) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        return _cpu_seconds(partial(study, out=Path(folder, "study.zarr"), realizations=size))


def _for_each_added_fit(study: Callable[..., Any], few: int, many: int) -> np.ndarray:
    return (_of_a_study(study, many) - _of_a_study(study, few)) / (many - few)


def driver(options: argparse.Namespace) -> Iterator[str]:
    """Whole studies of two sizes, closing summary included. Their difference is what the added fits cost.

    Two workers leave the driver waiting, which costs it Ray's heartbeats and the rewriting of half-filled shards.
    So a larger study runs with results that come as fast as the driver can take them, and all its costs count.
    """
    ways = (("by default", {}, 500, 2**17), ("the driver writes", {"writers": "driver"}, 200, 2**17))
    with raybrake.ray_session(2):
        from ray import cloudpickle  # only now, as raybrake must set Ray up before it is imported

        cloudpickle.register_pickle_by_value(sys.modules[__name__])
        for name, settings, target, many in ways:
            study = partial(
                raybrake.study, engine="quadrature", catalogue=options.catalogue, progress=False, **settings
            )
            with mock.patch.object(sweeps, "FitBatch", _Replayed):  # a summary of each size costs more the first time
                _for_each_added_fit(study, 64, 8192)
            own, workers = _for_each_added_fit(study, 64, 8192)
            with mock.patch.object(sweeps, "FitBatch", partial(_Replayed, cost=workers)):
                busy = _of_a_study(study, many)[0] / many
            for label, cost in (("two workers", own), ("results replayed", busy)):
                yield row(
                    f"Driver, {name}: {label}",
                    duration(cost),
                    f"workers: {duration(workers)}",
                    workers / cost,
                    "≥",
                    target,
                )


def dry_run(options: argparse.Namespace) -> Iterator[str]:
    """The estimate of three unlike sweeps, beside the CPU time that their stores record."""
    specs = {
        "quadrature": {"engine": "quadrature", "pulsars": [10, 100, 300], "realizations": 500},
        "Stan": {"pulsars": [10, 30], "realizations": 10},
        "the preset analyse": {"spec": "analyse", "pulsars": 5, "span_years": [5, 15], "realizations": 10},
    }
    with raybrake.ray_session(2), tempfile.TemporaryDirectory() as folder:
        for name, spec in specs.items():
            study = partial(raybrake.study, out=Path(folder, name), progress=False, **spec)
            guess, spent = study(dry_run=True)["cpu_seconds"], 3600 * study()["cpu_hours"]
            factor = max(guess / spent, spent / guess)
            yield row(f"`--dry-run`, {name}", duration(guess), f"spent: {duration(spent)}", factor, "≤", 1.5)


BENCHMARKS = (large_calibration, large_sweep, driver, dry_run)
