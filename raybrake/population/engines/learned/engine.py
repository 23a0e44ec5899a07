"""The joint posterior of the population and its noise law, by importance sampling rather than a Markov chain.

The population's hyperparameters θ are drawn from the posterior that the predicted noise prior gives, whose likelihood
is L̃(θ). The law's η are drawn from a Student's t about their peak, q(η). The weights are then exact:

    w = L(θ, η) p(η) / (L̃(θ) q(η)),        Z = Z̃ ⟨w⟩.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from raybrake.compiled import Floats
from raybrake.population.applied import Population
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
from raybrake.population.posterior import Diagnostics
from raybrake.probability.densities import draw_truncated, product
from raybrake.probability.nodes import Nodes
from raybrake.probability.tempering import effective_count

_TAILS = 8  # degrees of freedom of q
_SCOUTS, _BATCH, _MOST_DRAWS = 512, 2048, 2**15  # draws: to aim the proposal, in a round, and in all
_EFFECTIVE = 1000  # draws, which put probabilities within about 0.015
_SCOUTINGS, _WELL_SCOUTED = 4, 0.3  # q is refitted until this share of the scouts is effective
_MERGING_ERROR = 2e-3  # in ln Z for each pulsar


class _Proposed(NamedTuple):
    hyper: Hyper
    eta: Floats
    log_weight: Floats

    @property
    def effective(self) -> float:
        return effective_count(special.softmax(self.log_weight))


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


class _Sampler(NamedTuple):
    patches: Patches
    law: NoiseLaw
    proposal: Solution

    def sample(self, peak: LawPeak, count: int, rng: np.random.Generator) -> _Proposed:
        """η takes evenly spread points, which err far less than random ones."""
        dimensions = peak.centre.size
        levels = stats.qmc.Sobol(dimensions + 1, seed=rng).random(count).clip(1e-12, 1 - 1e-12)
        z = special.ndtri(levels[:, 1:]) / np.sqrt(special.gammaincinv(_TAILS / 2, levels[:, :1]) / (_TAILS / 2))
        log_q = stats.multivariate_t(np.zeros(dimensions), df=_TAILS).logpdf(z) - np.linalg.slogdet(peak.root)[1]
        eta = peak.centre + z @ peak.root.T
        hyper = self.proposal.found.draw(count, rng)
        proposed = total_log_likelihood(self.proposal.components, self.proposal.population, hyper)
        exact = log_likelihood(self.patches, self.law, eta, self.proposal.population, hyper) + self.law.log_prior(eta)
        return _Proposed(hyper, eta, exact - proposed - log_q)

    def scout(self, peak: LawPeak, rng: np.random.Generator) -> LawPeak:
        """Move q to the weighted draws, as far as their effective number warrants."""
        for _ in range(_SCOUTINGS):
            scouts = self.sample(peak, _SCOUTS, rng)
            weights = special.softmax(scouts.log_weight)
            trust = scouts.effective / (scouts.effective + 4 * peak.centre.size)
            covariance = trust * np.cov(scouts.eta.T, aweights=weights, ddof=0) + (1 - trust) * peak.root @ peak.root.T
            peak = LawPeak(weights @ scouts.eta, np.linalg.cholesky(covariance).astype(float))
            if scouts.effective > _WELL_SCOUTED * _SCOUTS:
                break
        return peak

    def enough(self, peak: LawPeak, rng: np.random.Generator) -> _Proposed:
        sample = self.sample(peak, _BATCH, rng)
        while sample.effective < _EFFECTIVE and sample.log_weight.size < _MOST_DRAWS:
            more = self.sample(peak, sample.log_weight.size, rng)
            hyper = {name: np.append(values, more.hyper[name]) for name, values in sample.hyper.items()}
            sample = _Proposed(hyper, np.vstack([sample.eta, more.eta]), np.append(sample.log_weight, more.log_weight))
        return sample


def _weighted(sampler: _Sampler, peak: LawPeak, rng: np.random.Generator) -> Draws:
    sample, proposed = sampler.enough(peak, rng), sampler.proposal.found
    error = sample.effective**-0.5
    return Draws(
        hyper=sample.hyper | sampler.law.named(sample.eta),
        weights=special.softmax(sample.log_weight),
        log_evidence=proposed.log_evidence + float(special.logsumexp(sample.log_weight, b=1 / sample.log_weight.size)),
        error=proposed.error + error,
        rank_error=max(error / 2, proposed.rank_error),
    )


def solve_learned(nodes: Nodes, law: NoiseLaw, population: Population, rng: np.random.Generator) -> LearnedSolution:
    proposal, peak = approximate(nodes, law, population)
    sampler = _Sampler(_patches(nodes, law, proposal.found.draw(_BATCH, rng), population), law, proposal)
    peak = sampler.scout(peak, rng)
    found = _weighted(sampler, peak, rng)
    diagnostics: Diagnostics = {
        "log_evidence": found.log_evidence,
        "log_evidence_error": found.error + _MERGING_ERROR * nodes.pulsars,
        "rank_error": found.rank_error,
    }
    if population.fits_beside_one_gaussian and not population.is_plain:
        of_plain = proposal._replace(population=population.plain, found=proposal.one_gaussian)
        plain = _weighted(sampler._replace(proposal=of_plain), peak, rng)
        diagnostics["log_bayes_factor"] = found.log_evidence - plain.log_evidence
        diagnostics["log_bayes_factor_error"] = math.hypot(found.error, plain.error)
    return LearnedSolution(law, sampler.patches, proposal, found, diagnostics)
