"""What the draws say is there: each part's Bayes factor, and the glitches with their probabilities."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.pulsar_noise.state_space.converge import Sample
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.model import Model, batches
from raybrake.pulsar_noise.state_space.moves.glitches import log_bayes_factors, log_bayes_given
from raybrake.pulsar_noise.state_space.part import Draws, Flags
from raybrake.pulsar_noise.state_space.parts.red import LN_CHI
from raybrake.pulsar_noise.state_space.system import NU, SPIN

CERTAIN = 100.0  # the largest ln B that is given
LIKELY = 0.5  # the probability from which a glitch is reported
LIKELY_GLITCH = 5.0  # and the ln B from which it is named
_MOST_OF_THE_SPAN, _LOG10_SIZES, _HALVINGS = 0.9, (-14.0, -4.0), 7
_RARE = 0.02  # of the draws: a gap with fewer glitches than this starts no search for one


class Seen(NamedTuple):
    """A glitch that lies in one of the `gaps`, and most often in the gap `row`. `log_bayes` is NaN for a listed one.

    `shifts` are each draw's epoch of it, less that of the gap `row`. Where the phase is free, it is known only to lie
    between the two `ends`.
    """

    row: int
    gaps: slice
    probability: float
    log_bayes: float
    shifts: Floats = np.zeros(1)
    ends: Floats | None = None


def _log_odds(has: Flags, log_odds_if_held: Floats) -> float:
    """From the share of the draws that have something. If all do, that is only a bound.

    The odds with all else held then stand in. They are too high, since the rest of the model would adapt.
    """
    if not has.all():
        return float(special.logit(max(has.mean(), 0.5 / has.size)))
    return max(math.log(2 * has.size), math.log(log_odds_if_held.size) - special.logsumexp(-log_odds_if_held))


def _gain(model: Model, draws: Draws, without: Draws) -> Floats:
    return np.minimum(model.evaluate(draws).log_likelihood - model.evaluate(without).log_likelihood, 1e9)


def parts_log_bayes(model: Model, draws: Draws, names: set[str], has_glitches: bool) -> dict[str, float]:
    """For each of the named parts that can apply. That of a part which is forced holds all else."""
    found, few = {}, draws.evenly(LANES)
    for number, part in enumerate(model.parts):
        if part.name in names and part.probability and (has_glitches or not part.needs_glitches):
            has, gain = draws.present[number], np.zeros(1)
            if has.all():
                without = few._replace(present=few.present.copy())
                without.present[number] = False
                gain = _gain(model, few, without)
            prior = special.logit(part.probability)
            log_bayes = _log_odds(has, gain + prior) - prior if part.probability < 1 else np.median(gain)
            found[part.name] = min(float(log_bayes), CERTAIN)
    return found


def red_log_bayes(model: Model, found: Sample) -> float:
    """Against the lowest χ and no line, since a line that wanders can stand for red noise.

    It is the prior's density there over the posterior's, which is Savage and Dickey's ratio. Where no node reaches so
    low, it is the gain in ln L with all else held.
    """
    lines, draws, lowest = found.lines, found.draws, model.parameters[LN_CHI].low
    line = [part.name for part in model.parts].index("periodic")
    if share := lines.weight[(lines.cell == 0) & ~draws.present[line, lines.draw]].sum() / lines.weight.sum():
        log_prior = model.priors.log_chi_density(np.array(lowest + found.step / 2)) + math.log(found.step)
        return float(log_prior + math.log((1 - model.parts[line].probability) / share))
    few = draws.evenly(LANES)
    quiet = few._replace(values=few.values.copy(), present=few.present.copy())
    quiet.values[LN_CHI], quiet.present[line] = lowest, model.parts[line].probability == 1
    return min(float(_gain(model, few, quiet).min()), CERTAIN)


def _reach(has: Flags, already: Any, prior: Floats) -> int:
    """How many of these gaps, in order, add more draws with a glitch than the prior would.

    A glitch there is another one, in so far as the draws that `already` have this one have it too.
    """
    so_far = np.logical_or.accumulate(has, axis=0)
    gained = (so_far & ~already).mean(axis=1) - so_far[:, already].mean(axis=1) * (~already).mean() - prior.cumsum()
    return int(np.append(0.0, gained).argmax())


def _usual_rate(model: Model, draws: Draws) -> float:
    return float(model.glitches.rate(draws.glitches).mean())


def _shown_by_the_data(model: Model, draws: Draws, row: int) -> float:
    """The probability that a listed glitch would have at even odds. Its smallest level of size stands for none."""
    return float(1 / (1 + np.mean(draws.glitches[row] == 1) * (model.glitches.sizes.size.size - 1)))


def _with_doubtful_neighbours(model: Model, row: int, gaps: slice, is_free: Flags) -> tuple[int, slice, Floats | None]:
    """Where the phase is free in several gaps in a row, this fit cannot tell them apart.

    A glitch there lies where the count of pulses was lost. It returns the middle one of those gaps, all the gaps, and
    the times between which the glitch lies, if the phases say no more.
    """
    t, timing = model.pulsar.t, model.pulsar.model
    doubtful = {each for each in timing.doubtful_gaps.tolist() if is_free[each]}
    if row not in doubtful:
        return row, gaps, None
    first, last = max(gaps.start, 1), gaps.stop - 1
    while first - 1 in doubtful:
        first -= 1
    while last + 1 in doubtful:
        last += 1
    lost = [each for each in timing.lost_gaps if first <= each <= last] or [first, last]
    ends = t[[lost[0] - 1, lost[-1]]]
    return int(np.searchsorted(t, ends.mean())), slice(first, last + 1), ends


def glitches_seen(model: Model, draws: Draws) -> list[Seen]:
    """Those that are listed or likely, in time order.

    A glitch's gap may be in doubt, so each is a run of gaps about one where many draws have a glitch.
    """
    glitches, rate, few = model.glitches, _usual_rate(model, draws), draws.evenly(LANES)
    has = (draws.glitches > 0) & ~glitches.is_listed[:, None]
    prior = np.where(glitches.is_listed, 1.0, rate * model.spin.gaps)
    seen = [Seen(row, slice(row, row + 1), _shown_by_the_data(model, draws, row), math.nan) for row in glitches.listed]
    while (shares := has.mean(axis=1)).max() > _RARE:
        row = int(shares.argmax())
        stop = row + 1 + _reach(has[row + 1 :], has[row], prior[row + 1 :])
        gaps = slice(row - _reach(has[:row][::-1], has[row:stop].any(axis=0), prior[:row][::-1]), stop)
        row, gaps, ends = _with_doubtful_neighbours(model, row, gaps, prior < 1)
        its_draws, if_held = np.asarray(has[gaps].any(axis=0)), np.zeros(1)
        shifts = glitches.epochs[gaps][draws.glitches[gaps][:, its_draws].argmax(axis=0)] - glitches.epochs[row]
        has[gaps], prior[gaps] = False, 1.0
        if its_draws.all():
            without = few._replace(glitches=few.glitches.copy())
            without.glitches[gaps] = 0
            prior_odds = glitches.log_prior(few.glitches) - glitches.log_prior(without.glitches)
            if_held = _gain(model, few, without) + prior_odds
        if its_draws.mean() > LIKELY:
            log_bayes = _log_odds(its_draws, if_held) - math.log(rate * model.pulsar.span)
            seen.append(Seen(row, gaps, float(its_draws.mean()), min(log_bayes, CERTAIN), shifts, ends))
    return sorted(seen, key=lambda each: each.row)


def further_glitch(model: Model, draws: Draws, seen: list[Seen]) -> Seen | None:
    """The evidence for one more than those that are seen, from the backward pass of the draws with the fewest."""
    glitches, counts = model.glitches, np.count_nonzero(draws.glitches, axis=0)
    rows = np.flatnonzero(counts <= max(len(seen), counts.min()))
    few = with_glitches_in_place(draws.take(rows[np.linspace(0, rows.size - 1, 4 * LANES).astype(int)]), seen)
    log_shares, each = np.log(glitches.exposure / model.pulsar.span), []
    for batch in batches(few):
        model.evaluate(batch)
        each.append(np.where(batch.glitches > 0, -np.inf, special.logsumexp(log_bayes_factors(model), axis=1)))
    in_each_gap = special.logsumexp(np.hstack(each), axis=1) - math.log(few.count_of_draws) + log_shares
    if not np.isfinite(log_bayes := float(special.logsumexp(in_each_gap))):
        return None
    row, log_odds = int(in_each_gap.argmax()), log_bayes + math.log(_usual_rate(model, few) * model.pulsar.span)
    return Seen(row, slice(row, row + 1), float(special.expit(log_odds)), min(log_bayes, CERTAIN))


def smallest_glitch(model: Model, draws: Draws) -> float:
    """The Δν/ν from which one more glitch would be named, at nine in ten of the epochs where one could be.

    A step δ would give the pull N δ in its gap, where N is the information there. Its ln B follows from that.
    """
    glitches = model.glitches
    is_open = (glitches.exposure > 0) & ~glitches.is_listed
    if not is_open.any():
        return math.nan
    model.evaluate(draws.evenly(LANES))
    smoothed, exposure = model.smooth(), glitches.exposure[is_open]
    unit_pull = np.einsum("tijl,tj->til", smoothed.information, model.system.glitch_kicks[:, NU, :SPIN])
    low, high = _LOG10_SIZES
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        smoothed.pull[:, :SPIN] = unit_pull * 10**middle
        log_bayes = np.median(special.logsumexp(log_bayes_given(model, smoothed)[is_open], axis=1), axis=1)
        is_named = log_bayes + np.log(exposure / model.pulsar.span) > LIKELY_GLITCH
        low, high = (low, middle) if np.average(is_named, weights=exposure) >= _MOST_OF_THE_SPAN else (middle, high)
    return 10**high if high < _LOG10_SIZES[1] else math.nan


def with_glitches_in_place(draws: Draws, seen: list[Seen]) -> Draws:
    """Every draw gets each of these glitches in its likeliest gap, so that its steps can be measured."""
    levels = draws.glitches.copy()
    for glitch in seen:
        own = levels[glitch.gaps].max(axis=0)
        levels[glitch.gaps] = 0
        levels[glitch.row] = np.where(own > 0, own, np.median(own[own > 0]) if own.any() else 1)
    return draws._replace(glitches=levels)
