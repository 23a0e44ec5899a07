"""Any mixture of par files, spin series, measured tables and quoted indices, as one table of pulsars."""

import shlex
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from raybrake.cluster.runner import RayRun
from raybrake.errors import InputError
from raybrake.files.text import PathLike
from raybrake.inputs.cgro import read_cgro
from raybrake.inputs.glitch_list import read_glitch_list, with_glitches
from raybrake.inputs.kinds import InputKind, kind_of
from raybrake.inputs.measurement_columns import ALSO_LONG_TERM, row_fault
from raybrake.inputs.measurement_file import has_residuals, read_rows, with_residuals
from raybrake.inputs.measurements import Measurements
from raybrake.inputs.monthly import read_monthly
from raybrake.inputs.names import group_by_pulsar
from raybrake.inputs.quoted import with_second_indices
from raybrake.inputs.series import read_series
from raybrake.inputs.series_fit import measure_series
from raybrake.notes import note
from raybrake.pipeline.measuring import (
    TimingSolution,
    join_pulsars,
    log_failures,
    log_warnings,
    measure_pars,
    table_of,
)
from raybrake.timing.options import TimingOptions
from raybrake.timing.par_source import ParSource

_SERIES_READERS = {"series": read_series, "cgro": read_cgro, "monthly": read_monthly}


class Gathered(NamedTuple):
    """`failures` maps each file or pulsar that cannot be used to the reason. `sources` are the pulsars' par files."""

    table: Measurements
    failures: dict[str, str]
    sources: dict[str, ParSource]


def sort_inputs(paths: Iterable[PathLike]) -> dict[Path, InputKind]:
    """The kind of each input. One that is given twice counts once."""
    distinct = {Path(path).resolve(): Path(path) for path in paths}
    if not distinct:
        raise InputError("No par file was given.")
    return {path: kind_of(path) for path in distinct.values()}


def _series(path: Path, kind: InputKind, failures: dict[str, str]) -> list[TimingSolution]:
    series = _SERIES_READERS[kind](path)
    failures |= series.failures
    solutions = []
    for pulsar in series.pulsars:
        try:
            measured = measure_series(pulsar)
            if fault := row_fault(measured.row):
                raise InputError(f"{path}: for {pulsar.name}, {fault}. Check the columns' units.")
        except InputError as error:
            failures[pulsar.name] = str(error)
        else:
            solutions.append(TimingSolution([pulsar.name], str(path), measured))
    return solutions


def _sound_rows(path: Path, kind: InputKind, needs_residuals: bool, failures: dict[str, str]) -> Measurements:
    """A table's pulsars, with any residuals. A bad row stops no other."""
    if kind == "quoted" and needs_residuals:
        raise InputError(f"{path}: holds only quoted indices, which have no noise to fit. Give it to analyse or fit.")
    whole, faults = read_rows(path)
    failures |= {whole["name"][row] or f"{path}, pulsar {row + 1}": fault for row, fault in sorted(faults.items())}
    sound = whole.take(~np.isin(np.arange(len(whole)), list(faults)))
    if len(sound) and kind == "measured" and (needs_residuals or has_residuals(whole, path)):
        return with_residuals(sound, path)
    return sound


def _best_of_each(table: Measurements, other_names: dict[str, list[str]]) -> Measurements:
    """Each pulsar once, from the input that says most of it. Two would count the same pulses twice."""
    worth = table.has_summary.astype(int) + table.has_residuals
    names = [other_names.get(name, [name]) for name in table["name"]]
    groups, kept = group_by_pulsar(names, table["nu_hz"].tolist()), []
    table, moved = with_second_indices(table, groups)
    second = np.array([table.get(name, np.nan) for name in ALSO_LONG_TERM], float)
    for rows in ([row for row in each if row not in moved] for each in groups):
        second[:, rows] = second[:, [max(rows, key=lambda row: np.isfinite(second[0, row]))]]
        kept.append(max(rows, key=worth.__getitem__))
        if len(rows) > 1:
            used = ("quoted index", "row of a table", "timing data")[worth[kept[-1]]]
            note(f"{table['name'][kept[-1]]} is given {len(rows)} times. Only its first {used} counts.")
    if np.isfinite(second).any():
        table = replace(table, columns=table.columns | dict(zip(ALSO_LONG_TERM, second, strict=True)))
    return table.take(np.sort(kept))


def gather(
    inputs: dict[Path, InputKind],
    options: TimingOptions,
    glitches: PathLike | None,
    run: RayRun,
    *,
    needs_residuals: bool = False,
) -> Gathered:
    """Read and measure every input. A pulsar or a file that is at fault stops no other."""
    epochs = read_glitch_list(glitches) if glitches else None
    failures: dict[str, str] = {}
    solutions, tables = list[TimingSolution](), list[Measurements]()
    for path, kind in inputs.items():
        try:
            if kind in _SERIES_READERS:
                solutions += _series(path, kind, failures)
            elif kind != "timing":
                tables.append(_sound_rows(path, kind, needs_residuals, failures))
        except InputError as error:
            failures[str(path)] = str(error)
    if folders := [path for path, kind in inputs.items() if kind == "timing"]:
        solutions = measure_pars(folders, options, run, failures) + solutions
    pulsars = join_pulsars(solutions, failures)
    tables = [table for table in tables if len(table)]
    log_failures(failures, any_pulsar_is_left=bool(pulsars or tables))
    log_warnings(pulsars)

    sources = [table_of(pulsars), *tables] if pulsars else tables
    table = Measurements.join(sources)
    if len(sources) > 1:
        table = _best_of_each(table, {pulsar.names[0]: pulsar.names for pulsar in pulsars})
    if glitches and epochs is not None:
        table = with_glitches(table, glitches, epochs)
    pars = {pulsar.names[0]: pulsar.measured.source for pulsar in pulsars if pulsar.measured.source}
    return Gathered(table, failures, pars)


def with_listed_glitches(table: Measurements, glitches: PathLike | None) -> Measurements:
    """For a table that is already in memory."""
    return with_glitches(table, glitches, read_glitch_list(glitches)) if glitches else table


def command_line(command: str, paths: Iterable[PathLike], options: dict[str, Any]) -> str:
    """The command as a user would type it, with the options that are set."""
    words = ["raybrake", command, *map(str, paths)]
    for name, value in options.items():
        if value or isinstance(value, float):
            option = f"--{name.replace('_', '-')}"
            words.append(option if value is True else f"{option}={value}")
    return shlex.join(words)
