"""Aliases. If every gap lasts a whole number of sidereal days, no TOA shows one more turn in each of those days.

So ν is then known only up to multiples of an *alias frequency*, which is 1.16 × 10⁻⁵ Hz for a transit telescope.
The beam follows whichever alias it meets first. Here each run of certain gaps is tried at all of them. What tells
them apart is the scatter in the hour of observation, a prior on the change in ν from each run to the next, and that
the ephemeris holds somewhere.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.timing.counting.model import GLITCH_SIZES, SAME_VISIT, Train
from raybrake.timing.runs import runs_of

_HIGHEST, _REGULAR = 2.1, 0.5  # turns a day, and the least mean of cos(2π f gap) at an alias frequency
_MOST_GAPS, _MOST_ALIASES = 200, 100
_PIECE, _DEGREE = 24, 3  # the timing noise is a polynomial of this degree in each piece of so many visits
_STEADY = 0.03  # of the alias frequency: how far ν may seem to move where there is no glitch
_HOLDS_NOWHERE = 2e-3  # the weight of that, beside one for a run in which the ephemeris holds
_LEFT_OUT = 1e-3  # the chance of all the aliases that do not remain


class Aliased(NamedTuple):
    """The change in ν before this TOA may be larger by any multiple of `step`, from `least` to `most`."""

    toa: int
    step: float
    least: float
    most: float


def alias_frequency(days: Floats) -> float:
    """The lowest at which most gaps between visits hold whole turns. It is infinite if there is none."""
    gaps = np.diff(days)[np.diff(days) > SAME_VISIT]
    if gaps.size < 3:
        return math.inf
    gaps = gaps[gaps <= np.quantile(gaps, 0.9)][:: gaps.size // _MOST_GAPS + 1]
    tried = np.arange(0.5 / np.median(gaps), _HIGHEST, 0.1 / gaps.max())
    window = np.cos(2 * math.pi * np.outer(tried, gaps)).mean(axis=1)
    if window.max() < _REGULAR:
        return math.inf
    turns = np.rint(tried[np.argmax(window > 0.8 * window.max())] * gaps)
    return float(turns @ gaps / (gaps @ gaps))


def _log_likelihoods(train: Train, toas: np.ndarray, phases: Floats) -> Floats:
    """For each column of `phases`. The residuals have a Laplace distribution, whose scale is free in each piece."""
    visit = np.append(0, np.diff(train.days[toas]) > SAME_VISIT).cumsum()
    piece, total = visit * (visit[-1] // _PIECE + 1) // (visit[-1] + 1), np.zeros(phases.shape[1])
    for rows in (piece == number for number in range(piece[-1] + 1)):
        days, errors = train.days[toas[rows]], train.error[toas[rows], None]
        powers = np.vander((days - days.mean()) / (np.ptp(days) + 1), _DEGREE + 1)
        design, y = np.hstack([powers, train.columns[toas[rows]]]) / errors, (phases[rows] - phases[rows][0]) / errors
        fitted, _, rank, _ = np.linalg.lstsq(design, y, rcond=1e-8)
        total -= max(np.ptp(visit[rows]) + 1 - rank, 0) * np.log(np.maximum(abs(y - design @ fitted).mean(axis=0), 0.3))
    return total


def _log_prior(change: Floats, frequency: float, nu: float, *, is_from_the_ephemeris: bool) -> Floats:
    """Of a change in ν from one run to the next: none, or a glitch of any decade in size, which mostly raises it.

    The first run's ν may be any decade above the ephemeris's, or below.
    """
    width, largest = _STEADY * frequency, GLITCH_SIZES[-1] * nu
    any_size = (
        1 / math.log(GLITCH_SIZES[-1] / GLITCH_SIZES[0]) / np.hypot(change, width) / (1 + (change / largest) ** 4)
    )
    if is_from_the_ephemeris:
        return np.asarray(np.log(any_size))
    steady = np.exp(-((change / width) ** 2) / 2) / (width * math.sqrt(2 * math.pi))
    return np.asarray(np.log(0.95 * steady + 0.05 * np.where(change > 0, 0.9, 0.1) * any_size))


def _remaining(values: np.ndarray, log_weights: Floats) -> Floats:
    distinct, which = np.unique(values, return_inverse=True)
    chances = np.bincount(which.ravel(), special.softmax(log_weights.ravel()))
    order = np.argsort(chances)
    return np.asarray(distinct[order][chances[order].cumsum() > _LEFT_OUT])


def _moves(train: Train, runs: list[slice], steps: Floats, frequency: float) -> Iterator[Floats]:
    """For each run, the log weight of going from each state to each. `steps` are of the phase, shaped (gap, alias).

    A state is an alias, and whether the ephemeris has held yet.
    """
    nu_before = np.zeros(1)
    for number, run in enumerate(runs):
        toas, gaps = np.arange(run.start, run.stop + 1), np.diff(train.days)[run]
        between_visits = gaps > SAME_VISIT
        nu = steps[run][between_visits] / gaps[between_visits, None]
        move = _log_prior(
            np.median(nu[:3], axis=0) - nu_before[:, None], frequency, train.nu, is_from_the_ephemeris=not number
        )
        move += _log_likelihoods(train, toas, np.vstack([0 * steps[0], steps[run].cumsum(axis=0)]))
        holds = -np.minimum((abs(nu).min(axis=0) / (_STEADY * frequency)) ** 2 / 2, 100)
        not_yet = np.hstack([move, move + holds])
        yield np.vstack([not_yet, np.hstack([move - np.inf, move])]) if number else not_yet
        nu_before = np.median(nu[-3:], axis=0)


def resolve(train: Train, turns: Floats, is_certain: np.ndarray, frequency: float) -> tuple[Floats, list[Aliased]]:
    """The turns of the most likely aliases, and the places where others remain.

    The runs' states are a Markov chain, which is summed over from both ends.
    """
    gaps, turns = np.diff(train.days), turns.copy()
    runs = [run for run in runs_of(is_certain) if gaps[run].max() > SAME_VISIT]
    most = min(math.ceil(2 * GLITCH_SIZES[-1] * train.nu / frequency), _MOST_ALIASES)
    added = np.rint(np.outer(gaps, np.arange(-most, most + 1) * frequency))
    moves = list(_moves(train, runs, (np.diff(train.phase) + turns)[:, None] + added, frequency))
    onwards, to_come = [np.zeros(1)], [np.repeat([math.log(_HOLDS_NOWHERE), 0.0], added.shape[1])]
    for move, later in zip(moves, moves[::-1], strict=True):
        onwards.append(special.logsumexp(onwards[-1][:, None] + move, axis=0))
        to_come.insert(0, special.logsumexp(later + to_come[0], axis=1))
    alias_of, aliased, chosen = np.tile(np.arange(added.shape[1]), 2), [], 0
    for run, move, before, after in zip(runs, moves, onwards, to_come[1:], strict=False):
        earlier, chosen = chosen, int((move[chosen] + after).argmax())
        turns[run] += added[run, alias_of[chosen]]
        changes = _remaining(alias_of - alias_of[: len(move), None], before[:, None] + move + after)
        changes = frequency * (changes - (alias_of[chosen] - alias_of[earlier]))
        if changes.size > 1:
            aliased.append(Aliased(run.start, frequency, changes.min(), changes.max()))
    return turns, aliased
