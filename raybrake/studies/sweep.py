"""Specs. Any setting can be a list, and the product of the lists is the sweep's cells.

A list of `cells` is one more axis of that product, each of whose values sets several settings.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
from pydantic import Field

from raybrake.errors import InputError, suggestion
from raybrake.files.settings import Settings, read_toml
from raybrake.files.text import PathLike
from raybrake.studies.designs import CELLS, MAX_CELLS, take_cells
from raybrake.tables.in_memory import is_a
from raybrake.user_code.loading import name_of

if TYPE_CHECKING:  # simulate needs no Zarr
    from raybrake.store.layout import Cell

_STAN_BLOCK = re.compile(r"\b(data|parameters|model)\s*\{")
Spec = PathLike | Mapping[str, Any] | None
CellSettings = TypeVar("CellSettings", bound=Settings)


class Size(Settings):
    realizations: int = Field(100, ge=1)
    seed: int = Field(0, ge=0, lt=2**63)


def gather_settings(
    spec: Spec, presets: Mapping[str, Mapping[str, Any]], overrides: Mapping[str, Any]
) -> tuple[dict[str, Any], str]:
    """Merge a preset, a TOML file or a mapping with overrides. Also return what to call it in messages.

    A file or a mapping may start from a `preset`.
    """
    values: Mapping[str, Any]
    if spec is None or isinstance(spec, Mapping):
        values, source = spec or {}, "settings"
    elif str(spec) in presets:
        values, source = presets[str(spec)], f"preset {spec}"
    elif str(spec).replace("-", "").isalnum():
        hint = suggestion(str(spec), presets) or f" The presets are: {', '.join(presets)}."
        raise InputError(f"'{spec}' is no preset or .toml file.{hint}")
    else:
        values, source = read_toml(spec), str(spec)
    if (base := values.get("preset")) is not None:
        if str(base) not in presets:
            raise InputError(f"{source}: '{base}' is no preset.{suggestion(str(base), presets)}")
        values = {**presets[base], **{key: value for key, value in values.items() if key != "preset"}}
    return {**values, **overrides}, source


def plain_setting(value: Any) -> Any:
    """Paths and NumPy values, as the text and numbers that a spec holds. A user's object gets a name."""
    # By name, since importing these would slow the start of every calibration's actor.
    if callable(value) or any(is_a(value, "raybrake", kind) for kind in ("PopulationModel", "NoisePart")):
        return name_of(value)
    if hasattr(value, "stan_file"):  # cmdstanpy's model
        return value.stan_file
    if isinstance(value, str) and _STAN_BLOCK.search(value):
        return name_of(value)
    if isinstance(value, list | tuple | range | np.ndarray):
        return [plain_setting(item) for item in value]
    return (
        value.__fspath__() if hasattr(value, "__fspath__") else value.item() if isinstance(value, np.generic) else value
    )


@dataclass(frozen=True)
class Sweep(Generic[CellSettings]):
    cells: dict["Cell", CellSettings]
    axes: dict[str, list[Any]]
    realizations: int
    seed: int

    @classmethod
    def parse(
        cls, kind: type[CellSettings], values: Mapping[str, Any], source: str, limit: int, *, takes_cells: bool = False
    ) -> "Sweep[CellSettings]":
        """`limit` bounds cells × realizations."""
        size = Size.parse({key: plain_setting(values[key]) for key in Size.model_fields if key in values}, source)
        values = dict(values)
        listed = take_cells(values, kind, size.seed, source) if takes_cells else []
        known = [*kind.model_fields, *Size.model_fields]
        if unknown := [key for key in values if key not in known]:
            raise InputError(f"{source}: unknown setting '{unknown[0]}'.{suggestion(unknown[0], known)}")
        given = {key: plain_setting(values[key]) for key in kind.model_fields if key in values}
        lists = {key: value if isinstance(value, list) else [value] for key, value in given.items()}
        if empty := [key for key, choices in lists.items() if not choices]:
            raise InputError(f"{source}: {empty[0]} is an empty list. Give at least one value.")
        swept = [key for key, choices in lists.items() if len(choices) > 1]
        steps = {key: [{key: choice} for choice in lists[key]] for key in swept} | ({CELLS: listed} if listed else {})
        shape = tuple(map(len, steps.values()))
        if math.prod(shape) > MAX_CELLS or math.prod(shape) * size.realizations > limit:
            raise InputError(
                f"{source}: {math.prod(shape):,} cells of {size.realizations:,} realizations are past the "
                f"limits of {MAX_CELLS:,} cells and {limit:,} realizations in all. Split the sweep."
            )
        first = {key: choices[0] for key, choices in lists.items()}
        cells = {cell: kind.parse(first | _set_by(steps, cell), source) for cell in np.ndindex(shape)}
        axes = {}
        for axis, key in enumerate(steps):
            along = (cells[(0,) * axis + (i,) + (0,) * (len(steps) - axis - 1)] for i in range(shape[axis]))
            names = list(dict.fromkeys(name for step in steps[key] for name in step))
            checked = [
                {name: dump[name] for name in names} for dump in (each.model_dump(include=set(names)) for each in along)
            ]
            if len({tuple(each.values()) for each in checked}) < shape[axis]:
                raise InputError(f"{source}: {key} lists a value twice. Keep one.")
            axes[key] = checked if key == CELLS else [each[key] for each in checked]
        return cls(cells, axes, size.realizations, size.seed)

    @property
    def spec(self) -> dict[str, Any]:
        """Every setting, defaults included."""
        first = next(iter(self.cells.values())).model_dump()
        return first | self.axes | {"realizations": self.realizations, "seed": self.seed}

    def values(self, key: str) -> list[Any]:
        """Each that the setting has in some cell."""
        if key in self.axes.get(CELLS, [{}])[0]:
            return list(dict.fromkeys(cell[key] for cell in self.axes[CELLS]))
        return self.axes.get(key) or [self.spec[key]]


def _set_by(steps: Mapping[str, list[dict[str, Any]]], cell: "Cell") -> dict[str, Any]:
    return {key: value for along, i in zip(steps.values(), cell, strict=True) for key, value in along[i].items()}


def axes_of(spec: Mapping[str, Any]) -> list[str]:
    """The dimensions of a stored sweep."""
    return [key for key, value in spec.items() if isinstance(value, list)]


def swept(spec: Mapping[str, Any]) -> list[str]:
    """The settings that tell its cells apart."""
    return [name for key in axes_of(spec) for name in (spec[key][0] if key == CELLS else [key])]


def stored_cells(spec: Mapping[str, Any]) -> Iterator[tuple["Cell", dict[str, Any]]]:
    """Each cell of a stored spec, with its settings."""
    steps = {key: spec[key] if key == CELLS else [{key: value} for value in spec[key]] for key in axes_of(spec)}
    shared = {key: value for key, value in spec.items() if key != CELLS}
    for cell in np.ndindex(tuple(map(len, steps.values()))):
        yield cell, shared | _set_by(steps, cell)


def random_stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
