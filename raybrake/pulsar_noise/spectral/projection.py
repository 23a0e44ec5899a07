"""Whiten the data and the noise's columns, and project the linear model out of both.

With the white covariance W, columns F whose amplitudes are independent with variances e² Φ, and a factor e on it all,

    C = e² (W + F Φ Fᵀ).

No such matrix is formed, as red noise can be 10⁵ times the white, and the TOAs can be many. After whitening, the design
spans some directions, the noise's columns span others, and the rest hold white noise only. All later work is done in
the noise's directions, whose number does not grow with that of the TOAs.
"""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from raybrake.compiled import Floats, Ints
from raybrake.errors import InputError
from raybrake.pulsar_noise.spectral.design import Design

_DEGENERATE = 1e-9  # a singular value of the normalised design below which a direction is dropped
_SPANNED = 1e-7  # the part of any column that the kept directions may miss


class Whitener:
    """A root of W⁻¹, for W = diag(variance) + the jitter that each observation's TOAs share.

    With w = variance^(−1/2) and u = w/|w| within one observation, it maps x to (1 − α u uᵀ) (w x), where
    α = 1 − (1 + jitter |w|²)^(−1/2).
    """

    def __init__(self, variance: Floats, observation: Ints, jitter: Floats) -> None:
        self.weights = variance**-0.5
        self.observation = observation
        self.has_jitter = bool(jitter.any())
        self.totals = np.bincount(observation, 1 / variance)
        self.left = 1 / (1 + jitter * self.totals)  # the share of an observation's weight that its jitter leaves

    @cached_property
    def members(self) -> sparse.csr_array:
        """Ones that sum the data of each observation, shaped (observation, datum)."""
        count = self.observation.size
        return sparse.csr_array((np.ones(count), (self.observation, np.arange(count))))

    def _shrink(self, series: Floats) -> Floats:
        """(1 − α u uᵀ) times each row."""
        if not self.has_jitter:
            return series
        along = (self.members @ (series * self.weights).T).T * (1 - np.sqrt(self.left)) / self.totals
        return series - along[:, self.observation] * self.weights

    def whiten(self, series: Floats) -> Floats:
        return self._shrink(series * self.weights)

    def transposed(self, whitened: Floats) -> Floats:
        """Rows whose product with a series is that of `whitened` with the whitened series."""
        return self._shrink(whitened[:, : self.weights.size]) * self.weights

    @property
    def precision(self) -> Floats:
        """The diagonal of W⁻¹."""
        return self.weights**2 * (1 - self.weights**2 * ((1 - self.left) / self.totals)[self.observation])


class Split(NamedTuple):
    """Whitened series, as their least-squares targets, their part in the noise's directions, and the rest.

    Each is shaped (series, ...).
    """

    targets: Floats
    inside: Floats
    outside: Floats


class Basis(NamedTuple):
    """Columns of noise. `loadings`, shaped (direction, column), may lack directions that were added later.

    `terms`, shaped (term, column), is what least squares makes of each column, and `targets`, shaped (target, column),
    is the error that this puts into the targets.
    """

    loadings: Floats
    terms: Floats
    targets: Floats


class Projection:
    """Each Gaussian prior on a term of the design counts as one more datum, which holds only white noise."""

    def __init__(self, design: Design, whitener: Whitener) -> None:
        self.design, self.whitener, self.count = design, whitener, design.y.size
        with_prior = np.flatnonzero(np.isfinite(design.prior_sd))
        self.priors = with_prior.size
        columns = self.whiten(design.columns)
        columns[with_prior, self.count + np.arange(self.priors)] = 1 / design.prior_sd[with_prior]
        self.fitted, self.inverse, self.is_determined = _orthonormal(columns)
        if not self.is_determined[0]:
            raise InputError("its timing model can mimic ν̈ exactly. Hold some parameters, such as DMX at one frequency")
        self.dof = columns.shape[1] - len(self.fitted)
        if self.dof < 1:
            raise InputError("its timing model leaves no TOA over. Hold some parameters, or add TOAs")
        self.estimators = design.effects @ self.inverse
        self.white_covariance = self.estimators @ self.estimators.T
        self.white_variance = self.white_covariance.diagonal()
        self.directions = np.empty((0, columns.shape[1]))
        self.bases: dict[str, Basis] = {}
        self.y = self.whiten(design.y[None])[0]
        self.data = self.split(design.y[None])

    def whiten(self, series: Floats) -> Floats:
        whitened = np.zeros((len(series), self.count + self.priors))
        whitened[:, : self.count] = self.whitener.whiten(series)
        return whitened

    def split(self, series: Floats) -> Split:
        whitened = self.whiten(series)
        unfitted = _without(whitened, self.fitted)
        inside = unfitted @ self.directions.T
        return Split(whitened @ self.estimators.T, inside, unfitted - inside @ self.directions)

    def extended(self, name: str, columns: Floats, own_targets: Floats | float = 0.0) -> "Projection":
        """A copy that also has these columns of noise. `own_targets` is what they truly add to the targets."""
        whitened = self.whiten(columns)
        terms = self.inverse @ whitened.T
        unfitted = _without(whitened, self.fitted)
        del whitened
        scaled = _without(unfitted, self.directions) / (np.linalg.norm(unfitted, axis=1, keepdims=True) + 1e-300)
        added = _span(scaled, self.dof - len(self.directions))
        other = copy.copy(self)
        other.directions = np.vstack([self.directions, added])
        basis = Basis(other.directions @ unfitted.T, terms, self.design.effects @ terms - own_targets)
        other.bases = self.bases | {name: basis}
        other.data = other.split(self.design.y[None])
        return other

    def loadings(self, name: str) -> Floats:
        own = self.bases[name].loadings
        return np.vstack([own, np.zeros((len(self.directions) - len(own), own.shape[1]))])


def _without(rows: Floats, orthonormal: Floats) -> Floats:
    """Rows with those directions taken out. Twice, as a slow wave is all but a polynomial, which leaves rounding."""
    if not len(orthonormal):
        return rows
    rest = rows - (rows @ orthonormal.T) @ orthonormal
    rest -= (rest @ orthonormal.T) @ orthonormal
    return rest


def _orthonormal(columns: Floats) -> tuple[Floats, Floats, np.ndarray]:
    """Orthonormal rows that span the design, its pseudo-inverse, and which terms the data determine."""
    norms = np.linalg.norm(columns, axis=1, keepdims=True)
    norms[norms == 0] = np.inf  # such as a step in phase, for data that have none
    mixing, singular, rows = np.linalg.svd(columns / norms, full_matrices=False)
    kept = singular > _DEGENERATE
    is_determined = (mixing[:, kept] ** 2).sum(axis=1) > 1 - 1e-6
    return rows[kept], (mixing[:, kept] / singular[kept] / norms) @ rows[kept], is_determined


def _span(rows: Floats, most: int) -> Floats:
    """The fewest orthonormal rows that span these, whose lengths are at most one."""
    q, r, _ = linalg.qr(rows.T, mode="economic", pivoting=True, overwrite_a=True, check_finite=False)
    return q[:, : min(np.count_nonzero(abs(r.diagonal()) > _SPANNED), most)].T
