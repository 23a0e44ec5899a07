"""What more timing would say of a pulsar's n, without fitting its noise again.

A few draws of the noise's parameters stand for their posterior. In a trial, one of them is the truth. The spin and the
noise are drawn given the real data and the true ν̈, and make new data. The filter then runs on all the epochs, and each
draw k gives a Gaussian in n, with the weight

    w_k ∝ p(new data | real data, draw k).

The error of the long-term index is scaled from today's. Its share from the noise shrinks with that between glitches.
The rest is the scatter of the cycles about a line, and shrinks only as new glitches lengthen that line.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats, Ints
from raybrake.physics.glitch import Glitch
from raybrake.probability.densities import TINY
from raybrake.probability.weights import evenly_among, flattened
from raybrake.pulsar_noise.indices import BETWEEN, LONG_TERM, NodeSet, NoiseNodes
from raybrake.pulsar_noise.state_space import simulate
from raybrake.pulsar_noise.state_space.kalman import Filtered, Result, run_filter
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.model import Model, batches
from raybrake.pulsar_noise.state_space.parts.red import LN_CHI, SLOPE
from raybrake.pulsar_noise.state_space.system import UNSEEN
from raybrake.pulsar_noise.state_space.twin import Campaign, LearnedPrior, Twin

_DRAWS = 4 * LANES
_FUTURES = 3  # sets of new glitches, among which the trials are shared
_FEWEST_EFFECTIVE = 8  # draws. With fewer, the truth's own would stand out as it never does among all real noises
_UNKNOWN_INDEX = 1e6  # the error of a pulsar that has not been timed
_FEWEST_PLAUSIBLE, _IMPLAUSIBLE_SIGMAS = 3, 4.0  # beyond these the population is no guide to a pulsar
_LEAST_CLIMB = 2.0  # in n: a pulsar with no glitch so far gets none unless it climbs by this much
_UNIFORM = 12  # a point anywhere on a step has its square over this as variance
_LN_CHI_STEP = 0.5  # only for the record: the draws lie on no lattice


class TrialTruths(NamedTuple):
    """For each trial, the draw of the noise that is true, and the true ν̈ between glitches and in the long term."""

    draw: Ints
    between: Floats
    long_term: Floats

    def take(self, rows: Ints) -> "TrialTruths":
        return TrialTruths(self.draw[rows], self.between[rows], self.long_term[rows])


class Outlook(NamedTuple):
    """A pulsar's nodes now, and in each trial of each campaign. `log_ratio` turns their prior into the learned one."""

    now: NodeSet
    trials: list[list[NodeSet]]
    visits: list[int]
    log_ratio: Floats


class Representatives(NamedTuple):
    """Some `rows` of a posterior's draws, with their weights under the fixed prior."""

    rows: Ints
    weights: Floats


class _Timed:
    """A twin's model, with a few draws of its noise. Each has one of the corner frequencies."""

    def __init__(self, twin: Twin, chosen: Representatives) -> None:
        self.twin, self.weights, self.model = twin, chosen.weights, Model(twin.pulsar, twin.priors)
        self.draws, self.new = twin.posterior.draws(self.model).take(chosen.rows), slice(twin.timed, -1)
        slow = self.model.red.slow_variance(self.draws)
        self.slow_variance = slow[np.arange(_DRAWS) % len(slow), np.arange(_DRAWS)]

    def _new_data(self, draws: Ints, nuddot: Floats, rng: np.random.Generator) -> Floats:
        """For LANES trials. The true ν̈ is taken as one more datum, and the new data as ones that say nothing."""
        model, data = self.model, self.model.data[:, 0].copy()
        model.fill(self.draws.take(draws))
        white = model.variances.white
        errors = rng.normal(0, np.sqrt(white[self.new]))
        white[self.new], white[-1] = UNSEEN, self.slow_variance[draws] + TINY
        data[-1] += nuddot / self.twin.pulsar.nu
        data[self.new] = simulate.data_of(model, next(simulate.from_posterior(model, data, rng)))[self.new] + errors
        white[-1], data[-1] = UNSEEN, model.data[-1, 0]
        return data

    def node_sets(self, found: Result, log_weights: Floats) -> list[NodeSet]:
        """Of the index between glitches, one for each trial. Means and `log_weights` are shaped (trial, draw)."""
        twin, nu, (ln_chi, slope) = self.twin, self.twin.pulsar.nu, self.draws.values[[LN_CHI, SLOPE]]
        ln_chi, sets = ln_chi.clip(*np.log([twin.priors.chi_min, twin.priors.chi_max])), []
        for mean, log_weight in zip(found.mean, log_weights, strict=True):
            nodes = NoiseNodes.of_one_index(
                ln_chi, slope, 0 * mean, nu * mean, nu**2 * (found.variance + self.slow_variance)
            )
            over_the_prior = np.log(self.weights * _DRAWS) - nodes.log_posterior(twin.priors)
            sets.append(
                NodeSet(nodes._replace(log_weight=log_weight + over_the_prior), _LN_CHI_STEP, twin.to_index, False)
            )
        return sets

    def trials(self, truths: TrialTruths, rng: np.random.Generator) -> list[NodeSet]:
        model, count = self.model, truths.draw.size
        padded = np.resize(np.arange(count), (math.ceil(count / LANES), LANES))
        data = np.hstack([self._new_data(truths.draw[each], truths.between[each], rng) for each in padded])[:, :count]
        data, work, each = np.repeat(data[:, :, None], LANES, axis=2), Filtered.of(model.system, count), []
        for batch in batches(self.draws):
            model.fill(batch)
            found = run_filter(model.system, model.variances, data, work)
            model.variances.white[self.new] = UNSEEN
            each.append(found._replace(log_likelihood=found.log_likelihood - model.filter(model.data).log_likelihood))
        found = Result._make(np.concatenate(field, axis=-1) for field in zip(*each, strict=True))
        return self.node_sets(found, flattened(found.log_likelihood, _FEWEST_EFFECTIVE))


def _with_long_term(own: NodeSet, mean: float, variance: float) -> NodeSet:
    """Its error is taken to be independent of that between glitches."""
    nuddot, variances = own.nodes.nuddot.copy(), own.nodes.variance.copy()
    nuddot[:, LONG_TERM], variances[:, LONG_TERM] = mean, variance
    nodes = own.nodes._replace(nuddot=nuddot, variance=variances, covariance=0 * own.nodes.covariance)
    return own._replace(nodes=nodes, has_cycle=True)


def _leverage(twin: Twin, coming: Sequence[Glitch]) -> float:
    """Σ (t − t̄)² over the large glitches and the first datum, through which the long-term line is drawn."""
    glitches = [*twin.glitches, *coming]
    least = twin.priors.cycle_large_share * max(abs(each.nu_step) for each in glitches)
    epochs = np.array([twin.pulsar.t[0], *(each.epoch for each in glitches if abs(each.nu_step) >= least)])
    return float(epochs.var() * epochs.size)


def _long_term_later(
    twin: Twin, now: NodeSet, later: NodeSet, coming: Sequence[Glitch], truth: float, rng: np.random.Generator
) -> NodeSet:
    """`later`, with the long-term ν̈ that today's posterior and one more independent measurement of the truth give."""
    noise_now, noise = (
        math.exp(each.weights(twin.priors) @ np.log(each.nodes.variance[:, BETWEEN])) for each in (now, later)
    )
    if (cycle := twin.posterior.cycle) is None:
        if not coming:
            return later
        variance = noise + np.mean([each.nudot_step**2 for each in coming]) / _UNIFORM / _leverage(twin, coming)
        return _with_long_term(later, rng.normal(truth, variance**0.5), variance)
    mean, before = cycle.long_term, cycle.long_term_sd**2
    # A large cycle's error is its own scatter, however noisy the index between glitches is.
    of_cycle = max(before - noise_now, min(cycle.repaid_sd**2, before))
    left = (before - of_cycle) * min(noise / noise_now, 1) + of_cycle * _leverage(twin, ()) / _leverage(twin, coming)
    left = min(left / before, 1.0)
    moved = left * mean + (1 - left) * truth + rng.normal(0, (left * (1 - left) * before) ** 0.5)
    return _with_long_term(later, moved, left * before)


def _representatives(slopes: Floats, log_ratio: Floats) -> Representatives:
    """Spread evenly over the slope, which matters most to n.

    Half are placed where the learned prior puts the noise, which may be far louder than the fixed one does.
    """
    both = (1 / slopes.size + special.softmax(log_ratio)) / 2
    rows = evenly_among(both, np.argsort(slopes), _DRAWS)
    return Representatives(rows, 1 / both[rows] / (1 / both[rows]).sum())


def _guided(mean: Floats, variance: Floats, log_weight: Floats, values: Floats) -> Floats | None:
    """Weights shaped (draw, value) for some indices that the population allows.

    There are none if those are unknown, or if the pulsar's own data say far more.
    """
    z2 = (values - mean[:, None]) ** 2 / variance[:, None]
    if not z2.min() < _IMPLAUSIBLE_SIGMAS**2:
        return None
    weights = special.softmax(log_weight[:, None] - (z2 + np.log(variance)[:, None]) / 2)
    return weights if (weights.sum(axis=0) ** 2).sum() < 1 / _FEWEST_PLAUSIBLE else None


def _truths(now: NodeSet, log_weight: Floats, plausible: Floats, rng: np.random.Generator) -> TrialTruths:
    """`plausible`, shaped (trial, target, value), are indices that the population allows, or NaN."""
    (mean, variance), (long_term, its_variance), found = now.gaussians(BETWEEN), now.gaussians(LONG_TERM), []
    for values, level in zip(plausible, (rng.permutation(len(plausible)) + 0.5) / len(plausible), strict=True):
        weights = _guided(mean, variance, log_weight, values[BETWEEN])
        of_draws = special.softmax(log_weight) if weights is None else weights.sum(axis=1)
        k = min(int(np.searchsorted(of_draws.cumsum(), level)), of_draws.size - 1)
        if weights is None:
            both = np.full(2, rng.normal(mean[k], variance[k] ** 0.5))
        else:
            both = values[:, rng.choice(weights.shape[1], p=weights[k] / of_draws[k])].copy()
        if now.has_cycle:
            weights = _guided(long_term[[k]], its_variance[[k]], np.zeros(1), values[LONG_TERM])
            own = rng.normal(long_term[k], its_variance[k] ** 0.5)
            both[LONG_TERM] = own if weights is None else rng.choice(values[LONG_TERM], p=weights[0])
        found.append((k, *both / now.to_index))
    draws, between, in_the_long_term = np.transpose(found)
    return TrialTruths(draws.astype(int), between, in_the_long_term)


def _now(twin: Twin, chosen: Representatives, campaign: Campaign) -> NodeSet:
    """The nodes of a pulsar that has not been timed are flat."""
    timed = _Timed(twin if twin.timed else twin.continued(campaign), chosen)
    found = timed.model.evaluate_all(timed.draws)
    (now,) = timed.node_sets(found._replace(mean=found.mean[None]), np.zeros((1, _DRAWS)))
    flat = np.full((_DRAWS, 2), (_UNKNOWN_INDEX / now.to_index) ** 2)
    if (cycle := twin.posterior.cycle) is not None:
        return _with_long_term(now, cycle.long_term, cycle.long_term_sd**2)
    return now if twin.timed else now._replace(nodes=now.nodes._replace(nuddot=0 * flat, variance=flat))


def _futures(
    twin: Twin, now: NodeSet, truths: TrialTruths, years: float, seed: Sequence[int]
) -> dict[tuple[Glitch, ...], list[int]]:
    """The trials that share each set of new glitches. A climb that noise hides is no sign that a first one is near."""
    climbs, noise = truths.between - truths.long_term, np.sqrt(now.gaussians(BETWEEN)[1][truths.draw])
    may_glitch = (climbs * now.to_index > np.maximum(_LEAST_CLIMB, noise)) | bool(twin.glitches)
    futures: dict[tuple[Glitch, ...], list[int]] = {(): np.flatnonzero(~may_glitch).tolist()}
    for future in range(_FUTURES if twin.timed and may_glitch.any() else 0):
        coming = twin.next_glitches(years, np.median(climbs[may_glitch]), np.random.default_rng([*seed, future]))
        futures.setdefault(tuple(coming), []).extend(np.flatnonzero(may_glitch)[future::_FUTURES].tolist())
    return {coming: rows for coming, rows in futures.items() if rows} if twin.timed else {(): list(range(climbs.size))}


@np.errstate(all="ignore")
def outlook(
    twin: Twin, campaigns: Sequence[Campaign], plausible: Floats, law: LearnedPrior | None, seed: Sequence[int]
) -> Outlook:
    """There is a trial for each row of `plausible`. All campaigns share its truths, and so can be compared."""
    slopes = twin.posterior.parts["main"][SLOPE]
    log_ratio = np.zeros(slopes.size) if law is None else law.log_ratio(twin.posterior, twin.priors)
    chosen = _representatives(slopes, log_ratio)
    log_ratio, now, trials = log_ratio[chosen.rows], _now(twin, chosen, campaigns[0]), []
    truths = _truths(now, log_ratio + np.log(chosen.weights), plausible, np.random.default_rng(seed))
    for campaign in campaigns:
        sets, rng = dict[int, NodeSet](), np.random.default_rng([*seed, _FUTURES])
        for coming, rows in _futures(twin, now, truths, campaign.years, seed).items():
            found = _Timed(twin.continued(campaign, coming), chosen).trials(truths.take(np.array(rows)), rng)
            for row, later in zip(rows, found, strict=True):
                sets[row] = _long_term_later(twin, now, later, coming, truths.long_term[row], rng)
        trials.append([sets[row] for row in range(len(plausible))])
    return Outlook(now, trials, [twin.visits_in(campaign) for campaign in campaigns], log_ratio)
