"""From the beam's lattice to its best history, and the chance that each gap held another number of turns."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints
from raybrake.timing.counting.beam import STAYS_OPEN, Layer
from raybrake.timing.counting.model import NU, PHASE


class History(NamedTuple):
    """Each field has a value for each gap, or for the TOA that ends it. `row` is its place in the beam there."""

    row: Ints
    log_weight: Floats
    turns: Floats
    is_open: np.ndarray
    spin: Floats
    expected: Floats
    is_sharp: np.ndarray


def best_history(layers: list[Layer]) -> History:
    steps, row = [], 0
    for layer in reversed(layers):
        branch = layer.branches.take(layer.best[row])
        of_the_history = layer.spin[row], layer.expected[row], layer.is_sharp[row]
        steps.append((row, branch.log_weight, branch.turns, branch.is_open, *of_the_history))
        row = int(branch.parent)
    return History._make(map(np.array, zip(*reversed(steps), strict=True)))


def probabilities(layers: list[Layer]) -> list[Floats]:
    """Of each branch, given all the TOAs. A history's is shared among the branches that were merged into it."""
    found = []
    last = layers[-1]
    at_the_end = np.bincount(last.child + 1, np.exp(last.branches.log_weight - last.branches.log_weight[0]))[1:]
    of_histories: Floats = at_the_end / at_the_end.sum()
    for layer in reversed(layers):
        is_kept = layer.child >= 0
        weight = np.exp(layer.branches.log_weight - layer.branches.log_weight[0]) * is_kept
        totals = np.bincount(layer.child + 1, weight)[1:]
        of_histories = np.pad(of_histories, (0, totals.size - of_histories.size))
        found.append(weight * (of_histories / totals)[layer.child])
        of_histories = np.bincount(layer.branches.parent, found[-1]).astype(float)
    return found[::-1]


def doubts(layers: list[Layer], best: History, gaps: Floats, alias_frequency: float) -> Iterator[float]:
    """For each gap, the chance that the star's phase gained whole turns on that of the best history.

    An outlier that could belong to either of two pulses thus casts no doubt. Nor does a history that keeps to another
    alias of ν, which `aliases.py` decides on.
    """
    ahead_before = alias_before = np.zeros(layers[0].branches.parent.max() + 1)
    for gap, (layer, chance) in enumerate(zip(layers, probabilities(layers), strict=True)):
        branches, child, offset = layer.branches, layer.child, layer.spin - best.spin[gap]
        ahead, alias = np.rint(offset[:, PHASE]), np.rint(offset[:, NU] / alias_frequency)
        slip = branches.turns - best.turns[gap] + ahead[child] - ahead_before[branches.parent]
        keeps_to_an_alias = (alias[child] == alias_before[branches.parent]) & (alias[child] != 0)
        slip[keeps_to_an_alias] -= np.rint(alias[child[keeps_to_an_alias]] * alias_frequency * gaps[gap])
        yield 1.0 if best.is_open[gap] else chance[branches.is_open | (slip != 0)].sum()
        ahead_before, alias_before = ahead, alias


def margins(best: History, is_between_visits: np.ndarray, starts_open: bool) -> Floats:
    """For each gap: the evidence, in ln, of the TOAs between it and the nearest open count on either side.

    A full beam may have dropped the histories in which that open count came sooner or lasted longer. They are no more
    likely than this allows, and one that came sooner must also have stayed open.
    The TOAs of one visit would agree in any history, so they are no evidence.
    """
    weight, gaps = np.cumsum(np.diff(best.log_weight, prepend=0.0) * is_between_visits), np.arange(best.row.size)
    before, opened = np.append(0.0, weight[:-1]), gaps[best.is_open]
    at_the_last = np.append(0.0 if starts_open else -np.inf, weight[opened])[np.searchsorted(opened, gaps, "right")]
    at_the_next = np.append(before[opened], np.inf)[np.searchsorted(opened, gaps)]
    return np.where(
        is_between_visits, np.minimum(weight - at_the_last, at_the_next - before - math.log(STAYS_OPEN[1])), np.inf
    )
