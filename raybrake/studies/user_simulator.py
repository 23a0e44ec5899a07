"""A user's simulator: a function of a random stream, whose keyword arguments are the settings of a study."""

import contextlib
import inspect
import itertools
import json
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, create_model

from raybrake.errors import InputError
from raybrake.files.companions import residuals_path
from raybrake.files.numbers import parse_number
from raybrake.inputs.glitch_list import read_glitch_list, with_glitches
from raybrake.inputs.kinds import kind_of
from raybrake.inputs.measurement_file import read_measurements
from raybrake.inputs.measurements import Measurements
from raybrake.inputs.series import read_series
from raybrake.inputs.series_fit import measure_series
from raybrake.notes import quietly
from raybrake.population.engines.stan.user_program import UserProgram
from raybrake.simulation.inject import Simulated
from raybrake.studies.settings import StudyMethod
from raybrake.tables.in_memory import is_table, named
from raybrake.user_code.loading import UserCode, blaming
from raybrake.user_code.trials import Behaviour, fingerprint

_RESERVED = ("seed", "realizations", "realization", "status", "failure", "quantile", "converged", "like", "keep")
_TRIAL_SEEDS, _MOST_TRIALS = (0, 1), 32
_WORDS = {"true": True, "false": False, "none": None}


def _as_typed(value: Any) -> Any:
    """From the command line every value comes as text."""
    if not isinstance(value, str):
        return value
    with contextlib.suppress(ValueError):
        return int(value) if value.strip().lstrip("-").isdecimal() else parse_number(value, {"."})[0]
    return _WORDS.get(value.strip().lower(), value)


def keyword_arguments(code: UserCode) -> dict[str, inspect.Parameter]:
    """Under their names as settings, which are in lower case. One whose default is no plain value is no setting."""
    with blaming(code.name):
        arguments = list(inspect.signature(code.value).parameters.values())
        if not arguments or arguments[0].kind is inspect.Parameter.KEYWORD_ONLY:
            raise InputError("a simulator's first argument must be the random stream, as in f(rng, *, setting=1.0).")
        named = (each for each in arguments[1:] if each.kind in (each.KEYWORD_ONLY, each.POSITIONAL_OR_KEYWORD))
        found = {
            each.name.lower(): each
            for each in named
            if each.default is each.empty or isinstance(each.default, int | float | str | None)
        }
        for name in found:
            if name in (*_RESERVED, *StudyMethod.model_fields) or hasattr(StudyMethod, name) or name.startswith("_"):
                raise InputError(f"its argument {name} has a name that a study uses itself. Rename it.")
    return found


def settings_for(code: UserCode) -> type[StudyMethod]:
    """A method, and the simulator's own settings in place of the recipe's."""
    fields: dict[str, Any] = {}
    for name, each in keyword_arguments(code).items():
        kind: Any = Annotated[bool | int | float | str | None, BeforeValidator(_as_typed)]
        if type(each.default) in (float, bool, str):
            kind = type(each.default)
        fields[name] = kind, ... if each.default is each.empty else each.default
    return create_model("SimulatorSettings", __base__=StudyMethod, **fields)


def _read(path: Path) -> Measurements:
    if kind_of(path) == "series":
        series = read_series(path)
        if series.failures:
            raise InputError(next(iter(series.failures.values())))
        return Measurements.from_solutions(
            [each.name for each in series.pulsars], list(map(measure_series, series.pulsars))
        )
    return read_measurements(path, residuals=residuals_path(path).exists())


def _measurements(table: Any, program: UserProgram | None) -> Measurements:
    """A table whose own columns are all that a Stan program asks for need not be one of pulsars.

    A pair is a table and a list of its glitches.
    """
    if isinstance(table, tuple):
        table, glitches = _measurements(table[0], program), table[1]
        if glitches is None:
            return table
        with named(glitches) if is_table(glitches) else contextlib.nullcontext(glitches) as path:
            return with_glitches(table, "the list of glitches", read_glitch_list(path))
    if isinstance(table, Measurements):
        return table
    if not is_table(table):
        return _read(Path(table))
    own = {str(name): np.array(table[name]) for name in table.keys()}  # noqa: SIM118
    own = {name: values for name, values in own.items() if values.dtype.kind in "biuf"}
    count = max((len(values) for values in own.values() if values.ndim), default=0)
    if own and program is not None and program.is_content_with({"M": count} | own):
        return Measurements({"name": np.arange(count).astype(str).astype(object)} | own)
    with named(table) as path:
        read = _read(path)
    as_given = {name: values for name, values in own.items() if program is not None and name not in read.columns}
    return replace(read, columns=read.columns | as_given)


@dataclass(frozen=True)
class UserSimulator:
    code: UserCode
    arguments: Mapping[str, Any]
    program: UserProgram | None

    def observe(self, rng: np.random.Generator) -> Simulated:
        with blaming(self.code.name), quietly():
            found = self.code.value(rng, **self.arguments)
            if not (isinstance(found, tuple | list) and len(found) == 2 and isinstance(found[1], Mapping)):
                raise InputError('a simulator must return a table and its truths, as in: table, {"mu_pl": 4.0}')
            for name, truth in found[1].items():
                is_number = isinstance(truth, numbers.Real) or np.asarray(truth).dtype.kind in "iuf"
                if not (str(name).isidentifier() and is_number and np.size(truth) and np.isfinite(truth).all()):
                    raise InputError(f"the truth '{name}' must have a plain name, and hold finite numbers.")
            return Simulated(dict(found[1]), _measurements(found[0], self.program), [])

    def _returned(self, seed: int) -> list[Any]:
        table, truths = self.code.value(np.random.default_rng(seed), **self.arguments)
        columns = table if is_table(table) else _measurements(table, None).columns
        return [{str(name): np.asarray(columns[name]) for name in columns.keys()}, truths]  # noqa: SIM118

    def fingerprint(self) -> list[float]:
        with quietly():
            return [number for seed in _TRIAL_SEEDS for number in fingerprint(partial(self._returned, seed))]


def simulator_behaviour(simulators: Iterable[UserSimulator]) -> Behaviour:
    """A trial for each of the first sets of arguments. A simulator that ignores its `rng` cannot be compared."""
    distinct = {json.dumps(each.arguments, sort_keys=True): each for each in simulators}
    found = {key: each.fingerprint() for key, each in itertools.islice(distinct.items(), _MOST_TRIALS)}
    first = next(iter(distinct))
    return found if distinct[first].fingerprint() == found[first] else {}
