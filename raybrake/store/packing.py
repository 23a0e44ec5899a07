"""Any nest of named tuples, containers and arrays as JSON and plain arrays, and back. Reading runs no code."""

from typing import Any

import numpy as np

from raybrake.physics.glitch import Glitch, Recovery
from raybrake.pulsar_noise.indices import NoiseNodes
from raybrake.pulsar_noise.state_space.cycles.fit import CycleFit
from raybrake.pulsar_noise.state_space.findings import RedSpectrum, Series, SpinCurve
from raybrake.pulsar_noise.state_space.fit import NoiseFit
from raybrake.pulsar_noise.state_space.glitch_steps import FoundGlitch, Stretches
from raybrake.pulsar_noise.state_space.posterior import Cycle, NoisePosterior
from raybrake.timing.fit import Measurement, Residuals
from raybrake.timing.measured import Measured
from raybrake.timing.model import TimingModel
from raybrake.timing.par_source import Jump, ParSource

_OF_TIMING = (Measured, Measurement, Residuals, TimingModel, Glitch, Recovery, ParSource, Jump)
_OF_NOISE = (NoiseFit, NoiseNodes, FoundGlitch, RedSpectrum, Series, SpinCurve, Stretches, CycleFit)
# Stores hold these too, so a field that is added to one needs a default, and none may be renamed.
_OF_A_POSTERIOR = (NoisePosterior, Cycle)
_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (*_OF_TIMING, *_OF_NOISE, *_OF_A_POSTERIOR)}


def arranged(value: Any, arrays: dict[str, Any]) -> Any:
    """The value as JSON can hold it. Its numeric arrays go into `arrays`."""
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return {"text": value.tolist()}
        arrays[name := f"array_{len(arrays)}"] = value
        return {"array": name}
    if hasattr(value, "_asdict"):
        return arranged(value._asdict(), arrays) | {"kind": type(value).__name__}
    if isinstance(value, tuple):
        return {"tuple": [arranged(item, arrays) for item in value]}
    if isinstance(value, dict):
        return {"dict": {key: arranged(item, arrays) for key, item in value.items()}}
    if isinstance(value, list):
        return [arranged(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def rebuilt(value: Any, arrays: Any) -> Any:
    if isinstance(value, list):
        return [rebuilt(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "text" in value:
        return np.array(value["text"], dtype=object)
    if "array" in value:
        return arrays[value["array"]]
    if "tuple" in value:
        return tuple(rebuilt(value["tuple"], arrays))
    fields = {key: rebuilt(item, arrays) for key, item in value["dict"].items()}
    return _KINDS[value["kind"]](**fields) if "kind" in value else fields
