"""All that differs in the stores of earlier formats. They are upgraded in memory as they are read, and never on disk.

| Format | Release | Since then |
| 1      | 0.1     | Results have shards, and a fit has each pulsar's own interval.                      |
| 2      | 0.2     | `real` has a narrower prior on σ_pl, and a sweep can be widened.                    |
| 3      | 0.3     | A fit has its pulsars' timing models.                                               |
| 4      | 0.4     | Chunks have checksums, a user's code is tried, and the secular anomaly has a mean.  |
| 5      | 0.5     | One pulsar's noise has a new model, and an analysis holds one fit.                  |
"""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from raybrake.errors import InputError
from raybrake.files.text import PathLike
from raybrake.probability.priors import PRESETS, Priors, load_priors
from raybrake.store.record import holds_the_same
from raybrake.user_code.names import IN_MEMORY

NOISE_MODEL_SINCE, CHECKSUMS_SINCE, WIDENING_SINCE = 6, 5, 3
_SIGMAS_TO_95 = 1.645
_ALLOWS_ZERO = 1000.0  # σ_pl's 95% point over its 5% point, where a store does not hold the test itself
_PAPERS_SETTINGS = {"noise_prior": "fixed", "quoted_noise": "none", "index": "between"}
log = logging.getLogger(__name__)


def upgraded_header(header: dict[str, Any]) -> dict[str, Any]:
    """With today's keys in a fit's summary, and today's form of its inputs."""
    if header["raybrake_format"] >= NOISE_MODEL_SINCE:
        return header
    inputs = {name: _upgraded_input(held, header["spec"].get(name)) for name, held in header["inputs"].items()}
    if header.get("summary", {}).get("kind") == "fit":
        header = header | {"summary": _upgraded_summary(header)}
    return header | {"inputs": inputs}


def _upgraded_input(held: Any, named: Any) -> Any:
    """The record of an object in Python had the text of all that it used, and a digest in its name."""
    if isinstance(held, list):
        names = named if isinstance(named, list) and len(named) == len(held) else [named] * len(held)
        return list(map(_upgraded_input, held, names))
    if isinstance(held, dict) and held.get("behaviour") and str(named).startswith(IN_MEMORY):
        return {key: value for key, value in held.items() if key != "text"} | {"name": held["name"].partition("-")[0]}
    if isinstance(held, dict) and str(named).startswith(f"{IN_MEMORY}stan-"):
        return held | {"name": "stan"}
    return held


def _upgraded_summary(header: Mapping[str, Any]) -> dict[str, Any]:
    summary, sigma = header["summary"], header["summary"]["sigma_pl"]
    missing = _PAPERS_SETTINGS | {
        "likelihoods": {summary["likelihood"]: summary["pulsars"]},
        "sigma_is_limit": sigma["q95"] > _ALLOWS_ZERO * sigma["q05"],
    }
    return missing | summary | {"warnings": migration_warnings(header) + summary["warnings"]}


def migration_warnings(header: Mapping[str, Any]) -> list[str]:
    """An analysis could keep a fit of the torque beside that of the measured indices."""
    if not (torque := header["summary"].get("torque")):
        return []
    centre = "{median:.3g} ({q05:.3g} to {q95:.3g})".format_map(torque["mu_pl"])
    return [
        f"This store holds two fits. The torque's own index centres on {centre}, and its draws are in the group "
        "torque. All else here describes the indices as they are measured, with any recovery from glitches in them."
    ]


def upgraded_fit(tree: xr.DataTree) -> xr.DataTree:
    """With each pulsar's own interval, and without the posteriors of a noise model that has been replaced."""
    if tree.attrs["raybrake_format"] >= NOISE_MODEL_SINCE:
        return tree
    tree = tree.drop_nodes("noise_posterior", errors="ignore")
    pulsars = tree["pulsars"].to_dataset()
    if "n_alone_quantiles" not in pulsars:
        sigmas = xr.DataArray(_SIGMAS_TO_95 * np.array([-1, 0, 1]), dims="quantile")
        pulsars["n_alone_quantiles"] = tree["observed_data"].to_dataset()["n_meas"] + pulsars["n_meas_sd"] * sigmas
        tree["pulsars"] = xr.DataTree(pulsars)
    return tree


def priors_of_fit(header: Mapping[str, Any]) -> Priors:
    return Priors(**{"secular_mean_scale": 0.0} | header["inputs"]["priors"])


def priors_for_store(source: PathLike, stored: Mapping[str, Any] | None) -> Priors:
    """The priors that `source` names in a study, as they were when its store was made."""
    priors = load_priors(source, "standard")
    if stored is None:
        return priors
    released = load_priors(source, "standard", PRESETS | {"real": PRESETS["real-0.2"]})
    if not holds_the_same(stored, priors.model_dump()) and holds_the_same(stored, released.model_dump()):
        log.warning("This store keeps its own priors, now called real-0.2. For today's real, choose another --out.")
        priors = released
    if not stored.get("secular_mean_scale") and priors.secular_mean_scale == Priors().secular_mean_scale:
        return priors.model_copy(update={"secular_mean_scale": 0.0})
    return priors


def refuse_old_noise_model(place: object, header: Mapping[str, Any]) -> None:
    """For a study that uses the model of one pulsar's noise, and that is about to be extended or replayed."""
    if header["raybrake_format"] < NOISE_MODEL_SINCE:
        raise InputError(
            f"{place}: was made with the noise model of raybrake {header['versions']['raybrake']}, which has been "
            "replaced. It still opens, but one store cannot hold two methods. Choose another --out."
        )
