"""What is added to the torque's own index. With x = age / 100 kyr,

    n between glitches = torque + secular + recovery,        n long-term = torque + secular,
    secular  ~ heavy-tailed, with the mean m x^b and the scale s x^b,
    recovery = 0, or with probability f:  ln recovery ~ N(level(x), scatter²).

The level is free at four ages, and straight between them in ln x. A known glitch raises the odds f/(1 − f). The
log-normal is a sum of Gaussians on a lattice in ln recovery. docs/population.md gives the reasons for the priors.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.inputs.measurement_columns import RECOVERING
from raybrake.physics.glitch import CATALOGUED_SCATTER, STEP_RANGE
from raybrake.population.covariates import REFERENCE_AGE_YEARS
from raybrake.population.model import Gaussian, PopulationModel, Wrapper
from raybrake.probability.priors import Priors

LEVEL_AGES = {"recovery_1kyr": 1e3, "recovery_10kyr": 1e4, "recovery_100kyr": 1e5, "recovery_1myr": 1e6}
# Three Gaussians whose sum has the core of Student's t with 3 degrees of freedom, and its tails to 15 scales.
SECULAR_WIDTHS, SECULAR_SHARES = np.array([0.85, 2.0, 6.5]), np.array([0.68, 0.295, 0.025])
_LATTICE_STEP = 0.8  # in units of the scatter
_LATTICE = _LATTICE_STEP * np.arange(-3, 4)
_LATTICE_SHARES = special.softmax(-(_LATTICE**2) / 2)
_DECLARED = 1e100  # odds that no data overturn
_OVERLAP, _WIDEST = 0.6, 0.5  # a Gaussian's width: in steps, and at most of its centre, so that it stays positive
RECOVERY = ("recovering_share", "glitch_log_odds", *LEVEL_AGES, "recovery_scatter")
SECULAR_SCATTER = ("secular_scale", "secular_exponent")
SECULAR = (*SECULAR_SCATTER, "secular_mean")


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


def normals(own: Priors) -> dict[str, Normal]:
    """In the order in which stan/include/recovery_density.stan takes them."""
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


def _recoveries(theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> list[tuple[Floats, Floats]]:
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


def _with_secular_scatter(torque: Gaussian, theta: Mapping[str, Floats], age_years: Floats) -> list[Gaussian]:
    if "secular_scale" not in theta:
        return [torque]
    scale = theta["secular_scale"] * np.exp(theta["secular_exponent"] * np.log(age_years / REFERENCE_AGE_YEARS))
    return [
        torque._replace(share=torque.share * share, anomaly=_in_quadrature(torque.anomaly, width * scale))
        for share, width in zip(SECULAR_SHARES, SECULAR_WIDTHS, strict=True)
    ]


class WithRecoveries(Wrapper):
    """The `inner` model gives the torque's index. `secular` are those parameters of the anomaly that are free."""

    def __init__(self, inner: PopulationModel, settings: Priors, secular: tuple[str, ...]) -> None:
        if taken := sorted(inner.priors.keys() & {*RECOVERY, *SECULAR}):
            raise InputError(f"law: the torque's model has a parameter {taken[0]} already. Rename that of the law.")
        self.settings, self.secular = settings, secular
        self.normals = {name: prior for name, prior in normals(settings).items() if name in (*RECOVERY, *secular)}
        super().__init__(inner, {name: prior.frozen() for name, prior in self.normals.items()})
        self.groups = ("recovering",)

    def mean_anomaly(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> Floats:
        if "secular_mean" not in theta:
            return np.zeros((1, 1))
        return theta["secular_mean"] * (pulsars["age_years"] / REFERENCE_AGE_YEARS) ** theta["secular_exponent"]

    def gaussians(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> list[Gaussian]:
        """Each Gaussian of the torque, with each recovery and each secular anomaly."""
        torques = self.inner.gaussians(theta, pulsars)
        if any(np.any(each.recovery) or np.any(each.recovery_width) for each in torques):
            raise InputError("law: its Gaussians must have no recovery, since the torque's model adds that.")
        if "secular_mean" in theta:
            mean = self.mean_anomaly(theta, pulsars)
            torques = [each._replace(centre=each.centre + mean) for each in torques]
        recoveries = _recoveries(theta, pulsars)
        steady = 1 / (1 + sum(odds for odds, _ in recoveries))
        relative_width = _WIDEST * np.tanh(_OVERLAP * _LATTICE_STEP * theta["recovery_scatter"] / _WIDEST)
        kinds: list[tuple[Any, ...]] = [(steady, 0.0, 0.0, "")]
        kinds += [(odds * steady, size, relative_width * size, "recovering") for odds, size in recoveries]
        found = []
        for torque in torques:
            scattered = _with_secular_scatter(torque, theta, pulsars["age_years"])
            for share, *recovery in kinds:
                found += [
                    Gaussian(share * each.share, each.centre, each.width, each.anomaly, *recovery) for each in scattered
                ]
        return found


def without_recoveries(model: PopulationModel) -> PopulationModel:
    return model.inner if isinstance(model, WithRecoveries) else model


def _in_quadrature(own: Any, secular: Floats) -> Floats:
    return np.hypot(own, secular) if np.any(own) else secular


def recovery_data(pulsars: Mapping[str, Floats]) -> dict[str, Any]:
    """For stan/include/recovery_data.stan, and the secular anomaly."""
    catalogued = pulsars["catalogued_recovery"]
    return {
        "ln_x": np.log(pulsars["age_years"] / REFERENCE_AGE_YEARS),
        "level_weights": np.column_stack(_level_weights(pulsars["age_years"])),
        "has_glitch": pulsars["has_glitch"],
        "declared_odds": _declared_odds(pulsars),
        "catalogue_odds": (catalogued > 0) * STEP_RANGE,
        "ln_catalogued": np.log(np.where(catalogued > 0, catalogued, 1.0)),
        "catalogued_scatter": CATALOGUED_SCATTER,
        "lattice": _LATTICE,
        "lattice_share": _LATTICE_SHARES,
        "lattice_overlap": _OVERLAP * _LATTICE_STEP,
        "widest": _WIDEST,
        "secular_width": SECULAR_WIDTHS,
        "secular_share": SECULAR_SHARES,
    }
