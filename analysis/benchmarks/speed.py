"""Speed on one thread, and on two workers."""

import argparse
import io
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from measuring import duration, in_turns, megabytes, once, peak_bytes, row, seconds

import raybrake
from raybrake.inputs.measurement_file import read_measurements
from raybrake.inputs.measurements import Measurements
from raybrake.pulsar_noise.likelihoods import toa
from raybrake.results.calibration.tally import read_constants
from raybrake.studies.calibration import CalibrationCell, Calibrator
from raybrake.studies.realization import Realizer
from raybrake.studies.study import StudyPlan

DATA_SETS = 10


def realizer(catalogue: str, **settings: Any) -> Realizer:
    return StudyPlan({"catalogue": catalogue, **settings}, "benchmark", read_constants).setups[()]


def draw_normals(count: int, times: int) -> None:
    rng, out = np.random.default_rng(0), np.empty(count)
    for _ in range(times):
        rng.standard_normal(out=out)


def scripted_realization(cell: CalibrationCell) -> float:
    """Steps of 1/(100 γ) with sdeint, and a fit with PINT."""
    import pint.fitter
    import pint.logging
    import pint.models
    import pint.toa
    import sdeint
    from astropy.utils import data, iers

    from raybrake.timing.barycentre import _use_ephemeris

    pint.logging.setup(level="ERROR")
    data.conf.allow_internet = iers.conf.auto_download = False
    rng, gamma, span = np.random.default_rng(0), cell.gamma_nuddot, cell.span_days * 86400
    drift = np.eye(4, k=1) - np.diag([0, cell.gamma_nu, cell.gamma_nudot, gamma])
    noise = np.diag([0, 0, 0, cell.chi2**0.5 * gamma])
    grid, t = np.arange(0, span, 0.01 / gamma), np.linspace(0, span, cell.toas)
    wander = np.interp(t, grid, sdeint.itoint(lambda x, _: drift @ x, lambda *_: noise, np.zeros(4), grid)[:, 0])
    phase = t * (cell.nu_hz + cell.nudot_hz_s * t / 2) + wander
    t += (np.rint(phase) - phase) / cell.nu_hz + rng.normal(0, cell.toa_err_us * 1e-6, t.size)
    lines = (f"toa 1400 {55000 + s / 86400:.15f} 100 bat -pn {p:.0f}\n" for s, p in zip(t, phase, strict=True))
    par = f"PSR X\nRAJ 1:0\nDECJ 1:0\nF0 {cell.nu_hz} 1\nF1 {cell.nudot_hz_s} 1\nF2 0 1\nPEPOCH 55000\nTRACK -2\n"
    toas = pint.toa.get_TOAs(
        io.StringIO("FORMAT 1\n" + "".join(lines)), ephem=_use_ephemeris("DE421"), include_bipm=False
    )
    fitter = pint.fitter.WLSFitter(toas, pint.models.get_model(io.StringIO(par)))
    fitter.fit_toas()
    return float(fitter.resids.time_resids.std().value)


def calibration(options: argparse.Namespace) -> Iterator[str]:
    cell, count = CalibrationCell(), 50_000
    # A new calibrator each time, so that its set-up is counted too.
    ours, normals, script = in_turns(
        lambda: Calibrator.plan(cell, 0, read_measurements)(range(count)),
        partial(draw_normals, 750, count),
        partial(scripted_realization, cell),
        repeats=5,
    )
    ours, normals = ours / count, normals / count
    work = "One calibration realization"
    yield row(work, duration(ours), f"750 normals: {duration(normals)}", ours / normals, "≤", 1)
    yield row(work, duration(ours), f"sdeint and PINT: {duration(script)}", script / ours, "≥", 1e5)


def population(options: argparse.Namespace) -> Iterator[str]:
    for epochs in ("even", "random"):
        simulate = partial(realizer(options.catalogue, epochs=epochs, pulsars=1000).simulate, 0)
        baseline_work = partial(draw_normals, round(5 * simulate()[1]["n_toa"].mean()), 10_000)
        ours, normals = np.divide(in_turns(simulate, baseline_work), (1000, 10_000))
        baseline = f"5 normals a TOA: {duration(normals)}"
        yield row(f"One pulsar of a population, {epochs} epochs", duration(ours), baseline, ours / normals, "≤", 15)


def _fits(catalogue: str, **settings: Any) -> tuple[float, float, int]:
    """The median CPU time and ESS a CPU second, and the number of fits without a divergence."""
    own, costs, rates, clean = realizer(catalogue, runner="stanli", **settings), [], [], 0
    own.fit(0, own.simulate(0)[1])
    for index in range(DATA_SETS):
        table, start = own.simulate(index)[1], time.process_time()
        diagnostics = own.fit(index, table).posterior.diagnostics
        costs.append(time.process_time() - start)
        rates.append(diagnostics.get("ess_min", 0) / costs[-1])
        clean += not diagnostics.get("divergences")
    return float(np.median(costs)), float(np.median(rates)), clean


def fits(options: argparse.Namespace) -> Iterator[str]:
    _, printed, printed_clean = _fits(options.catalogue, likelihood="paper", stan_model="printed")
    costs = {}
    for likelihood in ("paper", "calibrated"):
        costs[likelihood], rate, clean = _fits(options.catalogue, likelihood=likelihood)
        work, baseline = f"Stan fit, `{likelihood}`", f"printed model: {printed:.3g}"
        yield row(f"{work}: ESS a CPU second", f"{rate:.0f}", baseline, rate / printed, "≥", 100)
        yield row(
            f"{work}: no divergence", f"{clean} of 10", f"printed model: {printed_clean} of 10", clean / 10, "≥", 0.9
        )
        ours, stan = _fits(options.catalogue, likelihood=likelihood, engine="quadrature")[0], costs[likelihood]
        yield row(
            f"Quadrature fit, `{likelihood}`", duration(ours), f"that Stan fit: {duration(stan)}", stan / ours, "≥", 100
        )
    own, stan = realizer(options.catalogue), costs["calibrated"]
    ours = seconds(partial(toa.tabulate, own.simulate(0)[1], own.model))
    yield row(
        "`toa` likelihood, 100 pulsars", duration(ours), f"Stan, `calibrated`: {duration(stan)}", ours / stan, "≤", 1
    )


def two_workers(options: argparse.Namespace) -> Iterator[str]:
    """Quarters of the loop alternate with three whole studies, as this ratio is sensitive to drift."""
    count, own = 100, realizer(options.catalogue)
    own(0)

    def quarter(first: int) -> float:
        return once(lambda: [own(index) for index in range(first, count, 4)])

    loop, studies = quarter(0), []
    for turn in (1, 2, 3):
        with tempfile.TemporaryDirectory() as folder, raybrake.ray_session(2):
            study = partial(raybrake.study, catalogue=options.catalogue, progress=False)
            study(out=Path(folder, "warm.zarr"), realizations=4)
            studies.append(once(partial(study, out=Path(folder, "study.zarr"), realizations=count)))
        loop += quarter(turn)
    ours, work = float(np.mean(studies)), f"{count} Stan fits on two workers, stored"
    yield row(work, duration(ours), f"plain loop: {duration(loop)}", loop / ours, "≥", 1.8)


def growth(options: argparse.Namespace) -> Iterator[str]:
    def quadrature(size: int) -> Any:
        own = realizer(options.catalogue, pulsars=size, engine="quadrature")
        return partial(own.fit, 0, own.simulate(0)[1])

    def toa_likelihood(size: int) -> Any:
        own = realizer(options.catalogue, pulsars=10, toas=size)
        table: Measurements = own.simulate(0)[1]
        return partial(toa.tabulate, table, own.model)

    for make, work, unit in ((quadrature, "Quadrature fit", "pulsars"), (toa_likelihood, "`toa` likelihood", "TOAs")):
        works = make(1000), make(10_000)
        for quantity, (small, large), show in (
            ("time", in_turns(*works), duration),
            ("memory", map(peak_bytes, works), megabytes),
        ):
            yield row(
                f"{work}, 10,000 {unit}: {quantity}", show(large), f"1,000: {show(small)}", large / small, "≤", 12
            )


def start_up(options: argparse.Namespace) -> Iterator[str]:
    def command(*words: str) -> Any:
        return partial(subprocess.run, words, capture_output=True)

    program = str(Path(sys.executable).with_name("raybrake"))
    for words in (["--help"], ["fit", "t.csv", "--engine", "wrong"]):
        ours, numpy = in_turns(command(program, *words), command(sys.executable, "-c", "import numpy"))
        yield row(
            f"`raybrake {' '.join(words)}`", duration(ours), f"importing NumPy: {duration(numpy)}", ours / numpy, "≤", 2
        )


BENCHMARKS = (calibration, population, fits, two_workers, growth, start_up)
