"""The defaults of `fit` and `analyse`. Those that depend on the pulsars are chosen here, once, before any fit."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from raybrake.compiled import Floats
from raybrake.files.settings import Settings
from raybrake.files.text import PathLike
from raybrake.inputs.measurement_columns import INCLUDES_NOISE
from raybrake.inputs.measurements import Measurements
from raybrake.inputs.selection import Selection
from raybrake.population.fit_model import known_pulsars
from raybrake.population.law import NO_LAW
from raybrake.population.posterior import DIPOLE_INDEX
from raybrake.population.settings import Method
from raybrake.population.trend import NO_TREND
from raybrake.probability.densities import weighted_quantiles
from raybrake.probability.priors import Priors, load_priors
from raybrake.pulsar_noise.likelihoods.quoted import expected_noise
from raybrake.studies.sweep import plain_setting

_PAPERS = ("likelihood", "population", "noise_prior", "quoted_noise", "index", "extensions")
_YOUNG_YEARS = 1e6  # nearly all large glitches are those of younger pulsars
_TORQUES, _SURELY = 4.0, 10.0  # steady torques lie within 4 of n = 3, and noise is seldom 10 times the expected
_FEWEST_FOR_THE_TORQUE = 3  # pulsars of known age
_FEWEST_FOR_A_NOISE_LAW = 20  # pulsars of measured noise, which give its level to about 0.2 dex


class FitSettings(Selection, Method):
    """A method, a seed, and the pulsars to leave out."""

    seed: int = Field(0, ge=0, lt=2**63)


class _Shorthand(Settings):
    paper: bool


class Asked(NamedTuple):
    """What the user has asked for: the settings that they `named`, checked and in their plain form, and the priors."""

    named: dict[str, Any]
    priors: Priors

    @classmethod
    def of(cls, priors: PathLike | Priors | None, settings: Mapping[str, Any]) -> "Asked":
        """The setting `paper` stands for the paper's value of every setting that is not named."""
        named = {key: plain_setting(value) for key, value in settings.items() if value is not None}
        if isinstance(flags := settings.get("exclude_flags"), Sequence) and not isinstance(flags, str):
            named["exclude_flags"] = ",".join(flags)
        is_papers = _Shorthand.parse({"paper": named.pop("paper", False)}, "settings").paper
        default = "standard" if is_papers else "real"
        named["priors"] = "given" if isinstance(priors, Priors) else plain_setting(priors or default)
        if is_papers:
            named = Method().model_dump(include=set(_PAPERS)) | named
        checked = _at_its_widest(named).model_dump(include=set(named))
        return cls(checked, load_priors(priors or default, default))

    def at_its_widest(self) -> FitSettings:
        return _at_its_widest(self.named)

    @property
    def selection(self) -> Selection:
        return Selection(**{key: value for key, value in self.named.items() if key in Selection.model_fields})


def _has_no_law(named: Mapping[str, Any]) -> bool:
    return str(named.get("law", NO_LAW)).strip().lower() == NO_LAW


def _at_its_widest(named: Mapping[str, Any]) -> FitSettings:
    """For checks before the pulsars are known. Whatever is still to be chosen takes the value that allows most."""
    widest = {"likelihood": "spectral", "population": "gaussian" if _has_no_law(named) else "torque"}
    widest |= {"noise_prior": "learned"} if named.get("quoted_noise") == "learned" else {}
    return FitSettings.parse(widest | dict(named), "settings")


def _best_likelihood(table: Measurements) -> str:
    """That of the best-observed pulsar. Each of the others gets the best that its own data allow."""
    if table.has_residuals.any():
        return "spectral"
    return "calibrated" if table.has_summary.any() else "quoted"


def _expected_error(table: Measurements) -> Floats:
    return np.hypot(np.nan_to_num(table["n_meas_err"]), expected_noise(table, "t_obs_days", INCLUDES_NOISE))


def _weights(table: Measurements) -> Floats:
    """About how much each pulsar will count, in a population of unit spread."""
    weights = 1 / (1 + _expected_error(table) ** 2)
    return weights / weights.sum()


def _is_long_term(table: Measurements) -> NDArray[np.bool_]:
    return np.asarray(table.get("n_kind", "") == "long_term")


def _needs_the_torque(table: Measurements) -> bool:
    """Whether the indices are of both kinds, or most of their weight may hold a recovery or a secular anomaly."""
    pulsars = known_pulsars(table)
    has_age = np.isfinite(pulsars["age_years"])
    if has_age.sum() < _FEWEST_FOR_THE_TORQUE:
        return False
    has_two = np.isfinite(table.get("quoted_long_term", np.nan))
    if has_two[has_age].any() or np.unique(_is_long_term(table)[has_age]).size == 2:
        return True
    is_anomalous = abs(table["n_meas"] - DIPOLE_INDEX) > _TORQUES + _SURELY * _expected_error(table)
    may_hold_more = (pulsars["age_years"] < _YOUNG_YEARS) | (pulsars["has_glitch"] > 0) | is_anomalous
    return bool(_weights(table) @ (has_age & may_hold_more) > 0.5)


def _population(table: Measurements, asked: Asked) -> str:
    """An index, a trend, a cut range and the paper's likelihood each ask for one distribution of the measured index."""
    named = asked.named
    if not _has_no_law(named):
        return "torque"
    is_as_measured = "index" in named or named.get("trend", NO_TREND) != NO_TREND or asked.priors.truncate
    if is_as_measured or named.get("likelihood") == "paper":
        return "gaussian"
    return "torque" if _needs_the_torque(table) else "gaussian"


def settings_for(table: Measurements, asked: Asked) -> FitSettings:
    """The settings that were named, and for each other one the default that suits these pulsars."""
    likelihood = _best_likelihood(table)
    if "calibration" in asked.named and likelihood == "spectral":  # which has no constants to calibrate
        likelihood = "calibrated"
    chosen = {"likelihood": likelihood, "extensions": 3} | asked.named
    if "population" not in chosen:
        chosen["population"] = _population(table, asked)
    if chosen["likelihood"] == "quoted" and _is_long_term(table).all():
        chosen.setdefault("index", "long_term")
    is_measured = table.has_summary & (chosen["likelihood"] != "quoted")
    # The paper's likelihood has a prior on χ of its own, and Stan's programs for the laws learn none.
    is_fixed = chosen["likelihood"] == "paper" or (chosen.get("engine") == "stan" and not _has_no_law(chosen))
    chosen.setdefault("noise_prior", "learned" if is_measured.any() and not is_fixed else "fixed")
    if not is_measured.all() or np.isfinite(table.get("quoted_long_term", np.nan)).any():
        teaches = chosen["noise_prior"] == "learned" and is_measured.sum() >= _FEWEST_FOR_A_NOISE_LAW
        chosen.setdefault("quoted_noise", "learned" if teaches else "published")
    return FitSettings.parse(chosen, "settings")


def priors_for(table: Measurements, asked: Asked, settings: FitSettings) -> Priors:
    """The flat prior of `real` on μ_pl is meant to cut nothing, so it grows by decades until it holds the sample."""
    priors = asked.priors
    if settings.priors.lower() != "real" or settings.population == "torque":
        return priors
    sure = np.maximum(abs(table["n_meas"]) - _SURELY * _expected_error(table), 0.0)
    reach = 2 * weighted_quantiles(sure, _weights(table), (0.5,))[0]
    if reach <= priors.mu_max:
        return priors
    end = min(priors.mu_max * 10 ** math.ceil(math.log10(reach / priors.mu_max)), 1e9)
    return priors.model_copy(update={"mu_min": -end, "mu_max": end})
