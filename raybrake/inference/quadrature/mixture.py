"""The posterior of two Gaussians of one width: a grid in (ln σ, μ₁, μ₂, weight), with μ₁ ≤ μ₂.

The order of the centres rules out label switching. Both share one μ axis, so each pulsar's integrals are
needed on a (μ, σ) grid only. Each pass moves the cells of every axis to where the last pass found mass.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from raybrake.compiled import Floats, vector_kernel
from raybrake.inference import simd
from raybrake.inference.components import Components, log_likelihoods
from raybrake.inference.posterior import QUANTILES, Marginal
from raybrake.inference.priors import Priors, mixture_hyperparameters
from raybrake.inference.quadrature.gaussian import PRIOR_REACH

_PASSES = ((16, 32, 16),) * 4 + ((24, 56, 16), (36, 84, 24), (54, 126, 32))  # cells in ln σ, μ and weight
_TOLERANCE = 0.03
_SUMMARY_DRAWS = 2**16


@vector_kernel
def _log_products(log_l: Floats, weights: Floats) -> Floats:
    """Σ_m ln(w L_mi + (1 − w) L_mj) for i ≤ j and each w. `log_l` is shaped (μ, pulsar)."""
    cells, pulsars = log_l.shape
    out = np.full((cells, cells, weights.size), -np.inf)
    ratio, lower = np.empty(pulsars), np.empty(pulsars)
    for i in range(cells):
        for j in range(i, cells):
            larger, a, b = 0.0, log_l[i], log_l[j]
            for m in range(pulsars):
                larger += a[m] if a[m] > b[m] else b[m]
                small = simd.exp(-abs(a[m] - b[m]))
                lower[m] = small if a[m] > b[m] else 1.0
                ratio[m] = 1 - small if a[m] > b[m] else small - 1
            for k in range(weights.size):
                total, weight = larger, weights[k]
                for first in range(0, pulsars, 64):  # no factor is below the smallest weight
                    product, base, slope = 1.0, lower[first : first + 64], ratio[first : first + 64]
                    for m in range(base.size):
                        product *= base[m] + weight * slope[m]
                    total += math.log(product)
                out[i, j, k] = total
    return out


@vector_kernel
def _origins(log_l: Floats, weights: Floats, mass: Floats, least: float) -> Floats:
    """The probability that each pulsar came from each μ cell, as the lower and as the upper component."""
    cells, pulsars = log_l.shape
    out, odds = np.zeros((2, cells, pulsars)), np.empty(pulsars)
    for i in range(cells):
        for j in range(i, cells):
            a, b, as_lower, as_upper, ready = log_l[i], log_l[j], out[0, i], out[1, j], False
            for k in range(weights.size):
                cell, weight = mass[i, j, k], weights[k]
                if cell < least:
                    continue
                if not ready:
                    ready = True
                    for m in range(pulsars):
                        odds[m] = simd.exp(b[m] - a[m])
                for m in range(pulsars):
                    share = cell * weight / (weight + (1 - weight) * odds[m])
                    as_lower[m] += share
                    as_upper[m] += cell - share
    return out


def _centres(edges: Floats) -> Floats:
    return (edges[1:] + edges[:-1]) / 2


def _moved(edges: Floats, mass: Floats, count: int) -> Floats:
    """New edges, dense where the mass is. The power 1/3 minimises the error of the midpoint rule."""
    width = np.diff(edges)
    density = np.convolve(np.pad((mass / width) ** (1 / 3) * width, 1, "edge"), (0.1, 0.8, 0.1), "valid")
    progress = np.append(0, np.cumsum(density / density.sum() + 0.05 / mass.size))
    return np.interp(np.linspace(0, progress[-1], count + 1), progress, edges)


@dataclass
class MixtureGrid:
    """`mass` is shaped (ln σ, μ₁, μ₂, weight), and `log_l` (ln σ, μ, pulsar)."""

    edges: tuple[Floats, Floats, Floats]
    log_l: Floats
    mass: Floats
    log_evidence: float
    error: float = math.inf
    rank_error: float = math.inf

    def axis_masses(self) -> tuple[Floats, Floats, Floats]:
        pairs = self.mass.sum(axis=(0, 3))
        either = (pairs.sum(axis=0) + pairs.sum(axis=1)) / 2
        return self.mass.sum(axis=(1, 2, 3)), either, self.mass.sum(axis=(0, 1, 2))

    def draw(self, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        levels = (rng.permutation(count) + 0.5) / count
        cells = np.unravel_index(np.searchsorted(self.mass.cumsum(), levels), self.mass.shape)
        ln_sigma, mu_1, mu_2, weight = (
            self.edges[axis][cell] + rng.random(count) * np.diff(self.edges[axis])[cell]
            for axis, cell in zip((0, 1, 1, 2), cells, strict=True)
        )
        return mixture_hyperparameters(mu_1, mu_2, weight, np.exp(ln_sigma))

    def marginals(self) -> dict[str, Marginal]:
        """From stratified points, always the same ones."""
        points = self.draw(_SUMMARY_DRAWS, np.random.default_rng(0))
        return {name: Marginal.of_draws(values) for name, values in points.items()}

    def points(self) -> tuple[Floats, Floats, Floats, Floats]:
        """μ and σ of each Gaussian, each pulsar's probability of coming from it, and from the lower one."""
        ln_sigma, mu, weights = map(_centres, self.edges)
        least = 1e-3 / self.mass.size
        rows = [_origins(log_l, weights, mass, least) for log_l, mass in zip(self.log_l, self.mass, strict=True)]
        lower, upper = np.stack(rows, axis=1)
        origin = (lower + upper) / (lower + upper).sum(axis=(0, 1))
        kept = origin.max(axis=2) > 2e-3 / (mu.size * ln_sigma.size)
        sigma = np.maximum(np.exp(ln_sigma)[:, None], np.diff(self.edges[1]) / 2)
        membership = lower.sum(axis=(0, 1)) / (lower + upper).sum(axis=(0, 1))
        return np.broadcast_to(mu, kept.shape)[kept], sigma[kept], origin[kept].T.copy(), membership


def _evaluate(parts: Components, priors: Priors, edges: tuple[Floats, Floats, Floats]) -> MixtureGrid:
    ln_sigma, mu, weights = map(_centres, edges)
    log_l = np.array([log_likelihoods(parts, mu, np.full(mu.size, math.exp(s)), priors).T for s in ln_sigma])
    log_mass = np.array([_log_products(row, weights) for row in log_l])
    z = (edges[0] - priors.ln_sigma_mean) / priors.ln_sigma_sd
    sigma_prior = np.diff(special.ndtr(z))
    mu_prior = np.diff(edges[1]) / (priors.mu_max - priors.mu_min)
    pair_prior = np.outer(mu_prior, mu_prior) * (2 - np.eye(mu.size))
    weight_prior = np.diff(special.betainc(priors.weight_beta, priors.weight_beta, edges[2]))
    top = log_mass.max()
    mass = np.exp(log_mass - top) * sigma_prior[:, None, None, None] * (pair_prior[:, :, None] * weight_prior)
    return MixtureGrid(edges, log_l, mass / mass.sum(), top + math.log(mass.sum()) + parts.log_scale.sum())


def integrate_mixture(parts: Components, priors: Priors) -> MixtureGrid:
    rows, cells, shares = _PASSES[0]
    stretch = np.sinh(np.linspace(-2, 2, rows + 1)) / math.sinh(2)
    ln_sigma = priors.ln_sigma_mean + PRIOR_REACH * priors.ln_sigma_sd * stretch
    edges = ln_sigma, np.linspace(priors.mu_min, priors.mu_max, cells + 1), np.linspace(0, 1, shares + 1)
    grid = _evaluate(parts, priors, edges)
    for counts in _PASSES[1:]:
        before, old = grid, grid.axis_masses()
        ln_sigma, mu, weights = map(_moved, grid.edges, old, counts)
        grid = _evaluate(parts, priors, (ln_sigma, mu, weights))
        grid.error = abs(grid.log_evidence - before.log_evidence)
        shifts = []
        for axis, mass in enumerate(grid.axis_masses()):
            values = Marginal(grid.edges[axis], np.append(0, mass.cumsum())).quantile(QUANTILES)
            shifts.append(Marginal(before.edges[axis], np.append(0, old[axis].cumsum())).rank(values) - QUANTILES)
        grid.rank_error = float(np.abs(shifts).max())
        if counts >= _PASSES[-2] and grid.error < _TOLERANCE:
            break
    return grid
