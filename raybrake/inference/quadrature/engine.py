"""The quadrature engine: grids in, Posterior out."""

import math
from typing import NamedTuple

import numpy as np

from raybrake.inference.components import Components, compress
from raybrake.inference.likelihoods import LIKELIHOODS
from raybrake.inference.likelihoods.interface import ChiTable
from raybrake.inference.model import Model
from raybrake.inference.posterior import DIPOLE_INDEX, Posterior, PulsarPosteriors, secular_probability
from raybrake.inference.quadrature.gaussian import Grid, integrate_gaussian
from raybrake.inference.quadrature.mixture import MixtureGrid, integrate_mixture
from raybrake.inference.quadrature.pulsars import summarise_pulsars
from raybrake.population.measurements import Measurements


class Solution(NamedTuple):
    nodes: ChiTable
    parts: Components
    grid: Grid | MixtureGrid
    posterior: Posterior


def solve(table: Measurements, model: Model) -> Solution:
    priors = model.priors
    nodes = LIKELIHOODS[model.method.likelihood](table, priors, model.constants)
    parts = compress(nodes, priors, table)
    single = integrate_gaussian(parts, priors)
    grid: Grid | MixtureGrid = single
    diagnostics = {}
    if model.is_mixture:
        grid = integrate_mixture(parts, priors, single)
        mu, sigma, origins, p_first = grid.points()
        diagnostics["log_bayes_factor"] = grid.log_evidence - single.log_evidence
        diagnostics["log_bayes_factor_error"] = math.hypot(grid.error, single.error)
    else:
        mu, sigma, mass = single.points()
        origins, p_first = mass[None], np.ones(len(table))

    ln_chi_true = np.log(np.maximum(table.get("chi_true", np.nan), 1e-300))
    probes = np.column_stack([table.get("n_pl_true", np.nan), (DIPOLE_INDEX + table["n_meas"]) / 2, ln_chi_true])
    n, ln_chi, ranks, variance, correction = summarise_pulsars(
        nodes, parts, mu, np.minimum(sigma, priors.flat_sigma), origins, *priors.support, probes
    )
    secular = secular_probability(table["n_meas"], ranks[:, 1])
    pulsars = PulsarPosteriors(n, np.exp(ln_chi), ranks[:, 0], ranks[:, 2], secular, variance, p_first)
    diagnostics |= {
        "log_evidence": grid.log_evidence + correction,
        # Against brute force, merging χ nodes leaves up to half of its correction, or 3e-4 a pulsar.
        "log_evidence_error": grid.error + abs(correction) / 2 + 3e-4 * len(table),
        "rank_error": grid.rank_error,
    }
    return Solution(nodes, parts, grid, Posterior(grid.marginals(), pulsars, diagnostics))
