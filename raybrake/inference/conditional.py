"""Draws of each pulsar's n_pl and χ, given draws of the hyperparameters. These are exact, and need no sampler."""

import math

import numpy as np

from raybrake.compiled import Floats, Ints, vector_kernel
from raybrake.inference import simd
from raybrake.inference.components import TINY, Components, component_integrals
from raybrake.inference.likelihoods.interface import ChiTable
from raybrake.inference.priors import Priors, draw_truncated, gaussians, standardised_bounds


@vector_kernel
def _draw_nodes(nodes: ChiTable, first: Ints, end: Ints, n: Floats, levels: Floats) -> Ints:
    """For each n, one χ node between `first` and `end`, in proportion to its likelihood."""
    low, high = first.min(), end.max()
    mean, height, sharp = nodes.mean[low:high], np.empty(high - low), np.empty(high - low)
    for k in range(high - low):
        height[k] = nodes.log_weight[low + k] - 0.5 * math.log(nodes.variance[low + k])
        sharp[k] = 0.5 / nodes.variance[low + k]
    weights, picked = np.empty(high - low), np.empty(n.size, np.int64)
    for d in range(n.size):
        a, b = first[d] - low, end[d] - low
        heights, sharps, means, top, total = height[a:b], sharp[a:b], mean[a:b], -np.inf, 0.0
        for k in range(b - a):
            weights[k] = heights[k] - sharps[k] * (means[k] - n[d]) ** 2
        for k in range(b - a):
            top = weights[k] if weights[k] > top else top
        for k in range(b - a):
            weights[k] = simd.exp(weights[k] - top)
            total += weights[k]
        k, left = 0, levels[d] * total - weights[0]
        while left > 0 and k < b - a - 1:
            k += 1
            left -= weights[k]
        picked[d] = first[d] + k
    return picked


def _pick(weights: Floats, rng: np.random.Generator) -> Ints:
    """One row for each column."""
    cumulative = weights.cumsum(axis=0)
    return (cumulative < rng.random(weights.shape[1]) * cumulative[-1]).sum(axis=0)


def _product(mean: Floats, variance: Floats, mu: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    shrink = sigma**2 / (sigma**2 + variance)
    return mu + (mean - mu) * shrink, np.sqrt(variance * shrink)


class Conditional:
    """Each method returns draws of n_pl, ln χ and the measured n's variance, and P(lower component)."""

    def __init__(self, hyper: dict[str, Floats], priors: Priors, rng: np.random.Generator) -> None:
        self.support, self.rng = priors.support, rng
        self.sigma = np.minimum(hyper["sigma_pl"], priors.flat_sigma)
        shares, self.centres = map(np.array, zip(*gaussians(hyper), strict=True))
        first, last, _ = standardised_bounds(self.centres, self.sigma, self.support)
        self.shares = shares / abs(last - first)

    def _draw_index(self, mean: Floats, variance: Floats, gaussian: Ints) -> Floats:
        mu = self.centres[gaussian, np.arange(gaussian.size)]
        return draw_truncated(*_product(mean, variance, mu, self.sigma), self.support, self.rng)

    def given_chi(self, n_meas: float, ln_chi: Floats, variance: Floats) -> tuple[Floats, Floats, Floats, float]:
        """Where the sampler has drawn χ."""
        mean, weights = np.full(ln_chi.size, n_meas), self.shares
        if len(weights) > 1:
            first, last, _ = standardised_bounds(*_product(mean, variance, self.centres, self.sigma), self.support)
            misfit = (n_meas - self.centres) ** 2 / (variance + self.sigma**2)
            weights = weights * np.exp((misfit.min(axis=0) - misfit) / 2) * abs(last - first) + TINY
        n = self._draw_index(mean, variance, _pick(weights, self.rng))
        return n, ln_chi, variance, float(np.mean(weights[0] / weights.sum(axis=0)))

    def from_table(self, nodes: ChiTable, parts: Components, m: int) -> tuple[Floats, Floats, Floats, float]:
        """Where χ was summed out: draw a component, then n_pl, then one of the component's χ nodes."""
        own = np.arange(parts.start[m], parts.start[m + 1] + 1)
        weights = np.array([component_integrals(parts, own, mu, self.sigma, *self.support) for mu in self.centres])
        weights *= self.shares[:, None]
        gaussian, component = np.divmod(_pick(weights.reshape(-1, self.sigma.size), self.rng), own.size - 1)
        component += own[0]
        n = self._draw_index(parts.mean[component], parts.variance[component], gaussian)
        node = _draw_nodes(nodes, parts.first[component], parts.end[component], n, self.rng.random(n.size))
        ln_chi = nodes.ln_chi[node] + nodes.step[m] * (self.rng.random(n.size) - 0.5)
        return (n, ln_chi, nodes.variance[node], float(np.mean(weights[0].sum(axis=0) / weights.sum(axis=(0, 1)))))
