"""The torque's own index is N(μ_pl, σ_pl²). `recoveries.py` adds the recovery and the secular anomaly to it.

Here the anomaly also has a mean m x^b, of either sign, with x = age / 100 kyr.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from raybrake.compiled import Floats
from raybrake.population.covariates import REFERENCE_AGE_YEARS
from raybrake.population.model import Gaussian
from raybrake.population.recoveries import RECOVERY, SECULAR, normals, stan_data, with_recoveries
from raybrake.population.shape import Extension, Shape
from raybrake.probability.priors import Priors

_REACH = 12.0  # standard deviations of the prior on μ_pl


class Torque(Extension):
    description = (
        "the sum of the torque's index, which is Gaussian with mean μ_pl and standard deviation σ_pl, a heavy-tailed "
        "secular anomaly whose mean and scale are a power of age, and, between glitches, a log-normal recovery that a "
        "pulsar may or may not have, whose median is free at four ages"
    )
    labels: ClassVar = {
        "recovering_share": "share that is recovering, with no known glitch",
        "glitch_log_odds": "ln odds of recovering that a glitch adds",
        "recovery_1kyr": "median recovery at 1 kyr",
        "recovery_10kyr": "median recovery at 10 kyr",
        "recovery_100kyr": "median recovery at 100 kyr",
        "recovery_1myr": "median recovery at 1 Myr",
        "recovery_scatter": "scatter of ln recovery",
        "secular_scale": "scale of the secular anomaly at 100 kyr",
        "secular_mean": "mean secular anomaly at 100 kyr",
        "secular_exponent": "exponent of age in the secular anomaly",
    }
    sections: ClassVar = {"recovery": RECOVERY, "secular": SECULAR}
    groups = ("recovering",)
    stan_density = "torque"

    def __init__(self, settings: Priors, base: Shape | None = None) -> None:
        """μ_pl has a prior of its own, which no range cuts where it matters."""
        mean, reach = settings.torque_mean, _REACH * settings.torque_sd
        super().__init__(settings.model_copy(update={"mu_min": mean - reach, "mu_max": mean + reach}), base)

    def own_priors(self) -> dict[str, Any]:
        own = {name: prior.frozen() for name, prior in normals(self.settings).items()}
        return own | dict.fromkeys(self.centres, stats.norm(self.settings.torque_mean, self.settings.torque_sd))

    def with_settings(self, settings: Priors) -> "Torque":
        return Torque(settings, self.base)

    def mean_anomaly(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> Floats:
        return (
            theta.get("secular_mean", 0.0) * (pulsars["age_years"] / REFERENCE_AGE_YEARS) ** theta["secular_exponent"]
        )

    def gaussians(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> list[Gaussian]:
        mean = self.mean_anomaly(theta, pulsars)
        torques = [each._replace(centre=each.centre + mean) for each in self.base.gaussians(theta, pulsars)]
        return with_recoveries(torques, theta, pulsars)

    def stan_data(self, pulsars: Mapping[str, Floats]) -> dict[str, Any]:
        own = normals(self.settings).values()
        data = self.settings.model_dump(include={"secular_mean_scale", "torque_mean", "torque_sd"})
        data |= {"extra_mean": np.array([each.mean for each in own]), "extra_sd": np.array([each.sd for each in own])}
        return data | stan_data(pulsars)


MODEL = Torque
