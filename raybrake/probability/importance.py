"""Adaptive importance sampling, for a posterior whose prior is a standard normal.

Each round draws evenly spread points from a Student's t that is fitted to the draws so far. Every draw is then
weighted against the mixture of all the rounds (Cornuet et al. 2012, Scandinavian Journal of Statistics 39, 798). One
round is the prior itself, which bounds the weights. No random seed enters, so the same data give the same draws.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats

_TAILS = 6  # degrees of freedom
_FROM_THE_PRIOR = 32  # draws: few, as they only bound the weights
_WIDER = 1.15  # a proposal that is a little too wide costs less than one that is too narrow


class Proposal(NamedTuple):
    """`root` times a Student's t, about `centre`."""

    centre: Floats
    root: Floats

    def log_density(self, z: Floats) -> Floats:
        size = self.centre.size
        squares = (np.linalg.solve(self.root, (z - self.centre).T) ** 2).sum(axis=0)
        constant = math.lgamma((_TAILS + size) / 2) - math.lgamma(_TAILS / 2) - size / 2 * math.log(_TAILS * math.pi)
        return constant - np.linalg.slogdet(self.root)[1] - (_TAILS + size) / 2 * np.log1p(squares / _TAILS)


class Weighted(NamedTuple):
    """`z` is shaped (draw, parameter), and the `weights` sum to one."""

    z: Floats
    weights: Floats
    log_evidence: float

    @property
    def effective(self) -> float:
        return float(1 / (self.weights**2).sum())


@functools.cache
def _even_points(dimensions: int, count: int, turn: int) -> tuple[Floats, Floats]:
    """Standard normal points, and the same as Student's t."""
    from scipy.stats import qmc

    levels = qmc.Sobol(dimensions + 1, seed=turn).random(count).clip(1e-12, 1 - 1e-12)
    normal = special.ndtri(levels[:, :-1])
    return normal, normal / np.sqrt(special.gammaincinv(_TAILS / 2, levels[:, -1:]) / (_TAILS / 2))


def _log_prior(z: Floats) -> Floats:
    return -((z**2).sum(axis=1) + z.shape[1] * math.log(2 * math.pi)) / 2


def _refitted(proposal: Proposal, sample: Weighted) -> Proposal:
    """The proposal, moved to the weighted draws as far as their effective number warrants."""
    trust = sample.effective / (sample.effective + 2 * proposal.centre.size)
    centre = sample.weights @ sample.z
    spread = (sample.z - centre).T * sample.weights @ (sample.z - centre)
    covariance = trust * spread + (1 - trust) * proposal.root @ proposal.root.T
    return Proposal(centre, np.linalg.cholesky(covariance).astype(float))


def sample_posterior(
    log_likelihood: Callable[[Floats], Floats], start: Proposal, *, batch: int, effective: float, most: int
) -> Weighted:
    """Weighted draws, in rounds of `batch` (a power of two) until they are worth `effective` or number `most`."""
    z = _even_points(start.centre.size, _FROM_THE_PRIOR, 0)[0]
    levels, proposals, proposal = log_likelihood(z), [], start
    while True:
        proposals.append(proposal._replace(root=_WIDER * proposal.root))
        new = proposal.centre + _even_points(start.centre.size, batch, len(proposals))[1] @ proposals[-1].root.T
        z = np.vstack([z, new])
        levels = np.append(levels, log_likelihood(new))
        log_prior = _log_prior(z)
        densities = [log_prior + math.log(_FROM_THE_PRIOR), *(q.log_density(z) + math.log(batch) for q in proposals)]
        log_weights = levels + log_prior - np.logaddexp.reduce(densities)
        log_evidence = float(np.logaddexp.reduce(log_weights))
        sample = Weighted(z, np.exp(log_weights - log_evidence), log_evidence)
        if not sample.effective < effective or len(z) >= most:
            return sample
        proposal = _refitted(proposal, sample)


def evenly_among(weights: Floats, order: np.ndarray, count: int) -> np.ndarray:
    """The rows of `count` draws of equal weight, at equal steps of the cumulative weight in this order."""
    cumulative = weights[order].cumsum()
    return order[np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])]


def flattened(log_weights: Floats, fewest: float) -> Floats:
    """Normalised along the last axis, and raised to the highest power that leaves them worth the `fewest` draws."""
    powers = (0.7 ** np.arange(50)).reshape(-1, *[1] * log_weights.ndim)
    tried = special.log_softmax(powers * log_weights, axis=-1)
    is_enough = np.exp(2 * tried).sum(axis=-1, keepdims=True) < 1 / fewest
    is_enough[-1] = True
    return np.asarray(np.take_along_axis(tried, is_enough.argmax(axis=0)[None], axis=0)[0])
