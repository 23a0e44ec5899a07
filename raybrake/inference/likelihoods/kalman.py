"""The Gaussian likelihood of timing residuals under the Brownian model, in O(N_TOA).

The residuals are y = X β + red + white, where X holds 1, x, x², x³ and x = t/T counts from the first TOA
(a centred basis loses its pivots). A Kalman filter whitens y and the columns of X together. With flat
priors on β₀, β₁ and β₂, the likelihood of β₃ is then

    ∝ exp(−(log_det + misfit)/2) · N(β₃; estimate, variance).

δν̈ starts from its stationary distribution. γ_ν and γ_ν̇ are taken as zero, since γT ≈ 10⁻⁴.
"""

import math

import numpy as np

from raybrake.compiled import Floats, fused_kernel, kernel
from raybrake.physics.brownian import transitions

# Noise strengths are filtered side by side. Constant offsets into one array let the compiler use SIMD.
LANES = 16
_P, _GAIN, _STATE, _INNOVATION, _NORMAL, _WEIGHT, _PRODUCT, _STRENGTH, _SIZE = (
    LANES * row for row in (0, 10, 14, 34, 39, 64, 65, 66, 67)
)


@fused_kernel
def _advance(phi: tuple[float, ...], a: float, b: float, c: float, d: float) -> tuple[float, float, float, float]:
    h, half, d0, d1, d2, d3 = phi
    return a + h * b + half * c + d0 * d, b + h * c + d1 * d, c + d2 * d, d3 * d


@fused_kernel
def _step_covariance(w: Floats, phi: tuple[float, ...], q: tuple[float, ...], white: float) -> None:
    """Predict P, which is stored as its upper triangle, and update it with one TOA."""
    for i in range(LANES):
        p01, p02, p03 = w[LANES + i], w[2 * LANES + i], w[3 * LANES + i]
        p12, p13, p23 = w[5 * LANES + i], w[6 * LANES + i], w[8 * LANES + i]
        a = _advance(phi, w[i], p01, p02, p03)
        b = _advance(phi, p01, w[4 * LANES + i], p12, p13)
        c = _advance(phi, p02, p12, w[7 * LANES + i], p23)
        d = _advance(phi, p03, p13, p23, w[9 * LANES + i])
        r0, r1 = _advance(phi, a[0], b[0], c[0], d[0]), _advance(phi, a[1], b[1], c[1], d[1])
        r2, r3 = _advance(phi, a[2], b[2], c[2], d[2]), _advance(phi, a[3], b[3], c[3], d[3])
        s = w[_STRENGTH + i]
        p00, p01, p02, p03 = r0[0] + s * q[0], r0[1] + s * q[1], r0[2] + s * q[2], r0[3] + s * q[3]
        weight = 1 / (p00 + white)
        k0, k1, k2, k3 = p00 * weight, p01 * weight, p02 * weight, p03 * weight
        w[i], w[LANES + i], w[2 * LANES + i], w[3 * LANES + i] = (k0 * white, k1 * white, k2 * white, k3 * white)
        w[4 * LANES + i] = r1[1] + s * q[4] - k1 * p01
        w[5 * LANES + i] = r1[2] + s * q[5] - k1 * p02
        w[6 * LANES + i] = r1[3] + s * q[6] - k1 * p03
        w[7 * LANES + i] = r2[2] + s * q[7] - k2 * p02
        w[8 * LANES + i] = r2[3] + s * q[8] - k2 * p03
        w[9 * LANES + i] = r3[3] + s * q[9] - k3 * p03
        w[_GAIN + i], w[_GAIN + LANES + i], w[_GAIN + 2 * LANES + i], w[_GAIN + 3 * LANES + i] = (k0, k1, k2, k3)
        w[_WEIGHT + i] = weight
        w[_PRODUCT + i] *= (p00 + white) / white


@fused_kernel
def _step_columns(w: Floats, phi: tuple[float, ...], observed: tuple[float, ...]) -> None:
    """Filter the five columns, and add their whitened innovations to the normal equations."""
    for column in range(5):
        at, value = _STATE + 4 * LANES * column, observed[column]
        for i in range(LANES):
            x = _advance(phi, w[at + i], w[at + LANES + i], w[at + 2 * LANES + i], w[at + 3 * LANES + i])
            innovation = value - x[0]
            w[_INNOVATION + LANES * column + i] = innovation
            w[at + i] = x[0] + w[_GAIN + i] * innovation
            w[at + LANES + i] = x[1] + w[_GAIN + LANES + i] * innovation
            w[at + 2 * LANES + i] = x[2] + w[_GAIN + 2 * LANES + i] * innovation
            w[at + 3 * LANES + i] = x[3] + w[_GAIN + 3 * LANES + i] * innovation
    for row in range(5):
        for column in range(5):
            if column <= row:
                for i in range(LANES):
                    product = w[_INNOVATION + LANES * row + i] * w[_INNOVATION + LANES * column + i]
                    w[_NORMAL + LANES * (5 * row + column) + i] += product * w[_WEIGHT + i]


@kernel
def kalman(x: Floats, y: Floats, errors: Floats, damping: float, strengths: Floats) -> Floats:
    """Return (log_det, misfit, estimate, variance) for each strength χ²T⁵/ν², at `damping` = γ_ν̈ T.

    `log_det` leaves out Σ ln σ², which is the same for every strength.
    """
    steps = np.zeros(x.size)
    for t in range(1, x.size):
        steps[t] = x[t] - x[t - 1]
    rates, diffusion = np.zeros(4), np.zeros(4)
    rates[3], diffusion[3] = damping, damping**2
    phis, qs = transitions(steps, rates, diffusion)
    out = np.zeros((strengths.size, 4))
    for first in range(0, strengths.size, LANES):
        w, log_det = np.zeros(_SIZE), np.zeros(LANES)
        for i in range(LANES):
            w[_STRENGTH + i] = strengths[min(first + i, strengths.size - 1)]
            w[9 * LANES + i] = w[_STRENGTH + i] * damping / 2
            w[_PRODUCT + i] = 1.0
        for t in range(x.size):
            phi = (steps[t], steps[t] ** 2 / 2, phis[0, 3, t], phis[1, 3, t], phis[2, 3, t], phis[3, 3, t])
            q = (qs[0, 0, t], qs[0, 1, t], qs[0, 2, t], qs[0, 3, t], qs[1, 1, t],
                 qs[1, 2, t], qs[1, 3, t], qs[2, 2, t], qs[2, 3, t], qs[3, 3, t])  # fmt: skip
            _step_covariance(w, phi, q, errors[t] ** 2)
            _step_columns(w, phi, (1.0, x[t], x[t] ** 2, x[t] ** 3, y[t] - y[0]))
            if t % 8 == 7 or t == x.size - 1:
                for i in range(LANES):
                    log_det[i] += math.log(w[_PRODUCT + i])
                    w[_PRODUCT + i] = 1.0
        for i in range(min(LANES, strengths.size - first)):
            at = _NORMAL + i
            for j in range(4):  # eliminate one polynomial term after another
                pivot = w[at + LANES * 6 * j]
                log_det[i] += math.log(pivot)
                for row in range(j + 1, 5):
                    share = w[at + LANES * (5 * row + j)] / pivot
                    for column in range(j + 1, row + 1):
                        w[at + LANES * (5 * row + column)] -= share * w[at + LANES * (5 * column + j)]
            out[first + i, 0], out[first + i, 1] = log_det[i], w[at + LANES * 24]
            out[first + i, 2], out[first + i, 3] = share, 1 / pivot
    return out
