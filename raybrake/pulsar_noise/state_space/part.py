"""What the sampler knows of the model: its parts, their parameters, and the state of its chains."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from raybrake.compiled import Floats
from raybrake.probability.densities import mass_inside, truncated_quantile
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.system import Variances

Levels = NDArray[np.int8]
Flags = NDArray[np.bool_]
_FARTHEST = 6.0  # standard deviations, at which a Gaussian prior without bounds is cut


class Parameter(NamedTuple):
    """A prior that is uniform from `low` to `high` or, given `sd`, a Gaussian that is cut to them."""

    name: str
    low: float
    high: float
    mean: float = 0.0
    sd: float = math.inf

    @classmethod
    def log_uniform(cls, name: str, low: float, high: float) -> "Parameter":
        return cls(f"ln_{name}", math.log(low), math.log(high))

    @classmethod
    def log_normal(cls, name: str, ln_mean: float, ln_sd: float) -> "Parameter":
        return cls(f"ln_{name}", ln_mean - _FARTHEST * ln_sd, ln_mean + _FARTHEST * ln_sd, ln_mean, ln_sd)

    @property
    def log_mass(self) -> float:
        """Of exp(−z²/2) within the bounds."""
        if self.sd == math.inf:
            return math.log(self.high - self.low)
        return math.log(self.sd * math.sqrt(2 * math.pi) * mass_inside(self.mean, self.sd, (self.low, self.high)))

    def quantile(self, level: Floats) -> Floats:
        if self.sd == math.inf:
            return self.low + level * (self.high - self.low)
        return truncated_quantile(np.array(self.mean), self.sd, (self.low, self.high), level)


class Part(NamedTuple):
    """One part of the noise, which a pulsar has with this prior `probability`.

    Its first parameter is the log of an amplitude. `effort` is how often the sampler moves it. If glitches or outliers
    would otherwise stand in for it, it `starts_loud` in so many parameters. Its trial in the warm-up starts from so
    many batches of `tries`. One that `is_sharp` fits only in a small corner of its prior. One `is_rival` if it can
    stand in for red noise throughout the span. `facts` are functions of its parameters, to be reported.
    """

    name: str
    parameters: tuple[Parameter, ...]
    probability: float = 1.0
    effort: float = 1.0
    needs_glitches: bool = False
    starts_loud: int = 0
    tries: int = 1
    is_sharp: bool = False
    is_rival: bool = False
    facts: Mapping[str, Callable[..., Floats]] = {}


class Draws(NamedTuple):
    """Points of the posterior, one for each entry of the last axis. A level of zero means no glitch, or no outlier."""

    values: Floats  # (parameter)
    present: Flags  # (part)
    glitches: Levels  # (datum): the level of the size of a glitch in the gap before it
    outliers: Levels  # (2, datum): those of the datum, and of the observation that it starts

    @property
    def count_of_draws(self) -> int:
        return self.values.shape[-1]

    def take(self, rows: Any) -> "Draws":
        return Draws._make(each.take(rows, axis=-1) for each in self)

    def evenly(self, count: int) -> "Draws":
        """So many, from all the sweeps and all the chains."""
        sweeps = self.count_of_draws // LANES
        return self.take(np.arange(count) * sweeps // count * LANES + np.arange(count) % LANES)

    @classmethod
    def join(cls, several: Sequence["Draws"]) -> "Draws":
        return cls._make(np.concatenate(each, axis=-1) for each in zip(*several, strict=True))


class Component(Protocol):
    """Some parts that share their code. Making one adds its states, sources and columns to the model's `Layout`."""

    parts: list[Part]

    def fill(self, own: Draws, out: Variances) -> None:
        """Set its variances. `own` has the values and the presence of its own parts alone."""
