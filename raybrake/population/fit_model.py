"""The model of a fit: its settings, with the priors and the code that they name."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from raybrake.compiled import Floats
from raybrake.inputs.measurements import Measurements
from raybrake.population.covariates import Pulsars, as_numbers
from raybrake.population.flat_prior import Alone, each_alone
from raybrake.population.law import named_law
from raybrake.population.model import PopulationModel
from raybrake.population.models.gaussian import OneGaussian
from raybrake.population.noise_law import AMPLITUDE_PARAMETERS, SLOPE_PARAMETERS, NoiseLaw
from raybrake.population.population import SUMMARIES, Population, from_normal
from raybrake.population.recoveries import SECULAR, SECULAR_SCATTER, WithRecoveries
from raybrake.population.selection import Rule, named_rule
from raybrake.population.settings import Method
from raybrake.population.trend import NO_TREND, WithTrend
from raybrake.population.user_model import UserModel
from raybrake.probability.nodes import LOADING, REPAID_VARIANCE, Choices, Constants, Likelihood, Nodes
from raybrake.probability.priors import Priors
from raybrake.probability.user_likelihood import likelihood_fingerprint, load_user_likelihood, user_likelihood
from raybrake.registry import load_distribution, load_likelihood
from raybrake.user_code.loading import UserCode, load_code, load_part, once_per_command
from raybrake.user_code.names import names_code


def known_pulsars(measurements: Measurements, nodes: Nodes | None = None) -> Pulsars:
    """What a population model may know of them. The `nodes` tell of the glitches that the noise fit has found."""
    has_glitch = measurements.has_flag("glitch") if "flags" in measurements.columns else np.zeros(len(measurements))
    has_glitch = has_glitch + (np.nan_to_num(measurements.get("catalogued_glitches", 0.0)) > 0)
    if nodes is not None and nodes.recovery.size:
        has_glitch[nodes.owner[np.isfinite(nodes.recovery[:, REPAID_VARIANCE])]] = 1
    columns = measurements.columns | {"nudot_hz_s": measurements.mean_nudot}
    for name in [name for name in columns if name.casefold() == "has_glitch"]:  # a table's own word comes first
        stated = as_numbers(columns.pop(name))
        has_glitch = np.where(np.isnan(stated), has_glitch, stated)
    columns["has_glitch"] = (has_glitch > 0).astype(float)
    return Pulsars(columns)


def population_model(
    name: str, priors: Priors, trend: str = NO_TREND, law: PopulationModel | None = None, keeps_secular: bool = False
) -> PopulationModel:
    """A built-in one. A law or a trend takes the place of the torque's secular anomaly, or else of just its mean."""
    if name != "torque":
        if trend == NO_TREND:
            return load_distribution(name)(priors)
        return WithTrend(load_distribution(name)(priors.uncut), priors, trend)
    torque = OneGaussian(priors.uncut, of_the_torque=True)
    if law is None and trend == NO_TREND:
        return WithRecoveries(torque, priors, SECULAR)
    return WithRecoveries(law or WithTrend(torque, priors, trend), priors, SECULAR_SCATTER if keeps_secular else ())


@dataclass(frozen=True)
class Model:
    """A method with its files read. `calibration` replaces the likelihood's own constants.

    `code` has any likelihood and noise component of the user's. `law` is the torque's, and `rule` is the selection's.
    """

    method: Method
    priors: Priors
    calibration: Constants | None = None
    user_model: UserModel | None = None
    code: Mapping[str, UserCode] = field(default_factory=dict)
    law: PopulationModel | None = None
    rule: Rule | None = None

    @classmethod
    def of(cls, method: Method, priors: Priors, calibration: Constants | None = None) -> "Model":
        """This runs any file of the user's that the method names."""
        code = {"part": load_part(method.part)} if method.part else {}
        code |= {"likelihood": load_user_likelihood(method.likelihood)} if names_code(method.likelihood) else {}
        law, rule = named_law(method.law), named_rule(method.selection)
        return cls(method, priors, calibration, named_model(method.population), code, law, rule)

    def __post_init__(self) -> None:
        # No range holds the indices of every age, or those of the pulsars that a selection has left out.
        if self.user_model or self.rule or self.has_trend or self.method.population == "torque":
            object.__setattr__(self, "priors", self.priors.uncut)

    @functools.cached_property
    def population(self) -> PopulationModel:
        method = self.method
        return self.user_model or population_model(
            method.population, self.priors, method.trend, self.law, method.keep_secular
        )

    @property
    def has_law(self) -> bool:
        """A trend counts as a law for the torque."""
        return self.law is not None or (self.has_trend and self.method.population == "torque")

    @property
    def has_trend(self) -> bool:
        return self.method.trend != NO_TREND

    @functools.cached_property
    def parameters(self) -> tuple[str, ...]:
        """All that a fit infers of the population and its noise."""
        medians = from_normal(self.population, np.zeros((1, len(self.population.priors))))
        of_noise = (*AMPLITUDE_PARAMETERS, *(SLOPE_PARAMETERS if self.likelihood.has_slope else ()))
        return tuple(dict.fromkeys((*SUMMARIES, *medians, *(of_noise if self.learns_noise else ()))))

    @functools.cached_property
    def prior_widths(self) -> dict[str, float]:
        """Of each parameter's 90% interval before any data."""
        return {name: float(np.ptp(prior.ppf([0.05, 0.95]))) for name, prior in self.population.priors.items()}

    def applied_to(self, measurements: Measurements, nodes: Nodes | None = None) -> Population:
        population = Population(self.population, known_pulsars(measurements, nodes), self.priors)
        if self.rule is None or nodes is None:
            return population
        alone, loading = each_alone(nodes), np.ones(len(measurements))
        if nodes.recovery.size:  # a quoted long-term index holds no recovery
            loading = np.maximum.reduceat(nodes.recovery[:, LOADING], nodes.start[:-1]).clip(0, 1)
        steps = self.rule.steps(
            alone.quantiles[:, 1], self._judged_by(measurements, alone), loading, population.pulsars
        )
        return replace(population, selection=steps._replace(error=alone.error))

    def _judged_by(self, measurements: Measurements, alone: Alone) -> Floats:
        """The errors that a selection saw. A quoted index was published for its own error, without the added noise."""
        is_quoted = ~measurements.has_summary | (self.method.likelihood == "quoted")
        return np.where(is_quoted & (self.method.quoted_noise != "none"), measurements["n_meas_err"], alone.error)

    def chances(self, measurements: Measurements, nodes: Nodes, rule: Rule) -> Floats:
        """That a rule chooses each pulsar, given its measured index."""
        alone = each_alone(nodes)
        error = self._judged_by(measurements, alone)
        return rule.chance(alone.quantiles[None, :, 1], error, self.applied_to(measurements).pulsars)[0]

    @property
    def user_models(self) -> dict[str, UserModel]:
        """The user's, under the settings that name them."""
        return {
            key: each
            for key, each in (("population", self.user_model), ("law", self.law))
            if isinstance(each, UserModel)
        }

    @property
    def likelihood(self) -> Likelihood:
        if "likelihood" in self.code:
            return user_likelihood(self.code["likelihood"])
        return load_likelihood(self.method.likelihood)

    @property
    def constants(self) -> Constants:
        return self.calibration or self.likelihood.constants

    @property
    def choices(self) -> Choices:
        return Choices(
            self.priors,
            self.constants,
            self.method.index,
            takes_both=self.method.population == "torque",
            user_likelihood=self.code.get("likelihood"),
            user_part=self.code.get("part"),
            quoted_noise=self.method.quoted_noise,
        )

    @property
    def learns_noise(self) -> bool:
        return self.method.noise_prior == "learned"

    def noise_law(self, measurements: Measurements) -> NoiseLaw:
        return NoiseLaw.of(measurements["nu_hz"], measurements["nudot_hz_s"], self.priors, self.likelihood.has_slope)

    def inputs(self, table: Measurements | None = None) -> dict[str, Any]:
        """What the named priors, calibration and code held, for the record. Code is tried on any `table` too."""
        records, trials = self.code_records, {}
        if table is not None:
            for setting, own in self.user_models.items():
                trials[setting] = own.fingerprint_for(self.applied_to(table).pulsars, len(table))
        if table is not None and "likelihood" in self.code:
            trials["likelihood"] = likelihood_fingerprint(self.code["likelihood"], table)
        for setting, found in trials.items():
            records[setting] = records[setting] | {"behaviour": records[setting]["behaviour"] | {"table": found}}
        return {"priors": self.priors.model_dump(), "calibration": self.constants.model_dump()} | records

    @property
    def code_records(self) -> dict[str, Any]:
        """The user's code, under the settings that name it."""
        records: dict[str, Any] = {name: code.record for name, code in self.code.items()}
        records |= {"selection": self.rule.record} if self.rule and self.rule.code else {}
        return records | {setting: each.record for setting, each in self.user_models.items()}


@once_per_command
def named_model(name: str) -> UserModel | None:
    """The user's model, if the name is that of one. This runs their file."""
    return UserModel(load_code(name)) if names_code(name) else None
