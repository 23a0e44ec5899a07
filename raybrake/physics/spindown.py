"""Secular spin-down, ν̇ = K(t) νⁿ, with K(t) = K₂ + (K₁ − K₂) exp(−t/τ_K).

Time counts from the reference epoch. There the braking index is n + K̇_dim, with

    K̇_dim = (1 − K₂/K₁) ν / (|ν̇| τ_K).

The phase reaches 5·10⁹ turns, so only its part beyond ν t + ν̇ t²/2 is computed, as a power series.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from raybrake.compiled import Floats, kernel

_MAX_TERMS = 200


@kernel
def _frequency_series(slope: float, index: float, k_drop: float, k_rate: float) -> Floats:
    """Taylor terms of u = ν/ν₀ for du/dx = slope · (K/K₁) uⁿ, or none if they diverge at |x| = 1."""
    u = np.zeros(_MAX_TERMS)
    power = np.zeros(_MAX_TERMS)
    torque = np.zeros(_MAX_TERMS)
    u[0] = power[0] = torque[0] = 1.0
    u[1] = slope
    decay = k_drop
    for k in range(1, _MAX_TERMS - 1):
        decay *= -k_rate / k
        torque[k] = decay
        for j in range(1, k + 1):
            power[k] += (index * j - (k - j)) * u[j] * power[k - j] / k
        for j in range(k + 1):
            u[k + 1] += slope * torque[j] * power[k - j] / (k + 1)
        if k > 2 and abs(u[k + 1]) + abs(u[k]) < 1e-19:
            return u[: k + 2]
    return u[:0]


@kernel
def phase_beyond_quadratic(t: Floats, nu: float, nudot: float, index: float, k_dim: float, k_change: float) -> Floats:
    """φ(t) − ν t − ν̇ t²/2 in turns, or NaN if the law ends within the span.

    `k_change` is |1 − K₂/K₁|. With `k_dim` it fixes τ_K; K is constant when `k_dim` is zero.
    """
    reach = max(abs(t[0]), abs(t[-1]))
    slope = nudot * reach / nu
    k_drop = k_change if k_dim * slope < 0 else -k_change
    u = _frequency_series(slope, index, k_drop, abs(k_dim * slope) / k_change)
    phase = np.empty(t.size)
    for i in range(t.size):
        x, total = t[i] / reach, 0.0
        for k in range(u.size - 1, 1, -1):
            total = total * x + u[k] / (k + 1)
        phase[i] = nu * reach * x**3 * total if u.size else np.nan
    return phase


INERTIA, _LIGHT, _GRAVITY = 1e45, 2.99792458e10, 6.674e-8  # a neutron star's moment of inertia, c and G, in cgs units
_LARGEST_EXPONENT = 200.0  # keeps the age finite for a very negative n


def third_derivative(nu: Floats, nudot: Floats, index: Floats) -> Floats:
    """d³ν/dt³ = n (2n − 1) ν̇³ / ν² of a power law."""
    return index * (2 * index - 1) * nudot**3 / nu**2


def two_epoch_index(
    nu_1: Floats | float, nudot_1: Floats | float, nu_2: Floats | float, nudot_2: Floats | float, span: float
) -> Floats:
    """The braking index between two epochs `span` seconds apart: 1 − (ν̇₁ν₂ − ν̇₂ν₁) / (ν̇₁ ν̇₂ T)."""
    return np.asarray(1 - (nudot_1 * nu_2 - nudot_2 * nu_1) / (nudot_1 * nudot_2 * span))


def dipole_field(nu: Floats, nudot: Floats) -> Floats:
    """B = 3.2·10¹⁹ √(P Ṗ), in gauss."""
    return 3.2e19 * np.sqrt(abs(nudot) / nu**3)


def spin_down_power(nu: Floats, nudot: Floats) -> Floats:
    """Ė = 4π² I ν |ν̇|, in erg/s."""
    return 4 * np.pi**2 * INERTIA * nu * abs(nudot)


def spin_down_ellipticity(nu: Floats, nudot: Floats) -> Floats:
    """The ε at which gravitational waves would be the whole torque: ε² = 5 c⁵ |ν̇| / (512 π⁴ G I ν⁵)."""
    return np.sqrt(5 * _LIGHT**5 * abs(nudot) / (512 * np.pi**4 * _GRAVITY * INERTIA * nu**5))


def true_age(n: Floats, nu: Floats, nudot: Floats, birth_period: float) -> Floats:
    """The time (s) since a constant index n spun the star down from that period: 2τ [1 − (P₀/P)ⁿ⁻¹]/(n − 1).

    It is NaN for a star that spins faster than it was born.
    """
    slowed = np.where(nu * birth_period < 1, -np.log(nu * birth_period), np.nan)
    return 2 * characteristic_age(nu, nudot) * slowed * special.exprel(np.minimum((1 - n) * slowed, _LARGEST_EXPONENT))


def is_recycled(nu: Floats, nudot: Floats) -> NDArray[np.bool_]:
    """A period under 0.1 s, and a dipole field under 10¹⁰ G."""
    return (nu > 10) & (dipole_field(nu, nudot) < 1e10)


def characteristic_age(nu: Floats, nudot: Floats) -> Floats:
    """τ = ν / (2 |ν̇|), in seconds."""
    return nu / (2 * abs(nudot))
