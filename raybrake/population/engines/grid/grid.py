"""The posterior of (μ, ln σ) on a grid that adapts to it.

Each row of ln σ has its own μ axis, because μ narrows with σ. The grid is recentred and refined until two
passes agree.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, kernel
from raybrake.population.engines.components import Components
from raybrake.population.engines.grid.axes import Axis, sharpest_part
from raybrake.population.engines.integrals import integrals, total_log_likelihood
from raybrake.population.model import Hyper
from raybrake.population.population import Population
from raybrake.population.posterior import Marginal
from raybrake.probability.densities import TINY, log_normal_density

_PRIOR_REACH = 7.0  # standard deviations of ln σ
_UNRESOLVED = 0.55  # with more than this share of the mass in one row, an axis is too coarse
_STEPS = (0.6, 0.4, 0.28, 0.19, 0.13, 0.09, 0.06)  # in asinh, for one pass after another
_TOLERANCE = 0.01  # between two passes, in ln Z and in probabilities
_WIDEST_FIRST_SCALE = 3.0  # of the first axis in ln σ
_SCOUTINGS, _RECENTRINGS, _EM_STEPS = 12, 6, 20  # the most of each
_SPIKES = 12  # the most precise pulsars, each of which may make a peak of its own
_SPIKE_DROP, _ROW_DROP = 6.0, 15.0  # in ln mass, below the best: a spike and a row still matter
_RESOLVED_WIDTH = 0.75  # in asinh: a peak whose cells sum to less than this over its highest is undersampled
_EMPTY_ROW, _LIGHT_ROW = 1e-6, 1e-3  # shares of the mass
_DROPPED_MASS = 5e-3  # the most that all the cells left out of the pulsars' posteriors can hold


class Origins(NamedTuple):
    """Gaussians that cover the posterior, and the probability that a pulsar's n came from each.

    `probability` is shaped (pulsar, Gaussian), with one row if all pulsars share it.
    """

    centre: Floats
    width: Floats
    probability: Floats


class _Problem(NamedTuple):
    components: Components
    population: Population

    def log_likelihood(self, mu: Floats, sigmas: Floats) -> Floats:
        """Σ_m ln L_m, for rows of μ that each have one σ."""
        hyper = {"mu_pl": mu.ravel(), "sigma_pl": np.repeat(sigmas, mu.shape[1])}
        return total_log_likelihood(self.components, self.population, hyper).reshape(mu.shape)


@kernel
def _conditional_modes(components: Components, sigmas: Floats, low: float, high: float) -> tuple[Floats, Floats]:
    """The mode and width of μ at each σ, by expectation–maximisation from the widest σ down.

    Each pulsar takes its likeliest component, and μ moves to Σ mean/(variance + σ²) over Σ 1/(variance + σ²).
    """
    centres, widths = np.empty(sigmas.size), np.empty(sigmas.size)
    mu = (low + high) / 2
    for row in range(sigmas.size - 1, -1, -1):
        for _ in range(_EM_STEPS):
            precision, pull = 12 / (high - low) ** 2, 0.0
            for m in range(components.start.size - 1):
                best, sharp, gap = -np.inf, 0.0, 0.0
                for c in range(components.start[m], components.start[m + 1], 2):
                    inverse = 1 / (components.variance[c] + sigmas[row] ** 2)
                    score = components.log_weight[c] - 0.5 * (components.mean[c] - mu) ** 2 * inverse
                    if score > best:
                        best, sharp, gap = score, inverse, components.mean[c] - mu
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

    problem: _Problem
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
        rows = np.flatnonzero(weights > _EMPTY_ROW / 10)
        edges, cdf = self.mu_axis.distribution(self.mass)
        # The narrowest and the heaviest rows between them resolve every scale.
        narrowest = np.where(weights > _LIGHT_ROW, self.mu_axis.scale[:, 0], np.inf).argmin()
        values = np.union1d(edges[weights.argmax()], edges[narrowest])
        total = weights[rows] @ [np.interp(values, edges[row], cdf[row]) for row in rows]
        return Marginal(values, total / total[-1])

    def marginals(self) -> dict[str, Marginal]:
        return {"mu_pl": self.mu, "sigma_pl": Marginal(np.exp(self.ln_sigma.values), self.ln_sigma.cdf)}

    def origins(self, components: Components) -> Origins:
        """From the cells that matter. σ is at least half a cell, to keep n_pl's density smooth."""
        mu, spacing = self.mu_axis.nodes()
        sigma = np.maximum(np.exp(self.sigma_axis.nodes()[0].T), spacing / 2)
        kept = self.mass > _DROPPED_MASS / self.mass.size
        gaussians = self.problem.population.gaussians({"mu_pl": mu[kept], "sigma_pl": sigma[kept]})
        mass = self.mass[kept] / self.mass[kept].sum()
        centre, width = (np.concatenate([each[field][0] for each in gaussians]) for field in (1, 2))
        probability, priors = mass[None], self.problem.population.priors
        if len(gaussians) > 1:  # a pulsar far from the centre more likely came from a wide Gaussian
            weights = np.array([integrals(components.terms, components.start, [each], priors) for each in gaussians])
            probability = np.hstack(list(mass * weights / weights.sum(axis=0)))
        matters = probability.max(axis=0) > _DROPPED_MASS / self.mass.size / len(gaussians)
        return Origins(centre[matters], width[matters], np.ascontiguousarray(probability[:, matters]))

    def draw(self, count: int, rng: np.random.Generator) -> Hyper:
        ln_sigma = self.ln_sigma.quantile(rng.random(count))
        rows = self.sigma_axis.nodes()[0][0]
        position = np.interp(ln_sigma, rows, np.arange(rows.size))
        levels, mu = rng.random(count), np.zeros(count)
        for row, (edges, cdf) in enumerate(zip(*self.mu_axis.distribution(self.mass), strict=True)):
            near = abs(position - row) < 1
            mu[near] += (1 - abs(position[near] - row)) * np.interp(levels[near], cdf, edges)
        return {"mu_pl": mu, "sigma_pl": np.exp(ln_sigma)}


def _narrowest_peaks(problem: _Problem, sigmas: Floats, centre: Floats, width: Floats) -> tuple[Floats, Floats]:
    """A pulsar that may be very quiet adds a spike to a broad posterior. An axis centred on it resolves both."""
    components, priors = problem.components, problem.population.priors
    quiet = components.start[:-1][np.argsort(components.variance[components.start[:-1]])]
    quiet = quiet[(components.mean[quiet] > priors.mu_min) & (components.mean[quiet] < priors.mu_max)][:_SPIKES]
    centres = np.column_stack([centre, np.tile(components.mean[quiet], (sigmas.size, 1))])
    widths = np.column_stack([width, np.sqrt(components.variance[quiet] + sigmas[:, None] ** 2)])
    widths = np.minimum(widths, width[:, None])  # or one that says nothing would seem to hold all the mass
    log_mass = problem.log_likelihood(centres, sigmas) + np.log(widths)
    best = (
        np.arange(sigmas.size),
        np.where(log_mass > log_mass.max(axis=1)[:, None] - _SPIKE_DROP, widths, np.inf).argmin(axis=1),
    )
    return centres[best], widths[best]


def _evaluate(problem: _Problem, sigma_axis: Axis, step: float) -> Grid:
    """mass = p(ln σ) Δln σ · p(μ) Δμ · Π_m L_m, with each row's μ axis centred on its peak."""
    components, priors = problem.components, problem.population.priors
    ln_sigma, thickness = (values.T for values in sigma_axis.nodes())
    row_prior = log_normal_density(ln_sigma, priors.ln_sigma_mean, priors.ln_sigma_sd) + np.log(thickness)
    low, high = priors.mu_min, priors.mu_max
    sigmas = np.exp(ln_sigma[:, 0])
    centre, width = _conditional_modes(components, sigmas, low, high)
    if not priors.truncate or step < _STEPS[2]:  # otherwise spikes are rare, and the search is not worth its cost
        centre, width = _narrowest_peaks(problem, sigmas, centre, width)
    finest = 1e-9 * max(abs(low), abs(high), high - low)
    for _ in range(_RECENTRINGS):
        axis = Axis.spanning(low, high, centre, 2 * np.maximum(width, finest), step)
        mu, spacing = axis.nodes()
        log_mass = row_prior + np.log(spacing / (high - low)) + problem.log_likelihood(mu, sigmas)
        top = log_mass.max(axis=1, keepdims=True)
        shares = np.exp(log_mass - top)
        # Truncation and outliers can move a row away from its estimated mode.
        best = np.arange(len(mu)), shares.argmax(axis=1)
        lost = (shares.sum(axis=1) < _RESOLVED_WIDTH / step) & (spacing[best] > 3 * step * width)
        lost &= top[:, 0] > top.max() - _ROW_DROP
        if not lost.any():
            break
        centre = np.where(lost, (shares * mu).sum(axis=1) / shares.sum(axis=1), centre)
    mass = np.exp(log_mass - top.max())
    return Grid(problem, sigma_axis, axis, mass / mass.sum(), top.max() + math.log(mass.sum()))


def _next_axis(grid: Grid, step: float) -> Axis:
    """An axis for ln σ that is centred on the posterior, and stops one row past the last that matters."""
    (nodes,), (widths,) = grid.sigma_axis.nodes()
    mass = grid.mass.sum(axis=1)
    centre, scale = sharpest_part(nodes, mass / widths)
    peak = mass.argmax()
    if mass[peak] > _UNRESOLVED and 0 < peak < mass.size - 1:
        # A parabola through three rows goes straight to a peak that halving would take several passes to reach.
        near = slice(peak - 1, peak + 2)
        bend, slope, _ = np.polyfit(nodes[near] - nodes[peak], np.log(mass[near] / widths[near] + TINY), 2)
        if bend < 0:
            centre = nodes[peak] - slope / (2 * bend)
            scale = max((-bend) ** -0.5, scale / 6)
    rows = np.flatnonzero(mass > _EMPTY_ROW)
    ends = np.r_[grid.sigma_axis.low, nodes, grid.sigma_axis.high]
    low, high = ends[rows[0]], ends[rows[-1] + 2]
    return Axis.spanning(low, high, np.clip([centre], low, high), np.array([scale]), step)


def integrate(components: Components, population: Population) -> Grid:
    problem, priors = _Problem(components, population), population.priors
    low, high = (priors.ln_sigma_mean + sign * _PRIOR_REACH * priors.ln_sigma_sd for sign in (-1, 1))
    if not priors.truncate:  # a wild index can outweigh the prior
        distance = np.maximum(abs(components.mean) - _PRIOR_REACH * np.sqrt(components.variance), 1.0)
        farthest = np.minimum.reduceat(distance, components.start[:-1]).max()
        high = max(high, math.log(10 * farthest)) if farthest > math.exp(high) / 10 > 1 else high
    centre = np.array([priors.ln_sigma_mean])
    scale = np.array([min(priors.ln_sigma_sd, _WIDEST_FIRST_SCALE)])
    grid = _evaluate(problem, Axis.spanning(low, high, centre, scale, _STEPS[0]), _STEPS[0])
    for _ in range(_SCOUTINGS):
        if grid.mass.sum(axis=1).max() < _UNRESOLVED:
            break
        grid = _evaluate(problem, _next_axis(grid, _STEPS[0]), _STEPS[0])
    for step in _STEPS[1:]:
        before = grid
        grid = _evaluate(problem, _next_axis(grid, step), step)
        grid.error = abs(grid.log_evidence - before.log_evidence)
        grid.rank_error = max(grid.mu.distance(before.mu), grid.ln_sigma.distance(before.ln_sigma))
        # Where σ is below the spacing of μ, the pulsars' posteriors need a finer grid than the evidence does.
        blurred = grid.mass[grid.mu_axis.nodes()[1] > 2 * np.exp(grid.sigma_axis.nodes()[0].T)].sum()
        if max(grid.error, grid.rank_error, blurred * step**2) < _TOLERANCE:
            break
    return grid
