"""Population fits and long series beside the last release, a forecast beside its analysis, and a user's sweep."""

import argparse
import json
import multiprocessing
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from first_minutes import RELEASE, ROOT, Copy
from measuring import duration, in_turns, megabytes, once, peak_bytes, row
from scale import tenfold

import raybrake
from raybrake.registry import LAWS
from raybrake.results.calibration.tally import read_constants
from raybrake.studies.study import StudyPlan

sys.path.append(str(ROOT))
from analysis.generators import decades, independent

TIMER = """
import json, sys, time, raybrake
name, arguments, settings = json.loads(sys.argv[1])
start = time.process_time()
getattr(raybrake, name)(*arguments, **settings)
print(time.process_time() - start, file=open("seconds", "w"))
"""
ALONE = {"workers": 1, "progress": False}
_DOUBTFUL_SIZE = 3e-11  # Δν/ν, at the edge of what that pulsar's noise hides
PAPERS = {"likelihood": "calibrated", "population": "gaussian", "priors": "standard", "noise_prior": "fixed"}
QUICK = PAPERS | {"engine": "quadrature", "priors": "real"}
TORQUE = QUICK | {"population": "torque"}
OWN_SWEEP = {
    "simulator": f"{ROOT}/examples/understated.py:survey",
    "stan_program": f"{ROOT}/examples/one_gaussian.stan",
    "understated": [1, 3],
}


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


def beside_the_release(options: argparse.Namespace) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as name:
        _inputs(folder := Path(name))
        now, release = Copy(folder / "now", None), Copy(folder / "release", RELEASE)

        def both(function: str, given: str, small: str, settings: dict) -> list[float]:
            call, warm_up = ((function, [str(folder / each)], settings) for each in (given, small))
            return [_cpu_seconds(copy, call, warm_up) for copy in (now, release)]

        def shown(work: str, times: list[float], target: float) -> str:
            return row(work, duration(times[0]), f"{RELEASE}: {duration(times[1])}", times[0] / times[1], "≤", target)

        fits = [PAPERS, QUICK, QUICK | {"noise_prior": "learned"}, QUICK | {"population": "student"}]
        for settings in (*fits, PAPERS | {"engine": "quadrature", "population": "mixture"}):
            yield shown(f"`fit`, 100 pulsars, {settings}", both("fit", "100.csv", "10.csv", settings), 1.25)
        trend = QUICK | {"trend": "age"}
        for work, settings in (("a trend", trend), ("the torque", TORQUE)):
            yield shown(f"`fit`, 200 pulsars, {work}", both("fit", "200.csv", "10.csv", settings), 1.25)
        yield shown("`noise`, three long noisy pulsars", both("noise", "long.csv", "1.csv", ALONE), 1)
        clock = ALONE | {"clock_dir": str(folder / "timing")}
        yield shown("`measure`, 2,000 TOAs", both("measure", "timing", "timing", clock), 1.25)
        if options.table:
            yield shown("`noise` on the table", both("noise", str(Path(options.table).resolve()), "1.csv", ALONE), 1.5)


def real_pulsars(options: argparse.Namespace) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as name:
        raybrake.simulate(pulsars=1, out=Path(name, "1.csv"))
        copies = Copy(Path(name, "now"), None), Copy(Path(name, "release"), RELEASE)
        for path in options.real:
            glitches = {"glitches": str(options.glitches.resolve())} if options.glitches else {}
            call, warm_up = ("noise", [str(path.resolve())], ALONE | glitches), ("noise", [f"{name}/1.csv"], ALONE)
            now, before = (_cpu_seconds(copy, call, warm_up) for copy in copies)
            yield row(f"`noise` on {path.name}", duration(now), f"{RELEASE}: {duration(before)}", now / before, "≤", 1)


def doubtful_glitches(options: argparse.Namespace) -> Iterator[str]:
    columns, plain, _ = independent.pulsar(np.random.default_rng(0), 4, toas=9000, loudness=1)
    epochs = np.ptp(plain.t) * np.random.default_rng(1).uniform(-0.45, 0.45, 10)
    steps = _DOUBTFUL_SIZE * np.maximum(plain.t[:, None] - epochs, 0).sum(axis=1)
    steps -= np.polynomial.Polynomial.fit(plain.t, steps, 3, w=1 / plain.error)(plain.t)
    glitching = plain._replace(residual=plain.residual - steps)
    tables = (independent.table([(columns, each, None)]) for each in (glitching, plain))
    ten, none = in_turns(*(partial(raybrake.noise, table, **ALONE) for table in tables), repeats=1)
    yield row(
        "`noise`, 9,000 TOAs, ten doubtful glitches", duration(ten), f"none: {duration(none)}", ten / none, "≤", 3
    )


def laws(options: argparse.Namespace) -> Iterator[str]:
    table = raybrake.simulate(pulsars=200, nudot_min=1e-14)
    torque, *others = in_turns(*(partial(raybrake.fit, table, law=law, **TORQUE) for law in ("none", *LAWS)), repeats=1)
    for law, own in zip(LAWS, others, strict=True):
        yield row(f"`{law}`, 200 pulsars", duration(own), f"`torque`: {duration(torque)}", own / torque, "≤", 1.5)


def _growth(work: str, small: partial, large: partial) -> Iterator[str]:
    small()
    for quantity, show, measure in (("time", duration, once), ("memory", megabytes, peak_bytes)):
        few, many = measure(small), measure(large)
        yield row(f"{work}: {quantity}", show(many), f"a tenth: {show(few)}", many / few, "≤", 12)


def long_growth(options: argparse.Namespace) -> Iterator[str]:
    tables = (decades.table([decades.KINDS["loud"](np.random.default_rng(0), toas=toas)]) for toas in (500, 5000))
    yield from _growth(
        "`noise`, 5,000 TOAs with strong red noise", *(partial(raybrake.noise, table, **ALONE) for table in tables)
    )
    tables = (raybrake.simulate(pulsars=count, nudot_min=1e-14) for count in (50, 500))
    yield from _growth(
        "`torque`, 500 pulsars", *(partial(raybrake.fit, table, population="torque", **QUICK) for table in tables)
    )


def forecast(options: argparse.Namespace) -> Iterator[str]:
    if options.table:
        with tempfile.TemporaryDirectory() as folder:
            analysis = once(partial(raybrake.analyse, options.table, out=folder, **ALONE))
            quick = once(partial(raybrake.forecast, f"{folder}/fit.zarr", 5, **ALONE))
        yield row(
            "`forecast` of the table", duration(quick), f"`analyse`: {duration(analysis)}", quick / analysis, "≤", 0.5
        )


def own_sweep(options: argparse.Namespace) -> Iterator[str]:
    setups, count = list(StudyPlan(OWN_SWEEP, "benchmark", read_constants).setups.values()), 150
    with multiprocessing.get_context("spawn").Pool(2) as pool, raybrake.ray_session(2):

        def plain() -> None:
            for setup in setups:
                pool.map(setup, range(count))

        def stored() -> None:
            with tempfile.TemporaryDirectory() as folder:
                raybrake.study(OWN_SWEEP, realizations=count, out=Path(folder, "s"), progress=False)

        ours, theirs = in_turns(stored, plain, repeats=1)
    yield row("A user's sweep on two workers", duration(ours), f"a pool: {duration(theirs)}", theirs / ours, "≥", 0.85)
    yield from tenfold("1,000 fits of a user's", partial(raybrake.study, OWN_SWEEP, progress=False), 2, 1000)


BENCHMARKS = (beside_the_release, real_pulsars, doubtful_glitches, laws, long_growth, forecast, own_sweep)
