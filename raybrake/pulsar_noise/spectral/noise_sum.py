"""The likelihood of a sum of parts, at any values of their parameters.

In the noise's directions, with loadings B, data d and variances Φ in units of e², the covariance is 1 + B Φ Bᵀ = L Lᵀ:

    misfit = |white rest|² + |L⁻¹ d|²,        ln L = −ln det L − dof ln e − misfit/2e².

Parameters are handled as z, the standard normal variates that have the same prior probability below them.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import blas, lapack

from raybrake.compiled import Floats
from raybrake.physics.curves import Epochs
from raybrake.pulsar_noise.spectral.main_law import LN_CHI, MAIN, SLOPE
from raybrake.pulsar_noise.spectral.part import Part, Sinusoids
from raybrake.pulsar_noise.spectral.projection import Projection
from raybrake.pulsar_noise.spectral.white_factor import WhiteFactor, sum_white_factors

SINUSOIDS = "sinusoids"  # the basis that all parts with a spectrum share
LOUDEST = 1e16  # times the white variance: beyond it a double cannot tell the faint modes from rounding
_SMALLEST_LEVEL = 1e-9  # keeps z within six standard deviations
_INAUDIBLE = 1e-4  # of the white variance: a thousand such curves change ln L by under 0.05
_TAILS = 2  # of Student's t, so that a tie gives way to slow modes that call for a sharp bend, as the Crab's do
Values = dict[str, Floats]  # each part's parameters, along the last axis


def with_part(projection: Projection, name: str, part: Part, columns: Floats | None = None) -> Projection:
    """The projection with this part's curves, whose `columns` at the data are given if it has any."""
    if part.curves is None or columns is None:
        return projection
    return projection.extended(name, columns, part.effects(projection.design.targets) if part.is_secular else 0.0)


def part_power(parts: Mapping[str, Part], values: Values, frequency: Floats) -> Floats:
    """P(f) of those parts that have a spectrum and that `values` names, shaped (draw, frequency)."""
    total = np.zeros((len(next(iter(values.values()))), frequency.size))
    for name, own in values.items():
        if (spectrum := parts[name].spectrum) is not None:
            total += spectrum(frequency, *own.T[:, :, None])
    return total


def part_variances(parts: Mapping[str, Part], values: Values, sinusoids: Sinusoids) -> Floats:
    """Φ of the sinusoids and then of each part's own curves, shaped (draw, column)."""
    own = [part.variances(*values[name].T[:, :, None]) for name, part in parts.items() if part.variances]
    return np.hstack([sinusoids.variances(part_power(parts, values, sinusoids.frequency)), *own])


def _covariances(loadings: Floats, variances: Floats, faintest: float) -> Iterator[Floats]:
    """The lower triangle of one basis's B Φ Bᵀ for each draw, without the curves that add less than `faintest`."""
    loudness = np.einsum("dc,dc->c", loadings, loadings)

    def covariance(of_draw: Floats) -> Floats:
        matters = of_draw * loudness > faintest  # many curves of a part have all but no share of its variance
        matters[0] = True  # BLAS needs one
        return blas.dsyrk(1.0, loadings[:, matters] * np.sqrt(of_draw[matters]), lower=1)

    totals = variances.sum(axis=1)
    loudest, scales = variances[totals.argmax()], totals / (totals.max() + 1e-300)
    if len(variances) > 1 and np.allclose(variances, np.outer(scales, loudest), rtol=1e-10, atol=0):
        shared = covariance(loudest)  # the draws differ only in amplitude, as in a scan
        return (scale * shared for scale in scales)
    return map(covariance, variances)


class Ties(NamedTuple):
    """Frequencies (Hz) beyond the sinusoids, the red and the white `power` there for e = 1, and the leeway in ln P.

    The parts' spectra must come near these, which is all that they are asked of the fast noise.
    """

    frequency: Floats = np.empty(0)
    power: Floats = np.empty(0)
    white: Floats = np.empty(0)
    leeway: Floats = np.empty(0)


class Stage(NamedTuple):
    """What is held while the parts vary. Their amplitudes are divided by the `ln_e` that was last found."""

    projection: Projection
    sinusoids: Sinusoids
    factor: WhiteFactor
    ln_e: float
    ties: Ties = Ties()


class NoiseSum:
    """`parts` are those that are present. `absent` are the others that were weighed, whose priors still count."""

    def __init__(self, stage: Stage, parts: Mapping[str, Part], absent: tuple[Part, ...] = ()) -> None:
        self.stage = stage
        self.projection = stage.projection
        self.parts = dict(parts)
        self.parameters = [parameter for part in parts.values() for parameter in part.parameters]
        self.log_prior = sum(math.log(part.probability) - part.log_trials for part in parts.values())
        self.log_prior += sum(math.log1p(-part.probability) for part in absent)
        least_slope = max(part.least_slope for part in parts.values())
        if MAIN in parts and least_slope > (slope := self.parameters[SLOPE]).low:
            self.log_prior += math.log1p(-float(slope.cdf(least_slope)))
            self.parameters[SLOPE] = slope._replace(low=least_slope)
        ends = np.cumsum([0, *(len(part.parameters) for part in parts.values())])
        self.places = {name: slice(ends[k], ends[k + 1]) for k, name in enumerate(parts)}
        self.following = [self.places[name].start for name, part in parts.items() if part.follows_main]
        self.bases = [SINUSOIDS, *(name for name, part in parts.items() if part.curves)]
        self.loadings = np.asfortranarray(np.hstack([self.projection.loadings(name) for name in self.bases]))
        ends = np.cumsum([0, *(self.projection.bases[name].loadings.shape[1] for name in self.bases)])
        self.columns = {name: slice(ends[k], ends[k + 1]) for k, name in enumerate(self.bases)}
        self.loudness = (self.loadings**2).sum(axis=0)
        self.data = self.projection.data.inside[0]
        self.white_misfit = float((self.projection.data.outside**2).sum())

    def curves(self, epochs: Epochs) -> Floats:
        """Every column at these epochs, in the order of the variances."""
        own = [part.curves(epochs) for part in self.parts.values() if part.curves]
        return np.vstack([self.stage.sinusoids.curves(epochs), *own])

    def values(self, z: Floats) -> Values:
        """From z shaped (draw, parameter)."""
        levels = special.ndtr(z)
        flat = np.column_stack([parameter.quantile(levels[:, k]) for k, parameter in enumerate(self.parameters)])
        flat[:, self.following] += flat[:, [LN_CHI]]
        return {name: flat[:, place] for name, place in self.places.items()}

    def z(self, values: Values) -> Floats:
        flat = np.hstack([values[name] for name in self.parts])
        flat[:, self.following] -= flat[:, [LN_CHI]]
        levels = np.column_stack([parameter.cdf(flat[:, k]) for k, parameter in enumerate(self.parameters)])
        return special.ndtri(levels.clip(_SMALLEST_LEVEL, 1 - _SMALLEST_LEVEL))

    def absolute(self, values: Values, ln_e: Floats | float) -> Values:
        """The values with each draw's own factor e on their amplitudes, in place of the one that is held.

        Values fix only the ratio of each part to the white noise. Where a part swamps that, a larger ratio means a
        smaller e and hardly a larger amplitude.
        """
        scaled = {name: own.copy() for name, own in values.items()}
        for own in scaled.values():
            own[:, 0] += ln_e - self.stage.ln_e
        return scaled

    def variances(self, values: Values) -> Floats:
        """Φ of the parts that `values` names, in units of e² and shaped (draw, column)."""
        sinusoids = self.stage.sinusoids
        total = np.zeros((len(next(iter(values.values()))), self.loudness.size))
        total[:, self.columns[SINUSOIDS]] = sinusoids.variances(part_power(self.parts, values, sinusoids.frequency))
        for name, own in values.items():
            if (variances := self.parts[name].variances) is not None:
                total[:, self.columns[name]] = variances(*own.T[:, :, None])
        return total * math.exp(-2 * self.stage.ln_e)

    def strains(self, values: Values) -> Floats:
        """How far the parts' spectra miss each tie, shaped (draw, tie). Each costs half its square in ln L."""
        ties = self.stage.ties
        red = part_power(self.parts, values, ties.frequency) * math.exp(-2 * self.stage.ln_e)
        miss = np.log((red + ties.white) / (ties.power + ties.white)) / ties.leeway
        return np.sign(miss) * np.sqrt((_TAILS + 1) * np.log1p(miss**2 / _TAILS))

    def covariances(self, variances: Floats, faintest: float = 0.0) -> Iterator[Floats]:
        """The lower triangle of B Φ Bᵀ for each draw. A basis reaches none of the directions that later ones added."""
        of_bases = [
            _covariances(self.projection.bases[name].loadings, variances[:, columns], faintest)
            for name, columns in self.columns.items()
        ]
        for blocks in zip(*of_bases, strict=True):
            total = np.zeros((self.data.size, self.data.size), order="F")
            for block in blocks:
                total[: len(block), : len(block)] += block
            yield total

    def roots(self, variances: Floats) -> Iterator[tuple[int, Floats]]:
        """The row of each draw and its L, except where rounding spoils that."""
        rows = np.flatnonzero(variances @ self.loudness < LOUDEST).tolist()
        for row, covariance in zip(rows, self.covariances(variances[rows], _INAUDIBLE), strict=False):
            covariance.T.flat[:: len(covariance) + 1] += 1
            root, failed = lapack.dpotrf(covariance, lower=1, overwrite_a=1)
            if not failed:
                yield row, root

    def root(self, variances: Floats) -> Floats | None:
        """L for one draw, or None where rounding spoils it."""
        return dict(self.roots(variances[None])).get(0)

    def sum_over_e(self, values: Values) -> tuple[Floats, Floats]:
        """For each draw, ln L with e marginalised, and the mean of ln e."""
        variances = self.variances(values)
        misfit = np.ones(len(variances))
        diagonals = np.full((len(variances), self.data.size), np.inf)
        for draw, root in self.roots(variances):
            whitened = blas.dtrsv(root, self.data, lower=1)
            misfit[draw] = self.white_misfit + whitened @ whitened
            diagonals[draw] = root.diagonal()
        level, ln_e = sum_white_factors(misfit, self.stage.factor)
        if self.stage.ties.frequency.size:
            level = level - (self.strains(values) ** 2).sum(axis=1) / 2
        return level - np.log(diagonals).sum(axis=1), ln_e

    def log_weight(self, z: Floats) -> Floats:
        """ln(likelihood × the prior probability that just these parts are present), for each draw."""
        return self.sum_over_e(self.values(z))[0] + self.log_prior
