"""Draws of each pulsar's n_pl and χ, given draws of the hyperparameters. These are exact, and need no sampler."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints, vector_kernel
from raybrake.inference.components import Components, terms_of, weighted_integrals
from raybrake.inference.posterior import DIPOLE_INDEX, PulsarPosteriors, secular_probability
from raybrake.inference.shape import Hyper, Shape
from raybrake.inputs.measurements import Measurements
from raybrake.probability import simd
from raybrake.probability.densities import QUANTILES, TINY, draw_truncated, mass_inside, pick, product
from raybrake.probability.nodes import Nodes
from raybrake.probability.priors import Priors


class PulsarDraws(NamedTuple):
    """`n_variance` is that of the measured n about n_pl, and `p_first` the probability of the lowest centre."""

    n_pl: Floats
    ln_chi: Floats
    n_variance: Floats
    p_first: float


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


class Conditional:
    """For flat arrays of draws of the hyperparameters."""

    def __init__(self, hyper: Hyper, shape: Shape, priors: Priors, rng: np.random.Generator) -> None:
        self.priors = priors
        self.rng = rng
        self.population = shape.gaussians(hyper, priors)
        self.shares, self.centres, self.widths = map(np.array, zip(*self.population, strict=True))
        self.of_first_centre = shape.width_factors.size

    def _draw_index(self, mean: Floats, variance: Floats, gaussian: Ints) -> Floats:
        """p(n) ∝ N(n; mean, variance) N(n; centre, width²), inside the range."""
        chosen = gaussian, np.arange(gaussian.size)
        return draw_truncated(
            *product(mean, variance, self.centres[chosen], self.widths[chosen]), self.priors.support, self.rng
        )

    def _p_first(self, weights: Floats) -> float:
        """From weights shaped (Gaussian, draw)."""
        return float(np.mean(weights[: self.of_first_centre].sum(axis=0) / weights.sum(axis=0)))

    def given_chi(self, n_meas: float, ln_chi: Floats, variance: Floats) -> PulsarDraws:
        """Where the sampler has drawn χ, and with it the variance of n_meas."""
        mean = np.full(ln_chi.size, n_meas)
        weights = self.shares
        support = self.priors.support
        if len(weights) > 1:
            spread = variance + self.widths**2
            misfit = (n_meas - self.centres) ** 2 / spread + np.log(spread)
            inside = mass_inside(*product(mean, variance, self.centres, self.widths), support)
            weights = (
                weights
                * np.exp((misfit.min(axis=0) - misfit) / 2)
                * inside
                / mass_inside(self.centres, self.widths, support)
                + TINY
            )
        return PulsarDraws(
            self._draw_index(mean, variance, pick(weights, self.rng)), ln_chi, variance, self._p_first(weights)
        )

    def draw_component(
        self, terms: tuple[Floats, Floats, Floats], run: range, factors: Floats | float = 1.0
    ) -> tuple[Ints, Floats, float]:
        """One of a run of components, then n_pl, and P(lowest centre). `factors` reweight each (component, draw)."""
        each = np.arange(run.start, run.stop + 1)
        weights = (
            np.array([weighted_integrals(terms, each, gaussian, self.priors) for gaussian in self.population]) * factors
        )
        gaussian, component = np.divmod(pick(weights.reshape(-1, weights.shape[-1]), self.rng), len(run))
        component, (_, mean, variance) = component + run.start, terms
        return (
            component,
            self._draw_index(mean[component], variance[component], gaussian),
            self._p_first(weights.sum(axis=1) + TINY),
        )

    def from_nodes(self, nodes: Nodes, components: Components, m: int) -> PulsarDraws:
        """Where the noise was summed out: draw a component, then n_pl, then one of the component's nodes."""
        component, n, p_first = self.draw_component(terms_of(components), range(*components.start[m : m + 2]))
        node = _draw_nodes(nodes, components.first[component], components.end[component], n, self.rng.random(n.size))
        ln_chi = nodes.ln_chi[node] + nodes.step[m] * (self.rng.random(n.size) - 0.5)
        return PulsarDraws(n, ln_chi, nodes.variance[node], p_first)


def summarise_draws(
    measurements: Measurements, pulsars: Iterable[PulsarDraws], keep: bool
) -> tuple[PulsarPosteriors, Hyper]:
    """Each pulsar's posterior and, with `keep`, the draws of n_pl and χ, shaped (draw, pulsar)."""
    truths = np.column_stack([measurements.get("n_pl_true", np.nan), measurements.get("chi_true", np.nan)])
    rows, kept = [], []
    for truth, n_meas, draws in zip(truths, measurements["n_meas"], pulsars, strict=True):
        both = np.array([draws.n_pl, np.exp(draws.ln_chi)])
        quantiles = np.sort(both)[:, np.rint(np.array(QUANTILES) * (draws.n_pl.size - 1)).astype(int)]
        ranks = np.where(np.isnan(truth), np.nan, (both < truth[:, None]).mean(axis=1))
        secular = secular_probability(n_meas, np.mean(draws.n_pl < (DIPOLE_INDEX + n_meas) / 2))
        rows.append((*quantiles, *ranks, secular, np.exp(np.log(draws.n_variance).mean()), draws.p_first))
        if keep:
            kept.append(both)
    posteriors = PulsarPosteriors(*map(np.array, zip(*rows, strict=True)))
    if not keep:
        return posteriors, {}
    n_pl, chi = np.stack(kept, axis=-1)
    return posteriors, {"n_pl": n_pl, "chi": chi}


def conditionals(
    hyper: Hyper, shape: Shape, priors: Priors, pulsars: int, rng: np.random.Generator
) -> Iterator[tuple[int, Conditional]]:
    """Each pulsar's row, with the conditional for its own population."""
    shared = Conditional(hyper, shape, priors, rng)
    for m in range(pulsars):
        yield m, Conditional(shape.of_pulsar(hyper, m), shape, priors, rng) if shape.is_trended else shared
