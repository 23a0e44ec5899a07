"""A red spectrum of timing residuals, with slope β and corner frequency f_c. One-sided, in s²/Hz:

    P(f) = 2 χ² / (ν² (2π f_p)⁶) · ((f² + f_c²) / f_p²)^(−β/2).

At β = 6 this is the Brownian model. So χ means the same at any slope: the power at the pivot frequency f_p.
"""

import math

import numpy as np
from scipy import ndimage

from raybrake.compiled import Floats
from raybrake.physics.units import YEAR

PIVOT = 1 / (3 * YEAR)  # Hz; campaigns of 3 to 20 years all measure the power near it
_FFT_SPANS, _FFT_FROM = 4, 2.0  # an FFT this many spans long makes the noise above this many cycles in a span
_SLOW_BINS, _SLOWEST = 48, 1e-4
_SAMPLES_FOR_A_TOA = 8


def power(
    frequency: Floats | float, chi: Floats | float, nu: float, slope: Floats | float, corner: Floats | float
) -> Floats:
    """P(f), with both frequencies in Hz."""
    at_pivot = 2 * (chi / nu) ** 2 / (2 * math.pi * PIVOT) ** 6
    return np.asarray(at_pivot * ((frequency**2 + corner**2) / PIVOT**2) ** (-slope / 2))


def log10_amplitude(ln_chi: Floats, nu: float, slope: Floats) -> Floats:
    """log₁₀ A in the field's convention, P(f) = A²/(12π²) (f · yr)^(−β) yr³."""
    return np.log10(12 * math.pi**2 * power(1 / YEAR, 1.0, nu, slope, 0.0) / YEAR**3) / 2 + ln_chi / math.log(10)


def draw_red_noise(t: Floats, chi: float, nu: float, slope: float, corner: float, rng: np.random.Generator) -> Floats:
    """Residuals (s) at increasing times `t`, with a corner in cycles for each span."""
    span = t[-1] - t[0]

    def amplitudes(cycles: Floats, widths: Floats | float) -> np.ndarray:
        variance = power(cycles / span, chi, nu, slope, corner / span) * widths / span
        return np.sqrt(variance) * (rng.standard_normal(cycles.size) + 1j * rng.standard_normal(cycles.size))

    x = (t - t[0]) / span
    edges = np.geomspace(_SLOWEST, _FFT_FROM - 0.5 / _FFT_SPANS, _SLOW_BINS + 1)
    cycles = np.sqrt(edges[1:] * edges[:-1])
    # Phase, ν and ν̇ are defined at mid-span, so the slow waves are counted from their value and two slopes there.
    angle = 2 * math.pi * np.outer(x - 0.5, cycles)
    slow = (
        (np.expm1(1j * angle) - 1j * angle + (angle * (cycles < 0.5)) ** 2 / 2) @ amplitudes(cycles, np.diff(edges))
    ).real
    samples = 1 << (_FFT_SPANS * _SAMPLES_FOR_A_TOA * t.size).bit_length()
    cycles = np.arange(samples // 4) / _FFT_SPANS  # up to half of the grid's Nyquist frequency, where splines are exact
    fast = np.fft.irfft(amplitudes(cycles, 1 / _FFT_SPANS) * (cycles >= _FFT_FROM), samples) * samples / 2
    return slow + ndimage.map_coordinates(fast, [x * samples / _FFT_SPANS], order=5, mode="grid-wrap")
