"""The quadrature engine under a fixed prior on the noise: nodes in, a posterior out."""

import math
from typing import NamedTuple, cast

import numpy as np

from raybrake.inference.components import Components, compress
from raybrake.inference.conditional import Conditional, PulsarDraws
from raybrake.inference.posterior import DIPOLE_INDEX, Diagnostics, Posterior, PulsarPosteriors, secular_probability
from raybrake.inference.quadrature.grid import HyperGrid, Mapped
from raybrake.inference.quadrature.one_centre import integrate_one_centre
from raybrake.inference.quadrature.pulsars import Probes, summarise_pulsars
from raybrake.inference.quadrature.trended import Swarm
from raybrake.inference.quadrature.two_centres import integrate_two_centres
from raybrake.inference.shape import Hyper, Shape
from raybrake.inputs.measurements import Measurements
from raybrake.probability.densities import TINY
from raybrake.probability.nodes import Nodes
from raybrake.probability.priors import Priors

_MERGING_ERROR = 3e-4  # in ln Z for each pulsar, as measured against brute force


class Solution(NamedTuple):
    """The posterior of the hyperparameters. `one_gaussian` is what a plain Gaussian population gives."""

    nodes: Nodes
    components: Components
    grid: HyperGrid
    one_gaussian: HyperGrid

    def draw(self, count: int, rng: np.random.Generator) -> Hyper:
        return self.grid.draw(count, rng)

    def draw_pulsar(self, conditional: Conditional, hyper: Hyper, m: int) -> PulsarDraws:
        return conditional.from_nodes(self.nodes, self.components, m)


def solve(nodes: Nodes, shape: Shape, priors: Priors) -> Solution:
    components = compress(nodes, priors)
    one_gaussian = integrate_one_centre(components, Shape(), priors)
    grid: HyperGrid
    if shape.is_plain:
        grid = one_gaussian
    elif shape.is_trended:
        grid = Swarm(components, shape, priors)
    elif len(shape.centres) == 1:
        grid = integrate_one_centre(components, shape, priors)
    else:
        grid = integrate_two_centres(components, shape, priors, one_gaussian)
    return Solution(nodes, components, grid, one_gaussian)


def summarise(solution: Solution, measurements: Measurements, priors: Priors) -> Posterior:
    nodes, components, grid, one_gaussian = solution
    origins = cast(Mapped, grid).origins(components)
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
        p_first=origins.p_first,
    )
    # Merging the nodes leaves an error of up to half of its own correction.
    correction = float(each.log_ratio.sum())
    diagnostics: Diagnostics = {
        "log_evidence": grid.log_evidence + correction,
        "log_evidence_error": grid.error + abs(correction) / 2 + _MERGING_ERROR * nodes.pulsars,
        "rank_error": grid.rank_error,
    }
    if grid is not one_gaussian:
        diagnostics["log_bayes_factor"] = grid.log_evidence - one_gaussian.log_evidence
        diagnostics["log_bayes_factor_error"] = math.hypot(grid.error, one_gaussian.error)
    return Posterior(grid.marginals(), pulsars, diagnostics)
