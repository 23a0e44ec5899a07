"""What every part of the noise has. A part is a set of curves with independent Gaussian amplitudes:

    noise = Σ_parts Σ_k a_k F_k(t),        a_k ~ N(0, Φ_k(parameters)).

docs/extending.md says how to add one.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.physics.curves import Curve, Epochs, waves
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.spectral.fast_noise import slow_share
from raybrake.pulsar_noise.spectral.observed import Observed
from raybrake.pulsar_noise.spectral.targets import Sums

# Frequencies in cycles for each span: f = _KNEE ln(1 + eᵘ), in equal steps of u. They are geometric below one cycle
# and evenly spaced above it, closely enough that the noise does not repeat within the span.
_KNEE, _U_STEP = 0.75, 0.8
_BELOW_CORNER = 4.0  # the lowest frequency is this many times below the lowest corner
_FEWEST_CYCLES = 12.0  # in a span
_CYCLES_FOR_A_VISIT = 0.7  # uneven epochs see a little past the half of even ones
_MOST_WITH_CURVES = 20  # glitches: the work grows as the cube of the curves
_FARTHEST = 7.5  # standard deviations: a double cannot tell Φ from one much beyond this


class Parameter(NamedTuple):
    """A prior that is uniform from `low` to `high` or, given `sd`, a Gaussian that is cut to them."""

    name: str
    low: float
    high: float
    mean: float = 0.0
    sd: float = math.inf

    def _levels(self) -> Floats:
        return special.ndtr(np.clip((np.array([self.low, self.high]) - self.mean) / self.sd, -37.0, _FARTHEST))

    def quantile(self, level: Floats) -> Floats:
        if self.sd == math.inf:
            return self.low + level * (self.high - self.low)
        first, last = self._levels()
        return np.clip(self.mean + self.sd * special.ndtri(first + level * (last - first)), self.low, self.high)

    def cdf(self, value: Floats | float) -> Floats:
        if self.sd == math.inf:
            return np.clip((value - self.low) / (self.high - self.low + 1e-300), 0.0, 1.0)
        first, last = self._levels()
        return np.clip((special.ndtr((value - self.mean) / self.sd) - first) / (last - first + 1e-300), 0.0, 1.0)


class Sinusoids(NamedTuple):
    """Frequencies, and the widths of their bins, in Hz. Each has a cosine and a sine."""

    frequency: Floats
    width: Floats

    @classmethod
    def up_to(cls, cycles: float, span: float, lowest_corner: float) -> "Sinusoids":
        """`cycles` and `lowest_corner` are in cycles for each span."""
        u = np.arange(math.log(lowest_corner / _BELOW_CORNER / _KNEE), cycles / _KNEE, _U_STEP)
        return cls(_KNEE * np.logaddexp(0, u) / span, _KNEE * _U_STEP / (1 + np.exp(-u)) / span)

    def below(self, split: float) -> "Sinusoids":
        """With only the share of the power that the fast noise leaves them."""
        return self._replace(width=self.width * slow_share(self.frequency, split))

    def curves(self, epochs: Epochs) -> Floats:
        return waves(epochs, self.frequency)

    def variances(self, power: Floats) -> Floats:
        """P(f) Δf for each curve, from the one-sided power at each frequency along the last axis."""
        each = power * self.width
        return np.concatenate([each, each], axis=-1)


def cycle_range(pulsar: Observed) -> tuple[float, float]:
    """The fewest cycles in a span that a basis of sinusoids reaches, and the most that the data can see."""
    return _FEWEST_CYCLES, max(_CYCLES_FOR_A_VISIT * pulsar.visits, _FEWEST_CYCLES)


@dataclass(frozen=True)
class Part:
    """One part of one pulsar's noise. Its first parameter is the natural log of its amplitude.

    It has either a `spectrum` in s²/Hz, which is called with the frequencies and then the parameters, or `curves` with
    their `variances`, which is called with the parameters. Each parameter comes as a column, shaped (draw, 1).
    """

    parameters: tuple[Parameter, ...]
    probability: float  # that the pulsar has this part, before its data are seen
    spectrum: Callable[..., Floats] | None = None
    curves: Curve | None = None
    variances: Callable[..., Floats] | None = None
    is_rare: bool = False  # a rare part is left out unless the data favour it; the others are always summed over
    is_spin: bool = True  # a part of the star's rotation, and so of ν̇(t)
    is_secular: bool = False  # it counts towards ν̈ rather than hiding it
    follows_main: bool = False  # the prior on its ln amplitude is one on that less the main law's ln χ
    least_slope: float = -math.inf  # it can be there only if the main power law is steeper than this
    place: tuple[float, ...] = ()  # where the data chose to put it, if they did
    log_trials: float = 0.0  # ln of the number of places that they chose from
    facts: Mapping[str, Callable[..., Floats]] = field(default_factory=dict)  # of the parameters, to be reported

    def effects(self, targets: Sums) -> Floats:
        """What one unit of each curve of a secular part adds to the targets, shaped (target, curve)."""
        assert self.curves is not None and self.is_secular
        return targets.of(self.curves)


class Probe(NamedTuple):
    """How the noise fitted so far sees some curves F: Fᵀ C⁻¹ y, and the diagonal of Fᵀ C⁻¹ F."""

    pull: Floats
    information: Floats


class Context(NamedTuple):
    """What a part may build on. `glitches` are the epoch and the fitted Δν/ν of each within the span.

    Where there are no data to `probe`, a part that they would place takes a place from its prior, drawn with `rng`,
    or else the `place` that it had in an earlier fit.
    """

    pulsar: Observed
    priors: Priors
    glitches: list[tuple[float, float]]
    main_slope: float
    probe: Callable[[Floats], Probe] | None
    rng: np.random.Generator | None = None
    place: tuple[float, ...] = ()
    is_forced: bool = False  # by the user, so that it is offered even if the data show no sign of it

    @property
    def largest_glitches(self) -> list[tuple[float, float]]:
        """Those that get curves of their own, which bounds the work. The red noise takes up what the others leave."""
        return sorted(sorted(self.glitches, key=lambda glitch: -abs(glitch[1]))[:_MOST_WITH_CURVES])

    def faintest(self, curves: Floats) -> float:
        """The rms error of one amplitude of these curves, shaped (curve, datum), under the stated errors alone."""
        return float(((curves / self.pulsar.residuals.error) ** 2).sum(axis=1).mean() ** -0.5)


class Offer(NamedTuple):
    """The forms of a part that are worth a fit, which may be none. `log_bayes` stands if none is fitted."""

    parts: tuple[Part, ...] = ()
    log_bayes: float = math.nan


class PartKind(NamedTuple):
    """`title` names the part on a pulsar's page. `facts` are the columns that it adds to NOISE.csv."""

    title: str
    offer: Callable[[Context], Offer]
    facts: tuple[str, ...] = ()
