"""Hierarchical Bayesian inference of pulsar braking indices.

The public interface is the names in `__all__`; docs/api.md describes them. Each is imported on first
use, so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from raybrake._version import __version__

if TYPE_CHECKING:
    from raybrake.errors import InputError as InputError
    from raybrake.errors import RaybrakeError as RaybrakeError
    from raybrake.inputs.measurement_file import read_measurements as read_measurements
    from raybrake.inputs.measurements import Measurements as Measurements
    from raybrake.physics.spindown import two_epoch_index as two_epoch_index
    from raybrake.population.model import Gaussian as Gaussian
    from raybrake.population.model import PopulationModel as PopulationModel
    from raybrake.probability.priors import Priors as Priors
    from raybrake.pulsar_noise.state_space.parts.own import NoisePart as NoisePart
    from raybrake.runtime.cluster import ray_session as ray_session
    from raybrake.store.format import open_store as open_store
    from raybrake.timing.fit import fit_cubic as fit_cubic
    from raybrake.timing.toas import Pulsar as Pulsar
    from raybrake.timing.toas import simulate_toas as simulate_toas
    from raybrake.workflows.analysing import analyse as analyse
    from raybrake.workflows.comparing import compare as compare
    from raybrake.workflows.fitting import fit as fit
    from raybrake.workflows.forecasting import Forecast as Forecast
    from raybrake.workflows.forecasting import forecast as forecast
    from raybrake.workflows.measuring import MeasuredPulsars as MeasuredPulsars
    from raybrake.workflows.measuring import measure as measure
    from raybrake.workflows.noise import Noise as Noise
    from raybrake.workflows.noise import noise as noise
    from raybrake.workflows.noise import noise_model as noise_model
    from raybrake.workflows.replaying import replay as replay
    from raybrake.workflows.reporting import figure as figure
    from raybrake.workflows.reporting import figure_names as figure_names
    from raybrake.workflows.reporting import write_report as write_report
    from raybrake.workflows.reproducing import reproduce as reproduce
    from raybrake.workflows.result import Fit as Fit
    from raybrake.workflows.simulating import simulate as simulate
    from raybrake.workflows.submitting import job as job
    from raybrake.workflows.submitting import submit as submit
    from raybrake.workflows.sweeps import calibrate as calibrate
    from raybrake.workflows.sweeps import dask_scheduler as dask_scheduler
    from raybrake.workflows.sweeps import status as status
    from raybrake.workflows.sweeps import study as study

_MODULES = {
    "errors": "InputError RaybrakeError",
    "population.model": "Gaussian PopulationModel",
    "probability.priors": "Priors",
    "physics.spindown": "two_epoch_index",
    "inputs.measurements": "Measurements",
    "inputs.measurement_file": "read_measurements",
    "runtime.cluster": "ray_session",
    "store.format": "open_store",
    "timing.fit": "fit_cubic",
    "timing.toas": "Pulsar simulate_toas",
    "workflows.analysing": "analyse",
    "workflows.comparing": "compare",
    "workflows.fitting": "fit",
    "workflows.replaying": "replay",
    "pulsar_noise.state_space.parts.own": "NoisePart",
    "workflows.forecasting": "Forecast forecast",
    "workflows.result": "Fit",
    "workflows.measuring": "MeasuredPulsars measure",
    "workflows.noise": "Noise noise noise_model",
    "workflows.reporting": "figure figure_names write_report",
    "workflows.reproducing": "reproduce",
    "workflows.simulating": "simulate",
    "workflows.submitting": "job submit",
    "workflows.sweeps": "calibrate dask_scheduler status study",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}
__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'raybrake' has no attribute '{name}'")
    return getattr(importlib.import_module(f"raybrake.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
