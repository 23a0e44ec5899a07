"""One pulsar's data, as the noise model takes them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from raybrake.compiled import Floats, Ints
from raybrake.errors import InputError
from raybrake.inputs.measurements import Measurements
from raybrake.inputs.overrides import applied_overrides
from raybrake.physics.curves import Epochs
from raybrake.physics.units import DAY
from raybrake.timing.fit import Residuals
from raybrake.timing.model import TimingModel, series_scale
from raybrake.timing.same_glitch import as_steps
from raybrake.user_code.loading import UserCode

_ONE_OBSERVATION = 1800.0  # s: one backend's TOAs that follow each other this closely share their jitter
_SAME_MOMENT = 10.0  # s
_LONGEST_VISIT = 1e-4  # of the span, for a campaign so short that half an hour matters


@dataclass(frozen=True)
class Observed:
    """The spin from the cubic fit, what that fit left, and the timing model.

    Each residual is −y, or its derivative of that datum's order.
    """

    nu: float
    nudot: float
    nuddot: float
    residuals: Residuals
    model: TimingModel
    user_part: UserCode | None = None
    no_glitch: tuple[tuple[float, float], ...] = ()  # ranges of time in which the user forbids one
    ruled_parts: Mapping[str, bool] = field(default_factory=dict)  # those that the user forces or forbids

    def may_glitch(self, start: Floats | float, end: Floats | float) -> np.ndarray:
        """Whether each stretch is clear of the forbidden ranges."""
        is_clear = np.full(np.shape(start), True)
        for first, last in self.no_glitch:
            is_clear &= (end <= first) | (start >= last)
        return is_clear

    @property
    def t(self) -> Floats:
        return self.residuals.t

    @property
    def span(self) -> float:
        return float(self.t[-1] - self.t[0])

    @cached_property
    def epochs(self) -> Epochs:
        return Epochs.of(self.t, 0) if self.model.order is None else Epochs(self.t, self.model.order)

    @property
    def _pause(self) -> float:
        """The gap that ends an observation."""
        return min(_ONE_OBSERVATION, _LONGEST_VISIT * self.span)

    @property
    def has_phase(self) -> bool:
        return not self.epochs.order.all()

    @cached_property
    def backend(self) -> Ints:
        """A number for each datum's backend. Values of ν and of ν̇ count as backends of their own."""
        named = 0 if self.model.backend is None else np.unique(self.model.backend, return_inverse=True)[1]
        return np.unique(4 * named + self.epochs.order, return_inverse=True)[1]

    @cached_property
    def observation(self) -> Ints:
        """A number for each datum's observation, in the order in which they start."""
        rows = np.lexsort((self.t, self.backend))
        is_new = (np.diff(self.t[rows]) > self._pause) | (np.diff(self.backend[rows]) != 0)
        numbers = np.empty(rows.size, np.int64)
        numbers[rows] = np.append(0, is_new.cumsum())
        starts = np.unique(numbers, return_index=True)[1]
        return np.argsort(np.argsort(starts))[numbers]

    @cached_property
    def visit_times(self) -> Floats:
        """The distinct epochs, however many TOAs each has."""
        return self.t[np.append(True, np.diff(self.t) > self._pause)]

    @property
    def visits(self) -> int:
        return self.visit_times.size

    @property
    def recent_gap(self) -> float:
        """The mean time between the later half of the visits."""
        return float(np.diff(self.visit_times[(self.visits - 1) // 2 :]).mean())


def _in_order(t: Floats, name: str) -> Floats:
    """The sub-bands of one observation may arrive in any order, and the filter cannot step backwards."""
    latest = np.maximum.accumulate(t)
    if (latest - t).max() > _SAME_MOMENT:
        raise InputError(f"{name}: its residuals must be in time order.")
    return latest


def observed(measurements: Measurements, user_part: UserCode | None = None) -> list[Observed]:
    """Each pulsar of a table that has residuals. Without a timing model, only the spin and the position are free."""
    measurements.refuse_lost_models()
    pulsars, overrides, middles = [], applied_overrides(measurements), measurements.get("mid_mjd", np.nan)
    for row, residuals in enumerate(measurements.residuals or ()):
        nu, nudot, index = (float(measurements[name][row]) for name in ("nu_hz", "nudot_hz_s", "n_meas"))
        model = TimingModel.bare(residuals.t.size) if measurements.models is None else measurements.models[row]
        model = model._replace(glitches=as_steps(model.glitches, residuals.t))  # a table may have lost TOAs since
        residuals = residuals._replace(t=_in_order(residuals.t, measurements["name"][row]))
        if model.order is not None:
            scale = series_scale(model.order)
            residuals = Residuals(residuals.t, residuals.residual / scale, residuals.error / scale)
        ranges = tuple(((a - middles[row]) * DAY, (b - middles[row]) * DAY) for a, b in overrides[row].no_glitch)
        nuddot = index * nudot**2 / nu
        pulsars.append(Observed(nu, nudot, nuddot, residuals, model, user_part, ranges, overrides[row].parts))
    return pulsars
