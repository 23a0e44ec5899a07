"""Measure folders of real pulsars."""

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from raybrake.errors import InputError
from raybrake.files.text import PathLike
from raybrake.inference.advice import some_names
from raybrake.population.measurements import Measurements
from raybrake.runtime.fanout import Work
from raybrake.runtime.worker import Failure
from raybrake.workflows.outputs import check_outputs
from raybrake.workflows.progress import RayRun

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class MeasuredPulsars:
    """`failures` maps a par file to the reason, and `warnings` maps each warning to the pulsars that it concerns."""

    table: Measurements
    failures: dict[str, str]
    warnings: dict[str, list[str]]


def _with_suffix(folder: Path, suffix: str) -> list[Path]:
    return sorted(file for file in folder.iterdir() if file.suffix.lower() == suffix and not file.name.startswith("."))


def find_pars(paths: Iterable[PathLike]) -> list[Path]:
    """Par files, and those in folders and in their immediate subfolders."""
    found: dict[Path, Path] = {}
    for path in map(Path, paths):
        if not path.exists():
            raise InputError(f"{path}: no such file or folder.")
        pars = [path]
        if path.is_dir():
            pars = [
                par
                for folder in (path, *sorted(filter(Path.is_dir, path.iterdir())))
                for par in _with_suffix(folder, ".par")
            ]
        if not pars:
            raise InputError(f"{path}: holds no .par file, nor do its subfolders.")
        found |= {par.resolve(): par for par in pars}
    return list(found.values())


def _find_tim(par: Path) -> Path:
    tims = _with_suffix(par.parent, ".tim")
    namesakes = [tim for tim in tims if tim.stem == par.stem]
    if not namesakes and not len(tims) == len(_with_suffix(par.parent, ".par")) == 1:
        raise InputError(f"{par}: no {par.stem}.tim is beside it. Give the pair the same name.")
    return (namesakes or tims)[0]


def measure(
    paths: PathLike | Iterable[PathLike],
    *,
    out: PathLike | None = None,
    clock_dir: PathLike | None = None,
    ephemeris: PathLike | None = None,
    download: bool = False,
    workers: int | None = None,
    address: str | None = None,
    progress: bool = True,
) -> MeasuredPulsars:
    """Barycentre and fit each par/tim pair. A pulsar that fails is reported, and does not stop the rest."""
    check_outputs(out)
    pars = find_pars([paths] if isinstance(paths, str | os.PathLike) else paths)
    from raybrake.timing.observed import Preparer, measure_pulsar  # needs PINT

    preparer = Preparer(Path(clock_dir) if clock_dir else None, str(ephemeris) if ephemeris else None, download)
    work: dict[str, Work] = {}
    failures, measured = {}, {}
    for par in pars:
        try:
            prepared = preparer.prepare(par, _find_tim(par))
            if (name := prepared.par.name) in work:
                raise InputError(f"{par}: {name} is also in {work[name].argument.par.path}. Keep one.")
            work[name] = Work(name, measure_pulsar, prepared)
        except InputError as error:
            failures[str(par)] = str(error)
    if work:
        run, advice = RayRun(workers, address, progress), "Nothing was written; run the same command to start again."
        labels = {"total": len(work), "desc": "measure", "unit": " pulsars"}
        with run.results(work.values(), if_stopped=advice, bar=labels) as (results, bar):
            for name, result in results:
                if isinstance(result, Failure):
                    failures[str(work[name].argument.par.path)] = result.reason
                else:
                    measured[name] = result
                bar.update()

    reasons = list(dict.fromkeys(failures.values()))
    for reason in reasons[not measured :]:
        log.warning("Not measured: %s", reason)
    if not measured:
        raise InputError(reasons[0] if reasons else "No par file was given.")
    names = [name for name in work if name in measured]
    warnings: dict[str, list[str]] = {}
    for name in names:
        for warning in measured[name].warnings:
            warnings.setdefault(warning, []).append(name)
    for warning, concerned in warnings.items():
        log.warning("%s: %s.", some_names(concerned, 3), warning)
    flags = np.array([measured[name].flags for name in names], dtype=object)
    table = Measurements.from_fits(names, [measured[name][:2] for name in names], flags=flags)
    if out is not None:
        table.write(out)
    return MeasuredPulsars(table, failures, warnings)
