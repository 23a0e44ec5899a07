"""The red noise of the spin: a main power law, a shallow one, and two that bend. χ is their power together.

White kicks of order k, rate γ and strength w give the phase the spectrum S(ω) = w / (ω^2k (ω² + γ²)), which is half
the one-sided P(f). Smooth kicks have ω⁻⁶ and that last factor for each of two rates.
Any power law is a sum of those, since for 0 < α < 2

    ω^(−α) = (2/π) sin(πα/2) ∫ γ^(2−α) / (ω² + γ²) d ln γ.

The many fast modes set one law's slope, and the few slow ones set n. So anything shallow, such as changes of the
pulse's shape, would hide a steep law. The priors of the other parts are therefore on their ratios to the main law.
Independent priors would take a hidden law to be fainter by decades, and the interval on n would be too narrow.
"""

import math
from functools import cached_property

import numpy as np

from raybrake.compiled import Floats, kernel
from raybrake.physics.spectrum import PIVOT
from raybrake.physics.units import DAY
from raybrake.probability.priors import SHALLOW_SLOPE_MAX, Priors
from raybrake.pulsar_noise.state_space.kicks import SMOOTH, Spin, share_about
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.pulsar_noise.state_space.part import Draws, Flags, Parameter, Part
from raybrake.pulsar_noise.state_space.system import NUDOT, PHASE, SPIN, Variances

# These are the model's first parts, and have two parameters each. For all but the main law, the first is the log of its
# amplitude over the main law's, at the pivot. The second is a slope, or the log of a memory.
RED_PARTS = MAIN, SHALLOW, SWITCHING, DAMPED = range(4)
LN_CHI, SLOPE = 0, 1
OMEGA_PIVOT = 2 * math.pi * PIVOT
_QUICKEST_IN_PHASE = 200.0  # over the span. Quicker kicks to the phase are white noise, and cost the filter digits
_CORNERS = 4  # over which the slowest noise is averaged


def main_parameters(priors: Priors) -> tuple[Parameter, Parameter]:
    return (
        Parameter("ln_chi", math.log(priors.chi_min), math.log(priors.chi_max), *priors.ln_chi_normal()),
        Parameter("slope", *priors.main_slopes, priors.slope_mean, priors.slope_sd),
    )


def _shallow(pulsar: Observed, priors: Priors) -> Part:
    """The two laws, whose slopes differ by about four, are expected to cross at three cycles in the span.

    However long the series is, a steep law can hide in its few slowest modes, and those set the error on n.
    """
    ratio = Parameter.log_normal("ratio", -2 * math.log(3 / pulsar.span / PIVOT), 1.2)
    slope = Parameter("slope", 1.0, SHALLOW_SLOPE_MAX)
    return Part("shallow", (ratio, slope), priors.p_shallow * pulsar.has_phase, effort=0.2, is_rival=True)


def _bent(name: str, probability: float, pulsar: Observed) -> Part:
    """Something forgets its past within the `memory`, so that the spectrum is flatter at longer periods.

    In `switching` that is ν̇, and a slope of 6 bends to 4. In `damped` it is a smooth ν̈, and a slope of 10 bends to
    the 6 of the paper's Brownian model. Two cycles must lie below the bend, or the data could not confirm it.
    """
    shortest, longest = 20 * DAY, 0.08 * pulsar.span
    memory = Parameter.log_uniform("memory", shortest, max(longest, 2 * shortest))
    parameters = Parameter.log_normal("ratio", 4.0, 2.5), memory
    return Part(name, parameters, probability * (longest > 2 * shortest), effort=0.1, tries=2, is_rival=True)


def ln_over_main(values: Floats, present: Flags) -> Floats:
    """ln χ, less what it would be for the main law alone."""
    others = slice(SHALLOW, DAMPED + 1)
    return np.log1p((present[others] * np.exp(2 * values[::2][others])).sum(axis=0)) / 2


@kernel
def _bend(part: int, rates: Floats, j: int, omega: float) -> float:
    """The spectrum of a bent part's kicks at rate j. Smooth ones also have the next rate, if there is one."""
    if part == SWITCHING:
        return 1 / (omega**4 * (omega**2 + rates[j] ** 2))
    j = min(j + 1, rates.size - 1)
    return 1 / (omega**6 * (omega**2 + rates[j - 1] ** 2) * (omega**2 + rates[j] ** 2))


@kernel
def _bent_shares(part: int, rates: Floats, ln_memory: float, shares: Floats) -> None:
    """The memory of a pair of rates lies halfway between theirs."""
    share_about(rates, math.exp(ln_memory) * (math.sqrt(rates[2] / rates[1]) if part == DAMPED else 1.0), shares)


@kernel
def part_power(values: Floats, present: Flags, part: int, rates: Floats, omega: float) -> float:
    """One part's spectrum for one draw, over the sum of them all at the pivot."""
    if not present[part]:
        return 0.0
    total, own = 1.0, 1.0
    for other in range(SHALLOW, DAMPED + 1):
        squared_ratio = math.exp(2 * values[2 * other]) if present[other] else 0.0
        total, own = total + squared_ratio, squared_ratio if other == part else own
    shape, x = values[2 * part + 1], omega / OMEGA_PIVOT
    if part <= SHALLOW:
        return own / total * x**-shape
    shares, bent = np.empty(rates.size), 0.0
    _bent_shares(part, rates, shape, shares)
    for j in range(1, rates.size):
        bent += shares[j] * _bend(part, rates, j, omega) / _bend(part, rates, j, OMEGA_PIVOT)
    return own / total * bent


@kernel
def spectra(values: Floats, present: Flags, rates: Floats, omegas: Floats) -> Floats:
    """The same for many draws, shaped (part, ω, draw)."""
    found = np.empty((DAMPED + 1, omegas.size, values.shape[1]))
    for k in range(omegas.size):
        for draw in range(values.shape[1]):
            for part in range(DAMPED + 1):
                found[part, k, draw] = part_power(values[:, draw], present[:, draw], part, rates, omegas[k])
    return found


@kernel
def _add_power_law(strengths: Floats, rates: Floats, at_pivot: float, slope: float) -> None:
    """The integral is a sum over rates that are evenly spaced in ln γ. Those beyond either end are random walks."""
    order = min(int(slope / 2), SMOOTH)
    alpha, spacing = min(max(slope - 2 * order, 1e-6), 2 - 1e-6), math.log(rates[2] / rates[1])
    level = at_pivot * OMEGA_PIVOT ** (2 * order + alpha) * 2 / math.pi * math.sin(math.pi * alpha / 2) * spacing
    each, growth = level * rates[1] ** (2 - alpha), math.exp(spacing * (2 - alpha))
    strengths[order, 1 if order > SPIN else 0] += each / (growth - 1)  # no state could hold a random walk in ν⃛
    for j in range(1, rates.size):
        strengths[order, j] += each
        each *= growth
    if order:
        strengths[order - 1, 0] += level * rates[-1] ** -alpha / math.expm1(spacing * alpha)
    if order == SMOOTH:  # γ²/(ω² (ω² + γ²)) is 1/ω² − 1/(ω² + γ²), which is a sum over the pairs of rates up to γ
        total = 0.0
        for j in range(rates.size - 1, 0, -1):
            total += strengths[order, j] / rates[j] ** 2
            strengths[order, j] = total * (rates[j] ** 2 - rates[j - 1] ** 2)


@kernel
def _strengths(values: Floats, present: Flags, rates: Floats, nu: float, last_part: int) -> Floats:
    """Of the kicks that make the parts up to the last one. Shaped (order, rate, draw)."""
    found, shares = np.zeros((SMOOTH + 1, rates.size, values.shape[1])), np.empty(rates.size)
    for draw in range(values.shape[1]):
        own, strengths = values[:, draw], found[:, :, draw]
        at_pivot = math.exp(2 * own[LN_CHI]) / nu**2 / OMEGA_PIVOT**6
        for part in range(last_part + 1):
            power, shape = at_pivot * part_power(own, present[:, draw], part, rates, OMEGA_PIVOT), own[2 * part + 1]
            if power and part <= SHALLOW:
                _add_power_law(strengths, rates, power, shape)
            elif power:
                _bent_shares(part, rates, shape, shares)
                for j in range(1, rates.size):
                    kind = (NUDOT, j) if part == SWITCHING else (SMOOTH, min(j + 1, rates.size - 1))
                    strengths[kind] += power * shares[j] / _bend(part, rates, j, OMEGA_PIVOT)
    return found


class RedNoise:
    """Noise in ν̈ that is slower than the data looks like ν̈ itself. It counts in the wanted quantity, and
    `slow_variance` then gives it back as an error."""

    def __init__(self, pulsar: Observed, priors: Priors, spin: Spin) -> None:
        self.pulsar, self.priors, self.rates = pulsar, priors, spin.rates
        self.corner = Parameter.log_uniform("corner", priors.corner_min, priors.corner_max)  # in cycles for each span
        main = Part("main", main_parameters(priors), effort=0.7, tries=0, is_rival=True)
        self.parts = [main, _shallow(pulsar, priors)]
        self.parts += [_bent("switching", priors.p_switching, pulsar), _bent("damped", priors.p_damped, pulsar)]
        kinds = [(order, j) for order in range(SMOOTH + 1) for j in range(order == SMOOTH, self.rates.size)]
        kinds = [(order, j) for order, j in kinds if order > PHASE or self.rates[j] * pulsar.span <= _QUICKEST_IN_PHASE]
        sources = spin.add_noise(kinds)
        self._kinds = np.array([order * self.rates.size + j for order, j in kinds])
        self.sources = slice(sources[0], sources[-1] + 1)

    def fill(self, own: Draws, out: Variances) -> None:
        strengths = _strengths(own.values, own.present, self.rates, self.pulsar.nu, DAMPED)
        out.sources[self.sources] = strengths.reshape(-1, LANES)[self._kinds]

    def mean_variance(self, draws: Draws, derivative: int, ln_corners: Floats | None = None) -> Floats:
        """That of the main law's mean over the span, in one derivative of the phase. Shaped (corner, draw).

        ∫ S(ω) ω^(2 derivative) sinc²(ωT/2) dω/π,        S ∝ (ω² + ω_c²)^(−β/2), up to one cycle in the span.
        """
        omega, window = self._slow_band
        if ln_corners is None:
            ln_corners = self.corner.quantile((np.arange(_CORNERS) + 0.5) / _CORNERS)
        corners = 2 * math.pi / self.pulsar.span * np.exp(ln_corners)
        share = spectra(draws.values, draws.present, self.rates, np.array([OMEGA_PIVOT]))[MAIN, 0]
        at_pivot = share * np.exp(2 * draws.values[LN_CHI]) / self.pulsar.nu**2 / OMEGA_PIVOT**6
        squared = (omega**2 + corners[:, None] ** 2) / OMEGA_PIVOT**2
        return at_pivot * (
            squared[:, None] ** (-draws.values[SLOPE, :, None] / 2) @ (window * omega ** (2 * derivative))
        )

    @cached_property
    def _slow_band(self) -> tuple[Floats, Floats]:
        """Frequencies ω, and their weights in that integral."""
        edges = np.geomspace(self.priors.corner_min / 3, 1 + self.priors.corner_min, 17)
        cycles, widths = np.sqrt(edges[1:] * edges[:-1]), np.diff(edges)
        return 2 * math.pi * cycles / self.pulsar.span, np.sinc(cycles) ** 2 * 2 * widths / self.pulsar.span

    def slow_variance(self, draws: Draws, ln_corners: Floats | None = None) -> Floats:
        """The part of the mean y‴ that the relaxations do not hold. Shaped (corner, draw)."""
        omega, window = self._slow_band
        strengths = _strengths(draws.values, draws.present, self.rates, self.pulsar.nu, MAIN)
        fading = 1 / (omega**2 + self.rates[1:, None] ** 2)
        held = window.sum() * strengths[NUDOT, 0] + fading @ window @ strengths[SPIN, 1:]
        held += fading[1:] * fading[:-1] @ window @ strengths[SMOOTH, 2:]
        return np.maximum(self.mean_variance(draws, SPIN, ln_corners) - held, 0.0) * (draws.values[SLOPE] > 2 * SPIN)
