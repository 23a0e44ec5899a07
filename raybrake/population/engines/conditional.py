"""Draws of each pulsar's n_pl and χ, given draws of the hyperparameters. These are exact, and need no sampler."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints, vector_kernel
from raybrake.inputs.measurements import Measurements
from raybrake.population.engines.components import Components
from raybrake.population.engines.integrals import each_term, integrals, pieces
from raybrake.population.engines.merging import Terms
from raybrake.population.model import Gaussian, Hyper
from raybrake.population.population import Population, chosen
from raybrake.population.posterior import DIPOLE_INDEX, PulsarPosteriors, secular_probability
from raybrake.probability import simd
from raybrake.probability.densities import (
    QUANTILES,
    TINY,
    draw_truncated,
    log_normal_density,
    mass_inside,
    pick,
    product,
)
from raybrake.probability.nodes import Nodes
from raybrake.probability.priors import Priors


class PulsarDraws(NamedTuple):
    """`n_variance` is that of the measured n about n_pl, and `groups` has the probability of each group."""

    n_pl: Floats
    ln_chi: Floats
    n_variance: Floats
    groups: dict[str, float]


@vector_kernel
def _draw_nodes(nodes: Nodes, first: Ints, end: Ints, n: Floats, levels: Floats) -> Ints:
    """For each n, one node between `first` and `end`, in proportion to weight · N(n; mean, variance)."""
    low, high = first.min(), end.max()
    mean = nodes.mean[low:high]
    log_height = np.empty(high - low)
    half_precision = np.empty(high - low)
    for k in range(high - low):
        log_height[k] = nodes.log_weight[low + k] - 0.5 * math.log(nodes.variance[low + k])
        half_precision[k] = 0.5 / nodes.variance[low + k]
    weights, picked = np.empty(high - low), np.empty(n.size, np.int64)
    for draw in range(n.size):
        run = slice(first[draw] - low, end[draw] - low)
        heights, precisions, means = log_height[run], half_precision[run], mean[run]
        for k in range(means.size):
            weights[k] = heights[k] - precisions[k] * (means[k] - n[draw]) ** 2
        picked[draw] = first[draw] + _pick_by_log_weight(weights[: means.size], levels[draw])
    return picked


@vector_kernel
def _pick_by_log_weight(weights: Floats, level: float) -> int:
    """The entry at which the cumulative weight passes `level` of the total. It overwrites `weights`."""
    top, total = -np.inf, 0.0
    for k in range(weights.size):
        top = weights[k] if weights[k] > top else top
    for k in range(weights.size):
        weights[k] = simd.exp(weights[k] - top)
        total += weights[k]
    k, remaining = 0, level * total - weights[0]
    while remaining > 0 and k < weights.size - 1:
        k += 1
        remaining -= weights[k]
    return k


class Drawn(NamedTuple):
    """For each draw: the term of the pulsar's likelihood, n_pl, and the index that this term sees.

    `added` is the variance that the model puts between those two. `groups` is shaped (group, draw).
    """

    term: Ints
    n_pl: Floats
    seen: Floats
    added: Floats
    groups: Floats


Factors = Callable[[slice, slice], Floats]  # for some draws and pulsars, weights shaped (term, draw)


def _pick_within(weights: Floats, start: Ints, rng: np.random.Generator) -> Ints:
    """One row of each run of rows, in each column, shaped (run, column)."""
    counts = np.diff(start)
    cumulative = (weights / np.add.reduceat(weights, start[:-1]).repeat(counts, axis=0)).cumsum(axis=0)
    levels = np.arange(counts.size)[:, None] + rng.random((counts.size, weights.shape[1]))
    passed = np.add.reduceat(cumulative < levels.repeat(counts, axis=0), start[:-1], dtype=int)
    return start[:-1, None] + np.minimum(passed, counts[:, None] - 1)


def _group_shares(weights: Floats, gaussians: list[Gaussian], groups: Sequence[str]) -> Floats:
    """From weights shaped (Gaussian, ...), with the groups along the last axis but one."""
    is_member = np.array([[each.group == name for each in gaussians] for name in groups]).reshape(-1, len(gaussians))
    return np.moveaxis(np.tensordot(is_member, weights / weights.sum(axis=0), 1), 0, -2)


def _given_term(terms: Terms, term: Ints, own: Gaussian, priors: Priors, rng: np.random.Generator) -> list[Floats]:
    """n_pl, with the anomaly and the recovery integrated out, and then their sum as the term sees it."""
    mean, variance = terms.mean[term], terms.variance[term]
    recovery, of_recovery = own.recovery, own.recovery_width**2
    if terms.recovery.size:  # what the term sees of the recovery, given what it measures of the repayment
        loading, repaid, error2 = np.moveaxis(terms.recovery[term], -1, 0)
        kept = 1 / (1 + of_recovery / error2)
        recovery = repaid + loading * kept * (recovery - repaid)
        of_recovery = loading**2 * kept * of_recovery
    added = own.anomaly**2 + of_recovery
    n_pl = draw_truncated(*product(mean - recovery, variance + added, own.centre, own.width), priors.support, rng)
    seen = rng.normal(*product(mean, variance, n_pl + recovery, np.sqrt(added))) if added.any() else n_pl + recovery
    return [n_pl, seen, added]


def _each_pulsar(runs: list[tuple[Any, ...]]) -> Iterator[Drawn]:
    """From the fields of several runs of draws, each with a row for every pulsar."""
    joined = [np.concatenate(field, axis=-1) for field in zip(*runs, strict=True)]
    for fields in zip(*joined, strict=True):
        yield Drawn(*fields)


def draw_each(
    terms: Terms,
    start: Ints,
    population: Population,
    hyper: Hyper,
    rng: np.random.Generator,
    factors: Factors | None = None,
) -> Iterator[Drawn]:
    """Each pulsar's draws in turn: one of its Gaussians, then one of its terms, and then n_pl."""
    priors, groups, waiting = population.priors, population.model.groups, defaultdict(list)
    for draws, pulsars, gaussians in pieces(population, hyper, terms.mean.size / population.count):
        own_start = start[pulsars.start : pulsars.stop + 1]
        within, weight = own_start - own_start[0], 1.0 if factors is None else factors(draws, pulsars) + TINY
        if len(gaussians) == 1:
            weights = np.ones((1, within.size - 1, draws.stop - draws.start))
        elif factors is None:
            weights = np.array([integrals(terms, own_start, [each], priors) for each in gaussians])
        else:
            of_terms = (each_term(terms, own_start, [each], priors) * weight for each in gaussians)
            weights = np.array([np.add.reduceat(each, within[:-1]) for each in of_terms]) + TINY
        own = chosen(gaussians, pick(weights, rng))
        of_own = each_term(terms, own_start, gaussians if len(gaussians) == 1 else [own], priors)
        term = own_start[0] + _pick_within(of_own * weight + TINY, within, rng)
        n_pl, seen, added = _given_term(terms, term, own, priors, rng)
        mean = population.mean_anomaly(hyper, draws)
        found = (
            term,
            n_pl - (mean if len(mean) == 1 else mean[pulsars]),
            seen,
            added,
            _group_shares(weights, gaussians, groups),
        )
        waiting[pulsars.start, pulsars.stop].append(found)
        if population.is_shared:  # all the draws are in, so the memory can be freed
            yield from _each_pulsar(waiting.pop((pulsars.start, pulsars.stop)))
    for runs in waiting.values():
        yield from _each_pulsar(runs)


def pulsar_draws(drawn: Drawn, ln_chi: Floats, variance: Floats, population: Population) -> PulsarDraws:
    groups = dict(zip(population.model.groups, drawn.groups.mean(axis=1).tolist(), strict=True))
    return PulsarDraws(drawn.n_pl, ln_chi, variance + drawn.added, groups)


def from_nodes(
    nodes: Nodes, components: Components, population: Population, hyper: Hyper, rng: np.random.Generator
) -> Iterator[PulsarDraws]:
    """Where the noise was marginalised, each draw's χ is that of one of its component's nodes."""
    for m, drawn in enumerate(draw_each(components.terms, components.start, population, hyper, rng)):
        levels, within_cell = rng.random((2, drawn.seen.size))
        node = _draw_nodes(nodes, components.first[drawn.term], components.end[drawn.term], drawn.seen, levels)
        yield pulsar_draws(
            drawn, nodes.ln_chi[node] + nodes.step[m] * (within_cell - 0.5), nodes.variance[node], population
        )


def given_chi(
    n_meas: float, ln_chi: Floats, variance: Floats, gaussians: list[Gaussian], priors: Priors, rng: np.random.Generator
) -> PulsarDraws:
    """Where the sampler has drawn χ, and with it the variance of n_meas. All pulsars share the Gaussians."""
    shares, centres, widths = (np.concatenate(values) for values in list(zip(*gaussians, strict=True))[:3])
    mean, sd = product(np.full(ln_chi.size, n_meas), variance, centres, widths)
    if len(gaussians) > 1:
        level = log_normal_density(np.array(n_meas), centres, np.sqrt(variance + widths**2))
        inside = mass_inside(mean, sd, priors.support) / mass_inside(centres, widths, priors.support)
        shares = shares * np.exp(level - level.max(axis=0)) * inside + TINY
    rows, names = (pick(shares, rng), np.arange(ln_chi.size)), [each.group for each in gaussians if each.group]
    groups = dict(zip(names, _group_shares(shares, gaussians, names).mean(axis=1).tolist(), strict=True))
    return PulsarDraws(draw_truncated(mean[rows], sd[rows], priors.support, rng), ln_chi, variance, groups)


def summarise_draws(
    measurements: Measurements, pulsars: Iterable[PulsarDraws], keep: bool
) -> tuple[PulsarPosteriors, Hyper]:
    """Each pulsar's posterior and, with `keep`, the draws of n_pl and χ, shaped (draw, pulsar)."""
    truths = np.column_stack([measurements.get("n_pl_true", np.nan), measurements.get("chi_true", np.nan)])
    rows, kept, groups = [], [], []
    for truth, n_meas, draws in zip(truths, measurements["n_meas"], pulsars, strict=True):
        both = np.array([draws.n_pl, np.exp(draws.ln_chi)])
        quantiles = np.sort(both)[:, np.rint(np.array(QUANTILES) * (draws.n_pl.size - 1)).astype(int)]
        ranks = np.where(np.isnan(truth), np.nan, (both < truth[:, None]).mean(axis=1))
        secular = secular_probability(n_meas, np.mean(draws.n_pl < (DIPOLE_INDEX + n_meas) / 2))
        rows.append((*quantiles, *ranks, secular, np.exp(np.log(draws.n_variance).mean())))
        groups.append(draws.groups)
        if keep:
            kept.append(both)
    of_groups = {name: np.array([each[name] for each in groups]) for name in groups[0]}
    posteriors = PulsarPosteriors._make((*map(np.array, zip(*rows, strict=True)), of_groups))
    if not keep:
        return posteriors, {}
    n_pl, chi = np.stack(kept, axis=-1)
    return posteriors, {"n_pl": n_pl, "chi": chi}
