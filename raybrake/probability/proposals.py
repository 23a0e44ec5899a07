"""A mixture of Student's t distributions, fitted to weighted draws, to propose more draws from."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats, vector_kernel

_TAILS = 5  # degrees of freedom
_MOST_PARTS, _STEPS = 12, 10  # a proposal need only be rough, as the weights correct it
_DRAWS_FOR_A_PART = 10  # effective ones, for each dimension
_CONSTRAINED, _IN_THE_TAILS = 0.3, 0.2  # a variance in units of the prior's, and a share of the draws
_MOST_POINTS = 4000  # more would not improve it


@vector_kernel
def _squared_distances(points: Floats, centres: Floats, inverse_roots: Floats) -> Floats:
    """|L⁻¹ (z − centre)|² for lower triangular L. The `points` are shaped (dimension, point)."""
    squares, whitened = np.zeros((len(centres), points.shape[1])), np.empty(points.shape[1])
    for part in range(len(centres)):
        for i in range(len(points)):
            whitened[:] = 0.0
            for j in range(i + 1):
                scale, centre = inverse_roots[part, i, j], centres[part, j]
                for point in range(whitened.size):
                    whitened[point] += scale * (points[j, point] - centre)
            for point in range(whitened.size):
                squares[part, point] += whitened[point] ** 2
    return squares


class StudentMixture(NamedTuple):
    """Part k is the lower triangular `roots[k]` times a Student's t, about `centres[k]`."""

    shares: Floats
    centres: Floats
    roots: Floats

    @classmethod
    def blend(cls, mixtures: list["StudentMixture"]) -> "StudentMixture":
        """All of them together, each with twice the share of the one before."""
        shares = np.concatenate([2**k * each.shares for k, each in enumerate(mixtures)])
        _, centres, roots = map(np.concatenate, zip(*mixtures, strict=True))
        return cls(shares / shares.sum(), centres, roots)

    def with_long_tails(self) -> "StudentMixture":
        """With a few more parts, each as wide as the prior along one axis that the data constrain.

        Where the likelihood flattens out, as it does for a small σ, the posterior has the prior's tail. A mixture that
        is fitted to the bulk would seldom reach it.
        """
        centre = self.shares @ self.centres
        about = self.centres - centre
        own = np.einsum("k,kij,klj->il", self.shares, self.roots, self.roots) + about.T * self.shares @ about
        if not (axes := np.flatnonzero(own.diagonal() < _CONSTRAINED)).size:
            return self
        roots = np.linalg.cholesky([own + np.diag(np.arange(centre.size) == axis) / 2 for axis in axes])
        shares = np.append((1 - _IN_THE_TAILS) * self.shares, np.full(axes.size, _IN_THE_TAILS / axes.size))
        centres = np.vstack([self.centres, np.tile(centre, (axes.size, 1))])
        return StudentMixture(shares, centres, np.concatenate([self.roots, roots]))

    def _distances(self, z: Floats) -> Floats:
        """Squared, in each part's own units, shaped (part, point)."""
        return _squared_distances(z.T.copy(), self.centres, np.linalg.inv(self.roots).astype(float))

    def log_parts(self, z: Floats) -> Floats:
        size = z.shape[1]
        constant = math.lgamma((_TAILS + size) / 2) - math.lgamma(_TAILS / 2) - size / 2 * math.log(_TAILS * math.pi)
        heights = constant + np.log(self.shares) - np.linalg.slogdet(self.roots)[1]
        return heights[:, None] - (_TAILS + size) / 2 * np.log1p(self._distances(z) / _TAILS)

    def log_density(self, z: Floats) -> Floats:
        parts = self.log_parts(z)
        top = parts.max(axis=0)
        return top + np.log(np.exp(parts - top).sum(axis=0))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        part = rng.choice(self.shares.size, count, p=self.shares)
        t = rng.standard_normal((count, self.centres.shape[1])) / np.sqrt(rng.chisquare(_TAILS, (count, 1)) / _TAILS)
        return self.centres[part] + np.einsum("pij,pj->pi", self.roots[part], t)


def _parts(z: Floats, weights: Floats, effective: float, whole: Floats) -> StudentMixture:
    """From weights shaped (part, point). A part that has few draws leans on the `whole` covariance."""
    shares = weights.sum(axis=1) + 1e-12
    centres = weights @ z / shares[:, None]
    about = z - centres[:, None]
    own = (about * weights[:, :, None]).transpose(0, 2, 1) @ about / shares[:, None, None]
    count = (effective * shares)[:, None, None]
    # Chance correlations would make a part too thin, so its own diagonal counts for a few draws too.
    stretch = np.sqrt(own.diagonal(axis1=1, axis2=2) / whole.diagonal())
    shaped = whole * stretch[:, :, None] * stretch[:, None, :]
    covariance = (count * own + z.shape[1] * shaped + 0.1 * whole) / (count + z.shape[1] + 0.1)
    return StudentMixture(shares / shares.sum(), centres, np.linalg.cholesky(covariance).astype(float))


def fit_mixture(z: Floats, weights: Floats, rng: np.random.Generator) -> StudentMixture:
    """By expectation–maximisation from random points, with as many parts as the draws can fix."""
    weights = weights / weights.sum()
    if weights.size > _MOST_POINTS:
        rows, counts = np.unique(rng.choice(weights.size, _MOST_POINTS, p=weights), return_counts=True)
        z, weights = z[rows], counts / _MOST_POINTS
    effective, size = 1 / float(weights @ weights), z.shape[1]
    whole = np.atleast_2d(np.cov(z.T, aweights=weights, ddof=0))
    whole += np.diag(1e-9 * whole.diagonal() + 1e-24)
    count = int(np.clip(effective / (_DRAWS_FOR_A_PART * size), 1, _MOST_PARTS))
    starts = z[rng.choice(weights.size, count, replace=False, p=weights)]
    mixture = StudentMixture(np.full(count, 1 / count), starts, np.tile(np.linalg.cholesky(whole), (count, 1, 1)))
    for _ in range(_STEPS if count > 1 else 1):
        mixture = _parts(z, weights * special.softmax(mixture.log_parts(z), axis=0), effective, whole)
    return mixture
