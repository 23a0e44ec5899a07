"""What more timing would say of a pulsar's n, without fitting its noise again.

A few draws of the noise's parameters stand for their posterior. In a trial, one of them is the truth. The amplitudes
a of all the curves are drawn given the real data, and make new data. Each draw k then gives a Gaussian in n, with

    w_k ∝ p(new data | real data, draw k).

Whitening runs forwards in time, so whitened real and new data are independent given a. Each step is one QR.

The error of the long-term index is scaled from today's. Its share from the noise shrinks with that between glitches.
The rest is the scatter of the cycles about a line, and shrinks only as new glitches lengthen that line.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.linalg import lapack

from raybrake.compiled import Floats, Ints
from raybrake.physics.glitch import Glitch
from raybrake.probability.densities import TINY
from raybrake.probability.importance import evenly_among
from raybrake.pulsar_noise.indices import BETWEEN, LONG_TERM, NodeSet, NoiseNodes
from raybrake.pulsar_noise.spectral.design import build_design
from raybrake.pulsar_noise.spectral.main_law import LN_CHI, LN_CORNER, MAIN, SLOPE
from raybrake.pulsar_noise.spectral.posterior import NoiseDraws
from raybrake.pulsar_noise.spectral.targets import NUDDOT
from raybrake.pulsar_noise.spectral.twin import Campaign, LearnedPrior, Twin

_DRAWS, _SLOPE_BANDS = 36, 9  # as many as a fit of the noise keeps
_FUTURES = 3  # sets of new glitches, among which the trials are shared
_FEWEST_EFFECTIVE = 8  # draws. With fewer, the truth's own would stand out as it never does among all real noises
_TEMPERINGS = 0.7 ** np.arange(50)  # the powers of the weights that are tried, down to a flat one
_AS_FLAT = 1e6  # times the data: the prior that stands for a flat one on a term of the design
_NEGLIGIBLE = 0.01  # of the white variance: a curve that is always fainter is left out
_FEWEST_PLAUSIBLE, _IMPLAUSIBLE_SIGMAS = 3, 4.0  # beyond these the population is no guide to a pulsar
_LEAST_CLIMB = 2.0  # in n: a pulsar with no glitch so far gets none unless it climbs by this much
_UNIFORM = 12  # a point anywhere on a step has its square over this as variance
_QR_BLOCK = 16  # changes only the speed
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


def _with_rows(root: Floats, rows: Floats) -> Floats:
    """R of the QR factors of two upper triangles, one above the other."""
    return lapack.dtpqrt(len(rows), min(_QR_BLOCK, len(root)), root, rows)[0] if len(rows) else root


def _triangle(rows: Floats) -> Floats:
    return linalg.qr(rows, mode="r")[0][: rows.shape[1]] if len(rows) else rows


class _Given(NamedTuple):
    """Under one draw, the amplitudes in units of their priors have mean root⁻¹ pull and precision rootᵀ root."""

    root: Floats
    pull: Floats  # shaped (column, trial)
    loadings: Floats  # of ν̈ on the whitened amplitudes

    @property
    def log_volume(self) -> float:
        return float(np.log(abs(self.root.diagonal())).sum())


class _Linear:
    """A twin's data and curves, whitened, and what its real data say of the amplitudes under each draw."""

    def __init__(self, twin: Twin, draws: NoiseDraws) -> None:
        pulsar, self.twin, self.draws, self.e = twin.pulsar, twin, draws, np.exp(draws.ln_e)
        self.design = design = build_design(pulsar, twin.steps, twin.spin)
        curves, effects = [design.columns, twin.sinusoids.curves(pulsar.epochs)], [design.effects]
        effects.append(np.zeros((2, len(curves[1]))))
        for part in twin.parts.values():
            if part.curves is not None:
                curves.append(part.curves(pulsar.epochs))
                effects.append(part.effects(design.targets) if part.is_secular else np.zeros((2, len(curves[-1]))))
        whitener, terms = twin.white.whitener(pulsar), len(design.columns)
        columns, y = whitener.whiten(np.vstack(curves)), whitener.whiten(design.y[None])[0, : twin.timed]
        norms, noise_sd = np.linalg.norm(columns, axis=1), np.sqrt(twin.variances(draws))
        loudest = np.linalg.norm(y) + np.max(noise_sd * norms[terms:] / _AS_FLAT**0.5) + self.e.max()
        term_sd = np.minimum(design.prior_sd, _AS_FLAT * loudest / (norms[:terms] + 1e-100))
        prior_sd = np.hstack([np.tile(term_sd, (self.e.size, 1)), noise_sd])
        is_kept = ((prior_sd * norms / self.e[:, None]) ** 2).max(axis=0) > _NEGLIGIBLE
        self.prior_sd, self.effects = prior_sd[:, is_kept], np.hstack(effects)[NUDDOT, is_kept]
        is_unseen_term = (np.arange(norms.size) < terms) & ~np.vstack(curves)[:, : twin.timed].any(axis=1)
        self.is_as_listed = is_unseen_term[is_kept] & (twin.timed > 0)  # the steps of a new glitch
        self.new = _triangle(columns[is_kept, twin.timed :].T)
        real = _triangle(np.vstack([columns[is_kept, : twin.timed], y]).T)
        self.before = [self._before(k, real) for k in range(self.e.size)]

    def _given(self, k: int, triangle: Floats) -> _Given:
        count = self.prior_sd.shape[1]
        root = triangle[:count, :count]
        loadings = linalg.solve_triangular(root, self.effects * self.prior_sd[k], trans="T", check_finite=False)
        return _Given(root, triangle[:count, count:], loadings)

    def _before(self, k: int, real: Floats) -> _Given:
        unit_priors = np.diag(np.append(np.ones(self.prior_sd.shape[1]), 0.0))
        return self._given(k, _with_rows(unit_priors, real * np.append(self.prior_sd[k], 1.0) / self.e[k]))

    def _amplitudes(self, k: int, nuddot: float, rng: np.random.Generator) -> Floats:
        """Drawn given the real data, and given that the true ν̈ between glitches is this one."""
        root, pull, along = self.before[k]
        whitened = pull[:, 0] + rng.standard_normal(len(root))
        whitened += along * (nuddot - self.design.offsets[NUDDOT] - along @ whitened) / (along @ along)
        amplitudes = self.prior_sd[k] * linalg.solve_triangular(root, whitened, check_finite=False)
        return np.asarray(amplitudes * ~self.is_as_listed)

    def _after(self, k: int, data: Floats) -> tuple[_Given, Floats]:
        """With ln p(new data | real data, draw k) for each trial. `data` is shaped (row, trial)."""
        before, count = self.before[k], self.prior_sd.shape[1]
        start = np.zeros((count + data.shape[1],) * 2)
        start[:count, :count], start[:count, count:] = before.root, before.pull
        triangle = _with_rows(start, np.hstack([self.new * self.prior_sd[k], data]) / self.e[k])
        after, misfit = self._given(k, triangle), (triangle[count:, count:] ** 2).sum(axis=0)
        return after, before.log_volume - after.log_volume - len(data) * np.log(self.e[k]) - misfit / 2

    def node_sets(self, given: Sequence[_Given], log_weights: Floats) -> list[NodeSet]:
        """Of the index between glitches, one for each trial. `log_weights` is shaped (draw, trial)."""
        twin, main = self.twin, self.draws.values[MAIN]
        means = np.array([each.loadings @ each.pull for each in given]) + self.design.offsets[NUDDOT]
        variance = np.array([each.loadings @ each.loadings for each in given])
        ln_chi, sets = main[:, LN_CHI].clip(*np.log([twin.priors.chi_min, twin.priors.chi_max])), []
        for mean, log_weight in zip(means.T, log_weights.T, strict=True):
            nodes = NoiseNodes.of_one_index(ln_chi, main[:, SLOPE], 0 * mean, mean, variance, variance < 0)
            over_the_prior = np.log(self.draws.weights * len(given)) - nodes.log_posterior(twin.priors)
            nodes = nodes._replace(log_weight=log_weight + over_the_prior)
            sets.append(NodeSet(nodes, _LN_CHI_STEP, twin.pulsar.nu / twin.spin.nudot**2, has_cycle=False))
        return sets

    def trials(self, truths: TrialTruths, rng: np.random.Generator) -> list[NodeSet]:
        amplitudes = np.column_stack(
            [self._amplitudes(*own, rng) for own in zip(truths.draw, truths.between, strict=True)]
        )
        data = self.new @ amplitudes + self.e[truths.draw] * rng.standard_normal((len(self.new), truths.draw.size))
        after, levels = zip(*(self._after(k, data) for k in range(self.e.size)), strict=True)
        return self.node_sets(after, _tempered(np.array(levels)))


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
        math.exp(own.weights(twin.priors) @ np.log(own.nodes.variance[:, BETWEEN])) for own in (now, later)
    )
    if twin.cycle is None:
        if not coming:
            return later
        variance = noise + np.mean([each.nudot_step**2 for each in coming]) / _UNIFORM / _leverage(twin, coming)
        return _with_long_term(later, rng.normal(truth, variance**0.5), variance)
    mean, before = twin.cycle.long_term, twin.cycle.long_term_sd**2
    # A large cycle's error is its own scatter, however noisy the index between glitches is.
    of_cycle = max(before - noise_now, min(twin.cycle.repaid_sd**2, before))
    left = (before - of_cycle) * min(noise / noise_now, 1) + of_cycle * _leverage(twin, ()) / _leverage(twin, coming)
    left = min(left / before, 1.0)
    moved = left * mean + (1 - left) * truth + rng.normal(0, (left * (1 - left) * before) ** 0.5)
    return _with_long_term(later, moved, left * before)


def _tempered(levels: Floats) -> Floats:
    """Log weights for each trial, flattened until enough draws count."""
    log_weights = special.log_softmax(_TEMPERINGS[:, None, None] * levels, axis=1)
    is_enough = np.exp(2 * log_weights).sum(axis=1) < 1 / _FEWEST_EFFECTIVE
    is_enough[-1] = True
    return log_weights[is_enough.argmax(axis=0), :, np.arange(levels.shape[1])].T


def _representatives(draws: NoiseDraws, log_ratio: Floats) -> NoiseDraws:
    """Spread evenly over the slope and the corner, which matter most to n.

    Half are placed where the learned prior puts the noise, which may be far louder than the fixed one does.
    """
    both = (draws.weights + special.softmax(np.log(draws.weights + TINY) + log_ratio)) / 2
    main = draws.values[MAIN]
    by_slope, below = np.argsort(main[:, SLOPE]), np.empty(len(main))
    below[by_slope] = both[by_slope].cumsum()
    rows = evenly_among(both, np.lexsort((main[:, LN_CORNER], np.ceil(below * _SLOPE_BANDS))), _DRAWS)
    weights = draws.weights[rows] / both[rows] + TINY
    return draws.take(rows)._replace(weights=weights / weights.sum())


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


def _now(twin: Twin, draws: NoiseDraws, campaign: Campaign) -> NodeSet:
    """The nodes of a pulsar that has not been timed are flat."""
    linear = _Linear(twin if twin.timed else twin.continued(campaign), draws)
    (now,) = linear.node_sets(linear.before, np.zeros((_DRAWS, 1)))
    flat = np.full((_DRAWS, 2), (_AS_FLAT / now.to_index) ** 2)
    if twin.cycle is not None:
        return _with_long_term(now, twin.cycle.long_term, twin.cycle.long_term_sd**2)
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


def outlook(
    twin: Twin, campaigns: Sequence[Campaign], plausible: Floats, law: LearnedPrior | None, seed: Sequence[int]
) -> Outlook:
    """There is a trial for each row of `plausible`. All campaigns share its truths, and so can be compared."""

    def learned_over_fixed(draws: NoiseDraws) -> Floats:
        return np.zeros(draws.weights.size) if law is None else law.log_ratio(draws.values, twin.priors)

    draws = _representatives(twin.draws, learned_over_fixed(twin.draws))
    log_ratio, now, trials = learned_over_fixed(draws), _now(twin, draws, campaigns[0]), []
    truths = _truths(now, log_ratio + np.log(draws.weights), plausible, np.random.default_rng(seed))
    for campaign in campaigns:
        sets, rng = dict[int, NodeSet](), np.random.default_rng([*seed, _FUTURES])
        for coming, rows in _futures(twin, now, truths, campaign.years, seed).items():
            found = _Linear(twin.continued(campaign, coming), draws).trials(truths.take(np.array(rows)), rng)
            for row, later in zip(rows, found, strict=True):
                sets[row] = _long_term_later(twin, now, later, coming, truths.long_term[row], rng)
        trials.append([sets[row] for row in range(len(plausible))])
    return Outlook(now, trials, [twin.visits_in(campaign) for campaign in campaigns], log_ratio)
