"""The one importance sampler, for a posterior whose prior is a standard normal. It needs only the likelihood's values.

Points are drawn in rounds, first from the prior, then from any start that is given, and then from mixtures that are
fitted to the points so far. Each is weighted against all the rounds together
(Cornuet et al. 2012, Scandinavian Journal of Statistics 39, 798).

1. The likelihood is turned on by steps, p ∝ prior × L^β, each as long as leaves enough points effective. No point is
   thrown away, so a narrow ridge that one of them has touched is followed up.
2. Mixtures that are fitted to a point lower its weight, which biases the result. So the answer comes from new points
   alone. Where it differs from that of the earlier ones by more than chance, the stated errors grow.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.probability.proposals import StudentMixture, fit_mixture
from raybrake.probability.weights import effective_count

LogLikelihood = Callable[[Floats], Floats]
_ROUND = 600  # points, at least
_FOR_A_FIT = 80  # effective points, to which a mixture is fitted
_SCOUTED = 0.4  # of the effective draws that are wanted: what the first stage must reach
_PATIENCE = 12  # rounds, after which the posterior is a hard one, and the rounds grow
_GROWTH, _LARGEST_ROUND, _MOST_POINTS = 1.25, 8000, 150_000  # these bound the work on a hard posterior
_BLENDED = 4  # the last mixtures, from which the answer's points are drawn
_CHANCE = 3.0  # standard errors by which the two stages may differ
_NEGLIGIBLE = 1e-3  # a rival's probability, from the first stage
_LEAST_LN_BETA = -600.0  # exp underflows at −745


class Tempered(NamedTuple):
    """`z` is shaped (draw, parameter), and the `weights` sum to one. `rank_error` is the error of probabilities."""

    z: Floats
    weights: Floats
    log_evidence: float
    error: float
    rank_error: float


def _log_prior(z: Floats) -> Floats:
    return -((z**2).sum(axis=1) + z.shape[1] * math.log(2 * math.pi)) / 2


def _weighted(z: Floats, log_weights: Floats) -> Tempered:
    """From weights whose sum estimates the evidence."""
    weights = special.softmax(log_weights)
    worth = effective_count(weights)
    return Tempered(z, weights, float(special.logsumexp(log_weights)), worth**-0.5, 0.5 * worth**-0.5)


class _Pool:
    """Every point so far. `log_mixed` is ln Σ count × density over the rounds."""

    def __init__(
        self, log_likelihood: LogLikelihood, dimensions: int, rng: np.random.Generator, from_prior: int = _ROUND
    ) -> None:
        self.log_likelihood, self.rng, self.from_prior = log_likelihood, rng, from_prior
        self.z = rng.standard_normal((from_prior, dimensions))
        self.levels, self.log_prior = log_likelihood(self.z), _log_prior(self.z)
        if not np.isfinite(self.levels).any():
            raise FloatingPointError("the likelihood is zero or undefined for every draw from the prior")
        self.log_mixed = self.log_prior + math.log(from_prior)
        self.efficiency = 1.0  # the effective share of the latest round
        self.rounds: list[tuple[StudentMixture, int]] = []

    def weights(self, beta: float) -> Floats:
        return special.softmax(beta * (self.levels - self.levels.max()) + self.log_prior - self.log_mixed)

    @property
    def sample(self) -> Tempered:
        return _weighted(self.z, self.levels + self.log_prior - self.log_mixed)

    def steepest(self, needed: float) -> float:
        """About the largest β that leaves so many points effective, by bisection."""
        if effective_count(self.weights(1.0)) >= needed:
            return 1.0
        low, high = math.asinh(_LEAST_LN_BETA), 0.0
        for _ in range(10):
            middle = (low + high) / 2
            is_enough = effective_count(self.weights(math.exp(math.sinh(middle)))) >= needed
            low, high = (middle, high) if is_enough else (low, middle)
        return math.exp(math.sinh(low))

    def add(self, mixture: StudentMixture, count: int) -> Tempered:
        """A round of new points. What is returned is from these alone."""
        new = mixture.draw(count, self.rng)
        levels, log_prior = self.log_likelihood(new), _log_prior(new)
        earlier = [
            log_prior + math.log(self.from_prior),
            *(q.log_density(new) + math.log(size) for q, size in self.rounds),
        ]
        self.z = np.vstack([self.z, new])
        own = mixture.log_density(self.z) + math.log(count)
        self.levels, self.log_prior = np.append(self.levels, levels), np.append(self.log_prior, log_prior)
        self.log_mixed = np.logaddexp(np.append(self.log_mixed, special.logsumexp(earlier, axis=0)), own)
        self.rounds.append((mixture, count))
        return _weighted(new, levels + log_prior - own[-count:])


def _with_disagreement(found: Tempered, other: Tempered) -> Tempered:
    """The sample, with whatever the other differs by beyond chance added to its errors."""
    middle = other.weights @ other.z
    gap = abs(other.weights @ (other.z < middle) - found.weights @ (found.z < middle)).max()
    in_rank = gap - _CHANCE * math.hypot(found.rank_error, other.rank_error)
    in_evidence = other.log_evidence - found.log_evidence - _CHANCE * math.hypot(found.error, other.error)
    return found._replace(error=found.error + max(in_evidence, 0), rank_error=found.rank_error + max(in_rank, 0))


def sample(
    log_likelihood: LogLikelihood,
    dimensions: int,
    effective: float,
    rng: np.random.Generator,
    start: StudentMixture | None = None,
) -> Tempered:
    """Draws that are worth about `effective` independent ones. With 0, they are the first stage's, and rough."""
    if start is None:
        return _refined(_Pool(log_likelihood, dimensions, rng), effective)
    pool = _Pool(log_likelihood, dimensions, rng, _FOR_A_FIT)
    pool.efficiency = effective_count(pool.add(start, _ROUND).weights) / _ROUND
    return _refined(pool, effective)


def sample_rivals(
    models: Sequence[tuple[LogLikelihood, int]], effective: float, rng: np.random.Generator
) -> list[Tempered]:
    """For models that will be averaged by their evidence. One that has little probability gets fewer draws."""
    pools = [_Pool(log_likelihood, dimensions, rng) for log_likelihood, dimensions in models]
    rough = [_refined(pool, 0) for pool in pools]
    shares = special.softmax([each.log_evidence for each in rough])
    return [
        _refined(pool, max(effective * math.sqrt(share), _FOR_A_FIT)) if share > _NEGLIGIBLE else found
        for pool, found, share in zip(pools, rough, shares, strict=True)
    ]


def _refined(pool: _Pool, effective: float) -> Tempered:
    fits, efficiency, rng = [mixture for mixture, _ in pool.rounds], pool.efficiency, pool.rng
    while pool.levels.size < _MOST_POINTS:
        effort = min(_GROWTH ** max(len(fits) - _PATIENCE, 0), _LARGEST_ROUND / _ROUND)
        weights = pool.weights(beta := pool.steepest(_FOR_A_FIT))
        if beta == 1 and not effective:
            break
        mixture = fit_mixture(pool.z, weights, rng)
        fits.append(mixture.with_long_tails() if beta == 1 else mixture)
        if beta < 1 or effective_count(weights) < _SCOUTED * effective * effort**0.5:
            latest = pool.add(fits[-1], int(_ROUND * effort))
            efficiency = pool.efficiency = effective_count(latest.weights) / latest.weights.size
            continue
        before = pool.sample
        count = int(np.clip(1.1 * effective / efficiency, effective, 2 * _LARGEST_ROUND))
        found = _with_disagreement(pool.add(StudentMixture.blend(fits[-_BLENDED:]), count), before)
        if found.rank_error < 0.5 / math.sqrt(effective * 0.7):
            return found
        efficiency = effective_count(found.weights) / count
        if count == 2 * _LARGEST_ROUND and (
            whole := _with_disagreement(pool.sample, before)
        ).rank_error < 0.5 / math.sqrt(2 * effective):
            return whole  # so many points leave little bias
    return pool.sample
