"""What the data say at fixed noise: of linear sums of the model, of other curves, and of each other."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from raybrake.compiled import Floats
from raybrake.physics.curves import Curve
from raybrake.pulsar_noise.spectral.design import Term
from raybrake.pulsar_noise.spectral.part import Part, Probe
from raybrake.pulsar_noise.spectral.peak import Peak
from raybrake.pulsar_noise.spectral.targets import Sums

_ABSORBED = 1e-12  # of a datum's weight: what is left of it where the linear model fits it exactly
_PROBED_AT_ONCE = 300_000  # numbers, as each is copied five times


class Estimate(NamedTuple):
    mean: Floats
    variance: Floats


class Prediction(NamedTuple):
    """Each datum less what all the others predict for it, and the variance of that prediction."""

    miss: Floats
    variance: Floats

    def take(self, rows: np.ndarray) -> "Prediction":
        return Prediction(self.miss[rows], self.variance[rows])


def _solve(peak: Peak, columns: Floats) -> Floats:
    """L⁻¹ times a matrix."""
    return blas.dtrsm(1.0, peak.root, columns, lower=1)


def estimate(peak: Peak, of_terms: Floats, of_columns: Floats | float = 0.0) -> Estimate:
    """Sums of the design's θ and the noise's amplitudes, whose weights are shaped (sum, term) and (sum, column).

    Least squares errs by u a for amplitudes a, and the data predict some of that: u Φ Bᵀ C⁻¹ d.
    """
    noise, projection = peak.noise, peak.noise.projection
    variances = noise.variances(peak.values)[0]
    estimators = of_terms @ projection.inverse
    errors = of_terms @ np.hstack([projection.bases[name].terms for name in noise.bases]) - of_columns
    seen = _solve(peak, noise.loadings @ (errors * variances).T)
    mean = estimators @ projection.y - blas.dtrsv(peak.root, noise.data, lower=1) @ seen
    unseen = np.maximum(errors**2 @ variances - (seen**2).sum(axis=0), 0.0)
    return Estimate(mean, ((estimators**2).sum(axis=1) + unseen) * math.exp(2 * peak.ln_e))


def estimate_spin(
    peak: Peak, sums: Sums, known: Curve, has_term: Callable[[Term], bool], has_part: Callable[[Part], bool]
) -> Estimate:
    """Sums of some of the model: what is `known`, and the chosen terms of the design and parts with curves."""
    noise, design = peak.noise, peak.noise.projection.design
    of_terms = np.zeros((len(sums.weights), len(design.columns)))
    for row, term in enumerate(design.terms):
        if has_term(term):
            of_terms[:, row] = sums.of(term.curve)
    of_columns = np.zeros((len(sums.weights), noise.loudness.size))
    for name, part in noise.parts.items():
        if part.curves is not None and has_part(part):
            of_columns[:, noise.columns[name]] = sums.of(part.curves)
    found = estimate(peak, of_terms, of_columns)
    return found._replace(mean=found.mean + sums.of(known))


def estimate_secular(peak: Peak, sums: Sums) -> Estimate:
    """Sums of the secular spin-down: of the design's secular terms, and of the parts that count towards ν̈."""
    known = peak.noise.projection.design.known_secular
    return estimate_spin(peak, sums, known, lambda term: term.is_secular, lambda part: part.is_secular)


def probe(peak: Peak, curves: Floats) -> Probe:
    blocks = np.array_split(curves, math.ceil(curves.size / _PROBED_AT_ONCE))
    return Probe(*np.hstack([_probe_block(peak, block) for block in blocks if len(block)]))


def _probe_block(peak: Peak, curves: Floats) -> Probe:
    projection = peak.noise.projection
    split = projection.split(curves)
    inverse_e2 = math.exp(-2 * peak.ln_e)
    inside = _solve(peak, split.inside.T)
    pull = split.outside @ projection.data.outside[0] + blas.dtrsv(peak.root, peak.noise.data, lower=1) @ inside
    return Probe(pull * inverse_e2, ((split.outside**2).sum(axis=1) + (inside**2).sum(axis=0)) * inverse_e2)


def pull_on_data(peak: Peak) -> Floats:
    """P y, where P is e² C⁻¹ with the linear model projected out."""
    projection = peak.noise.projection
    solved = blas.dtrsv(peak.root, blas.dtrsv(peak.root, peak.noise.data, lower=1), lower=1, trans=1)
    return projection.whitener.transposed(projection.data.outside + solved @ projection.directions)[0]


def _prediction(pull: Floats, precision: Floats, own_precision: Floats, e2: float) -> Prediction:
    """miss = (P y)/P, whose whole variance is e²/P. The datum's own white variance is taken off that."""
    is_absorbed = precision < _ABSORBED * own_precision
    precision = np.clip(precision, _ABSORBED * own_precision, own_precision)
    return Prediction(np.where(is_absorbed, 0.0, pull / precision), e2 * (1 / precision - 1 / own_precision))


class LeftOut(NamedTuple):
    """Predictions of each datum, and of each observation's mean without regard to its jitter."""

    data: Prediction
    observations: Prediction


def leave_one_out(peak: Peak) -> LeftOut:
    """P = W⁻¹ − (the design's directions)² − (the noise's directions)² + (L⁻¹ the noise's directions)²."""
    projection = peak.noise.projection
    e2 = math.exp(2 * peak.ln_e)
    pull = pull_on_data(peak)
    whitener = projection.whitener
    precision = whitener.precision
    of_groups = whitener.observation_precision
    fitted, directions = (whitener.transposed(rows) for rows in (projection.fitted, projection.directions))
    is_grouped = whitener.totals.size < pull.size
    for sign, rows in ((-1, fitted), (-1, directions), (1, _solve(peak, directions))):
        precision = precision + sign * np.einsum("ki,ki->i", rows, rows)
        if is_grouped:
            of_groups = of_groups + sign * (whitener.sums(rows) ** 2).sum(axis=0)
    return LeftOut(
        _prediction(pull, precision, whitener.weights**2, e2),
        _prediction(
            np.bincount(whitener.observation, pull).astype(float), of_groups, whitener.totals * whitener.left, e2
        ),
    )
