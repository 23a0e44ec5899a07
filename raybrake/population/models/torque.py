"""The torque's own index, apart from the recovery from glitches. With x = age / 100 kyr,

    n between glitches = torque + secular + recovery,        n long-term = torque + secular,
    torque   ~ N(μ_pl, σ_pl²),
    secular  ~ heavy-tailed, with the mean m x^b and the scale s x^b,
    recovery = 0, or with probability f:  ln recovery ~ N(level(x), scatter²).

The level is free at four ages, and straight between them in ln x. A known glitch raises the odds f/(1 − f). The
log-normal is a sum of Gaussians on a lattice in ln recovery. docs/population.md gives the reasons for the priors.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special, stats

from raybrake.compiled import Floats
from raybrake.inputs.measurements import RECOVERING
from raybrake.physics.glitch import CATALOGUED_SCATTER, STEP_RANGE
from raybrake.population.covariates import REFERENCE_AGE_YEARS
from raybrake.population.model import Gaussian
from raybrake.population.shape import Extension, Shape
from raybrake.probability.priors import Priors

LEVEL_AGES = {"recovery_1kyr": 1e3, "recovery_10kyr": 1e4, "recovery_100kyr": 1e5, "recovery_1myr": 1e6}
# Three Gaussians whose sum has the core of Student's t with 3 degrees of freedom, and its tails to 15 scales.
_SECULAR_WIDTHS, _SECULAR_SHARES = np.array([0.85, 2.0, 6.5]), np.array([0.68, 0.295, 0.025])
_LATTICE_STEP = 0.8  # in units of the scatter
_LATTICE = _LATTICE_STEP * np.arange(-3, 4)
_LATTICE_SHARES = special.softmax(-(_LATTICE**2) / 2)
_DECLARED = 1e100  # odds that no data overturn
_REACH = 12.0  # standard deviations of the prior on μ_pl
_OVERLAP, _WIDEST = 0.6, 0.5  # a Gaussian's width: in steps, and at most of its centre, so that it stays positive


_RECOVERY = ("recovering_share", "glitch_log_odds", *LEVEL_AGES, "recovery_scatter")
_SECULAR = ("secular_scale", "secular_exponent", "secular_mean")


class Normal(NamedTuple):
    """A prior that is normal in the parameter, in its logarithm, in its log odds, or in asinh(parameter/`unit`)."""

    scale: str
    mean: float
    sd: float
    unit: float = 1.0

    def frozen(self) -> Any:
        if self.scale == "log":
            return stats.lognorm(self.sd, scale=math.exp(self.mean))
        if self.scale == "odds":
            return stats.johnsonsb(-self.mean / self.sd, 1 / self.sd)
        if self.scale == "asinh":
            return stats.johnsonsu(-self.mean / self.sd, 1 / self.sd, scale=self.unit)
        return stats.norm(self.mean, self.sd)


def _normals(own: Priors) -> dict[str, Normal]:
    """In the order in which stan/include/torque_density.stan takes them."""
    found = {
        "recovering_share": Normal("odds", own.recovering_log_odds_mean, own.recovering_log_odds_sd),
        "glitch_log_odds": Normal("plain", own.glitch_log_odds_mean, own.glitch_log_odds_sd),
    }
    for name in (*LEVEL_AGES, "recovery_scatter", "secular_scale"):
        found[name] = Normal("log", math.log(getattr(own, f"{name}_median")), getattr(own, f"{name}_ln_sd"))
    found["secular_exponent"] = Normal("plain", own.secular_exponent_mean, own.secular_exponent_sd)
    if own.secular_mean_scale:
        found["secular_mean"] = Normal("asinh", 0.0, own.secular_mean_tail, own.secular_mean_scale)
    return found


def _level_weights(age_years: Floats) -> list[Floats]:
    """The weight of each free level at each age. Beyond the first and the last, the level is constant."""
    knots = np.log(list(LEVEL_AGES.values()))
    return [np.interp(np.log(age_years), knots, hat) for hat in np.eye(knots.size)]


def ln_median_recovery(theta: Mapping[str, Floats], age_years: Floats) -> Floats:
    weights = zip(LEVEL_AGES, _level_weights(age_years), strict=True)
    return np.asarray(sum(np.log(theta[name]) * weight for name, weight in weights))


def _catalogue_evidence(ln_recovery: Floats, catalogued: Floats) -> Floats:
    """How much likelier the catalogued glitches' steps are with this recovery than if they had nothing to do with it.

    Half of all pulsars are taken to have steps that repay their climb. Where none is known, this is 1.
    """
    z = (ln_recovery - np.log(np.where(catalogued > 0, catalogued, 1.0))) / CATALOGUED_SCATTER
    return 1 + (catalogued > 0) * STEP_RANGE * np.exp(-(z**2) / 2) / (CATALOGUED_SCATTER * math.sqrt(2 * math.pi))


def _declared_odds(pulsars: Mapping[str, Floats]) -> Floats:
    """The factor on the odds of recovering that a user's declaration gives."""
    return np.asarray(_DECLARED ** np.nan_to_num(2 * pulsars[RECOVERING] - 1))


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
        "secular_exponent": "their exponent of age",
    }
    sections: ClassVar = {"recovery": _RECOVERY, "secular": _SECULAR}
    groups = ("recovering",)
    stan_density = "torque"

    def __init__(self, settings: Priors, base: Shape | None = None) -> None:
        """μ_pl has a prior of its own, which no range cuts where it matters."""
        mean, reach = settings.torque_mean, _REACH * settings.torque_sd
        super().__init__(settings.model_copy(update={"mu_min": mean - reach, "mu_max": mean + reach}), base)

    def own_priors(self) -> dict[str, Any]:
        own = {name: prior.frozen() for name, prior in _normals(self.settings).items()}
        return own | dict.fromkeys(self.centres, stats.norm(self.settings.torque_mean, self.settings.torque_sd))

    def with_settings(self, settings: Priors) -> "Torque":
        return Torque(settings, self.base)

    def _recoveries(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> list[tuple[Floats, Floats]]:
        """The odds of each recovery on the lattice against none, and that recovery."""
        odds = theta["recovering_share"] / (1 - theta["recovering_share"] + 1e-16)
        odds = np.where(pulsars["has_glitch"] > 0, odds * np.exp(theta["glitch_log_odds"]), odds)
        odds = odds * _declared_odds(pulsars)
        ln_median = ln_median_recovery(theta, pulsars["age_years"])
        median, catalogued = np.exp(ln_median), pulsars["catalogued_recovery"]
        found = []
        for z, share in zip(_LATTICE, _LATTICE_SHARES, strict=True):
            shift = z * theta["recovery_scatter"]
            evidence = _catalogue_evidence(ln_median + shift, catalogued) if catalogued.any() else 1.0
            found.append((odds * (share * evidence), median * np.exp(shift)))
        return found

    def mean_anomaly(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> Floats:
        return (
            theta.get("secular_mean", 0.0) * (pulsars["age_years"] / REFERENCE_AGE_YEARS) ** theta["secular_exponent"]
        )

    def gaussians(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> list[Gaussian]:
        ln_x = np.log(pulsars["age_years"] / REFERENCE_AGE_YEARS)
        secular = theta["secular_scale"] * np.exp(theta["secular_exponent"] * ln_x)
        relative_width = _WIDEST * np.tanh(_OVERLAP * _LATTICE_STEP * theta["recovery_scatter"] / _WIDEST)
        recoveries = self._recoveries(theta, pulsars)
        none = 1 / (1 + sum(odds for odds, _ in recoveries))
        kinds: list[tuple[Any, ...]] = [(none, 0.0, 0.0, "")]
        kinds += [(odds * none, size, relative_width * size, "recovering") for odds, size in recoveries]
        anomalies = [(share, width * secular) for share, width in zip(_SECULAR_SHARES, _SECULAR_WIDTHS, strict=True)]
        mean = self.mean_anomaly(theta, pulsars)
        torques = [each._replace(centre=each.centre + mean) for each in self.base.gaussians(theta, pulsars)]
        return [
            Gaussian(share * (torque.share * of_anomaly), torque.centre, torque.width, anomaly, *recovery)
            for torque in torques
            for share, *recovery in kinds
            for of_anomaly, anomaly in anomalies
        ]

    def stan_data(self, pulsars: Mapping[str, Floats]) -> dict[str, Any]:
        catalogued, normals = pulsars["catalogued_recovery"], _normals(self.settings).values()
        return {
            "secular_mean_scale": self.settings.secular_mean_scale,
            "ln_x": np.log(pulsars["age_years"] / REFERENCE_AGE_YEARS),
            "torque_mean": self.settings.torque_mean,
            "torque_sd": self.settings.torque_sd,
            "level_weights": np.column_stack(_level_weights(pulsars["age_years"])),
            "has_glitch": pulsars["has_glitch"],
            "declared_odds": _declared_odds(pulsars),
            "catalogue_odds": (catalogued > 0) * STEP_RANGE,
            "ln_catalogued": np.log(np.where(catalogued > 0, catalogued, 1.0)),
            "catalogued_scatter": CATALOGUED_SCATTER,
            "extra_mean": np.array([prior.mean for prior in normals]),
            "extra_sd": np.array([prior.sd for prior in normals]),
            "lattice": _LATTICE,
            "lattice_share": _LATTICE_SHARES,
            "lattice_overlap": _OVERLAP * _LATTICE_STEP,
            "widest": _WIDEST,
            "secular_width": _SECULAR_WIDTHS,
            "secular_share": _SECULAR_SHARES,
        }


MODEL = Torque
