"""This checkout beside the last release, each in processes of its own."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from measuring import duration, once, row

import raybrake

ROOT = Path(__file__).parents[2]
sys.path.append(str(ROOT))
from analysis.generators import decades  # noqa: E402

RELEASE = "a673043"
SIMULATE = ("simulate", "--pulsars", "12", "--nudot-min", "1e-12", "--out", "truth.csv", "--toas", "timing")
ANALYSE = ("analyse", "timing", "--out", "report")
TIMER = """
import json, sys, time, raybrake
name, arguments, settings = json.loads(sys.argv[1])
start = time.process_time()
getattr(raybrake, name)(*arguments, **settings)
print(time.process_time() - start, file=open("seconds", "w"))
"""
ALONE = {"workers": 1, "progress": False}
PAPERS = {"likelihood": "calibrated", "population": "gaussian", "priors": "standard", "noise_prior": "fixed"}
QUICK = PAPERS | {"engine": "quadrature", "priors": "real"}
TORQUE = QUICK | {"population": "torque"}
SWEEP_TIMER = """
import json, sys, tempfile, time, psutil, raybrake
name, count, settings = json.loads(sys.argv[1])
def now():
    workers = (child for child in psutil.Process().children(recursive=True) if child.name().startswith("ray::"))
    return time.process_time(), sum(sum(each.cpu_times()[:2]) for each in workers), time.perf_counter()
with raybrake.ray_session(2), tempfile.TemporaryDirectory() as folder:
    getattr(raybrake, name)(realizations=count // 60, out=folder + "/warm", progress=False, **settings)
    before = now()
    getattr(raybrake, name)(realizations=count, out=folder + "/timed", progress=False, **settings)
    json.dump([(end - start) / count for start, end in zip(before, now())], open("seconds", "w"))
"""
LAWS = ("field", "wind", "waves")


class Copy:
    """The source of one commit, or of this checkout, with no compiled kernels."""

    def __init__(self, folder: Path, commit: str | None) -> None:
        self.source, self.work = folder / "source", folder / "work"
        self.source.mkdir(parents=True)
        self.work.mkdir()
        if commit:
            archive = subprocess.check_output(["git", "archive", commit, "raybrake", "stan"], cwd=ROOT)
            subprocess.run(["tar", "x"], input=archive, cwd=self.source, check=True)
        else:
            for name in ("raybrake", "stan"):
                shutil.copytree(ROOT / name, self.source / name, ignore=shutil.ignore_patterns("__pycache__"))
        self.environment = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
        self.environment |= {"PYTHONPATH": str(self.source), "RAYBRAKE_CACHE": str(folder / "cache")}
        self.environment.pop("PYTHONDONTWRITEBYTECODE", None)

    def python(self, *words: str) -> float:
        options = {"cwd": self.work, "env": self.environment, "check": True, "capture_output": True}
        return once(lambda: subprocess.run([sys.executable, *words], **options))

    def raybrake(self, words: tuple[str, ...]) -> float:
        return self.python("-m", "raybrake", *words)

    def example(self) -> float:
        shutil.rmtree(self.work)
        self.work.mkdir()
        return self.raybrake(SIMULATE) + self.raybrake(ANALYSE)


def _beside(work: str, times: Iterable[float], target: float) -> str:
    now, then = times
    return row(work, duration(now), f"{RELEASE}: {duration(then)}", now / then, "≤", target)


def _sweep(copy: Copy, name: str, count: int, **settings: object) -> list[float]:
    """The driver's CPU time, that of the workers which still run, and the wall time, for each stored realization."""
    copy.python("-c", SWEEP_TIMER, json.dumps([name, count, settings]))
    return json.loads((copy.work / "seconds").read_text())


def _laws_after_the_noise(copy: Copy, runs: Iterable[str]) -> float:
    shutil.rmtree(copy.work)
    copy.work.mkdir()
    copy.raybrake((*SIMULATE, "--pulsars", "20"))
    torque = (*ANALYSE, "--population", "torque")
    copy.raybrake(torque)
    return sum(copy.raybrake((*torque, "--law", laws)) for laws in runs)


def everyday(options: argparse.Namespace) -> Iterator[str]:
    """The README's example, a study, and three laws."""
    with tempfile.TemporaryDirectory() as folder:
        copies = now, release = Copy(Path(folder, "now"), None), Copy(Path(folder, "release"), RELEASE)
        yield _beside("The example, with no compiled kernels", map(Copy.example, copies), 1)
        yield _beside("The example", np.median([list(map(Copy.example, copies)) for _ in range(3)], axis=0), 1)
        studies = [[_sweep(copy, "study", 4000, engine="quadrature") for copy in copies] for _ in range(3)]
        driver, workers, _ = np.median(studies, axis=0).T
        yield _beside("A study's quadrature fit", workers, 1)
        yield _beside("The driver's part of that", driver, 1)
        laws = _laws_after_the_noise(now, [",".join(LAWS)]), _laws_after_the_noise(release, LAWS)
        yield _beside("Three laws on 20 pulsars, in one run or in three", laws, 0.5)


def stored_calibration(options: argparse.Namespace) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        copies = Copy(Path(folder, "now"), None), Copy(Path(folder, "release"), RELEASE)
        costs = [[_sweep(copy, "calibrate", 4 * 10**6, chi2=1e-36)[2] for copy in copies] for _ in range(5)]
        yield _beside("A stored calibration realization, in wall time on two workers", np.median(costs, axis=0), 1)


def _cpu_seconds(copy: Copy, call: tuple, warm_up: tuple) -> float:
    """Of one call in a process of that copy's, after a smaller one that imports and compiles."""
    before = "import raybrake\ngetattr(raybrake, {!r})(*{!r}, **{!r})\n".format(*warm_up)
    copy.python("-c", before + TIMER, json.dumps(call))
    return float((copy.work / "seconds").read_text())


def _long_timing_files(folder: Path) -> None:
    """2,000 TOAs from Parkes. Their phases are random, which costs `measure` nothing."""
    folder.mkdir()
    days = np.sort(np.random.default_rng(0).uniform(49000, 59000, 2000))
    par = "PSRJ J1000-5000\nRAJ 10:00:00 1\nDECJ -50:00:00 1\nF0 5 1\nF1 -1e-13 1\nPEPOCH 54000\nDM 100\n"
    (folder / "p.par").write_text(par)
    (folder / "p.tim").write_text("FORMAT 1\n" + "".join(f"toa 1400 {day:.13f} 100 pks\n" for day in days))
    (folder / "pks2gps.clk").write_text("".join(f"{day} 1e-6\n" for day in range(48000, 60000)))


def _inputs(folder: Path) -> None:
    for count in (10, 100, 200):
        raybrake.simulate(pulsars=count, nudot_min=1e-14, out=folder / f"{count}.csv")
    rng = np.random.default_rng(0)
    decades.table([decades.KINDS[kind](rng) for kind in ("loud", "switching", "loud")]).write(folder / "long.csv")
    raybrake.simulate(pulsars=1, out=folder / "1.csv")
    _long_timing_files(folder / "timing")


def fits_and_noise(options: argparse.Namespace) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as name:
        _inputs(folder := Path(name))
        now, release = Copy(folder / "now", None), Copy(folder / "release", RELEASE)

        def both(function: str, given: str, small: str, settings: dict) -> list[float]:
            call, warm_up = ((function, [str(folder / each)], settings) for each in (given, small))
            return [_cpu_seconds(copy, call, warm_up) for copy in (now, release)]

        fits = [PAPERS, QUICK, QUICK | {"noise_prior": "learned"}, QUICK | {"population": "student"}]
        for settings in (*fits, PAPERS | {"engine": "quadrature", "population": "mixture"}):
            yield _beside(f"`fit`, 100 pulsars, {settings}", both("fit", "100.csv", "10.csv", settings), 1.25)
        trend = QUICK | {"trend": "age"}
        for work, settings in (("a trend", trend), ("the torque", TORQUE)):
            yield _beside(f"`fit`, 200 pulsars, {work}", both("fit", "200.csv", "10.csv", settings), 1.25)
        yield _beside("`noise`, three long noisy pulsars", both("noise", "long.csv", "1.csv", ALONE), 1)
        clock = ALONE | {"clock_dir": str(folder / "timing")}
        yield _beside("`measure`, 2,000 TOAs", both("measure", "timing", "timing", clock), 1.25)
        if options.table:
            yield _beside(
                "`noise` on the table", both("noise", str(Path(options.table).resolve()), "1.csv", ALONE), 1.5
            )


def real_pulsars(options: argparse.Namespace) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as name:
        raybrake.simulate(pulsars=1, out=Path(name, "1.csv"))
        copies = Copy(Path(name, "now"), None), Copy(Path(name, "release"), RELEASE)
        for path in options.real:
            glitches = {"glitches": str(options.glitches.resolve())} if options.glitches else {}
            call, warm_up = ("noise", [str(path.resolve())], ALONE | glitches), ("noise", [f"{name}/1.csv"], ALONE)
            yield _beside(f"`noise` on {path.name}", (_cpu_seconds(copy, call, warm_up) for copy in copies), 1)


BENCHMARKS = (everyday, stored_calibration, fits_and_noise, real_pulsars)
