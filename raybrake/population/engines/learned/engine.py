"""The joint posterior of the population and its noise law, by importance sampling rather than a Markov chain.

The population's parameters θ are drawn from the posterior that the predicted noise prior gives, whose likelihood is
L̃(θ). The sampler explores only the law's η and which of those draws to take, under the likelihood L(θ, η)/L̃(θ). The
result is exact, and the evidence is Z̃ times the sampler's.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from raybrake.compiled import Floats, Ints
from raybrake.population.engines.conditional import PulsarDraws, draw_each, pulsar_draws
from raybrake.population.engines.integrals import total_log_likelihood
from raybrake.population.engines.learned.approximation import (
    LawPeak,
    each_log_likelihood,
    find_peak,
    log_likelihood,
    predicted_nodes,
    reach_of,
)
from raybrake.population.engines.learned.patches import Patches, free_nodes, gather
from raybrake.population.engines.sampled import Draws
from raybrake.population.engines.solution import Solution, solve
from raybrake.population.model import Hyper
from raybrake.population.noise_law import NoiseLaw
from raybrake.population.population import Population
from raybrake.population.posterior import Diagnostics
from raybrake.probability.densities import draw_truncated, product
from raybrake.probability.importance import sample
from raybrake.probability.nodes import Nodes
from raybrake.probability.proposals import StudentMixture

_SCOUTS, _BANK = 512, 4096  # draws of θ: to place the patches, and for the sampler to choose from
_EFFECTIVE = 1600  # draws, which put probabilities within about 0.012
_MERGING_ERROR = 2e-3  # in ln Z for each pulsar


class LearnedSolution(NamedTuple):
    """`found` holds weighted draws of both θ and η. `approximate` is the solution under the predicted prior."""

    law: NoiseLaw
    patches: Patches
    approximate: Solution
    found: Draws
    diagnostics: Diagnostics

    @property
    def population(self) -> Population:
        return self.approximate.population

    def log_likelihoods(self, hyper: Hyper) -> Floats:
        return each_log_likelihood(self.patches, self.law, self.population, hyper)

    def draw_pulsars(self, hyper: Hyper, rng: np.random.Generator) -> Iterator[PulsarDraws]:
        """A patch and n_pl, and then ln χ from the patch's Gaussian times the law's."""
        patches, law, eta = self.patches, self.law, self.law.unnamed(hyper)
        scatter = law.ln_chi_scatter(eta)

        def factors(draws: slice, pulsars: slice) -> Floats:
            return patches.noise_factors(law, eta[draws], pulsars)

        for m, drawn in enumerate(draw_each(patches.terms, patches.start, self.population, hyper, rng, factors)):
            patch, centre = drawn.term, law.ln_chi_centre(eta, slice(m, m + 1))[0]
            ln_chi = rng.normal(*product(patches.ln_chi[patch], patches.spread[patch], centre, scatter))
            if (is_open := patches.is_open[patch]).any():
                below = -math.inf, float(patches.ln_chi[patch[is_open][0]])
                ln_chi[is_open] = draw_truncated(centre[is_open], scatter[is_open], below, rng)
            yield pulsar_draws(drawn, ln_chi, patches.variance[patch], self.population)


def _patches(nodes: Nodes, law: NoiseLaw, hyper: Hyper, population: Population) -> Patches:
    return gather(free_nodes(nodes, population.priors), nodes.step, law.knots, reach_of(hyper, population))


def approximate(nodes: Nodes, law: NoiseLaw, population: Population) -> tuple[Solution, LawPeak]:
    """The population under the noise prior that the law's peak predicts."""
    hyper = solve(nodes, population.plain).found.draw(_SCOUTS, np.random.default_rng(0))
    peak = find_peak(_patches(nodes, law, hyper, population.plain), law, hyper, population)
    return solve(predicted_nodes(nodes, law, peak, population.priors), population), peak


def _corrected(proposal: Solution, patches: Patches, law: NoiseLaw, peak: LawPeak, rng: np.random.Generator) -> Draws:
    """The sampler's first coordinate picks a draw of θ. The others are η, in units of its prior."""
    population, bank = proposal.population, proposal.found.draw(_BANK, rng)
    approximate = total_log_likelihood(proposal.components, population, bank)

    def parameters(z: Floats) -> tuple[Ints, Hyper, Floats]:
        rows = (z[:, 0] % 1 * _BANK).astype(int) % _BANK  # uniform, and as good as independent of z itself
        return rows, {name: values[rows] for name, values in bank.items()}, law.prior_mean + law.prior_sd * z[:, 1:]

    def log_ratio(z: Floats) -> Floats:
        rows, hyper, eta = parameters(z)
        with np.errstate(all="ignore"):  # far out in the prior
            ratio = log_likelihood(patches, law, eta, population, hyper) - approximate[rows]
        return np.where(ratio < np.inf, ratio, -np.inf)

    centre = np.append(0, (peak.centre - law.prior_mean) / law.prior_sd)
    root = linalg.block_diag(1, np.linalg.cholesky(peak.root @ peak.root.T) / law.prior_sd[:, None])
    found = sample(log_ratio, centre.size, _EFFECTIVE, rng, StudentMixture(np.ones(1), centre[None], root[None]))
    _, hyper, eta = parameters(found.z)
    return Draws(
        hyper=hyper | law.named(eta),
        weights=found.weights,
        log_evidence=proposal.found.log_evidence + found.log_evidence,
        error=proposal.found.error + found.error,
        rank_error=max(proposal.found.rank_error, found.rank_error),
    )


def solve_learned(nodes: Nodes, law: NoiseLaw, population: Population, rng: np.random.Generator) -> LearnedSolution:
    proposal, peak = approximate(nodes, law, population)
    patches = _patches(nodes, law, proposal.found.draw(_BANK, rng), population)
    found = _corrected(proposal, patches, law, peak, rng)
    diagnostics: Diagnostics = {
        "log_evidence": found.log_evidence,
        "log_evidence_error": found.error + _MERGING_ERROR * nodes.pulsars,
        "rank_error": found.rank_error,
    }
    if population.fits_beside_one_gaussian and not population.is_plain:
        of_plain = proposal._replace(population=population.plain, found=proposal.one_gaussian)
        plain = _corrected(of_plain, patches, law, peak, rng)
        diagnostics["log_bayes_factor"] = found.log_evidence - plain.log_evidence
        diagnostics["log_bayes_factor_error"] = math.hypot(found.error, plain.error)
    return LearnedSolution(law, patches, proposal, found, diagnostics)
