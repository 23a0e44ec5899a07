"""Measure real pulsars from their par and tim files, and join the solutions that are one pulsar's."""

import logging
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from raybrake.cluster.runner import RayRun
from raybrake.cluster.worker import Failure
from raybrake.errors import InputError, some_names
from raybrake.files.text import PathLike
from raybrake.inputs.measurement_columns import row_fault
from raybrake.inputs.measurements import Measurements
from raybrake.inputs.names import group_by_pulsar
from raybrake.inputs.residuals_file import MAX_RESIDUAL_ROWS
from raybrake.notes import note
from raybrake.store.record import file_digest
from raybrake.timing.layout import find_pars, find_tim
from raybrake.timing.measured import Measured
from raybrake.timing.options import TimingOptions
from raybrake.timing.sites import read_sites
from raybrake.timing.solutions import has_same_spin, join_solutions, shares_toas

if TYPE_CHECKING:  # it needs PINT
    from raybrake.timing.prepare import Prepared

_WITHOUT_RAY = 24  # this many pulsars take about as long as Ray and its workers take to start
_WARNINGS_SHOWN, _NAMES_NOTED = 8, 8
log = logging.getLogger(__name__)


class TimingSolution(NamedTuple):
    """What one file says of one pulsar. `names` are all that the file calls it, and `place` is the file."""

    names: list[str]
    place: str
    measured: Measured


def _prepare(pars: list[Path], options: TimingOptions, failures: dict[str, str]) -> list["Prepared"]:
    """The pulsars whose files can be read. The reason for each of the others goes into `failures`."""
    from raybrake.timing.prepare import Preparer

    preparer = Preparer(
        clock_dir=Path(options.clock_dir) if options.clock_dir else None,
        ephemeris=str(options.ephemeris) if options.ephemeris else None,
        download=options.download,
        allow_clock_gaps=options.allow_clock_gaps,
        sites=read_sites(options.sites) if options.sites else {},
    )
    prepared = []
    for par in pars:
        try:
            prepared.append(preparer.prepare(par, Path(options.tim) if options.tim else find_tim(par)))
        except InputError as error:
            failures[str(par)] = str(error)
    return prepared


def _measure_checked(prepared: "Prepared") -> Measured:
    from raybrake.timing.observed import measure_pulsar

    measured = measure_pulsar(prepared)
    if fault := row_fault(measured.row):
        raise InputError(f"{prepared.par.path}: {fault}. Check that the TOAs are this pulsar's.")
    return measured


def measure_pars(
    paths: Iterable[PathLike], options: TimingOptions, run: RayRun, failures: dict[str, str]
) -> list[TimingSolution]:
    """A solution for each par file. The reason for each that fails goes into `failures`."""
    pars = find_pars(paths)
    if options.tim is not None and len(pars) > 1:
        raise InputError(f"--tim names the TOAs of one pulsar, but {len(pars)} par files were given.")
    prepared = _prepare(pars, options, failures)
    ephemeris = file_digest(options.ephemeris) if options.ephemeris else None
    results = run.each_pulsar(
        _measure_checked,
        prepared,
        name="measure",
        local_up_to=_WITHOUT_RAY,
        settings=ephemeris,
        labels=[each.par.path.name for each in prepared],
    )
    solutions = []
    for pulsar, result in zip(prepared, results, strict=True):
        if isinstance(result, Failure):
            failures[str(pulsar.par.path)] = result.reason
        else:
            solutions.append(TimingSolution([pulsar.par.name, *pulsar.par.names], str(pulsar.par.path), result))
    return solutions


def _conflict(solution: TimingSolution, earlier: list[TimingSolution]) -> str | None:
    """Why a solution cannot be fitted together with earlier ones of its pulsar."""
    also_in = f"{solution.place}: {solution.names[0]} is also in"
    for other in earlier:
        if shares_toas(solution.measured, other.measured):
            return f"{also_in} {other.place}, with mostly the same data. Keep one."
        if not has_same_spin(solution.measured, other.measured):
            return f"{also_in} {other.place}, with quite another ν. Keep one, or rename one."
    return None


def _as_one(solutions: list[TimingSolution], failures: dict[str, str]) -> TimingSolution:
    """One pulsar's solutions, fitted together under its J name."""
    kept: list[TimingSolution] = []
    for solution in solutions:
        if reason := _conflict(solution, kept):
            failures[solution.place] = reason
        else:
            kept.append(solution)
    if len(kept) == 1:
        return kept[0]
    names = sorted((name for each in kept for name in each.names), key=lambda name: not name.startswith("J"))
    places = " and ".join(each.place for each in kept)
    try:
        joined = join_solutions([each.measured for each in kept])
        if fault := row_fault(joined.row):
            raise InputError(f"{fault}.")
    except InputError as error:
        raise InputError(f"{places}: fitted together as {names[0]}, {error}") from None
    note(f"{names[0]}: its {len(kept)} solutions are fitted together, each with a free phase.")
    return TimingSolution(names, places, joined)


def join_pulsars(solutions: list[TimingSolution], failures: dict[str, str]) -> list[TimingSolution]:
    """One solution for each pulsar, as far as a table can hold their TOAs."""
    pulsars, toas = [], 0
    for rows in group_by_pulsar([each.names for each in solutions], [each.measured.row.nu_hz for each in solutions]):
        try:
            pulsar = _as_one([solutions[row] for row in rows], failures)
            if toas + pulsar.measured.row.n_toa > MAX_RESIDUAL_ROWS:
                raise InputError(
                    f"{pulsar.place}: past the limit of {MAX_RESIDUAL_ROWS:,} TOAs in a table. "
                    "Average them, or make several tables."
                )
        except InputError as error:
            failures[solutions[rows[0]].place] = str(error)
        else:
            pulsars.append(pulsar)
            toas += pulsar.measured.row.n_toa
    return pulsars


def table_of(pulsars: list[TimingSolution]) -> Measurements:
    return Measurements.from_solutions([pulsar.names[0] for pulsar in pulsars], [each.measured for each in pulsars])


def log_warnings(pulsars: list[TimingSolution]) -> dict[str, list[str]]:
    """Each warning and note, with the pulsars that it concerns. Past the first few, a warning too is only noted."""
    warnings, notes = dict[str, list[str]](), dict[str, list[str]]()
    for pulsar in pulsars:
        for found, texts in ((warnings, pulsar.measured.warnings), (notes, pulsar.measured.notes)):
            for text in texts:
                found.setdefault(text, []).append(pulsar.names[0])
    shown = sorted(warnings, key=lambda text: -len(warnings[text]))[:_WARNINGS_SHOWN]
    for text in shown:
        log.warning("%s: %s.", some_names(warnings[text], 3), text)
    if len(warnings) > len(shown):
        log.warning("The notes on the inputs have %d more such warnings.", len(warnings) - len(shown))
    for text, concerned in (warnings | notes).items():
        if text not in shown:
            note(f"{some_names(concerned, _NAMES_NOTED)}: {text}.")
    return warnings | notes


def log_failures(failures: dict[str, str], *, any_pulsar_is_left: bool) -> None:
    """Where no pulsar is left, the first reason is raised as the error instead."""
    reasons = list(dict.fromkeys(failures.values()))
    for reason in reasons if any_pulsar_is_left else reasons[1:]:
        log.warning("Not measured: %s", reason)
    if not any_pulsar_is_left:
        raise InputError(reasons[0] if reasons else "No par file was given.")
