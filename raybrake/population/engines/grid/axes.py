"""Axes with equal steps in t = asinh((x − centre)/scale).

Such an axis is fine at its centre, however narrow a posterior is, and still reaches the ends of the prior in
a few dozen steps. The map is smooth, so the midpoint rule converges faster than any power of the step.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import interpolate

from raybrake.compiled import Floats

_UPSAMPLE = 8  # spline points for each cell, so that quantiles can be read off straight lines


class Axis(NamedTuple):
    """Cells from `low` to `high`, for each row of `centre` and `scale`."""

    low: float
    high: float
    centre: Floats
    scale: Floats
    cells: int
    first: Floats
    length: Floats

    @classmethod
    def spanning(cls, low: float, high: float, centre: Floats, scale: Floats, step: float) -> "Axis":
        centre, scale = centre[:, None], scale[:, None]
        first = np.arcsinh((low - centre) / scale)
        length = np.arcsinh((high - centre) / scale) - first
        return cls(low, high, centre, scale, math.ceil(max(length.max(), 3.0) / step), first, length)

    def at(self, fraction: Floats) -> tuple[Floats, Floats]:
        """x, and dx per cell, at fractions of the way along."""
        t = self.first + self.length * fraction
        return self.centre + self.scale * np.sinh(t), self.scale * np.cosh(t) * self.length / self.cells

    def nodes(self) -> tuple[Floats, Floats]:
        return self.at((np.arange(self.cells) + 0.5) / self.cells)

    def distribution(self, mass: Floats) -> tuple[Floats, Floats]:
        """Fine edges, and each row's CDF there, from a spline through the cells' masses."""
        return self.at(np.linspace(0, 1, self.cells * _UPSAMPLE + 1))[0], _fine_cdf(mass)


def _fine_cdf(mass: Floats) -> Floats:
    root = (mass / np.maximum(mass.max(axis=1, keepdims=True), 1e-300) + 1e-40) ** 0.25
    fine = np.cumsum(np.maximum(root @ _upsampling(mass.shape[1]), 0) ** 4, axis=1)
    return np.hstack([np.zeros((len(fine), 1)), fine / fine[:, -1:]])


@functools.cache
def _upsampling(count: int) -> Floats:
    spline = interpolate.CubicSpline(np.arange(count) + 0.5, np.eye(count))
    return spline((np.arange(count * _UPSAMPLE) + 0.5) / _UPSAMPLE).T.copy()


def sharpest_part(x: Floats, density: Floats) -> tuple[float, float]:
    """The centre and half-width of where a density changes: its peak, or the end of a plateau."""
    change = np.diff(np.sqrt(density)) ** 2 / np.diff(x) + 1e-300
    low, high = np.interp((0.2, 0.8), np.append(0, np.cumsum(change)) / change.sum(), x)
    return (low + high) / 2, (high - low) / 2
