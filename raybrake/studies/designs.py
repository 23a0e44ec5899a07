"""Cells that are no product of lists: those that a spec lists, or points that are spread over its ranges."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from pydantic import Field

from raybrake.errors import InputError
from raybrake.files.settings import Settings, plain_key
from raybrake.user_code.names import names_code

CELLS = "cells"
MAX_CELLS = 10_000
_DIGITS = 4
_OF_THE_WHOLE_STUDY = ("simulator", "stan_program", "metrics", "like", "keep", "catalogue", "calibration")


class _Points(Settings):
    points: int = Field(ge=1, le=MAX_CELLS)
    design: Literal["sobol", "random"] = "sobol"


def _unit_cube(design: _Points, dimensions: int, seed: int) -> np.ndarray:
    """More points begin with the same ones, so that a store can be widened."""
    from scipy.stats import qmc

    if design.design == "random":
        return np.random.default_rng(seed).random((design.points, dimensions))
    with warnings.catch_warnings(action="ignore"):  # that only a power of two is balanced
        return qmc.Sobol(dimensions, seed=seed).random(design.points)


def _within(ends: Any, level: float, is_log: bool) -> float:
    low, high = ends
    return math.exp(math.log(low) + level * math.log(high / low)) if is_log else low + level * (high - low)


def _spread_over_ranges(values: dict[str, Any], kind: type[Settings], seed: int, source: str) -> list[dict[str, Any]]:
    linear, logs = (values.pop(name, {}) for name in ("ranges", "log_ranges"))
    if "points" not in values or not (isinstance(linear, Mapping) and isinstance(logs, Mapping) and (linear or logs)):
        raise InputError(f"{source}: give both points and a table of [ranges] or [log_ranges].")
    design = _Points.parse({key: values.pop(key) for key in _Points.model_fields if key in values}, source)
    ranges = {**linear, **logs}
    for key, ends in ranges.items():
        are_numbers = isinstance(ends, list | tuple) and all(isinstance(end, int | float) for end in ends)
        if not (are_numbers and len(ends) == 2 and (0 if key in logs else -math.inf) < ends[0] < ends[1] < math.inf):
            raise InputError(f"{source}: the range of {key} must be [low, high], and above zero if it is a log range.")
    cells = []
    for levels in _unit_cube(design, len(ranges), seed).tolist():
        cell = {}
        for key, level in zip(ranges, levels, strict=True):
            value, field = _within(ranges[key], level, key in logs), kind.model_fields.get(plain_key(key))
            is_whole = field is not None and field.annotation in (int, int | None)
            cell[key] = round(value) if is_whole else float(f"{value:.{_DIGITS}g}")
        cells.append(cell)
    return [cell for number, cell in enumerate(cells) if cell not in cells[:number]]  # whole numbers may repeat


def take_cells(values: dict[str, Any], kind: type[Settings], seed: int, source: str) -> list[dict[str, Any]]:
    """Remove the design from the settings, and return what each of its cells sets. Without a design there are none."""
    if values.keys() & {"points", "design", "ranges", "log_ranges"} - kind.model_fields.keys():
        if CELLS in values:
            raise InputError(f"{source}: give either cells or points, and not both.")
        values[CELLS] = _spread_over_ranges(values, kind, seed, source)
    if (listed := values.pop(CELLS, None)) is None:
        return []
    if not (isinstance(listed, list | tuple) and listed and all(isinstance(cell, Mapping) for cell in listed)):
        raise InputError(f"{source}: cells must be a list of tables, each under the heading [[cells]].")
    cells = [{plain_key(key): value for key, value in cell.items()} for cell in listed]
    for key, value in (pair for cell in cells for pair in cell.items()):
        names_a_file = key in ("priors", "epochs") and "." in str(value)
        if key in _OF_THE_WHOLE_STUDY or names_a_file or names_code(value) or callable(value):
            raise InputError(f"{source}: a cell cannot set {key} to a file or to code. Set it outside the cells.")
        if isinstance(value, list | tuple) or isinstance(values.get(key), list):
            raise InputError(f"{source}: {key} is set in the cells, so it cannot be a list too.")
    return cells
