"""The power law that gives a refit in tempo2 the error on ν̈ that the whole posterior gives.

tempo2 fits sinusoids at the frequencies k f₁, each with the prior variance P(k f₁) f₁, where

    P(f) = A²/(12π²) (f · yr)^(−β) yr³.

By default f₁ is 1/T, which leaves out the slower noise that passes for ν̈. So f₁ is lowered until the error is about
ours. Where even that is not enough, as where steep noise may hide below a shallow law, A is changed to make it up.

tempo2 also multiplies its errors by the root of the reduced χ². PINT does not.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse

from raybrake.compiled import Floats, Ints
from raybrake.physics.units import YEAR

_LOWEST = (1.0, 0.7, 0.5, 0.35, 0.25)  # f₁ T. Each halving doubles the sinusoids that tempo2 must fit
_MOST_SINUSOIDS = 200
CLOSE = 1.25  # a factor on the error, within which A stays as it was fitted
_LOG10_REACH = 4.0  # by which A may change


class RedNoise(NamedTuple):
    """`lowest` is f₁ T, and `sinusoids` the number of frequencies."""

    log10_amplitude: float
    slope: float
    lowest: float
    sinusoids: int

    def lines(self, span: float) -> list[str]:
        """PINT reads the lowest frequency as a span in years."""
        return [
            f"TNRedAmp {self.log10_amplitude:.4f}",
            f"TNRedGam {self.slope:.4f}",
            f"TNRedC {self.sinusoids}",
            f"TNRedFLow {math.log10(self.lowest):.5f}",
            f"TNRedTSpan {span / self.lowest / YEAR:.6f}",
        ]


class White(NamedTuple):
    """Each TOA's own variance, that of the jitter which it shares, and the number of its observation."""

    variance: Floats
    jitter: Floats
    observation: Ints

    def whitened(self, shapes: Floats) -> Floats:
        """Along the last axis. Jitter takes a share of each observation's weighted mean away."""
        weights = sparse.csr_array((1 / self.variance, (self.observation, np.arange(self.variance.size))))
        total = weights.sum(axis=1)[self.observation]
        share = 1 - 1 / np.sqrt(1 + self.jitter * total)
        return np.asarray(
            (shapes - share * (shapes @ weights.T)[..., self.observation] / total) / np.sqrt(self.variance)
        )


class Outcome(NamedTuple):
    """Of a refit: the formal error on ν̈, and the reduced χ²."""

    error: float
    chi_square: float

    def printed(self, by_tempo2: bool) -> float:
        return self.error * (math.sqrt(self.chi_square) if by_tempo2 else 1.0)


class Refit:
    """A fit of ν̈ and of the rows of `others` to the residuals `late` at the times `t`. tempo2 takes `span` for T."""

    def __init__(self, t: Floats, late: Floats, white: White, nu: float, others: Floats, span: float) -> None:
        self.t, self.white, self.span = t, white, span
        others = white.whitened(others[others.any(axis=1)])
        self.free = linalg.orth((others / np.linalg.norm(others, axis=1, keepdims=True)).T, rcond=1e-10)
        self.cubic_and_data = self._left(np.array([t**3 / 6 / nu, late]))

    def _left(self, shapes: Floats) -> Floats:
        """Whitened, and without what the other free terms can take up."""
        whitened = self.white.whitened(shapes)
        return np.asarray(whitened - whitened @ self.free @ self.free.T)

    def _outcome(self, products: Floats) -> Outcome:
        """From the products of the cubic and the data, under the inverse covariance."""
        misfit = products[1, 1] - products[0, 1] ** 2 / products[0, 0]
        return Outcome(products[0, 0] ** -0.5, max(misfit, 0.0) / max(self.t.size - self.free.shape[1] - 1, 1))

    @property
    def without_red_noise(self) -> Outcome:
        return self._outcome(self.cubic_and_data @ self.cubic_and_data.T)

    def under(self, noise: RedNoise) -> Callable[[float], Outcome]:
        """As a function of a change in log₁₀ A. One decomposition into independent modes serves every A."""
        first = noise.lowest / self.span
        frequency = first * np.arange(1, noise.sinusoids + 1)
        power = 10 ** (2 * noise.log10_amplitude) / (12 * math.pi**2) * (frequency * YEAR) ** -noise.slope * YEAR**3
        angle, size = 2 * math.pi * np.outer(frequency, self.t), np.sqrt(power * first)[:, None]
        sinusoids = self._left(np.vstack([size * np.sin(angle), size * np.cos(angle)]))
        _, sizes, modes = linalg.svd(sinusoids, full_matrices=False)
        inside = self.cubic_and_data @ modes.T
        outside = self.cubic_and_data - inside @ modes
        return lambda change: self._outcome(outside @ outside.T + inside / (1 + (sizes * 10**change) ** 2) @ inside.T)

    def matching(
        self, log10_amplitude: float, slope: float, cycles: int, error: float, by_tempo2: bool
    ) -> tuple[RedNoise, Outcome]:
        """The noise, up to so many `cycles` in the span, with which the program prints this `error` on ν̈."""

        def log_excess(change: float) -> float:
            return math.log(outcome(change).printed(by_tempo2) / error + 1e-300)

        for lowest in _LOWEST:
            noise = RedNoise(log10_amplitude, slope, lowest, min(math.ceil(cycles / lowest), _MOST_SINUSOIDS))
            outcome = self.under(noise)
            if log_excess(0.0) > -math.log(CLOSE):
                break
        change = 0.0
        if abs(log_excess(0.0)) > math.log(CLOSE) and log_excess(-_LOG10_REACH) * log_excess(_LOG10_REACH) < 0:
            change = optimize.brentq(log_excess, -_LOG10_REACH, _LOG10_REACH)
        return noise._replace(log10_amplitude=log10_amplitude + change), outcome(change)
