"""The spin's states, and the kicks that move them. Timing noise kicks all the time, and a glitch once and hard.

Beyond the phase, ν and ν̇, the state has a few *relaxations* y_j, whose sum is y‴ = Δν̈/ν, with dy_j/dt = −γ_j y_j.
The rates γ_j are fixed, and the first is zero. A kick of *order* k at rate γ makes the k-th derivative of the phase
jump by one, and then fade as exp(−γ t). One more state adds up what the kicks contribute to the wanted quantity.
"""

import math

import numpy as np

from raybrake.compiled import Floats, kernel
from raybrake.physics.units import DAY
from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.pulsar_noise.state_space.system import NU, NUDOT, PHASE, SPIN, Layout

SMOOTH = 4  # the order of a kick to ν⃛. Two neighbouring relaxations hold it, whose difference grows and then fades
_SLOWEST = 2.0  # over the span
_QUICKEST_FADE = 3 * DAY
_LN_SPACING = 1.5  # at most, between rates. Sums of such exponentials mimic any between them
_NODES = 20  # of the integral over a gap
_SERIES_TERMS = 17  # of an exponential, which give a double's precision for arguments below one


def relaxation_rates(pulsar: Observed) -> Floats:
    """Zero, and then from two over the span to twice the rate of the visits."""
    fastest = max(min(pulsar.span / _QUICKEST_FADE, 2 * pulsar.visits), 10 * _SLOWEST)
    count = math.ceil(math.log(fastest / _SLOWEST) / _LN_SPACING) + 1
    return np.append(0.0, np.geomspace(_SLOWEST, fastest, count)) / pulsar.span


@kernel
def _integrals(rate: float, since: Floats) -> Floats:
    """exp(−rate · since), and its first three integrals from zero. Shaped (4, time)."""
    found = np.empty((4, since.size))
    for i in range(since.size):
        s = since[i]
        powers = (1.0, s, s * s / 2, s * s * s / 6)
        if rate * s < 1:  # the recurrence is stable downwards here, and upwards elsewhere
            highest = 1.0
            for term in range(_SERIES_TERMS, 0, -1):
                highest = 1 - rate * s / (term + 3) * highest
            found[3, i] = highest * powers[3]
            for k in range(2, -1, -1):
                found[k, i] = powers[k] - rate * found[k + 1, i]
        else:
            found[0, i] = math.exp(-rate * s)
            for k in range(3):
                found[k + 1, i] = (powers[k] - found[k, i]) / rate
    return found


class Fading:
    """exp(−γ s) at some times s since a kick, with its integrals and its derivatives."""

    def __init__(self, rate: float, since: Floats) -> None:
        self.rate, self.integrals = rate, _integrals(rate, since.ravel()).reshape(4, *since.shape)

    def phase(self, order: int, derivative: int) -> Floats:
        """That derivative of the phase that a kick of this order has added."""
        if derivative <= order:
            return np.asarray(self.integrals[order - derivative])
        return np.asarray((-self.rate) ** (derivative - order) * self.integrals[0])


class Spin:
    """The spin's states. The wanted quantity is the mean of the phase's `wanted`-th derivative between glitches."""

    def __init__(self, pulsar: Observed, layout: Layout, wanted: int) -> None:
        self.layout, self.wanted, self.rates = layout, wanted, relaxation_rates(pulsar)
        self.t, self.span, self.gaps = pulsar.t, pulsar.span, layout.gaps[:-1]
        order = pulsar.epochs.order
        for derivative in (PHASE, NU, NUDOT):
            layout.add_state(loading=1.0 * (order == derivative))
        self.relaxations = []
        for rate in self.rates:
            fading = Fading(rate, self.gaps)
            reach = np.column_stack([fading.phase(SPIN, derivative) for derivative in range(SPIN)])
            self.relaxations.append(layout.add_state(fading.phase(SPIN, SPIN), 1.0 * (order == SPIN), reach))
        self.total = layout.add_state(wanted=1.0)

    def _response(self, order: int, now: Fading, at_the_end: Fading | None) -> Floats:
        """What a kick has made of the phase, ν, ν̇, its relaxation and the total, along the last axis.

        It counts in the total if `at_the_end` is given: by the change in the next lower derivative, less its jump.
        """
        spin = [now.phase(order, derivative) for derivative in range(SPIN + 1)]
        total = np.zeros(spin[0].shape)
        if at_the_end is not None:
            jump = Fading(now.rate, np.zeros(1)).phase(order, self.wanted - 1)
            total = (at_the_end.phase(order, self.wanted - 1) - jump) / self.span
        return np.stack([*spin, total], axis=-1)

    def _states(self, j: int) -> list[int]:
        return [PHASE, NU, NUDOT, self.relaxations[j], self.total]

    def add_noise(self, kinds: list[tuple[int, int]]) -> list[int]:
        """A source for each order and rate j of kicks, which arrive as white noise of unit strength:

            Q = ∫ response(s) response(s)ᵀ ds, over the time s since the kick.

        Kicks that fade began long before the data. Those that move the relaxation that never fades count in the mean ν̈.
        """
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        share = (nodes + 1) / 2
        since = np.outer(self.gaps, share**3)  # the nodes crowd where a quick kick has not yet faded
        widths, now = np.outer(self.gaps, 1.5 * share**2 * weights), [Fading(rate, since) for rate in self.rates]
        at_the_end = [Fading(rate, since + (self.t[-1] - self.t)[:, None]) for rate in self.rates[:2]]

        def of_one_rate(order: int, j: int, is_counted: bool) -> Floats:
            return self._response(order, now[j], at_the_end[j] if is_counted and self.wanted == SPIN else None)

        sources = []
        for order, j in kinds:
            states, rate = self._states(j), self.rates[j]
            if order == SMOOTH:
                slower, quicker = (of_one_rate(SPIN, k, j == 1) / (rate - self.rates[j - 1]) for k in (j - 1, j))
                response = np.concatenate([slower - quicker, slower[..., SPIN, None]], axis=-1)
                response[..., SPIN], states = -quicker[..., SPIN], [*states, self.relaxations[j - 1]]
            else:
                response = of_one_rate(order, j, (order, j) == (SPIN, 0))
            covariance = (response * widths[:, :, None]).transpose(0, 2, 1) @ response
            fading = np.full(len(states), rate)  # how each state's response fades, for the stationary start
            fading[-1] = self.rates[j - 1] if order == SMOOTH and j > 1 else rate
            covariance[0] = np.outer(response[0, 0], response[0, 0]) / np.add.outer(fading, fading) if rate else 0.0
            sources.append(self.layout.add_source(states, covariance))
        return sources

    def add_glitch_kick(self, order: int, j: int, epochs: Floats, is_counted: bool) -> None:
        """For a glitch at one of the `epochs`, in the gap before each datum."""
        rate = self.rates[j]
        at_the_end = Fading(rate, self.t[-1] - epochs) if is_counted else None
        self.layout.glitch_kicks.append(
            (self._states(j), self._response(order, Fading(rate, self.t - epochs), at_the_end))
        )


@kernel
def share_about(rates: Floats, timescale: float, shares: Floats) -> None:
    """Fill in each relaxation's share of a variance that lies about one timescale, as a Gaussian in ln τ."""
    spacing = math.log(rates[2] / rates[1])
    place = min(max(1 - math.log(rates[1] * timescale) / spacing, 1.0), rates.size - 1.0)
    shares[0], total = 0.0, 0.0
    for j in range(1, rates.size):
        shares[j] = math.exp(-((j - place) ** 2))
        total += shares[j]
    for j in range(1, rates.size):
        shares[j] /= total
