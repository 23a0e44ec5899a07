"""What a sweep will cost, from a few of its realizations in this process."""

import itertools
import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import threadpoolctl
from numba.core import event

from raybrake.notes import quietly
from raybrake.pipeline.batches import Task, cpu_seconds
from raybrake.pipeline.sweeps import Plan, fit_batches, sweep_header
from raybrake.studies.study import StudyPlan

_CALIBRATED_AT_ONCE = 2000
_FEWEST, _PRECISION = 8, 0.08  # probes, and the relative standard error at which they end
_PATIENCE_SECONDS = 90.0
_MOST_PROBED = 32  # cells, or families of them
Probe = Callable[[int], object]


def _cost(probe: Probe, number: int) -> float:
    """A probe during which Numba compiled or loaded something is timed once more."""
    for _ in range(2):
        with event.install_recorder("numba:compiler_lock") as recorder:
            start = cpu_seconds()
            probe(number)
            seconds = cpu_seconds() - start
        if not recorder.buffer:
            break
    return seconds


def _mean_cost(probes: Sequence[Probe]) -> tuple[float, float]:
    """With its standard error. The probes take turns, and each turn has a new realization, as their costs differ."""
    order = np.random.default_rng(0).permutation(len(probes))[:_MOST_PROBED]
    costs: dict[int, list[float]] = {}
    probes[order[0]](0)  # imports, and Stan's program
    deadline = time.monotonic() + _PATIENCE_SECONDS
    for number, which in enumerate(itertools.cycle(order.tolist())):
        costs.setdefault(which, []).append(_cost(probes[which], number))
        later = [each[1:] or each for each in costs.values()]  # the first has the cell's own set-up too
        mean = float(np.mean([np.mean(each) for each in later]))
        scatter = np.concatenate([np.subtract(each, np.mean(each) if len(each) > 1 else mean) for each in later])
        error = math.sqrt(scatter @ scatter) / max(scatter.size - 1, 1)
        is_precise = number >= max(_FEWEST, 2 * order.size) and error < _PRECISION * mean
        if is_precise or (number and time.monotonic() > deadline):
            break
    return mean, error


def estimate(plan: Plan, realizations: int) -> dict[str, Any]:
    """For so many realizations of each cell."""
    probes: list[Probe]
    if isinstance(plan, StudyPlan):
        batches = {id(each): each for each in fit_batches(plan, plan.layout(), plan.sweep.spec).values()}.values()
        probes = [partial(lambda own, k: own(Task(tuple(own.realizers), range(k, k + 1))), each) for each in batches]
        size = 1
    else:
        size = _CALIBRATED_AT_ONCE
        probes = [partial(lambda own, k: own(range(k * size, (k + 1) * size)), each) for each in plan.setups.values()]
    with threadpoolctl.threadpool_limits(1), quietly():  # as on a worker
        seconds, error = (each * len(probes) * realizations / size for each in _mean_cost(probes))
    storage, files = plan.layout().size(realizations, sweep_header(plan))
    return {
        "kind": "estimate",
        "cell_count": len(plan.setups),
        plan.unit: len(plan.setups) * realizations,
        "cpu_seconds": seconds,
        "cpu_seconds_error": error,
        "storage_bytes": storage,
        "storage_files": files,
        "warnings": [],
    }
