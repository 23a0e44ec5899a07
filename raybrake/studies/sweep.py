"""Specs. Any setting can be a list, and the product of the lists is the sweep's cells."""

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
from raybrake.population.model import PopulationModel
from raybrake.pulsar_noise.state_space.parts.user_part import NoisePart
from raybrake.user_code.loading import name_of

if TYPE_CHECKING:  # simulate needs no Zarr
    from raybrake.store.layout import Cell

MAX_CELLS = 10_000
_STAN_BLOCK = re.compile(r"\b(data|parameters|model)\s*\{")
Spec = PathLike | Mapping[str, Any] | None
CellSettings = TypeVar("CellSettings", bound=Settings)


class Size(Settings):
    realizations: int = Field(100, ge=1)
    seed: int = Field(0, ge=0, lt=2**63)


def gather_settings(
    spec: Spec, presets: Mapping[str, Mapping[str, Any]], overrides: Mapping[str, Any]
) -> tuple[dict[str, Any], str]:
    """Merge a preset, a TOML file or a mapping with overrides. Also return what to call it in messages."""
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
    return {**values, **overrides}, source


def plain_setting(value: Any) -> Any:
    """Paths and NumPy values, as the text and numbers that a spec holds. A user's object gets a name."""
    if callable(value) or isinstance(value, PopulationModel | NoisePart):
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
        cls, kind: type[CellSettings], values: Mapping[str, Any], source: str, limit: int
    ) -> "Sweep[CellSettings]":
        """`limit` bounds cells × realizations."""
        known = [*kind.model_fields, *Size.model_fields]
        if unknown := [key for key in values if key not in known]:
            raise InputError(f"{source}: unknown setting '{unknown[0]}'.{suggestion(unknown[0], known)}")
        size = Size.parse({key: plain_setting(values[key]) for key in Size.model_fields if key in values}, source)
        given = {key: plain_setting(values[key]) for key in kind.model_fields if key in values}
        lists = {key: value if isinstance(value, list) else [value] for key, value in given.items()}
        if empty := [key for key, choices in lists.items() if not choices]:
            raise InputError(f"{source}: {empty[0]} is an empty list. Give at least one value.")
        swept = [key for key, choices in lists.items() if len(choices) > 1]
        shape = tuple(len(lists[key]) for key in swept)
        if math.prod(shape) > MAX_CELLS or math.prod(shape) * size.realizations > limit:
            raise InputError(
                f"{source}: {math.prod(shape):,} cells of {size.realizations:,} realizations are past the "
                f"limits of {MAX_CELLS:,} cells and {limit:,} realizations in all. Split the sweep."
            )
        first = {key: choices[0] for key, choices in lists.items()}
        cells = {
            cell: kind.parse(first | {key: lists[key][i] for key, i in zip(swept, cell, strict=True)}, source)
            for cell in np.ndindex(shape)
        }
        axes = {}
        for axis, key in enumerate(swept):
            along = ((0,) * axis + (i,) + (0,) * (len(swept) - axis - 1) for i in range(shape[axis]))
            axes[key] = [getattr(cells[cell], key) for cell in along]
            if len(set(axes[key])) < shape[axis]:
                raise InputError(f"{source}: {key} lists a value twice. Keep one.")
        return cls(cells, axes, size.realizations, size.seed)

    @property
    def spec(self) -> dict[str, Any]:
        """Every setting, defaults included."""
        first = next(iter(self.cells.values())).model_dump()
        return first | self.axes | {"realizations": self.realizations, "seed": self.seed}

    def values(self, key: str) -> list[Any]:
        return self.axes.get(key) or [self.spec[key]]


def stored_cells(spec: Mapping[str, Any]) -> Iterator[tuple["Cell", dict[str, Any]]]:
    """Each cell of a stored spec, with its settings."""
    axes = {key: value for key, value in spec.items() if isinstance(value, list)}
    for cell in np.ndindex(tuple(map(len, axes.values()))):
        yield cell, {**spec, **{key: axes[key][i] for key, i in zip(axes, cell, strict=True)}}


def random_stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
