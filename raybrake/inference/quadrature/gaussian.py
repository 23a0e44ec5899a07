"""The posterior of (μ, ln σ) on a grid that adapts to it.

Each row of ln σ has its own μ axis, because μ narrows with σ. The grid is recentred and refined until two
passes agree.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from raybrake.compiled import Floats, kernel
from raybrake.inference.components import Components, log_likelihoods
from raybrake.inference.posterior import Marginal
from raybrake.inference.priors import Priors, log_normal_density
from raybrake.inference.quadrature.axes import Axis, sharpest_part

PRIOR_REACH = 7.0  # standard deviations of ln σ
_STEPS = (0.6, 0.4, 0.28, 0.19, 0.13, 0.09, 0.06)
_TOLERANCE = 0.01
_UNRESOLVED = 0.55  # of the mass in one row
_SPIKES = 12
_BLOCK = 128  # pulsars at a time, to stay in the cache


@kernel
def _conditional_modes(parts: Components, sigmas: Floats, low: float, high: float) -> tuple[Floats, Floats]:
    """The mode and width of μ at each σ, by expectation–maximisation from the widest σ down."""
    centres, widths = np.empty(sigmas.size), np.empty(sigmas.size)
    mu = (low + high) / 2
    for row in range(sigmas.size - 1, -1, -1):
        for _ in range(20):
            precision, pull = 12 / (high - low) ** 2, 0.0
            for m in range(parts.start.size - 1):
                best, sharp, gap = -np.inf, 0.0, 0.0
                for c in range(parts.start[m], parts.start[m + 1], 2):
                    inverse = 1 / (parts.variance[c] + sigmas[row] ** 2)
                    score = parts.log_weight[c] - 0.5 * (parts.mean[c] - mu) ** 2 * inverse
                    if score > best:
                        best, sharp, gap = score, inverse, parts.mean[c] - mu
                precision += sharp
                pull += sharp * gap
            before, mu = mu, min(max(mu + pull / precision, low), high)
            if (mu - before) ** 2 * precision < 0.1:
                break
        centres[row], widths[row] = mu, precision**-0.5
    return centres, widths


@dataclass
class Grid:
    """`mass` is the posterior probability of each cell, shaped (row of ln σ, μ)."""

    sigma_axis: Axis
    mu_axis: Axis
    mass: Floats
    log_evidence: float
    error: float = math.inf
    rank_error: float = math.inf

    @functools.cached_property
    def ln_sigma(self) -> Marginal:
        edges, cdf = self.sigma_axis.distribution(self.mass.sum(axis=1)[None])
        return Marginal(edges[0], cdf[0])

    @functools.cached_property
    def mu(self) -> Marginal:
        weights = self.mass.sum(axis=1)
        rows = np.flatnonzero(weights > 1e-7)
        edges, cdf = self.mu_axis.distribution(self.mass)
        # The narrowest and the heaviest rows between them resolve every scale.
        narrowest = np.where(weights > 1e-3, self.mu_axis.scale[:, 0], np.inf).argmin()
        values = np.union1d(edges[weights.argmax()], edges[narrowest])
        total = weights[rows] @ [np.interp(values, edges[row], cdf[row]) for row in rows]
        return Marginal(values, total / total[-1])

    def marginals(self) -> dict[str, Marginal]:
        return {"mu_pl": self.mu, "sigma_pl": Marginal(np.exp(self.ln_sigma.values), self.ln_sigma.cdf)}

    def points(self) -> tuple[Floats, Floats, Floats]:
        """μ, σ and mass of the cells that matter. σ is at least half a cell, to keep n_pl's density smooth."""
        mu, width = self.mu_axis.nodes()
        sigma = np.maximum(np.exp(self.sigma_axis.nodes()[0].T), width / 2)
        kept = self.mass > 5e-3 / self.mass.size
        return mu[kept], sigma[kept], self.mass[kept] / self.mass[kept].sum()

    def draw(self, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        ln_sigma = self.ln_sigma.quantile(rng.random(count))
        rows = self.sigma_axis.nodes()[0][0]
        position = np.interp(ln_sigma, rows, np.arange(rows.size))
        levels, mu = rng.random(count), np.zeros(count)
        for row, (edges, cdf) in enumerate(zip(*self.mu_axis.distribution(self.mass), strict=True)):
            near = abs(position - row) < 1
            mu[near] += (1 - abs(position[near] - row)) * np.interp(levels[near], cdf, edges)
        return {"mu_pl": mu, "sigma_pl": np.exp(ln_sigma)}


def _narrowest_peaks(
    parts: Components, priors: Priors, sigmas: Floats, centre: Floats, width: Floats
) -> tuple[Floats, Floats]:
    """A pulsar that may be very quiet adds a spike to a broad posterior. An axis centred on it resolves both."""
    quiet = parts.start[:-1][np.argsort(parts.variance[parts.start[:-1]])]
    quiet = quiet[(parts.mean[quiet] > priors.mu_min) & (parts.mean[quiet] < priors.mu_max)][:_SPIKES]
    centres = np.column_stack([centre, np.tile(parts.mean[quiet], (sigmas.size, 1))])
    widths = np.column_stack([width, np.sqrt(parts.variance[quiet] + sigmas[:, None] ** 2)])
    log_mass = _log_likelihood(parts, priors, centres, sigmas) + np.log(widths)
    best = np.arange(sigmas.size), np.where(log_mass > log_mass.max(axis=1)[:, None] - 6, widths, np.inf).argmin(axis=1)
    return centres[best], widths[best]


def _log_likelihood(parts: Components, priors: Priors, mu: Floats, sigmas: Floats) -> Floats:
    """Of all pulsars together, for rows of μ that each have one σ."""
    blocks = (slice(first, first + _BLOCK) for first in range(0, parts.log_scale.size, _BLOCK))
    sigma, total = np.repeat(sigmas, mu.shape[1]), np.zeros(mu.size)
    for block in blocks:
        total += log_likelihoods(parts, mu.ravel(), sigma, priors, block).sum(axis=0)
    return total.reshape(mu.shape)


def _evaluate(parts: Components, priors: Priors, sigma_axis: Axis, step: float) -> Grid:
    ln_sigma, thickness = (values.T for values in sigma_axis.nodes())
    row_prior = log_normal_density(ln_sigma, priors.ln_sigma_mean, priors.ln_sigma_sd) + np.log(thickness)
    low, high = priors.mu_min, priors.mu_max
    sigmas = np.exp(ln_sigma[:, 0])
    centre, width = _conditional_modes(parts, sigmas, low, high)
    if not priors.truncate or step < _STEPS[2]:  # otherwise spikes are rare, and the search is not worth its cost
        centre, width = _narrowest_peaks(parts, priors, sigmas, centre, width)
    finest = 1e-9 * max(abs(low), abs(high), high - low)
    for _ in range(6):
        axis = Axis.spanning(low, high, centre, 2 * np.maximum(width, finest), step)
        mu, spacing = axis.nodes()
        log_mass = row_prior + np.log(spacing / (high - low)) + _log_likelihood(parts, priors, mu, sigmas)
        top = log_mass.max(axis=1, keepdims=True)
        shares = np.exp(log_mass - top)
        # Truncation and outliers can move a row away from its estimated mode.
        best = np.arange(len(mu)), shares.argmax(axis=1)
        lost = (shares.sum(axis=1) < 0.75 / step) & (spacing[best] > 3 * step * width)
        lost &= top[:, 0] > top.max() - 15
        if not lost.any():
            break
        centre = np.where(lost, (shares * mu).sum(axis=1) / shares.sum(axis=1), centre)
    mass = np.exp(log_mass - top.max())
    return Grid(sigma_axis, axis, mass / mass.sum(), top.max() + math.log(mass.sum()) + parts.log_scale.sum())


def _next_axis(grid: Grid, step: float) -> Axis:
    """An axis for ln σ that is centred on the posterior, and stops one row past the last that matters."""
    (nodes,), (widths,) = grid.sigma_axis.nodes()
    mass = grid.mass.sum(axis=1)
    centre, scale = sharpest_part(nodes, mass / widths)
    peak = mass.argmax()
    if mass[peak] > _UNRESOLVED and 0 < peak < mass.size - 1:
        # A parabola through three rows goes straight to a peak that halving would take several passes to reach.
        near = slice(peak - 1, peak + 2)
        bend, slope, _ = np.polyfit(nodes[near] - nodes[peak], np.log(mass[near] / widths[near] + 1e-300), 2)
        if bend < 0:
            centre, scale = nodes[peak] - slope / (2 * bend), max((-bend) ** -0.5, scale / 6)
    rows, ends = np.flatnonzero(mass > 1e-6), np.r_[grid.sigma_axis.low, nodes, grid.sigma_axis.high]
    low, high = ends[rows[0]], ends[rows[-1] + 2]
    return Axis.spanning(low, high, np.clip([centre], low, high), np.array([scale]), step)


def integrate_gaussian(parts: Components, priors: Priors) -> Grid:
    low, high = (priors.ln_sigma_mean + sign * PRIOR_REACH * priors.ln_sigma_sd for sign in (-1, 1))
    centre, scale = np.array([priors.ln_sigma_mean]), np.array([min(priors.ln_sigma_sd, 3.0)])
    grid = _evaluate(parts, priors, Axis.spanning(low, high, centre, scale, _STEPS[0]), _STEPS[0])
    for _ in range(12):
        if grid.mass.sum(axis=1).max() < _UNRESOLVED:
            break
        grid = _evaluate(parts, priors, _next_axis(grid, _STEPS[0]), _STEPS[0])
    for step in _STEPS[1:]:
        before, grid = grid, _evaluate(parts, priors, _next_axis(grid, step), step)
        grid.error = abs(grid.log_evidence - before.log_evidence)
        grid.rank_error = max(grid.mu.distance(before.mu), grid.ln_sigma.distance(before.ln_sigma))
        # Where σ is below the spacing of μ, the pulsars' posteriors need a finer grid than the evidence does.
        blurred = grid.mass[grid.mu_axis.nodes()[1] > 2 * np.exp(grid.sigma_axis.nodes()[0].T)].sum()
        if max(grid.error, grid.rank_error, blurred * step**2) < _TOLERANCE:
            break
    return grid
