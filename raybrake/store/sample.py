"""The pulsars of a stored fit, with their timing models, so that they can be simulated or timed for longer."""

from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote

import numpy as np
import xarray as xr

from raybrake.inputs.measurement_columns import NEEDS
from raybrake.inputs.measurements import Measurements
from raybrake.physics.glitch import Glitch, Recovery
from raybrake.timing.fit import Residuals
from raybrake.timing.model import TimingModel

OF_EACH_TOA = {"freq_mhz": "frequency", "backend": "backend", "order": "order"}  # the fields of the timing models
MODELS = "timing_models"
_STEPS = {"t_s": "s", "phase_step": "1", "nu_step": "Hz", "nudot_step": "Hz s-1", "nuddot_step": "Hz s-2"}


def models_group(models: Sequence[TimingModel]) -> xr.Dataset:
    """Each free term with its effect on its pulsar's TOAs, end to end, and each listed glitch with its recoveries."""
    terms = [(m, name) for m, model in enumerate(models) for name in model.parameters]
    glitches = [(m, glitch) for m, model in enumerate(models) for glitch in model.glitches]
    steps = np.reshape([glitch[:-1] for _, glitch in glitches], (-1, len(_STEPS)))
    recoveries = np.reshape(
        [(g, *each) for g, (_, glitch) in enumerate(glitches) for each in glitch.recoveries], (-1, 3)
    )
    variables: dict[str, Any] = {
        "term_pulsar": ("term", np.array([m for m, _ in terms], int)),
        "term_name": ("term", np.array([name for _, name in terms], object)),
        "design": ("term_and_toa", np.concatenate([model.design.ravel() for model in models])),
        "glitch_pulsar": ("glitch", np.array([m for m, _ in glitches], int)),
        **{name: ("glitch", each, {"units": unit}) for (name, unit), each in zip(_STEPS.items(), steps.T, strict=True)},
        "recovery_glitch": ("recovery", recoveries[:, 0].astype(int)),
        "recovery_nu_step": ("recovery", recoveries[:, 1], {"units": "Hz"}),
        "recovery_timescale": ("recovery", recoveries[:, 2], {"units": "s"}),
    }
    return xr.Dataset({name: each for name, each in variables.items() if each[1].size})


def _stored_models(group: xr.Dataset, counts: list[int]) -> list[TimingModel]:
    def read(name: str) -> np.ndarray:
        return group[name].values if name in group else np.empty(0)

    recoveries = list(zip(*map(read, ("recovery_glitch", "recovery_nu_step", "recovery_timescale")), strict=True))
    glitches = [
        Glitch(*steps)._replace(recoveries=tuple(Recovery(*each) for owner, *each in recoveries if owner == g))
        for g, steps in enumerate(zip(*map(read, _STEPS), strict=True))
    ]
    owners, names, design, of_glitches = map(read, ("term_pulsar", "term_name", "design", "glitch_pulsar"))
    models, used = [], 0
    for m, count in enumerate(counts):
        own = tuple(map(str, names[owners == m]))
        rows, used = design[used : used + len(own) * count].reshape(len(own), count), used + len(own) * count
        models.append(TimingModel(own, rows, tuple(glitches[g] for g in np.flatnonzero(of_glitches == m))))
    return models


def _bare_models(tree: xr.DataTree, counts: list[int]) -> list[TimingModel]:
    """A store without timing models knows at most the epochs of the listed glitches."""
    models = [TimingModel.bare(count) for count in counts]
    if "glitches" not in tree.children:
        return models
    owner, t, log_bayes = (tree["glitches"].to_dataset()[name].values for name in ("pulsar_index", "t_s", "log_bayes"))
    epochs = (t[(owner == m) & np.isnan(log_bayes)].tolist() for m in range(len(counts)))
    return [model._replace(glitches=tuple(map(Glitch, each))) for model, each in zip(models, epochs, strict=True)]


def read_sample(tree: xr.DataTree) -> Measurements:
    observed, pulsars = (tree[name].to_dataset() for name in ("observed_data", "pulsars"))
    columns = {unquote(str(name)): values.values for name, values in observed.data_vars.items() if name != NEEDS}
    columns = {"name": observed["pulsar"].values} | columns
    columns = {name: values.astype(object) if values.dtype.kind in "UT" else values for name, values in columns.items()}
    if "residuals" not in tree.children:
        return Measurements(columns)
    toas = {name: values.values for name, values in tree["residuals"].to_dataset().data_vars.items()}
    counts = np.bincount(toas["pulsar_index"], minlength=pulsars.sizes["pulsar"]).tolist()
    models = (
        _stored_models(tree[MODELS].to_dataset(), counts) if MODELS in tree.children else _bare_models(tree, counts)
    )
    is_barycentric = pulsars["is_barycentric"].values if "is_barycentric" in pulsars else np.zeros(len(counts))
    residuals = []
    for row, own in enumerate(np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])):
        residuals.append(Residuals(*(toas[name][own] for name in ("t_s", "residual_s", "toa_err_s"))))
        fields: dict[str, Any] = {field: toas[name][own] for name, field in OF_EACH_TOA.items() if name in toas}
        models[row] = models[row]._replace(**fields, is_barycentric=bool(is_barycentric[row]))
    return Measurements(columns, residuals, models)
