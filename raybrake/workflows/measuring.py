"""Measure folders of real pulsars."""

import dataclasses
import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from raybrake.errors import InputError
from raybrake.files.text import PathLike
from raybrake.inference.advice import some_names
from raybrake.population.measurements import MAX_RESIDUAL_ROWS, Measurements, row_fault
from raybrake.runtime.worker import Failure
from raybrake.timing.layout import find_pars, find_tim
from raybrake.workflows.outputs import check_outputs
from raybrake.workflows.progress import RayRun

if TYPE_CHECKING:  # these need PINT
    from raybrake.timing.observed import Measured
    from raybrake.timing.prepare import Prepared, Preparer

_WITHOUT_RAY = 24  # this many pulsars take about as long as Ray and its workers take to start
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class MeasuredPulsars:
    """`failures` maps a par file to the reason, and `warnings` maps each warning to the pulsars that it concerns."""

    table: Measurements
    failures: dict[str, str]
    warnings: dict[str, list[str]]


class TimingOptions(NamedTuple):
    """How par and tim files are read."""

    clock_dir: PathLike | None = None
    ephemeris: PathLike | None = None
    download: bool = False
    tim: PathLike | None = None
    allow_clock_gaps: bool = False

    def preparer(self) -> "Preparer":
        from raybrake.timing.prepare import Preparer

        folder, ephemeris = (
            Path(self.clock_dir) if self.clock_dir else None,
            str(self.ephemeris) if self.ephemeris else None,
        )
        return Preparer(folder, ephemeris, self.download, self.allow_clock_gaps)


def _prepare(preparer: "Preparer", pars: list[Path], tim: PathLike | None) -> tuple[list["Prepared"], dict[str, str]]:
    """The pulsars whose files can be read, and the reason for each of the others."""
    prepared: dict[str, Prepared] = {}
    failures = {}
    for par in pars:
        try:
            pulsar = preparer.prepare(par, Path(tim) if tim else find_tim(par))
            if (first := prepared.setdefault(pulsar.par.name.casefold(), pulsar)) is not pulsar:
                raise InputError(f"{par}: {pulsar.par.name} is also in {first.par.path}. Keep one.")
        except InputError as error:
            failures[str(par)] = str(error)
    return list(prepared.values()), failures


def _measure_checked(prepared: "Prepared") -> "Measured":
    from raybrake.timing.observed import measure_pulsar

    measured = measure_pulsar(prepared)
    if fault := row_fault(measured.row):
        raise InputError(f"{prepared.par.path}: {fault}. Check that the TOAs are this pulsar's.")
    return measured


def _table(measured: dict[str, "Measured"]) -> Measurements:
    pulsars = list(measured.values())
    table = Measurements.from_fits(
        list(measured),
        [(pulsar.row, pulsar.residuals) for pulsar in pulsars],
        mid_mjd=np.array([pulsar.mid_mjd for pulsar in pulsars]),
        flags=np.array([pulsar.flags for pulsar in pulsars], dtype=object),
    )
    return dataclasses.replace(table, models=[pulsar.model for pulsar in pulsars])


def measure(
    paths: PathLike | Iterable[PathLike],
    *,
    out: PathLike | None = None,
    clock_dir: PathLike | None = None,
    ephemeris: PathLike | None = None,
    download: bool = False,
    tim: PathLike | None = None,
    allow_clock_gaps: bool = False,
    workers: int | None = None,
    address: str | None = None,
    progress: bool = True,
) -> MeasuredPulsars:
    """Barycentre and fit each par/tim pair. A pulsar that fails is reported, and does not stop the rest."""
    options = TimingOptions(clock_dir, ephemeris, download, tim, allow_clock_gaps)
    return measure_files(paths, out, options, RayRun(workers, address, progress))


def measure_files(
    paths: PathLike | Iterable[PathLike], out: PathLike | None, options: TimingOptions, run: RayRun
) -> MeasuredPulsars:
    check_outputs(out)
    pars = find_pars([paths] if isinstance(paths, str | os.PathLike) else paths)
    if options.tim is not None and len(pars) > 1:
        raise InputError(f"--tim names the TOAs of one pulsar, but {len(pars)} par files were given.")
    prepared, failures = _prepare(options.preparer(), pars, options.tim)
    results = run.each_pulsar(_measure_checked, prepared, name="measure", local_up_to=_WITHOUT_RAY)
    measured: dict[str, Measured] = {}
    toas = 0
    for pulsar, result in zip(prepared, results, strict=True):
        if isinstance(result, Failure):
            failures[str(pulsar.par.path)] = result.reason
        elif toas + result.row.n_toa > MAX_RESIDUAL_ROWS:
            limit = f"past the limit of {MAX_RESIDUAL_ROWS:,} TOAs in a table. Average them, or make several tables"
            failures[str(pulsar.par.path)] = f"{pulsar.par.path}: {limit}."
        else:
            measured[pulsar.par.name], toas = result, toas + result.row.n_toa

    reasons = list(dict.fromkeys(failures.values()))
    for reason in reasons[not measured :]:
        log.warning("Not measured: %s", reason)
    if not measured:
        raise InputError(reasons[0] if reasons else "No par file was given.")
    warnings: dict[str, list[str]] = {}
    for name, result in measured.items():
        for warning in result.warnings:
            warnings.setdefault(warning, []).append(name)
    for warning, concerned in warnings.items():
        log.warning("%s: %s.", some_names(concerned, 3), warning)
    table = _table(measured)
    if out is not None:
        table.write(out)
    return MeasuredPulsars(table, failures, warnings)
