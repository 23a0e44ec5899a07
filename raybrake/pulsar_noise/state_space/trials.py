"""Each part of the noise gets a trial at explaining the data.

A part that the data want may still never be born: it fits only in a small corner of its prior, or only once its rivals
have made room. So scouts make it about as loud as the data allow, and let the rest adapt. If it then looks worth its
parameters, half of the chains start from there. The moves decide whether it stays. If it falls a little short, the
chains may still leap to its scouts, and so give it the small probability that it has.
"""

import math
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.line_search import likely_lines
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.moves.chains import Chains
from raybrake.pulsar_noise.state_space.moves.parameters import STEP, ParameterMove
from raybrake.pulsar_noise.state_space.part import Draws
from raybrake.pulsar_noise.state_space.parts.red import LN_CHI, MAIN, ln_over_main
from raybrake.pulsar_noise.state_space.start import with_quieter_red_noise

_ALLOWED = 3.0  # the loss in ln L by which a part is too loud
_CLOSE_ENOUGH = 0.2  # in ln amplitude
_GOLDEN = (math.sqrt(5) - 1) / 2
_QUIETER = np.array([0, 0, 0, 0, 1, 1.5, 2.5, 4])  # in ln χ, for each scout: the main law may be the part's rival
_OCCAM = 1.7  # in ln L: about what a parameter costs
_SURELY_NEEDED = 10.0  # a gain in ln L, from which a part can no longer fade away
_GENERATIONS, _SURVIVORS = 4, 5  # between two tunings, and of each generation
_USUAL = 0.7  # the share of the past draws that have a part, from which a trial may drop it
_FAR_BEHIND = 4.0  # in ln L
_MOST_HOPEFUL = 2  # trials that take chains over at one time


class Trial(NamedTuple):
    """The `scouts` go from best to worst. The best is so far `ahead` of the chain that it began from, in ln L."""

    ahead: float
    part: int
    scouts: Draws


def _with_part(model: Model, draws: Draws, part: int, own: Floats | None) -> Draws:
    """With these values of its parameters or, given none, without it. The main law keeps its own power."""
    values, present, prior = draws.values.copy(), draws.present.copy(), model.parameters[LN_CHI]
    present[part] = own is not None
    if own is not None:
        values[model.rows_of(part)] = own
    change = ln_over_main(values, present) - ln_over_main(draws.values, draws.present)
    values[LN_CHI] = (values[LN_CHI] + change).clip(prior.low, prior.high)
    return draws._replace(values=values, present=present)


def _raised(without: Chains, part: int, tries: Floats) -> tuple[Draws, Floats]:
    """Each try at the amplitude that fits best or, where many fit, at a loud one of those. The search is by golden
    sections. It also returns the gain in ln L.
    """
    model = without.model

    def at(amplitude: Floats) -> Draws:
        return _with_part(model, without.draws, part, np.vstack([amplitude, tries[1:]]))

    def merit(amplitude: Floats) -> Floats:
        gain = model.evaluate(at(amplitude)).log_likelihood - without.log_likelihood
        return gain + _ALLOWED * amplitude + 10 * np.minimum(gain + _ALLOWED, 0.0)

    low, high = model.parts[part].parameters[0].quantile(np.array([1e-4, 1 - 1e-4]))
    step = np.full(LANES, (high - low) * _GOLDEN**3)  # to the mirror image of the best, in the range that is left
    best = np.full(LANES, low + (high - low) * _GOLDEN**2)
    highest = merit(best)
    while abs(step[0]) > _CLOSE_ENOUGH:
        found = merit(best + step)
        best, step = np.where(found > highest, (best + step, step * _GOLDEN), (best, -step * _GOLDEN))
        highest = np.maximum(found, highest)
    return at(best), highest - _ALLOWED * best


def _evolve(scouts: Chains, part: int, floor: Floats, past: Draws) -> Ints:
    """Move the part and the main law, and copy the best scouts over the worst, until they stop gaining on their
    `floor`. It returns the scout that each one descends from."""
    model, ancestors, seen, highest = scouts.model, np.arange(LANES), [scouts.draws], -np.inf
    each = np.eye(len(model.parts), dtype=bool)
    are_moved = np.repeat([each[MAIN], each[part], each[MAIN] | each[part]], 2, axis=0)
    while (gain := (scouts.log_likelihood - floor[ancestors]).max()) > highest + 1:
        highest, recent = gain, Draws.join(seen[-2:])
        scouts.is_held[:, part] = gain < _SURELY_NEEDED
        if gain < _SURELY_NEEDED:  # the scouts' own scatter would soon be too small to take the main law far
            rows = scouts.rng.integers(past.count_of_draws, size=recent.count_of_draws)
            recent.values[model.rows_of(MAIN)] = past.values[model.rows_of(MAIN), rows]
        move = ParameterMove(scouts, recent, scouts.whittle(recent))
        for _ in range(_GENERATIONS):
            move.propose(np.full(len(are_moved), STEP), are_moved)
            order = np.resize(np.argsort(floor[ancestors] - scouts.log_likelihood)[:_SURVIVORS], LANES)
            scouts.draws, scouts.log_likelihood = scouts.draws.take(order), scouts.log_likelihood[order]
            ancestors = ancestors[order]
            seen.append(scouts.draws)
    return ancestors


def _usual_parts(model: Model, past: Draws) -> list[int]:
    return [k for k, part in enumerate(model.parts) if part.probability < 1 and past.present[k].mean() > _USUAL]


def _raised_from_prior(chains: Chains, without: Draws, part: int, quieter: Floats) -> list[tuple[Draws, Floats]]:
    model, batches = chains.model, chains.model.parts[part].tries
    quiet = Chains(model, with_quieter_red_noise(model, without, quieter), chains.rng)
    tries = model.values_from_prior(chains.rng, batches * LANES)[model.rows_of(part)]
    return [_raised(quiet, part, batch) for batch in np.hsplit(tries, batches)]


def _raised_lines(chains: Chains, without: Draws, part: int, floor: Floats) -> list[tuple[Draws, Floats]]:
    """With their gains in ln L over the `floor`."""
    model, lane = chains.model, int(chains.score.argmax())
    known = chains.draws.values[model.rows_of(part), lane] if chains.draws.present[part, lane] else None
    lines = [_with_part(model, red, part, own) for red, own in likely_lines(model, without, lane, known, chains.rng)]
    return [(draws, model.evaluate(draws).log_likelihood - floor) for draws in lines]


def _trial(chains: Chains, part: int, past: Draws) -> Trial:
    """One that is sharp evolves from its best tries. Then each part that it can nearly replace is dropped."""
    model, rng, own = chains.model, chains.rng, chains.model.parts[part]
    without = _with_part(model, chains.draws, part, None)
    floor = model.evaluate(without).log_likelihood
    quieter = np.ones(LANES) if own.is_sharp else rng.permutation(_QUIETER)
    if own.name == "periodic":
        raised, gains = zip(*_raised_lines(chains, without, part, floor), strict=True)
    else:
        raised, gains = zip(*_raised_from_prior(chains, without, part, quieter), strict=True)
    cost = np.full(LANES, _OCCAM * len(own.parameters))
    if own.is_sharp:
        best = np.argsort(-np.concatenate(gains))[:LANES]
        scouts = Chains(model, Draws.join(raised).take(best), rng)
        parents = (best % LANES)[_evolve(scouts, part, floor[best % LANES], past)]
    else:
        parents = np.arange(LANES)
        scouts = Chains(model, Draws.join(raised).take(LANES * np.argmax(gains, axis=0) + parents), rng)
        cost -= np.minimum(quieter, 2 * _OCCAM)
    for other in sorted({*_usual_parts(model, past)} - {part}):
        saving = _OCCAM * len(model.parts[other].parameters) * scouts.draws.present[other]
        cost -= saving * scouts.consider(_with_part(model, scouts.draws, other, None), saving - 1)
    ahead = scouts.log_likelihood - (chains.log_likelihood[parents] + cost)
    return Trial(ahead.max(), part, scouts.draws.take(np.argsort(-ahead)))


def try_each_part(chains: Chains, past: Draws) -> list[Draws]:
    """The trials that are most ahead, if any is, take over the worse half of the chains. Their parts are held.

    It returns the scouts of each trial that is not far behind.
    """
    trials = []
    for number, part in enumerate(chains.model.parts):
        if part.tries and part.probability and (chains.draws.glitches.any() or not part.needs_glitches):
            trials.append(_trial(chains, number, past))
    if hopeful := sorted((each for each in trials if each.ahead > 1), key=lambda each: -each.ahead)[:_MOST_HOPEFUL]:
        scouts, lanes = [], np.arange(LANES // 2)
        for lane in lanes:
            place, turn = divmod(lane, len(hopeful))
            scouts.append(hopeful[turn].scouts.take([place]))
            chains.is_held[lane, hopeful[turn].part] = True
        chains.put(Draws.join([*scouts, chains.draws.take(np.argsort(-chains.score)[lanes])]))
    return [each.scouts for each in trials if each.ahead > -_FAR_BEHIND]
