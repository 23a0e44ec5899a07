"""Red noise that is faster than the basis of sinusoids, at a cost that grows only as the data do.

The spectrum is split at a frequency f_s. With x = f/f_s, the sinusoids keep the share 1/(1 + x⁴) of it. The rest is

    P_fast(f) ∝ (z² + x²) / ((1 + x⁴) (p₁² + x²) (p₂² + x²)),

whose zero z and poles p give it any slope from 2 to 8, and a bend. Its covariance is a sum of four exponentials,

    k(τ) = Σ_j r_j exp(λ_j τ),

so a Kalman filter of four states whitens it (Foreman-Mackey et al. 2017, AJ 154, 220). celerite2 has that filter, but
not the diagonal of the inverse, which the search for outliers needs.
"""

import math
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, fused_kernel
from raybrake.physics.curves import Epochs

_STATES = 4
_QUOTED_AT = 2.0  # times f_s


def slow_share(frequency: Floats, split: float) -> Floats:
    return 1 / (1 + (frequency / split) ** 4)


class FastNoise(NamedTuple):
    """`split` is f_s in Hz, and `power` is P_fast(2 f_s) in s²/Hz. The two poles must differ."""

    split: float
    power: float
    zero: float
    poles: tuple[float, float]

    def _shape(self, x: Floats | float) -> Floats:
        return np.asarray(
            (self.zero**2 + x**2) / ((1 + x**4) * (self.poles[0] ** 2 + x**2) * (self.poles[1] ** 2 + x**2))
        )

    def spectrum(self, frequency: Floats) -> Floats:
        return self.power * self._shape(frequency / self.split) / self._shape(_QUOTED_AT)

    def scaled(self, factor: float) -> "FastNoise":
        return self._replace(power=factor * self.power)

    def exponentials(self) -> tuple[np.ndarray, np.ndarray]:
        """r (s²) and λ (1/s): a complex pair, and then two that are real. They are P's residues and poles."""
        roots = np.array([np.exp(0.75j * math.pi), np.exp(-0.75j * math.pi), -self.poles[0], -self.poles[1]])
        apart = roots[:, None] - roots + np.eye(_STATES)
        residues = (self.zero**2 - roots**2) / (apart.prod(axis=1) * (roots[:, None] + roots).prod(axis=1))
        omega = 2 * math.pi * self.split
        return residues * omega * self.power / (2 * self._shape(_QUOTED_AT)), roots * omega


@fused_kernel
def _factorise(later: Floats, earlier: Floats, fading: Floats, white: Floats) -> tuple[Floats, Floats]:
    """Each datum's Kalman gain, and the variance of its innovation."""
    gain, variance = np.empty(later.shape), np.empty(white.size)
    known = np.zeros((_STATES, _STATES))  # the covariance of what the earlier data predict
    for i in range(white.size):
        unknown = 0.0
        for j in range(_STATES):
            gain[i, j] = earlier[i, j]
            for k in range(_STATES):
                known[j, k] *= fading[i, j] * fading[i, k]
                gain[i, j] -= known[j, k] * later[i, k]
            unknown += later[i, j] * gain[i, j]
        variance[i] = white[i] + max(unknown, 0.0)
        for j in range(_STATES):
            for k in range(_STATES):
                known[j, k] += gain[i, j] * gain[i, k] / variance[i]
        for j in range(_STATES):
            gain[i, j] /= variance[i]
    return gain, variance


@fused_kernel
def _forward(rows: Floats, later: Floats, gain: Floats, fading: Floats, from_innovations: bool) -> Floats:
    """The innovations of each row of data, or the data that have these innovations."""
    out, state = np.empty(rows.shape), np.empty(_STATES)
    for row in range(len(rows)):
        state[:] = 0.0
        for i in range(rows.shape[1]):
            predicted = 0.0
            for j in range(_STATES):
                state[j] *= fading[i, j]
                predicted += later[i, j] * state[j]
            innovation = rows[row, i] if from_innovations else rows[row, i] - predicted
            out[row, i] = innovation + predicted if from_innovations else innovation
            for j in range(_STATES):
                state[j] += gain[i, j] * innovation
    return out


@fused_kernel
def _backward(rows: Floats, later: Floats, gain: Floats, fading: Floats) -> Floats:
    """The transpose of the map from data to innovations."""
    out, pull = np.empty(rows.shape), np.empty(_STATES)
    for row in range(len(rows)):
        pull[:] = 0.0
        for i in range(rows.shape[1] - 1, -1, -1):
            total = rows[row, i]
            for j in range(_STATES):
                total += gain[i, j] * pull[j]
            out[row, i] = total
            for j in range(_STATES):
                pull[j] = fading[i, j] * (pull[j] - later[i, j] * total)
    return out


@fused_kernel
def _inverse_diagonal(later: Floats, gain: Floats, fading: Floats, variance: Floats) -> Floats:
    out, along = np.empty(variance.size), np.empty(_STATES)
    information = np.zeros((_STATES, _STATES))  # on the state, from all the later data
    for i in range(variance.size - 1, -1, -1):
        out[i] = 1 / variance[i]
        for j in range(_STATES):
            along[j] = 0.0
            for k in range(_STATES):
                along[j] += information[j, k] * gain[i, k]
            out[i] += gain[i, j] * along[j]
        for j in range(_STATES):
            for k in range(_STATES):
                added = later[i, j] * later[i, k] * out[i] - later[i, j] * along[k] - along[j] * later[i, k]
                information[j, k] = (information[j, k] + added) * fading[i, j] * fading[i, k]
    return out


class Filter:
    """For data in order of time, with the covariance C = diag(white) + the fast noise's = L Lᵀ.

    Between an earlier datum m and a later i, it is Σ_j later[i, j] earlier[m, j] exp(Re λ_j (t_i − t_m)).
    """

    def __init__(self, noise: FastNoise, epochs: Epochs, white: Floats) -> None:
        residues, rates = noise.exponentials()
        order, turn = epochs.order[:, None], np.exp(1j * rates[0].imag * epochs.t)
        powers = np.arange(order.max() + 1)[:, None]
        later, earlier = (residues * rates**powers)[epochs.order], ((-rates) ** powers)[epochs.order]
        first, second = 2 * later[:, 0] * turn, earlier[:, 0] / turn
        self.later = np.column_stack([first.real, -first.imag, later[:, 2:].real])
        self.fading = np.exp(np.diff(epochs.t, prepend=epochs.t[0])[:, None] * rates.real)
        real_earlier = np.column_stack([second.real, second.imag, earlier[:, 2:].real])
        self.gain, variance = _factorise(self.later, real_earlier, self.fading, white)
        self.sd = np.sqrt(variance)

    def whiten(self, rows: Floats) -> Floats:
        """L⁻¹ times each row."""
        return _forward(np.ascontiguousarray(rows), self.later, self.gain, self.fading, False) / self.sd

    def colour(self, rows: Floats) -> Floats:
        """L times each row."""
        return _forward(np.ascontiguousarray(rows * self.sd), self.later, self.gain, self.fading, True)

    def transposed(self, rows: Floats) -> Floats:
        """L⁻ᵀ times each row."""
        return _backward(np.ascontiguousarray(rows / self.sd), self.later, self.gain, self.fading)

    def precision(self) -> Floats:
        """The diagonal of C⁻¹."""
        return _inverse_diagonal(self.later, self.gain, self.fading, self.sd**2)
