"""Long series, laws, a forecast beside its analysis, and a user's sweep."""

import argparse
import multiprocessing
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from measuring import duration, in_turns, megabytes, once, peak_bytes, row
from release import ALONE, QUICK, ROOT, TORQUE
from scale import tenfold

import raybrake
from raybrake.registry import LAWS
from raybrake.results.calibration.tally import read_constants
from raybrake.studies.study import StudyPlan

sys.path.append(str(ROOT))
from analysis.generators import decades, independent

_DOUBTFUL_SIZE = 3e-11  # Δν/ν, at the edge of what that pulsar's noise hides
OWN_SWEEP = {
    "simulator": f"{ROOT}/examples/understated.py:survey",
    "stan_program": f"{ROOT}/examples/one_gaussian.stan",
    "understated": [1, 3],
}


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


BENCHMARKS = (doubtful_glitches, laws, long_growth, forecast, own_sweep)
