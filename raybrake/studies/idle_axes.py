"""Refuse a swept setting that changes nothing, by trying its values on the first realizations."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from raybrake.cluster.worker import Failure, attempt
from raybrake.errors import InputError
from raybrake.notes import quietly
from raybrake.pulsar_noise.state_space.fit import sharing_fits
from raybrake.simulation.interior import WITH_GLITCHES
from raybrake.store.layout import Cell
from raybrake.store.record import digest
from raybrake.studies.designs import CELLS
from raybrake.studies.realization import Realizer
from raybrake.studies.settings import StudyMethod
from raybrake.studies.study import StudyPlan

_SAMPLES, _FITS = 40, 2  # that are tried before two values count as the same. A setting may concern only rare events
_LINES = 4  # through the sweep, along the axis
# Each value of these is another model, and a trial would cost minutes.
_MODELS = {"likelihood", "population", "law", "trend", "engine", "noise_prior", "priors", "selection", "part"}
_MODELS |= {"stan_program", "pipeline"}
Trial = Callable[[Cell, int], Any]


def _sample(realizer: Realizer, index: int) -> str:
    truths, table, _ = realizer.simulate(index)
    return digest([truths, table])


def _same_under(trial: Trial, lines: Sequence[Sequence[Cell]], count: int, alike: list[list[int]]) -> list[list[int]]:
    """Split the groups of places along the lines wherever a trial tells them apart. A trial that fails does."""
    for index, line in itertools.product(range(count), lines):
        groups: dict[Any, list[int]] = {}
        with sharing_fits():
            for number, group in enumerate(alike):
                for place in group:
                    result = attempt(partial(trial, line[place], index))
                    groups.setdefault((number, place if isinstance(result, Failure) else result), []).append(place)
        if not (alike := [group for group in groups.values() if len(group) > 1]):
            break
    return alike


def _alike(plan: StudyPlan, axis: int, key: str) -> list[list[int]]:
    """Groups of the axis's values that give the same cells."""
    values = plan.sweep.axes[key]
    steps = values if key == CELLS else [{key: value} for value in values]
    starts = [cell for cell in plan.setups if not cell[axis]]
    rows = np.unique(np.linspace(0, len(starts) - 1, _LINES).astype(int))
    lines = [[(*starts[row][:axis], i, *starts[row][axis + 1 :]) for i in range(len(values))] for row in rows]
    models: dict[str, list[int]] = {}
    for place, step in enumerate(steps):
        models.setdefault(repr([value for name, value in step.items() if name in _MODELS]), []).append(place)
    alike = [group for group in models.values() if len(group) > 1]
    is_of_the_fit = bool(steps[0].keys() & StudyMethod.model_fields.keys())
    samples = 1 if is_of_the_fit and key != CELLS else _SAMPLES
    alike = _same_under(lambda cell, index: _sample(plan.realizers[cell], index), lines, samples, alike)
    if is_of_the_fit and alike:
        alike = _same_under(lambda cell, index: digest(plan.setups[cell](index)), lines, _FITS, alike)
    return alike


def _refuse_idle_physics(plan: StudyPlan) -> None:
    """The kinds of interior act only on pulsars that glitch or are recovering, whether or not they are swept."""
    if plan.likeness is None:
        return
    for physics in set(plan.sweep.values("physics")) & set(WITH_GLITCHES):
        realizer = next(plan.realizers[cell] for cell, each in plan.sweep.cells.items() if each.physics == physics)
        tables = (realizer.simulate(index).measurements for index in range(_SAMPLES))
        if not any(model.glitches for table in tables for model in table.models or ()):
            raise InputError(
                f"{plan.source}: physics changes nothing with {physics!r}, as no simulated pulsar of this fit glitches."
            )


def refuse_idle_axes(plan: StudyPlan, stored_spec: Mapping[str, Any]) -> None:
    """An axis that a store has already is not tried again."""
    with quietly():
        if not stored_spec:
            _refuse_idle_physics(plan)
        for axis, (key, values) in enumerate(plan.sweep.axes.items()):
            if stored_spec.get(key) != values and (alike := _alike(plan, axis, key)):
                first, second = (values[place] for place in alike[0][:2])
                raise InputError(
                    f"{plan.source}: {key} changes nothing from {first!r} to {second!r}, with these pulsars and the "
                    "other settings. Keep one of the two."
                )
