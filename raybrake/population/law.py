"""The torque's model under a law: any population model gives the torque's index, and the recoveries are added to it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special, stats

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.files.code_names import names_code
from raybrake.files.own_code import load_code, once_per_command
from raybrake.population.model import Gaussian, Hyper, PopulationModel
from raybrake.population.own_model import OwnModel
from raybrake.population.recoveries import RECOVERY, SECULAR, normals, with_recoveries
from raybrake.population.shape import Shape
from raybrake.population.trend import Trended
from raybrake.probability.nodes import Nodes
from raybrake.probability.priors import Priors
from raybrake.registry import load_law

NO_LAW = "none"
_M_WITHOUT_A_LAW, _M_DISTURBED = 10.0, 100.0  # scales of m − n (2n − 1): the laws' span about 10, and a recovery's more


class TorqueGaussian(Shape):
    """One Gaussian, with the prior that the torque's model puts on its mean."""

    @property
    def priors(self) -> dict[str, Any]:  # type: ignore[override]
        mean = stats.norm(self.settings.torque_mean, self.settings.torque_sd)
        return Shape(self.settings).priors | {"mu_pl": mean}


class UnderALaw(PopulationModel):
    """A secular anomaly that is kept has no mean, as any trend with age is the law's to explain."""

    groups = ("recovering",)

    def __init__(self, law: PopulationModel, settings: Priors, keeps_secular: bool) -> None:
        self.law, self.settings, self.keeps_secular = law, settings, keeps_secular
        wanted = (*RECOVERY, *(SECULAR[:2] if keeps_secular else ()))
        self.normals = {name: each for name, each in normals(settings).items() if name in wanted}
        if taken := sorted(law.priors.keys() & {*RECOVERY, *SECULAR}):
            raise InputError(f"law: the torque's model has a parameter {taken[0]} already. Rename that of the law.")
        self.priors = {**law.priors, **{name: each.frozen() for name, each in self.normals.items()}}
        self.sections = getattr(law, "sections", {}) | {"recovery": RECOVERY, "secular": SECULAR}

    def gaussians(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> list[Gaussian]:
        torques = self.law.gaussians(theta, pulsars)
        if any(np.any(each.recovery) or np.any(each.recovery_width) for each in torques):
            raise InputError("law: its Gaussians must have no recovery, since the torque's model adds that.")
        return with_recoveries(torques, theta, pulsars)

    def derived(self, theta: Mapping[str, Floats]) -> Hyper:
        return self.law.derived(theta)


@once_per_command
def named_law(name: str) -> PopulationModel | None:
    """A built-in law, or the user's. This runs their file."""
    if name == NO_LAW:
        return None
    return OwnModel(load_code(name)) if names_code(name) else load_law(name)()


def trend_as_law(settings: Priors, column: str) -> Trended:
    return Trended(settings, TorqueGaussian(settings.uncut), column)


def with_second_indices(nodes: Nodes, law: PopulationModel, m: Floats, error: Floats) -> Nodes:
    """Each node weighted by how much better than no law the law predicts its pulsar's measured m, if that is not NaN.

    With no law, m is Gaussian about the n (2n − 1) of a fixed index. With or without one, there are even odds that a
    recovery or unmodelled noise has disturbed m, which gives it a broad Cauchy distribution.
    """
    if not (rows := np.flatnonzero(np.isfinite(m + error)[nodes.owner])).size:
        return nodes
    n, m, error = nodes.mean[rows], m[nodes.owner[rows]], error[nodes.owner[rows]]
    if (predicted := law.second_index(n)) is None:
        return nodes
    fixed, error = n * (2 * n - 1), np.hypot(error, (4 * n - 1) * np.sqrt(nodes.variance[rows]))
    disturbed = stats.cauchy.logpdf(m, fixed, np.hypot(_M_DISTURBED, error))
    with_law = special.logsumexp([disturbed, stats.norm.logpdf(m, predicted, error)], axis=0)
    without = special.logsumexp([disturbed, stats.norm.logpdf(m, fixed, np.hypot(_M_WITHOUT_A_LAW, error))], axis=0)
    log_weight = nodes.log_weight.copy()
    log_weight[rows] += with_law - without
    return nodes._replace(log_weight=log_weight)
