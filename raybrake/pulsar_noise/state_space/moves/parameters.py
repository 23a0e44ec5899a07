"""The move of the parameters: a Metropolis step in some of the parts. It has three kinds of proposal.

A *step* follows the difference of two past draws (ter Braak & Vrugt 2008, Statistics and Computing 18, 435), which
gives it the posterior's own shape. A *leap* takes the whole red noise to the neighbourhood of one past draw, and so can
cross from one explanation to another. A *redraw* lets many parts leap at once, each to a past draw of its own. Now and
then a leap goes to the prior instead, which is how a new part is born.

All work with the *level* in place of ln χ: the same power, but at the frequency that the data measure best. Unlike χ,
that hardly changes with the spectrum's shape.
"""

import math
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints, kernel
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.moves.chains import Chains
from raybrake.pulsar_noise.state_space.part import Draws, Flags
from raybrake.pulsar_noise.state_space.parts.red import DAMPED, LN_CHI, RED_PARTS, part_power, spectra

STEP, LEAP, REDRAW, BIRTH = range(4)  # a birth is the redraw of one part, mostly from its prior
# The rest change only the speed.
_TURNS = (REDRAW, STEP, LEAP, REDRAW, BIRTH, STEP)
_FROM_PRIOR = np.array([0.0, 0.02, 0.04, 0.9])
_EACH_PARAMETER, _WITH_A_LEAP = 0.7, 0.6  # the chances that a step moves it, and that a leap moves a sharp part
_NEIGHBOURHOOD = 0.4  # of the past draws' scatter
_JITTER = 0.003  # of the prior's width, so that a step can leave the past draws behind
_WITHOUT_GLITCHES = 0.1  # of its effort, for a part that then does nothing
_MOST_PAST = 128


class Tuning(NamedTuple):
    """The priors, and what has been learned from past draws. Part k has the parameters from `first[k]` on."""

    low: Floats
    high: Floats
    mean: Floats
    sd: Floats
    log_mass: Floats  # of each parameter's Gaussian, or its uniform of unit height, within its bounds
    first: Ints
    probability: Floats  # that each part is there
    rates: Floats
    omega: float  # where the level is taken
    past: Floats  # (draw, parameter), with levels
    past_present: Flags  # (draw, part)
    widths: Floats  # of a leap's neighbourhood


@kernel
def _tilt(values: Floats, present: Flags, tuning: Tuning) -> float:
    """The level, less ln χ."""
    total = 0.0
    for part in range(DAMPED + 1):
        total += part_power(values, present, part, tuning.rates, tuning.omega)
    return math.log(total) / 2


@kernel
def _log_density(values: Floats, part: int, tuning: Tuning) -> float:
    """The prior of one part's parameters."""
    total = 0.0
    for k in range(tuning.first[part], tuning.first[part + 1]):
        is_inside = tuning.low[k] <= values[k] <= tuning.high[k]
        total -= ((values[k] - tuning.mean[k]) / tuning.sd[k]) ** 2 / 2 + tuning.log_mass[k] if is_inside else math.inf
    return total


@kernel
def _log_prior(values: Floats, present: Flags, tuning: Tuning) -> float:
    total = 0.0
    for part, probability in enumerate(tuning.probability):
        total += (
            math.log(probability) + _log_density(values, part, tuning) if present[part] else math.log1p(-probability)
        )
    return total


@kernel
def _wrapped(value: float, k: int, tuning: Tuning) -> float:
    """A parameter that leaves its range comes back in at the other end."""
    low, high = tuning.low[k], tuning.high[k]
    return value if k == LN_CHI or low <= value <= high else low + (value - low) % (high - low)


@kernel
def _leap_density(values: Floats, present: Flags, parts: Ints, from_prior: float, tuning: Tuning) -> float:
    """Gaussians about the past draws, and a share of the prior in which a part that may be absent has even odds."""
    near = 0.0
    for draw in range(len(tuning.past)):
        distance = 0.0
        for part in parts:
            if tuning.past_present[draw, part] != present[part]:
                distance = math.inf
                break
            for k in range(tuning.first[part], tuning.first[part + 1] * present[part]):
                apart = abs(values[k] - tuning.past[draw, k])
                distance += (min(apart, tuning.high[k] - tuning.low[k] - apart) / tuning.widths[k]) ** 2
        if distance < 60:
            near += math.exp(-distance / 2) if distance else 1.0
    anywhere = 1.0
    for part in parts:
        anywhere *= (1.0 if tuning.probability[part] == 1 else 0.5) * (
            math.exp(_log_density(values, part, tuning)) if present[part] else 1.0
        )
        for k in range(tuning.first[part], tuning.first[part + 1] * present[part]):
            near /= tuning.widths[k] * math.sqrt(2 * math.pi)
    return (1 - from_prior) * near / len(tuning.past) + from_prior * anywhere


@kernel
def _leap(values: Floats, present: Flags, parts: Ints, from_prior: float, tuning: Tuning, numbers: Floats) -> float:
    """It returns ln(the chance of proposing the old from the new, over that of the new from the old)."""
    normal, uniform, to_prior, choice = numbers[0], numbers[1], numbers[2], numbers[3]
    backwards = _leap_density(values, present, parts, from_prior, tuning)
    is_from_prior, draw = to_prior[parts[0]] < from_prior, int(choice[parts[0]] * len(tuning.past))
    for part in parts:
        may_be_born = tuning.probability[part] == 1 or choice[part] < 0.5
        present[part] = may_be_born if is_from_prior else tuning.past_present[draw, part]
        for k in range(tuning.first[part], tuning.first[part + 1] * present[part]):
            extent, shift = tuning.high[k] - tuning.low[k], tuning.widths[k] * normal[k]
            if is_from_prior and tuning.sd[k] == math.inf:
                values[k] = tuning.low[k] + uniform[k] * extent
            elif is_from_prior:
                values[k] = tuning.mean[k] + tuning.sd[k] * normal[k]
            else:
                values[k] = _wrapped(tuning.past[draw, k] + shift, k, tuning) if abs(shift) < extent / 2 else math.nan
    return math.log(backwards / _leap_density(values, present, parts, from_prior, tuning))


@kernel
def _step(values: Floats, present: Flags, parts: Ints, tuning: Tuning, numbers: Floats) -> None:
    """It is as likely as its reverse."""
    normal, uniform, choice = numbers[0], numbers[1], numbers[3]
    start, end = tuning.past[int(choice[0] * len(tuning.past))], tuning.past[int(choice[1] * len(tuning.past))]
    length = 1.3 * choice[2]
    for part in parts:
        first, stop = tuning.first[part], tuning.first[part + 1]
        for k in range(first, stop * present[part]):
            if uniform[k] < _EACH_PARAMETER or uniform[k] == uniform[first:stop].min():
                jitter = _JITTER * min(tuning.high[k] - tuning.low[k], tuning.sd[k]) * normal[k]
                values[k] = _wrapped(values[k] + length * (end[k] - start[k] + jitter), k, tuning)


@kernel
def _propose(draws: Draws, kind: int, parts: Ints, tuning: Tuning, numbers: Floats) -> Floats:
    """Change the `draws`, and return ln(prior × proposal) of each. A lane's `numbers` are normal, and then uniform."""
    log_ratio = np.zeros(LANES)
    for lane in range(LANES):
        values, present = draws.values[:, lane].copy(), draws.present[:, lane].copy()
        ratio = -_log_prior(values, present, tuning)
        tilt = _tilt(values, present, tuning)
        values[LN_CHI] += tilt
        if kind == STEP:
            _step(values, present, parts, tuning, numbers[lane])
        else:
            for k in range(1 if kind == LEAP else parts.size):
                together = parts if kind == LEAP else parts[k : k + 1]
                ratio += _leap(values, present, together, _FROM_PRIOR[kind], tuning, numbers[lane])
        values[LN_CHI] -= _tilt(values, present, tuning)
        log_ratio[lane] = ratio + _log_prior(values, present, tuning)
        if log_ratio[lane] > -math.inf:
            draws.values[:, lane], draws.present[:, lane] = values, present
    return log_ratio


class ParameterMove:
    """It is tuned to some `past` draws, and then stays as it is."""

    def __init__(self, chains: Chains, past: Draws) -> None:
        self.chains, self.done, model = chains, 0, chains.model
        past = past.take(chains.rng.permutation(past.count_of_draws)[:_MOST_PAST])
        omegas = 2 * math.pi / model.pulsar.span * np.geomspace(1, max(model.pulsar.visits / 2, 2), 12)
        powers = spectra(past.values, past.present, model.spin.rates, omegas).sum(axis=0)
        levels = past.values[LN_CHI] + np.log(powers) / 2
        best = levels.var(axis=1).argmin()
        values = np.vstack([levels[best], past.values[LN_CHI + 1 :]])
        low, high, mean, sd = np.array([each[1:] for each in model.parameters]).T.copy()
        probabilities = np.array([part.probability for part in model.parts])
        is_there = past.present.repeat(np.diff(model.first), axis=0)
        scatter = values.std(axis=1, where=is_there | (is_there.sum(axis=1, keepdims=True) < LANES))
        self.tuning = Tuning(
            low=low,
            high=high,
            mean=mean,
            sd=sd,
            log_mass=np.array([each.log_mass for each in model.parameters]),
            first=model.first,
            probability=probabilities,
            rates=model.spin.rates,
            omega=omegas[best],
            past=values.T.copy(),
            past_present=past.present.T.copy(),
            widths=_NEIGHBOURHOOD * scatter + _JITTER * np.minimum(sd, high - low),
        )
        with_glitches = max(past.glitches.any(axis=0).mean(), _WITHOUT_GLITCHES)
        efforts = [part.effort * (with_glitches if part.needs_glitches else 1.0) for part in model.parts]
        self.efforts = efforts * (probabilities > 0)
        self.is_sharp = np.array([part.is_sharp for part in model.parts])
        self.step_efforts = self.efforts * past.present.mean(axis=1)

    def _parts(self, kind: int) -> Ints:
        """Those that a proposal of this kind moves."""
        rng, efforts = self.chains.rng, self.step_efforts if kind == STEP else self.efforts
        order = np.argsort(rng.standard_exponential(efforts.size) / efforts)[: np.count_nonzero(efforts)]
        if kind == LEAP:  # the parts that can stand in for red noise often go with it
            rivals = np.flatnonzero(self.is_sharp & (rng.random(efforts.size) < _WITH_A_LEAP)).tolist()
            chosen = {*RED_PARTS, *rivals, *order[: rng.integers(2)].tolist()}
            return np.array([part for part in sorted(chosen) if efforts[part]])
        return order[: {STEP: rng.integers(1, 3), REDRAW: rng.integers(2, order.size + 2), BIRTH: 1}[kind]]

    def __call__(self, count: int) -> None:
        chains, rng = self.chains, self.chains.rng
        numbers = rng.random((count, LANES, 4, self.tuning.low.size))
        numbers[:, :, 0] = rng.standard_normal(numbers[:, :, 0].shape)
        for own in numbers:
            kind, self.done = _TURNS[self.done % len(_TURNS)], self.done + 1
            values, present, glitches, outliers = chains.draws
            proposed = Draws(values.copy(), present.copy(), glitches, outliers)
            chains.consider(proposed, _propose(proposed, kind, self._parts(kind), self.tuning, own))
