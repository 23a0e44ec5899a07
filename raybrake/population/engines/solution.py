"""The posterior without Stan, under a fixed prior on the noise: on the grid if it can be, or else by the sampler."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.inputs.measurements import Measurements
from raybrake.population.engines.components import Components, compress
from raybrake.population.engines.conditional import PulsarDraws, from_nodes
from raybrake.population.engines.grid.grid import Grid, integrate
from raybrake.population.engines.grid.pulsars import Probes, summarise_pulsars
from raybrake.population.engines.integrals import each_log_likelihood
from raybrake.population.engines.sampled import EFFECTIVE, Draws, sample_population
from raybrake.population.model import Hyper
from raybrake.population.population import Population
from raybrake.population.posterior import DIPOLE_INDEX, Diagnostics, Posterior, PulsarPosteriors, secular_probability
from raybrake.probability.densities import TINY
from raybrake.probability.nodes import Nodes

_MERGING_ERROR = 3e-4  # in ln Z for each pulsar, as measured against brute force


class Solution(NamedTuple):
    """`found` is the posterior of the parameters, and `one_gaussian` what a plain Gaussian population gives."""

    nodes: Nodes
    components: Components
    population: Population
    found: Grid | Draws
    one_gaussian: Grid

    def draw_pulsars(self, hyper: Hyper, rng: np.random.Generator) -> Iterator[PulsarDraws]:
        return from_nodes(self.nodes, self.components, self.population, hyper, rng)

    def log_likelihoods(self, hyper: Hyper) -> Floats:
        """ln L of each pulsar, with its n and its noise marginalised, shaped (pulsar, draw)."""
        return each_log_likelihood(self.components, self.population, hyper)

    @property
    def diagnostics(self) -> Diagnostics:
        found, plain = self.found, self.one_gaussian
        diagnostics: Diagnostics = {
            "log_evidence": found.log_evidence,
            "log_evidence_error": found.error + _MERGING_ERROR * self.nodes.pulsars,
            "rank_error": found.rank_error,
        }
        if found is not plain and self.population.fits_beside_one_gaussian:
            diagnostics["log_bayes_factor"] = found.log_evidence - plain.log_evidence
            diagnostics["log_bayes_factor_error"] = math.hypot(found.error, plain.error)
        return diagnostics


def posterior_of(components: Components, population: Population, effective: float = EFFECTIVE) -> Grid | Draws:
    if population.fits_a_grid:
        return integrate(components, population)
    return sample_population(components, population, effective)


def solve(nodes: Nodes, population: Population) -> Solution:
    components = compress(nodes, population.priors)
    one_gaussian = integrate(components, population.plain)
    found = one_gaussian if population.is_plain else posterior_of(components, population)
    return Solution(nodes, components, population, found, one_gaussian)


def summarise(solution: Solution, grid: Grid, measurements: Measurements) -> Posterior:
    """From a grid, each pulsar's posterior is summed, with no draws."""
    nodes, components, priors = solution.nodes, solution.components, solution.population.priors
    origins = grid.origins(components)
    n_meas = measurements["n_meas"]
    ln_chi_true = np.log(np.maximum(measurements.get("chi_true", np.nan), TINY))
    probes = Probes(np.array(measurements.get("n_pl_true", np.nan), float), (DIPOLE_INDEX + n_meas) / 2, ln_chi_true)
    each = summarise_pulsars(nodes, components, origins, priors.support, probes)
    pulsars = PulsarPosteriors(
        n_pl=each.n_quantiles,
        chi=np.exp(each.ln_chi_quantiles),
        n_pl_rank=each.ranks.n_true,
        chi_rank=each.ranks.ln_chi_true,
        p_secular=secular_probability(n_meas, each.ranks.n_midpoint),
        n_variance=each.n_variance,
        groups={},
    )
    # Merging the nodes leaves an error of up to half of its own correction.
    correction = float(each.log_ratio.sum())
    diagnostics = solution.diagnostics
    diagnostics["log_evidence"] += correction
    diagnostics["log_evidence_error"] += abs(correction) / 2
    return Posterior(grid.marginals(), pulsars, diagnostics)
