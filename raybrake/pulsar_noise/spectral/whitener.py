"""The noise that is held while the parts vary: W = white noise + each observation's jitter + any fast red noise."""

from functools import cached_property

import numpy as np

from raybrake.compiled import Floats, Ints, kernel
from raybrake.pulsar_noise.spectral.fast_noise import FastNoise, Filter
from raybrake.pulsar_noise.spectral.observed import Observed


@kernel
def _sums(rows: Floats, factors: Floats, observation: Ints, count: int) -> Floats:
    out = np.zeros((len(rows), count))
    for row in range(len(rows)):
        for i in range(observation.size):
            out[row, observation[i]] += rows[row, i] * factors[i]
    return out


class Whitener:
    """A root of W⁻¹. Jitter and fast noise are the same throughout an observation, so they act only on its mean.

    With w = variance^(−1/2) and u = w/|w| within one observation, it keeps the part of w x that is across u. Along u it
    puts the observation's mean, whitened.
    """

    def __init__(self, pulsar: Observed, variance: Floats, jitter: Floats, fast: FastNoise | None = None) -> None:
        self.weights = variance**-0.5
        self.observation = pulsar.observation
        self.fast = fast
        self.totals = np.bincount(self.observation, 1 / variance)
        self.left = 1 / (1 + jitter * self.totals)  # the share of an observation's weight that its jitter leaves
        self._is_diagonal = fast is None and not jitter.any()
        self._is_grouped = self.totals.size < variance.size
        self._filter = None
        if fast is not None:
            self._filter = Filter(fast, pulsar.observation_epochs, 1 / (self.totals * self.left))

    @cached_property
    def _unit(self) -> Floats:
        """u, for all the observations end to end."""
        return self.weights / np.sqrt(self.totals)[self.observation]

    def sums(self, rows: Floats) -> Floats:
        """Over the data of each observation, shaped (row, observation)."""
        return _sums(np.ascontiguousarray(rows), np.ones(self.weights.size), self.observation, self.totals.size)

    def _along(self, weighted: Floats) -> Floats:
        return _sums(np.ascontiguousarray(weighted), self._unit, self.observation, self.totals.size)

    def _added_along(self, weighted: Floats, change: Floats) -> Floats:
        added = change.take(self.observation, axis=1)
        added *= self._unit
        added += weighted
        return added

    def whiten(self, series: Floats) -> Floats:
        if self._is_diagonal:
            return series * self.weights
        if self._filter and not self._is_grouped:
            return self._filter.whiten(series)
        weighted = series * self.weights
        along = self._along(weighted)
        whitened = self._filter.whiten(along / np.sqrt(self.totals)) if self._filter else along * np.sqrt(self.left)
        return self._added_along(weighted, whitened - along)

    def transposed(self, whitened: Floats) -> Floats:
        """Rows whose product with a series is that of `whitened` with the whitened series."""
        whitened = whitened[:, : self.weights.size]
        if self._is_diagonal:
            return whitened * self.weights
        if self._filter and not self._is_grouped:
            return self._filter.transposed(whitened)
        along = self._along(whitened)
        pulled = self._filter.transposed(along) / np.sqrt(self.totals) if self._filter else along * np.sqrt(self.left)
        return self._added_along(whitened, pulled - along) * self.weights

    def draw(self, rng: np.random.Generator) -> Floats:
        """Noise whose covariance is W."""
        weighted = rng.standard_normal((1, self.weights.size))
        along = self._along(weighted)
        coloured = self._filter.colour(along) * np.sqrt(self.totals) if self._filter else along / np.sqrt(self.left)
        return self._added_along(weighted, coloured - along)[0] / self.weights

    @cached_property
    def observation_precision(self) -> Floats:
        """W⁻¹, summed over each observation's block."""
        return self._filter.precision() if self._filter else self.totals * self.left

    @property
    def precision(self) -> Floats:
        """The diagonal of W⁻¹."""
        lost = (1 - self.observation_precision / self.totals) / self.totals
        return self.weights**2 * (1 - self.weights**2 * lost[self.observation])

    @property
    def log_det(self) -> float:
        """ln det W / 2."""
        of_means = self._filter.sd * np.sqrt(self.totals) if self._filter else self.left**-0.5
        return float(np.log(of_means).sum() - np.log(self.weights).sum())
