"""Count forwards from wherever the ephemeris holds, then back from where that left the spin well known."""

import math
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.timing.counting.aliases import Aliased, alias_frequency, resolve
from raybrake.timing.counting.beam import Beam
from raybrake.timing.counting.lattice import best_history, doubts, margins
from raybrake.timing.counting.model import NU, NUDDOT, SAME_VISIT, SPIN, Model, Train
from raybrake.timing.counting.starts import follow, from_the_ephemeris
from raybrake.timing.runs import runs_of

CERTAIN = 1e-3  # a count that is less likely than this to be wrong is taken as known
_FIRM = 4  # certain gaps in a row, after which the spin is well known
_SHORTEST_RUN = 3  # gaps between visits. Any counts would fit fewer, with some ν and ν̇
_RUN_UP = 20  # TOAs


class Counted(NamedTuple):
    """The `turns` to add in each gap, and the `doubt`: the chance that they are wrong.

    Where ν is `aliased`, that is given its alias. `significance` is that of each correction to the timing model, in
    standard deviations.
    """

    turns: Floats
    doubt: Floats
    aliased: list[Aliased]
    significance: Floats


class _OneWay(NamedTuple):
    """`firm` has the best history at each TOA where the spin is well known."""

    turns: Floats
    doubt: Floats
    firm: dict[int, Beam]


def _one_way(model: Model, start: Beam, first: int, frequency: float) -> _OneWay:
    """From the TOA `first` on. A stated count needs no proof, and only a sharp prediction may renumber its outlier."""
    train, layers, leaders = model.train, [], []
    for beam, layer in follow(model, start, first):
        layers.append(layer)
        leaders.append(Beam._make(field[:1].copy() for field in beam))
    best, gaps, is_stated = best_history(layers), np.diff(train.days[first:]), train.is_stated[first:]
    to_nearest = np.rint(best.expected - train.phase[first + 1 :]) * (best.is_sharp | ~is_stated)
    margin = margins(best, gaps > SAME_VISIT, starts_open=start.open_counts[0] > 0)
    doubt = np.maximum(np.fromiter(doubts(layers, best, gaps, frequency), float), np.exp(-np.maximum(margin, 0.0)))
    doubt[is_stated & (best.turns == 0) & ~best.is_open] = 0.0
    turns = best.turns + np.diff(to_nearest, prepend=0.0)
    is_firm = (np.convolve(doubt < CERTAIN, np.ones(_FIRM))[: turns.size] == _FIRM) & (best.row == 0)
    firm = {first + 1 + gap: leaders[gap] for gap in np.flatnonzero(is_firm).tolist()}
    return _OneWay(np.pad(turns, (first, 0)), np.pad(doubt, (first, 0), constant_values=1), firm)


def _backwards(train: Train, onwards: _OneWay, frequency: float) -> _OneWay:
    """From far enough beyond the last gap that it could help with."""
    model = Model(train.reversed())
    if not onwards.firm:
        found = _one_way(model, from_the_ephemeris(model, 0), 0, frequency)
    else:
        doubted = np.flatnonzero(onwards.doubt[: max(onwards.firm)] >= CERTAIN).max(initial=0)
        toa = min((each for each in onwards.firm if each > doubted + _RUN_UP), default=max(onwards.firm))
        firm, signs = onwards.firm[toa], np.ones(model.states)
        signs[[NU, NUDDOT]] = -1
        wider = 4 * firm.covariance * np.outer(signs, signs)  # since the same TOAs are about to be used again
        start = firm._replace(mean=firm.mean * signs, covariance=wider, log_weight=np.zeros(1))
        found = _one_way(model, start, onwards.turns.size - toa, frequency)
    return _OneWay(-found.turns[::-1], found.doubt[::-1], {})


def _combined(ways: list[_OneWay], gaps: Floats, frequency: float) -> tuple[Floats, Floats]:
    """Each gap has the lesser doubt, unless both ways are certain and disagree by more than an alias."""
    turns, doubt = ways[0].turns.copy(), np.min([way.doubt for way in ways], axis=0)
    runs = [(run, way.turns[run]) for way in ways for run in runs_of(way.doubt < CERTAIN)]
    is_taken = np.zeros(gaps.size, bool)
    for run, own in sorted(runs, key=lambda pair: pair[0].start):
        shared = is_taken[run]
        if frequency < math.inf and gaps[run][shared].any():
            alias = np.rint((turns[run] - own)[shared].sum() / gaps[run][shared].sum() / frequency)
            own = own + np.rint(alias * frequency * gaps[run])
        if run.start and is_taken[run.start - 1] and not shared.any():  # nothing ties the two runs' ν together
            doubt[run.start] = 1.0
        doubt[run][shared & (own != turns[run])] = 1.0
        turns[run], is_taken[run] = own, True
    return turns, doubt


def _doubting_short_runs(train: Train, doubt: Floats) -> Floats:
    is_between_visits, is_short = np.diff(train.days) > SAME_VISIT, np.zeros(doubt.size, bool)
    for run in runs_of(doubt < CERTAIN):
        is_short[run] = is_between_visits[run].sum() < min(_SHORTEST_RUN, is_between_visits.sum())
    return np.where(is_short & is_between_visits & ~train.is_stated, CERTAIN, doubt)


def count(train: Train) -> Counted:
    model, frequency = Model(train), math.inf if train.is_stated.any() else alias_frequency(train.days)
    ways = [onwards := _one_way(model, from_the_ephemeris(model, 0), 0, frequency)]
    if onwards.doubt.max() >= CERTAIN:
        ways.append(_backwards(train, onwards, frequency))
    turns, doubt = _combined(ways, np.diff(train.days), frequency)
    doubt = _doubting_short_runs(train, doubt)
    turns[train.is_stated & (doubt >= CERTAIN)] = 0.0  # only a plain slip is mended
    aliased: list[Aliased] = []
    if frequency < math.inf:
        turns, aliased = resolve(train, turns, doubt < CERTAIN, frequency)
    significance = np.zeros(train.columns.shape[1])
    if onwards.firm:
        last = onwards.firm[max(onwards.firm)]
        significance = abs(last.mean[0, SPIN:]) / np.sqrt(last.covariance[0].diagonal()[SPIN:])
    return Counted(turns, doubt, aliased, significance)
