"""A user's part of the noise, and what turns it into a part like those that are built in."""

import inspect
import math
import re
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.files.own_code import OwnCode, blaming
from raybrake.physics.curves import Epochs
from raybrake.pulsar_noise.spectral.part import Parameter, Part
from raybrake.registry import NOISE_PARTS

_DIFFERENCE = 1e-4  # of the span, for the derivatives of a curve
_TAKEN = (*NOISE_PARTS, "main", "red", "glitch", "sinusoids")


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


def part_name(code: OwnCode) -> str:
    """HalfYear becomes half_year."""
    name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])|\W", "_", code.record["name"].partition("-")[0]).lower()
    return f"own_{name}" if name in _TAKEN else name


def _instance(code: OwnCode) -> NoisePart:
    own = code.value() if inspect.isclass(code.value) else code.value
    if not isinstance(own, NoisePart):
        raise InputError("a part of the noise must be a subclass of raybrake.NoisePart.")
    if not all(low < high for low, high in (own.amplitude, *own.ranges.values())) or own.amplitude[0] <= 0:
        raise InputError("its amplitude and each of its ranges must be (low, high), and the amplitude above zero.")
    if not 0 < own.probability < 1:
        raise InputError("its probability must lie between 0 and 1.")
    return own


def _with_derivatives(own: NoisePart, epochs: Epochs, step: float) -> Floats:
    """By central differences, for values of ν and ν̇."""
    at = np.atleast_2d(np.asarray(own.curves(epochs.t.copy()), float))
    if not epochs.order.any():
        return at
    before, after = (np.asarray(own.curves(epochs.t + shift), float) for shift in (-step, step))
    return np.choose(epochs.order, [at, (after - before) / (2 * step), (after - 2 * at + before) / step**2])


def own_part(code: OwnCode, span: float) -> Part:
    """Making it tries it once."""
    with blaming(code.name):
        own = _instance(code)
        has_spectrum = type(own).spectrum is not NoisePart.spectrum

    def scaled(method: Any, width: int, ln_amplitude: Floats, *others: Floats) -> Floats:
        with blaming(code.name):
            theta = dict(zip(own.ranges, map(np.array, others), strict=True))  # copies, which its code may change
            found = np.exp(2 * ln_amplitude) * np.asarray(method(theta), float)
            if not (np.isfinite(found) & (found >= 0)).all():
                raise InputError("its spectrum or its variances must be finite, and not negative.")
            return np.broadcast_to(found, (len(ln_amplitude), width))

    def curves(epochs: Epochs) -> Floats:
        with blaming(code.name):
            found = _with_derivatives(own, epochs, _DIFFERENCE * span)
            if found.shape[1:] != epochs.t.shape or not np.isfinite(found).all():
                raise InputError("each of its curves must be a row of finite numbers, as long as t.")
            return found

    def spectrum(frequency: Floats, *values: Floats) -> Floats:
        return scaled(lambda theta: own.spectrum(frequency.copy(), theta), frequency.size, *values)

    def variances(*values: Floats) -> Floats:
        return scaled(own.variances, count, *values)

    ranges = {"ln_amplitude": tuple(map(math.log, own.amplitude)), **own.ranges}
    parameters, name = tuple(Parameter(key, *ends) for key, ends in ranges.items()), part_name(code)
    facts: dict[str, Any] = {f"{name}_amplitude": lambda *values: np.exp(values[0])}
    facts |= {f"{name}_{key}": lambda *values, k=k: values[k] for k, key in enumerate(own.ranges, 1)}
    middles = [np.full((2, 1), np.mean(ends)) for ends in ranges.values()]
    if has_spectrum:
        spectrum(np.array([1.0, 2.0, 3.0]) / span, *middles)
        return Part(parameters, own.probability, spectrum=spectrum, is_spin=own.is_spin, facts=facts)
    count = len(curves(Epochs.of(span * np.linspace(-0.5, 0.5, 7), 0)))
    variances(*middles)
    return Part(parameters, own.probability, curves=curves, variances=variances, is_spin=own.is_spin, facts=facts)
