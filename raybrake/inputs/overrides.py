"""A user's rulings on single pulsars: a TOML file with a table for each. docs/overrides.md describes the keys."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, StrictBool, field_validator, model_validator

from raybrake.errors import InputError, suggestion
from raybrake.files.settings import MAX_SPEC_BYTES, Settings, parse_toml, plain_key
from raybrake.files.text import PathLike, read_text
from raybrake.inputs.glitch_list import CATALOGUED, with_catalogue_counted
from raybrake.inputs.measurement_columns import RECOVERING
from raybrake.inputs.measurements import Measurements
from raybrake.inputs.names import group_by_pulsar
from raybrake.inputs.series import FIRST_MJD, LAST_MJD
from raybrake.physics.glitch import Glitch
from raybrake.physics.units import DAY
from raybrake.registry import NOISE_PARTS
from raybrake.timing.editing import restated
from raybrake.timing.measured import Measured
from raybrake.timing.same_glitch import is_among
from raybrake.timing.toas import MIN_TOAS

APPLIED = "applied_overrides"  # a column with each pulsar's overrides as JSON, so that a store keeps them
_HEADING = re.compile(r"""^(?=[ \t]*\[[ \t]*(?:["']|[A-Za-z]|\d{4}[+-]))""", re.MULTILINE)
Mjd = Annotated[float, Field(gt=FIRST_MJD, lt=LAST_MJD)]


class Override(Settings):
    """For one pulsar. The defaults change nothing."""

    exclude: StrictBool = False
    start_mjd: Mjd | None = None
    end_mjd: Mjd | None = None
    add_glitches: tuple[Mjd, ...] = ()
    no_glitch: tuple[tuple[Mjd, Mjd], ...] = ()
    parts: dict[str, StrictBool] = Field(default_factory=dict)
    recovering: StrictBool | None = None

    @field_validator("parts")
    @classmethod
    def _known_parts(cls, parts: dict[str, bool]) -> dict[str, bool]:
        for name in (name for name in parts if plain_key(name) not in NOISE_PARTS):
            raise ValueError(f"'{name}' is none of the noise components {', '.join(NOISE_PARTS)}")
        return {plain_key(name): is_there for name, is_there in parts.items()}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.check_order(("start_mjd", "end_mjd"), strict=True)
        if any(first >= last for first, last in self.no_glitch):
            raise ValueError("each range of no_glitch must run from an earlier to a later MJD")
        return self

    @property
    def given(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_defaults=True)

    @property
    def concerns_the_data(self) -> bool:
        return bool(self.given.keys() - {"exclude", "recovering"})

    def forbids(self, mjd: float) -> bool:
        return any(first <= mjd <= last for first, last in self.no_glitch)


def _joined(earlier: dict[str, Any], later: Any, place: str) -> dict[str, Any]:
    """The keys of two tables for one pulsar, as warnings suggest them one at a time."""
    if not isinstance(later, dict):
        raise InputError(f'{place}: stands outside any table. Put it below a pulsar\'s name, such as ["B0531+21"].')
    joined = dict(earlier)
    for key, value in ((plain_key(key), value) for key, value in later.items()):
        if key == "add_glitches":
            joined[key] = [*joined.get(key, ()), *(value if isinstance(value, list) else [value])]
        elif key == "no_glitch" and isinstance(value, list):
            is_one_range = bool(value) and not isinstance(value[0], list)
            joined[key] = [*joined.get(key, ()), *([value] if is_one_range else value)]
        elif key == "parts" and isinstance(value, dict):
            joined[key] = _joined(joined.get(key, {}), value, place)
        elif joined.setdefault(key, value) != value:
            raise InputError(f"{place}: {key} is given twice, with different values. Keep one.")
    return joined


def read_overrides(path: PathLike) -> dict[str, Override]:
    """Under the names in the file. A name may head several tables, which TOML alone does not allow."""
    tables: dict[str, dict[str, Any]] = {}
    lines_before = 0
    for chunk in _HEADING.split(read_text(path, MAX_SPEC_BYTES)):
        quoted = re.sub(r"""^\s*?\[([^"'\]\n]*[+ ][^"'\]\n]*)\]""", r'["\1"]', chunk)  # TOML needs that for a +
        for name, keys in parse_toml("\n" * lines_before + quoted, path).items():
            tables[name] = _joined(tables.get(name, {}), keys, f"{path}, {name}")
        lines_before += chunk.count("\n")
    return {name: Override.parse(keys, f"{path}, {name}") for name, keys in tables.items()}


def overrides_text(overrides: Mapping[str, Mapping[str, Any]]) -> str:
    """As a user would write them."""

    def spelt(value: Any) -> str:
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{key} = {spelt(each)}" for key, each in value.items()) + " }"
        return json.dumps(value, ensure_ascii=False)

    tables = (
        [f"[{spelt(name)}]", *(f"{key} = {spelt(value)}" for key, value in keys.items())]
        for name, keys in overrides.items()
    )
    return "\n".join("\n".join(lines) for lines in tables)


def overrides_in_words(keys: Mapping[str, Any]) -> str:
    words = ["left out"] if keys.get("exclude") else []
    words += [
        f"data {side} MJD {keys[key]:.10g}"
        for key, side in (("start_mjd", "from"), ("end_mjd", "up to"))
        if key in keys
    ]
    words += [f"a glitch at MJD {mjd:.10g}" for mjd in keys.get("add_glitches", ())]
    words += [f"no glitch from MJD {first:.10g} to {last:.10g}" for first, last in keys.get("no_glitch", ())]
    words += [f"{'with' if is_there else 'no'} {name} component" for name, is_there in keys.get("parts", {}).items()]
    words += ["recovering" if keys["recovering"] else "not recovering"] if "recovering" in keys else []
    return "; ".join(words)


def overrides_of(path: PathLike | None, names: Iterable[str], failures: Iterable[str] = ()) -> dict[str, Override]:
    """Those of a file, under the pulsars' own names. A pulsar or a par file among the `failures` may be named too."""
    if path is None:
        return {}
    overrides, known, found = read_overrides(path), [*names, *failures], dict[str, Override]()
    stated = list(overrides)
    every = [[Path(name).stem if name.lower().endswith(".par") else name] for name in known]
    every += [[name] for name in stated]
    for rows in group_by_pulsar(every, [np.nan] * len(every)):
        keys: dict[str, Any] = {}
        for name in (stated[row - len(known)] for row in rows if row >= len(known)):
            if rows[0] >= len(known):
                raise InputError(f"{path}: '{name}' names none of these pulsars.{suggestion(name, known)}")
            keys = _joined(keys, overrides[name].given, f"{path}, {name}")
        if keys:
            found |= {known[row]: Override.parse(keys, f"{path}, {known[row]}") for row in rows if row < len(known)}
    return found


def excluded(overrides: Mapping[str, Override]) -> dict[str, str]:
    """The reason for each pulsar that is left out."""
    return {name: "excluded by the overrides" for name, override in overrides.items() if override.exclude}


def _edited(solution: Measured, override: Override) -> Measured:
    """With its dates cut, and its glitches removed and added. An added glitch may take a forbidden one's place."""
    t, middle = solution.residuals.t, solution.mid_mjd
    if np.isnan(middle) and override.given.keys() & {"start_mjd", "end_mjd", "add_glitches", "no_glitch"}:
        raise InputError("its table has no mid_mjd to date its TOAs by")
    mjd = middle + t / DAY
    is_kept = ~(mjd < (override.start_mjd or -np.inf)) & ~(mjd > (override.end_mjd or np.inf))
    if is_kept.sum() < min(MIN_TOAS, t.size):
        raise InputError(f"those dates leave {is_kept.sum()} of its data, which run from {mjd[0]:.1f} to {mjd[-1]:.1f}")
    glitches = [glitch for glitch in solution.model.glitches if not override.forbids(middle + glitch.epoch / DAY)]
    first, last = t[is_kept][[0, -1]]
    if not is_kept.all():  # a glitch with only an epoch says nothing of the data that it is cut away from
        glitches = [glitch for glitch in glitches if first < glitch.epoch <= last or glitch != Glitch(glitch.epoch)]
    for day in sorted(override.add_glitches):
        if not mjd[is_kept][0] < day <= mjd[is_kept][-1]:
            raise InputError(f"MJD {day} is outside its data, {mjd[is_kept][0]:.1f} to {mjd[is_kept][-1]:.1f}")
        if not is_among(epoch := (day - middle) * DAY, glitches, t, leeway=0.0):
            glitches.append(Glitch(epoch))
    if is_kept.all() and set(solution.model.glitches) <= set(glitches):
        return solution._replace(model=solution.model._replace(glitches=tuple(glitches)))
    return restated(solution, is_kept, glitches)


def overruled(table: Measurements, overrides: Mapping[str, Override], path: PathLike | None) -> Measurements:
    """The table with its data cut and its glitches edited. Excluded pulsars are still in it."""
    own = {row: overrides[name] for row, name in enumerate(table["name"]) if name in overrides}
    if not (own := {row: override for row, override in own.items() if not override.exclude}):
        return table
    applied, recovering = table.get(APPLIED, "").astype(object), table.get(RECOVERING, np.nan).astype(float)
    solutions, has_residuals = {}, table.has_residuals
    for row, override in own.items():
        applied[row] = json.dumps(override.given)
        recovering[row] = recovering[row] if override.recovering is None else override.recovering
        if not override.concerns_the_data:
            continue
        try:
            if has_residuals[row]:
                solutions[row] = _edited(table.solution(row), override)
            elif override.given.keys() - {"recovering", "no_glitch"} or not table.get(CATALOGUED, "")[row]:
                raise InputError(
                    "without residuals, only exclude and recovering apply, and no_glitch to a list's glitches"
                )
        except InputError as error:
            raise InputError(f"{path}, {table['name'][row]}: {str(error).rstrip('.')}.") from None
    changed = {row: override.no_glitch for row, override in own.items() if override.concerns_the_data}
    table = with_catalogue_counted(table.with_solutions(solutions), changed)
    return replace(table, columns=table.columns | {APPLIED: applied, RECOVERING: recovering})


def applied_overrides(table: Measurements) -> list[Override]:
    """Those of each row."""
    return [Override.model_validate_json(text or "{}") for text in table.get(APPLIED, "")]
