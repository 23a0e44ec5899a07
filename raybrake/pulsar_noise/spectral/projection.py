"""Whiten the data and the noise's columns, and project the linear model out of both.

With the covariance W that is held (`whitener.py`), columns F whose amplitudes are independent with variances e² Φ,
and a factor e on it all,

    C = e² (W + F Φ Fᵀ).

No such matrix is formed, as red noise can be 10⁵ times the white, and the TOAs can be many. After whitening, the design
spans some directions, the noise's columns span others, and the rest hold white noise only. All later work is done in
the noise's directions, whose number does not grow with that of the TOAs.
"""

import copy
from typing import NamedTuple

import numpy as np
from scipy import linalg

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.pulsar_noise.spectral.design import Design
from raybrake.pulsar_noise.spectral.whitener import Whitener

_DEGENERATE = 1e-9  # a singular value of the normalised design below which a direction is dropped
_SPANNED = 1e-7  # the part of any column that the kept directions may miss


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
        self.fitted, self.inverse, self.is_determined, log_volume = orthonormal(columns)
        self.log_det = whitener.log_det + log_volume  # what ln L loses to W, with the design marginalised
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
        basis = Basis((unfitted @ other.directions.T).T, terms, self.design.effects @ terms - own_targets)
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


def orthonormal(columns: Floats) -> tuple[Floats, Floats, np.ndarray, float]:
    """Orthonormal rows that span the design, its pseudo-inverse, which terms the data determine, and ln volume."""
    norms = np.linalg.norm(columns, axis=1, keepdims=True)
    norms[norms == 0] = np.inf  # such as a step in phase, for data that have none
    mixing, singular, rows = np.linalg.svd(columns / norms, full_matrices=False)
    kept = singular > _DEGENERATE
    is_determined = (mixing[:, kept] ** 2).sum(axis=1) > 1 - 1e-6
    log_volume = float(np.log(singular[kept]).sum() + np.log(norms[np.isfinite(norms)]).sum())
    return rows[kept], (mixing[:, kept] / singular[kept] / norms) @ rows[kept], is_determined, log_volume


def _span(rows: Floats, most: int) -> Floats:
    """The fewest orthonormal rows that span these, whose lengths are at most one."""
    q, r, _ = linalg.qr(rows.T, mode="economic", pivoting=True, overwrite_a=True, check_finite=False)
    return q[:, : min(np.count_nonzero(abs(r.diagonal()) > _SPANNED), most)].T
