"""The group of a fit that holds each pulsar's posterior of its noise: one row of numbers, and their layout as JSON."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr

from raybrake.pulsar_noise.state_space.posterior import NoisePosterior
from raybrake.store.packing import arranged, rebuilt

POSTERIORS = "noise_posterior"


def posteriors_group(names: np.ndarray, posteriors: Sequence[NoisePosterior]) -> xr.Dataset:
    layouts, numbers, used = [], [], 0
    for posterior in posteriors:
        arrays: dict[str, np.ndarray] = {}
        fields, places = arranged(posterior, arrays), {}
        for name, values in arrays.items():
            places[name] = used, values.shape
            numbers.append(values.ravel())
            used += values.size
        layouts.append(json.dumps({"fields": fields, "arrays": places}))
    variables = {"layout": ("pulsar", np.array(layouts, object)), "numbers": ("number", np.concatenate(numbers))}
    return xr.Dataset(variables, {"pulsar": names})


def read_posteriors(tree: xr.DataTree) -> dict[str, NoisePosterior]:
    """By name. There are none unless the likelihood was `spectral`."""
    if POSTERIORS not in tree.children:
        return {}
    group, found = tree[POSTERIORS].to_dataset(), {}
    numbers = group["numbers"].values
    for name, text in zip(group["pulsar"].values.tolist(), group["layout"].values.tolist(), strict=True):
        layout = json.loads(text)
        arrays = {
            key: numbers[start : start + int(np.prod(shape))].reshape(shape)
            for key, (start, shape) in layout["arrays"].items()
        }
        found[name] = rebuilt(layout["fields"], arrays)
    return found
