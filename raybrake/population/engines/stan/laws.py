"""The data and the starting points of stan/law.stan."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.spindown import spin_down_ellipticity
from raybrake.population import recoveries, two_torques
from raybrake.population.engines.stan.runners import Job
from raybrake.population.laws.wind import decades_of_power
from raybrake.population.model import Hyper
from raybrake.population.population import to_normal
from raybrake.population.recoveries import WithRecoveries

_COVARIATES: dict[str, Callable[[Mapping[str, Floats]], Floats]] = {
    "field": lambda pulsars: pulsars["age_years"] / 1e3,
    "wind": decades_of_power,
    "waves": lambda pulsars: np.log(spin_down_ellipticity(pulsars["nu_hz"], pulsars["nudot_hz_s"])),
}


def in_stans_order(model: WithRecoveries) -> list[str]:
    return [*model.normals, *model.inner.priors]


def _as_normal(prior: Any) -> tuple[float, float]:
    """The mean and the standard deviation of the function of a parameter that its prior makes normal."""
    if prior.dist.name == "norm":
        return prior.mean(), prior.std()
    if prior.dist.name == "lognorm":
        return math.log(prior.median()), prior.args[0]
    return -prior.args[0] / prior.args[1], 1 / prior.args[1]  # Johnson's, in the log odds or in asinh


def law_job(
    name: str, model: WithRecoveries, pulsars: Mapping[str, Floats], terms: dict[str, Any], pilot: Hyper, chains: int
) -> Job:
    """`terms` are the data of the pulsars' Gaussians. Stan moves in coordinates that make the `pilot` draws round."""
    names = in_stans_order(model)
    mean, sd = np.transpose([_as_normal(model.priors[each]) for each in names])
    z = np.array([to_normal(model.priors[each], pilot[each]) for each in names]).T
    centre, root = z.mean(axis=0), np.linalg.cholesky(np.cov(z.T))
    lattice, shares = (
        (np.zeros(1), np.ones(1)) if name == "field" else (two_torques.LATTICE, two_torques.LATTICE_SHARES)
    )
    data = terms | recoveries.recovery_data(pulsars) | {"covariate": _COVARIATES[name](pulsars)}
    data |= {"D": len(names), "L": len(model.inner.priors), "prior_mean": mean.copy(), "prior_sd": sd.copy()}
    data |= {"J": lattice.size, "law_lattice": lattice, "law_share": shares, "law_overlap": two_torques.OVERLAP}
    data |= {"H": recoveries.SECULAR_SHARES.size if model.secular else 1, "z_centre": centre, "z_root": root}
    return Job(f"law-{name}", data, [{"z_round": np.linalg.solve(root, each - centre)} for each in z[:chains]], ("z",))
