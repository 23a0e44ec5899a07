"""A user's part of the noise: columns of the linear model, whose prior variances follow from its parameters."""

import inspect
import re
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.physics.curves import Epochs
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.pulsar_noise.state_space.part import Draws, Parameter, Part
from raybrake.pulsar_noise.state_space.sinusoids import Sinusoids
from raybrake.pulsar_noise.state_space.system import Layout, Variances
from raybrake.registry import NOISE_PARTS
from raybrake.user_code.loading import UserCode, blaming

_DIFFERENCE = 1e-4  # of the span, for the derivatives of a curve
_MOST_CYCLES = 30.0  # in the span, for a spectrum: the work grows as the square of the columns
_FAINTEST = 1e-200  # the variance of a column that is absent
_TAKEN = (*NOISE_PARTS, "main", "astrometry", "red", "glitch")


class NoisePart:
    """Subclass this, with `amplitude` and either `curves` or `spectrum`. Both are for an amplitude of one.

    `amplitude` is the range of a log-uniform prior, and `ranges` those of uniform priors on any further parameters.
    `probability` is that of a pulsar having the part at all. It `is_spin` if it belongs in ν̇(t).
    """

    amplitude: tuple[float, float]
    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {}
    probability = 0.5
    is_spin = True

    def curves(self, t: Floats) -> Any:
        """Rows of phase (s) at times (s) from mid-span. Each gets a Gaussian amplitude of its own."""
        raise NotImplementedError("a part of the noise needs a method curves(self, t) or spectrum(self, f, theta)")

    def variances(self, theta: Mapping[str, Floats]) -> Any:
        """Of those amplitudes, shaped (draw, curve). Each of `theta` is a column of draws."""
        return 1.0

    def spectrum(self, f: Floats, theta: Mapping[str, Floats]) -> Any:
        """The one-sided power of the phase (s²/Hz) at a row of frequencies (Hz)."""
        raise NotImplementedError


def part_name(code: UserCode) -> str:
    """HalfYear becomes half_year."""
    name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])|\W", "_", code.record["name"].partition("-")[0]).lower()
    return f"own_{name}" if name in _TAKEN else name


def _instance(code: UserCode) -> NoisePart:
    own = code.value() if inspect.isclass(code.value) else code.value
    if not isinstance(own, NoisePart):
        raise InputError("a part of the noise must be a subclass of raybrake.NoisePart.")
    if not all(low < high for low, high in (own.amplitude, *own.ranges.values())) or own.amplitude[0] <= 0:
        raise InputError("its amplitude and each of its ranges must be (low, high), and the amplitude above zero.")
    if not 0 < own.probability < 1:
        raise InputError("its probability must lie between 0 and 1.")
    return own


def _with_derivatives(own: NoisePart, epochs: Epochs, step: float) -> Floats:
    """By central differences, for values of ν and its derivatives."""

    def derivative(t: Floats, order: int) -> Floats:
        if order == 0:
            return np.atleast_2d(np.asarray(own.curves(t.copy()), float))
        return (derivative(t + step, order - 1) - derivative(t - step, order - 1)) / (2 * step)

    return np.asarray(sum(derivative(epochs.t, order) * (epochs.order == order) for order in np.unique(epochs.order)))


class UserPart:
    """Making it tries the user's code once."""

    def __init__(self, code: UserCode, pulsar: Observed, priors: Priors, layout: Layout) -> None:
        self.code, self.span = code, pulsar.span
        with blaming(code.name):
            self.own = own = _instance(code)
        has_spectrum = type(own).spectrum is not NoisePart.spectrum
        cycles = min(pulsar.visits / 2, _MOST_CYCLES)
        self.sinusoids = Sinusoids.up_to(cycles, pulsar.span, priors.corner_min) if has_spectrum else None
        self.columns = layout.add_columns(self.curves(pulsar.epochs))

        name = part_name(code)
        amplitude = Parameter.log_uniform("amplitude", *own.amplitude)
        parameters = amplitude, *(Parameter(key, *ends) for key, ends in own.ranges.items())
        facts: dict[str, Any] = {f"{name}_amplitude": lambda *values: np.exp(values[0])}
        facts |= {f"{name}_{key}": lambda *values, k=k: values[k] for k, key in enumerate(own.ranges, 1)}
        self.parts = [
            Part(
                name,
                parameters,
                own.probability,
                effort=3.0,
                tries=1 + 2 * len(own.ranges),
                is_sharp=bool(own.ranges),
                facts=facts,
            )
        ]
        self._variances(np.array([each.quantile(np.full(2, 0.5)) for each in parameters]))

    def curves(self, epochs: Epochs) -> Floats:
        if self.sinusoids is not None:
            return self.sinusoids.curves(epochs)
        with blaming(self.code.name):
            found = _with_derivatives(self.own, epochs, _DIFFERENCE * self.span)
            if found.shape[1:] != epochs.t.shape or not np.isfinite(found).all():
                raise InputError("each of its curves must be a row of finite numbers, as long as t.")
            return found

    def _variances(self, values: Floats) -> Floats:
        """Shaped (draw, column)."""
        theta = dict(zip(self.own.ranges, values[1:, :, None].copy(), strict=True))  # which its code may change
        with blaming(self.code.name):
            if self.sinusoids is None:
                found = np.asarray(self.own.variances(theta), float)
            else:
                found = self.sinusoids.variances(
                    np.asarray(self.own.spectrum(self.sinusoids.frequency.copy(), theta), float)
                )
            if not (np.isfinite(found) & (found >= 0)).all():
                raise InputError("its spectrum or its variances must be finite, and not negative.")
            shape = values.shape[1], self.columns.stop - self.columns.start
            return np.broadcast_to(np.exp(2 * values[0, :, None]) * found, shape)

    def fill(self, own: Draws, out: Variances) -> None:
        out.precision[self.columns] = 1 / (own.present * self._variances(own.values).T + _FAINTEST)
