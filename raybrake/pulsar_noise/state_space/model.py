"""One pulsar's model: from parameters, glitches and outliers to ln L, and a Gaussian in the mean ν̈ between glitches."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.state_space import lanes
from raybrake.pulsar_noise.state_space.design import Design
from raybrake.pulsar_noise.state_space.kalman import Filtered, Result, run_filter
from raybrake.pulsar_noise.state_space.kicks import Spin
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.pulsar_noise.state_space.part import Component, Draws, Part
from raybrake.pulsar_noise.state_space.parts.dispersion import Dispersion
from raybrake.pulsar_noise.state_space.parts.glitches import Glitches
from raybrake.pulsar_noise.state_space.parts.line import Line
from raybrake.pulsar_noise.state_space.parts.recovery import Recovery
from raybrake.pulsar_noise.state_space.parts.red import RedNoise
from raybrake.pulsar_noise.state_space.parts.shared_errors import SharedErrors
from raybrake.pulsar_noise.state_space.parts.user_part import UserPart
from raybrake.pulsar_noise.state_space.parts.white import WhiteNoise
from raybrake.pulsar_noise.state_space.smoother import Smoothed, run_smoother
from raybrake.pulsar_noise.state_space.system import SPIN, Layout, Variances
from raybrake.pulsar_noise.state_space.whittle import Bands


def _as_ruled(part: Part, pulsar: Observed) -> Part:
    """The user's overrides may force or forbid it."""
    return part._replace(probability=float(pulsar.ruled_parts.get(part.name, part.probability)))


def batches(draws: Draws) -> Iterator[Draws]:
    """Of LANES draws each. The last is filled up from the first."""
    for start in range(0, draws.count_of_draws, LANES):
        yield draws.take(np.arange(start, start + LANES) % draws.count_of_draws)


class Model:
    """The wanted quantity is the mean of the phase's third derivative, ν̈/ν, unless `wanted` names another.

    Part k has the parameters from `first[k]` on.
    """

    def __init__(self, pulsar: Observed, priors: Priors, wanted: int = SPIN) -> None:
        self.pulsar, self.priors, layout = pulsar, priors, Layout(pulsar.t)
        self.spin = Spin(pulsar, layout, wanted)
        self.design = Design(pulsar, priors, layout, wanted)
        self.red = RedNoise(pulsar, priors, self.spin)
        self.glitches = Glitches(pulsar, priors, self.spin)
        self.recovery = Recovery(pulsar, priors)
        self.line = Line(pulsar, priors)
        self.white = WhiteNoise(pulsar, priors, layout)
        self.user_part = UserPart(pulsar.user_part, pulsar, priors, layout) if pulsar.user_part else None
        components: list[Component | None] = [
            self.red,
            self.glitches,
            self.recovery,
            self.line,
            Dispersion(pulsar, priors, layout),
            SharedErrors(pulsar, layout),
            self.white,
            self.design,
            self.user_part,
        ]

        self.parts = [_as_ruled(part, pulsar) for each in components if each for part in each.parts]
        names = {part.name for part in self.parts}
        if forced := [name for name, is_forced in pulsar.ruled_parts.items() if is_forced and name not in names]:
            raise InputError(f"the overrides force the component {forced[0]}, which its data cannot have")
        self.parameters = [parameter for part in self.parts for parameter in part.parameters]
        self.first = np.cumsum([0, *(len(part.parameters) for part in self.parts)])
        self._places: dict[Component, tuple[slice, slice]] = {}
        self._filled: dict[Component, tuple[bytes, ...]] = {}
        start = 0
        for each in components:
            if each and each.parts:
                stop = start + len(each.parts)
                self._places[each] = slice(self.first[start], self.first[stop]), slice(start, stop)
                start = stop

        self.system = layout.system(pulsar.epochs.order)
        self.variances, self.filtered = Variances.of(self.system), Filtered.of(self.system)
        self.smoothed = Smoothed.of(self.filtered)
        self.data = lanes.zeros(pulsar.t.size + 1, 1)
        self.data[:-1, 0], self.data[-1] = self.design.y[:, None], -self.design.offset

    @cached_property
    def prior_table(self) -> Floats:
        """Rows of each parameter's low, high, mean, sd and log_mass."""
        return np.array([(*each[1:], each.log_mass) for each in self.parameters]).T.copy()

    @cached_property
    def bands(self) -> Bands:
        return Bands(self.pulsar, self.red)

    def rows_of(self, part: int) -> slice:
        return slice(self.first[part], self.first[part + 1])

    def own_draws(self, component: Component, draws: Draws) -> Draws:
        parameters, parts = self._places[component]
        return Draws(draws.values[parameters], draws.present[parts], draws.glitches, draws.outliers)

    def fill(self, draws: Draws) -> None:
        """Set the variances for LANES draws. The caller may then change them."""
        self._filled.clear()
        self._refill(draws)
        self._filled.clear()

    def _refill(self, draws: Draws) -> None:
        """Most proposals leave most components as they were, and those are skipped."""
        values, present = draws.values, draws.present
        levels: dict[Component, bytes] = {self.glitches: draws.glitches.tobytes(), self.white: draws.outliers.tobytes()}
        for component, (parameters, parts) in self._places.items():
            state = values[parameters].tobytes(), present[parts].tobytes(), levels.get(component, b"")
            if state != self._filled.get(component):
                self._filled[component] = state
                component.fill(self.own_draws(component, draws), self.variances)

    def filter(self, data: Floats) -> Result:
        """For one set of data, under the variances that were filled last."""
        found = run_filter(self.system, self.variances, data, self.filtered)
        return Result(found.log_likelihood[0], found.mean[0], found.variance)

    def evaluate(self, draws: Draws) -> Result:
        """For LANES draws. The variance leaves out `red.slow_variance`."""
        self._refill(draws)
        return self.filter(self.data)

    def evaluate_all(self, draws: Draws) -> Result:
        """For any number of draws."""
        return self.for_all(draws, self.evaluate)

    def for_all(self, draws: Draws, of_batch: Callable[[Draws], Result]) -> Result:
        """The few draws that have a line or a recovery go together, since all the lanes pay for their states."""
        order = np.lexsort([self.own_draws(each, draws).present[0] for each in (self.recovery, self.line)])
        each, places = [of_batch(batch) for batch in batches(draws.take(order))], np.argsort(order)
        return Result._make(np.concatenate(field, axis=-1)[..., places] for field in zip(*each, strict=True))

    def white_spectra(self, draws: Draws) -> Floats:
        """Those of the white noise and the jitter together, for LANES draws. Shaped (band, lane)."""
        self._refill(draws)
        return self.bands.white(self.variances.white[:-1] + self.white.spread_over_data(self.variances.jitter))

    def smooth(self) -> Smoothed:
        """The backward pass, for what was filtered last."""
        run_smoother(self.system, self.variances, self.filtered, self.smoothed)
        return self.smoothed

    def log_prior_of_levels(self, draws: Draws) -> Floats:
        """Of the glitches and the outliers."""
        of_outliers = np.log(self.white.outlier_prior[draws.outliers]).sum(axis=(0, 1))
        return np.asarray(self.glitches.log_prior(draws.glitches) + of_outliers)

    def values_from_prior(self, rng: np.random.Generator, *shape: int) -> Floats:
        """Shaped (parameter, ...)."""
        return np.array([each.quantile(rng.random(shape)) for each in self.parameters])

    def plain_draws(self, count: int) -> Draws:
        """With each parameter at its median, no part that need not be there, and no outliers or unlisted glitches."""
        values = np.array([each.quantile(np.full(count, 0.5)) for each in self.parameters])
        present = np.array([np.full(count, part.probability == 1) for part in self.parts])
        glitches = np.tile(self.glitches.listed_levels()[:, None], count)
        return Draws(values, present, glitches, np.zeros((2, self.pulsar.t.size, count), np.int8))

    def from_prior(self, rng: np.random.Generator) -> Draws:
        """One draw."""
        present = rng.random(len(self.parts)) < [part.probability for part in self.parts]
        may_be = self.white.may_be_outlier
        outliers = may_be * rng.choice(self.white.outlier_prior.size, may_be.shape, p=self.white.outlier_prior)
        each = self.values_from_prior(rng), present, self.glitches.from_prior(rng), outliers.astype(np.int8)
        return Draws._make(own[..., None] for own in each)
