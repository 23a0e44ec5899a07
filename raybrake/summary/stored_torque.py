"""A stored fit of the torque's model, and the bands that its figure draws."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from raybrake.compiled import Floats
from raybrake.population.recoveries import LEVEL_AGES, ln_median_recovery
from raybrake.probability.densities import QUANTILES


class Bands(NamedTuple):
    """The 5%, 50% and 95% points of μ_pl, of the torque's index, and of a recovering pulsar's index at each age."""

    centre: Floats
    torque: Floats
    recovering: Floats


class StoredTorque(NamedTuple):
    summary: dict[str, Any]
    posterior: xr.Dataset

    def bands(self, age_years: Floats) -> Bands:
        names = ("mu_pl", "n_pl_population", "recovery_scatter", *LEVEL_AGES)
        theta = {name: self.posterior[name].values.reshape(-1, 1) for name in names}
        scattered = theta["recovery_scatter"] * np.random.default_rng(0).standard_normal(theta["mu_pl"].shape)
        recovering = theta["n_pl_population"] + np.exp(ln_median_recovery(theta, age_years) + scattered)
        return Bands(
            np.quantile(theta["mu_pl"], QUANTILES),
            np.quantile(theta["n_pl_population"], QUANTILES),
            np.quantile(recovering, QUANTILES, axis=0),
        )
