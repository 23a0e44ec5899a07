"""A beam of Kalman filters, one for each likely history of turns, glitches, outliers and levels of noise.

At each TOA every history branches, first over the events of `model.py` and then over the whole turns that the gap may
hold. If the prediction has the variance S and misses the TOA by d, then adding j turns to the TOA has the likelihood

    N(d + j; 0, S).

Where S is so wide that the branches are too many to follow, one branch stands for them all. Its likelihood is their
sum, which is one. It leaves the count *open*: it learns nothing of the spin, and starts the phase again from this TOA.
Unlikely branches are dropped, and those that predict alike are merged. What is left is a lattice of histories.
"""

import math
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints
from raybrake.timing.counting.model import NU, NUDOT, PHASE, RED_LEVELS, SPIN, Model, red_noise, transition

DEPTH = 18.0  # in ln: a branch that is so much less likely than the best is dropped
_WIDTH, _WIDTH_IF_LOST = 1000, 3000  # the most histories. Finding the spin again after a large glitch takes many
_BRANCHES_EACH, _FIRST_TOAS = 3, 5  # every beam starts lost, and mostly finds that the ephemeris holds
_FLAT = 0.5**2  # the variance from which a wrapped Gaussian is flat
_SHARP = 0.05**2
_MARGIN = 2.0  # in ln: an open count stands for branches whose best would be this close to being dropped
# After no open count, one, and more: the chance that the next is open too, as in a recovery that no level describes.
STAYS_OPEN = np.array([1e-300, 0.03, 0.9])
LOST = STAYS_OPEN.size - 1


class Beam(NamedTuple):
    """Each field has a row for each history, the best first. `open_counts` are its latest ones in a row, up to LOST."""

    mean: Floats
    covariance: Floats
    red: Ints
    white: Ints
    open_counts: Ints
    log_weight: Floats


class Branches(NamedTuple):
    """`turns` are added to this TOA and all later ones. `is_open` where they are a mere guess."""

    parent: Ints
    event: Ints
    turns: Floats
    is_open: np.ndarray
    log_weight: Floats

    def take(self, rows: Ints) -> "Branches":
        return Branches._make(field[rows] for field in self)


class Layer(NamedTuple):
    """The lattice at one TOA. Each branch leads to the history `child`, whose state is that of its `best` branch.

    `spin` is each history's phase and ν, and
    `expected` the phase that it expects of this TOA, with the timing model's corrections. That `is_sharp` if it
    singles out one pulse.
    """

    branches: Branches
    child: Ints
    best: Ints
    spin: Floats
    expected: Floats
    is_sharp: np.ndarray


class _Predicted(NamedTuple):
    """For each history under each event. `prior` is their log weight, and `miss` is the TOA less the prediction."""

    prior: Floats
    miss: Floats
    variance: Floats
    is_outlier: np.ndarray
    is_anywhere: np.ndarray  # a glitch whose unknown epoch leaves the phase anywhere in the turn
    stays_open: Floats


def _branches(predicted: _Predicted, misstated: float, most: int) -> Branches:
    """Those that are worth following: open counts, the stated count, and any others."""
    events = predicted.prior.shape[1]
    prior, miss, variance, is_outlier, is_anywhere, stays_open = map(np.ravel, np.broadcast_arrays(*predicted))
    not_open, nearest = prior + np.log1p(-stays_open), -np.rint(miss)
    height = not_open - np.log(2 * math.pi * variance) / 2
    stated = height - miss**2 / (2 * variance) if misstated < 1 else np.full(prior.size, -np.inf)
    # An outlier adds no turns. It is anywhere within its turn, unless its number is wrong too.
    within = np.exp(-(miss**2) / (2 * variance + _FLAT)) / np.sqrt(1 + 2 * math.pi * variance)
    stated = np.where(is_outlier, not_open + np.log(misstated + (1 - misstated) * within), stated)
    peak = np.where(is_outlier | is_anywhere, -np.inf, height + math.log(misstated))
    any_count = prior + 2 * math.log(misstated)  # a stated count is hardly ever left open
    is_wide = ~is_outlier & (variance > _FLAT)

    def left_open(must_be: np.ndarray) -> Floats:
        return np.asarray(any_count + np.log(np.where(must_be, 1.0, stays_open)))

    of_nearest = peak - (miss + nearest) ** 2 / (2 * variance)
    floor = least = max(stated.max(), of_nearest.max(), left_open(is_wide).max()) - DEPTH
    while 2 * (reach := np.sqrt(2 * variance * np.maximum(peak - least, 0.0))).sum() > most:
        least += 1.0
    is_too_wide = is_wide & (peak < least + _MARGIN)

    first, last = np.ceil(-miss - reach), np.floor(-miss + reach)
    counts = np.where(is_too_wide | (reach == 0), 0, last - first + 1).astype(int)
    counted = np.repeat(np.arange(prior.size), counts)
    turns = first[counted] + np.arange(counted.size) - np.repeat(counts.cumsum() - counts, counts)
    of_counted, of_open = peak[counted] - (miss[counted] + turns) ** 2 / (2 * variance[counted]), left_open(is_too_wide)
    opened, as_stated = np.flatnonzero(of_open > floor), np.flatnonzero(stated > floor)
    rows = np.concatenate([opened, as_stated, counted])
    return Branches(
        parent=rows // events,
        event=rows % events,
        turns=np.concatenate([nearest[opened], np.zeros(as_stated.size), turns]),
        is_open=np.arange(rows.size) < opened.size,
        log_weight=np.concatenate([of_open[opened], stated[as_stated], of_counted]),
    )


def _merged(labels: Floats, log_weight: Floats, width: int) -> tuple[Ints, Ints, Floats]:
    """Branches with equal labels become one history: each one's history, each history's best, and its weight.

    The branches come best first. A history's number is negative if the beam has no room for it.
    """
    hashes = np.rint(labels) @ np.sqrt(np.arange(2, 2 + labels.shape[1]) + math.pi)
    _, best, child = np.unique(hashes, return_index=True, return_inverse=True)
    totals = np.log(np.bincount(child, np.exp(log_weight - log_weight[0]))) + log_weight[0]
    kept = np.argsort(-totals)[:width]
    numbers = np.full(best.size, -1)
    numbers[kept] = np.arange(kept.size)
    return numbers[child], best[kept], totals[kept]


def step(model: Model, beam: Beam, toa: int) -> tuple[Beam, Layer]:
    """Take the beam across the gap before this TOA."""
    train, events, horizon = model.train, model.events, model.horizon
    gap, loading = train.days[toa] - train.days[toa - 1], np.append(np.eye(SPIN)[PHASE], train.columns[toa])
    forward, walk, (kick, kick_covariance) = transition(gap, model.states), red_noise(gap), model.kicks(gap)
    mean, covariance = beam.mean @ forward.T, forward @ beam.covariance @ forward.T
    with_toa = covariance @ loading

    # The prediction of each history under each event.
    red = np.minimum(np.maximum(beam.red[:, None] + events.red_move, events.least_red), RED_LEVELS.size - 1)
    white = np.minimum(np.maximum(beam.white[:, None] + events.white_move, 0), model.white_levels.size - 1)
    variance = (with_toa @ loading)[:, None] + RED_LEVELS[red] * walk[PHASE, PHASE] + kick_covariance[:, PHASE, PHASE]
    variance = variance * (1 + 1e-10) + model.white_variances(toa)[white]  # so that rounding leaves it positive
    miss = train.phase[toa] - (mean @ loading)[:, None] - kick[:, PHASE]
    prior, is_anywhere = beam.log_weight[:, None] + model.log_chances(gap), (events.size * gap) ** 2 / 6 > _FLAT
    # While a count is open the levels stay, or their variety would fill the beam.
    prior[np.outer(beam.open_counts > 0, (events.red_move != 0) | (events.white_move != 0))] = -np.inf
    predicted = _Predicted(prior, miss, variance, events.is_outlier, is_anywhere, STAYS_OPEN[beam.open_counts, None])
    may_be_lost = beam.log_weight[beam.open_counts > 0].max(initial=-np.inf) > beam.log_weight[0] - DEPTH / 4
    width = _WIDTH_IF_LOST if may_be_lost and toa > _FIRST_TOAS else _WIDTH
    found = _branches(predicted, train.misstated[toa], _BRANCHES_EACH * width)
    found = found.take(np.argsort(-found.log_weight)[: 2 * _BRANCHES_EACH * width])

    # The gain is Kalman's for a count, zero for an outlier, and all in the phase for an open count.
    parent, event, at = found.parent, found.event, (found.parent, found.event)
    red, white, variance, with_toa = red[at], white[at], variance[at], with_toa[parent]
    with_toa[:, :SPIN] += RED_LEVELS[red, None] * walk[PHASE] + kick_covariance[event, PHASE]
    gain = with_toa * (~(events.is_outlier[event] | found.is_open) / variance)[:, None]
    gain[found.is_open, PHASE] = 1.0
    mean = mean[parent] + gain * (miss[at] + found.turns)[:, None]
    mean[:, :SPIN] += kick[event]
    mean[:, PHASE] -= found.turns

    # Histories predict alike if they differ by less than their errors, or than a quarter turn over a long gap.
    nu_variance = covariance[parent, NU, NU] + RED_LEVELS[red] * walk[NU, NU] + kick_covariance[event, NU, NU]
    log_nu_error = np.rint(np.log(abs(nu_variance - gain[:, NU] * with_toa[:, NU])) / 2)
    unit = np.maximum(np.exp(log_nu_error), 0.25 / horizon)
    spin = 4 * (mean[:, PHASE] - train.phase[toa]), mean[:, NU] / unit, mean[:, NUDOT] * horizon / unit
    open_counts = np.minimum(beam.open_counts[parent] + 1, LOST) * found.is_open
    labels = np.column_stack([red, white, open_counts, log_nu_error, *spin])
    child, best, log_weight = _merged(labels, found.log_weight, width)

    covariance, gain, with_toa = covariance[parent[best]], gain[best], with_toa[best]
    covariance[:, :SPIN, :SPIN] += RED_LEVELS[red[best], None, None] * walk + kick_covariance[event[best]]
    change = gain[:, :, None] * (with_toa - gain * variance[best, None] / 2)[:, None, :]
    covariance -= change + change.transpose(0, 2, 1)  # Joseph's form, which holds for any gain
    after = Beam(mean[best], covariance, red[best], white[best], open_counts[best], log_weight)
    return after, Layer(
        found, child, best, after.mean[:, :NUDOT], after.mean @ loading, covariance @ loading @ loading < _SHARP
    )
