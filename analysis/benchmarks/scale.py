"""Large runs against runs a tenth of their size, and the most results that one driver can take."""

import concurrent.futures
import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from measuring import duration, megabytes, once, row

import raybrake
from raybrake.runtime.fanout import Work, fan_out
from raybrake.store.format import header
from raybrake.store.sweep import DONE, write_sweep
from raybrake.studies.study import StudyPlan
from raybrake.summary.calibration import read_constants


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


def large_calibration(catalogue: str) -> Iterator[str]:
    yield from _tenfold("10⁷ calibration realizations", partial(raybrake.calibrate, progress=False), 5, 10**7)


def large_sweep(catalogue: str) -> Iterator[str]:
    spec = {"engine": "quadrature", "catalogue": catalogue, "nudot_min": [0, 1e-14], "sigma_pl": [0.25, 0.5]}
    yield from _tenfold("20,000 quadrature fits", partial(raybrake.study, spec, progress=False), 4, 20_000)


def ceiling(catalogue: str) -> Iterator[str]:
    """Workers return a ready-made result at once, so the driver's own CPU time is all that is counted."""
    count = 6000
    plan = StudyPlan({"engine": "quadrature", "catalogue": catalogue, "realizations": count}, "", read_constants)
    result = plan.setups[()](range(1))
    with tempfile.TemporaryDirectory() as folder, raybrake.ray_session(2):
        attributes, echo = header("study", plan.sweep.spec, plan.inputs, plan.stan), lambda _: result
        with write_sweep(f"{folder}/study.zarr", plan.layout(), attributes) as writer:
            start = time.process_time()
            work = (Work((cell, rows), echo, rows) for cell, rows in writer.missing(False, 1))
            for (cell, rows), values in fan_out(work, timeout=60):
                writer.record(cell, rows, values, DONE)
            rate = count / (time.process_time() - start)
    yield f"| The driver's ceiling, M = 100 | {rate:.0f} results a CPU second | | | | |"


BENCHMARKS = (large_calibration, large_sweep, ceiling)
