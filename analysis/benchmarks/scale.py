"""Large runs against runs a tenth of their size, and the cores that one driver can feed."""

import argparse
import concurrent.futures
import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from measuring import duration, megabytes, once, row

import raybrake
from raybrake.runtime.fanout import Work, fan_out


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


def _tenfold(work: str, run: Callable[..., Any], cells: int, total: int) -> Iterator[str]:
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
    yield from _tenfold("10⁷ calibration realizations", partial(raybrake.calibrate, progress=False), 5, 10**7)


def large_sweep(options: argparse.Namespace) -> Iterator[str]:
    spec = {"engine": "quadrature", "catalogue": options.catalogue, "nudot_min": [0, 1e-14], "sigma_pl": [0.25, 0.5]}
    yield from _tenfold("20,000 quadrature fits", partial(raybrake.study, spec, progress=False), 4, 20_000)


def _cpu_seconds(work: Callable[[], Any]) -> np.ndarray:
    """Of the driver with all its threads, of Ray's workers, and of the clock on the wall."""

    def now() -> np.ndarray:
        workers = (child for child in psutil.Process().children(recursive=True) if child.name().startswith("ray::"))
        return np.array([time.process_time(), sum(sum(each.cpu_times()[:2]) for each in workers), time.perf_counter()])

    before = now()
    work()
    return now() - before


def driver(options: argparse.Namespace) -> Iterator[str]:
    """Whole studies of two sizes, closing summary included. Their difference is what the added fits cost.

    A driver that only waits also takes time, for Ray's heartbeats. That does not grow with the fits.
    """
    few, many = 64, 8192
    ways = (
        ("the driver writes", {"writers": "driver"}, 200),
        ("workers write", {"writers": "workers"}, 2000),
        ("`keep = population`", {"writers": "driver", "keep": "population"}, 2000),
    )
    with tempfile.TemporaryDirectory() as folder, raybrake.ray_session(2):
        study = partial(raybrake.study, engine="quadrature", catalogue=options.catalogue, progress=False)
        study(out=Path(folder, "warm"), realizations=few)
        waiting, _, wall = _cpu_seconds(lambda: list(fan_out([Work(0, time.sleep, 30)], timeout=60)))
        for number, (name, settings, target) in enumerate(ways):
            runs = (
                partial(study, out=Path(folder, f"{number}-{size}"), realizations=size, **settings)
                for size in (few, many)
            )
            own, workers, elapsed = np.diff(list(map(_cpu_seconds, runs)), axis=0)[0] / (many - few)
            for label, cost in (("all its CPU time", own), ("less its time when idle", own - elapsed * waiting / wall)):
                work, baseline = f"Driver, {name}: {label}", f"the workers': {duration(workers)}"
                yield row(work, f"{duration(max(cost, 0))} a fit", baseline, workers / max(cost, 1e-9), "≥", target)


BENCHMARKS = (large_calibration, large_sweep, driver)
