"""The choices that define a fit."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, field_validator, model_validator

from raybrake.compiled import Floats
from raybrake.files.code_names import names_code
from raybrake.files.own_code import OwnCode, load_code, load_part, once_per_command
from raybrake.files.settings import Settings
from raybrake.inputs.measurements import Measurements
from raybrake.population.alone import Alone, each_alone
from raybrake.population.applied import SUMMARIES, Population, from_normal
from raybrake.population.covariates import AGE, Pulsars, as_numbers
from raybrake.population.law import NO_LAW, UnderALaw, named_law, trend_as_law
from raybrake.population.model import PopulationModel
from raybrake.population.noise_law import AMPLITUDE_PARAMETERS, SLOPE_PARAMETERS, NoiseLaw
from raybrake.population.own_model import OwnModel
from raybrake.population.selection import NO_SELECTION, Rule, named_rule, selection_name
from raybrake.population.shape import Extension
from raybrake.population.trend import NO_TREND, Trended
from raybrake.probability.nodes import LOADING, REPAID_VARIANCE, Choices, Constants, Likelihood, Nodes
from raybrake.probability.own_likelihood import likelihood_fingerprint, load_own_likelihood, own_likelihood
from raybrake.probability.priors import Priors
from raybrake.registry import LIKELIHOODS, load_likelihood, load_model
from raybrake.simulation.recipe import law_name, model_name


class Method(Settings):
    """How a table is fitted. docs/specs.md describes each setting. The defaults are the paper's, which studies keep."""

    not_its_own: ClassVar[frozenset[str]] = frozenset()  # settings whose names a user's simulator has taken

    likelihood: str = "calibrated"
    part: str | None = None
    engine: Literal["stan", "quadrature"] = "stan"
    priors: str = "standard"
    population: str = "gaussian"
    noise_prior: Literal["fixed", "learned"] = "fixed"
    quoted_noise: Literal["none", "published", "learned"] = "none"
    index: Literal["between", "long_term"] = "between"
    trend: str = NO_TREND
    law: Annotated[str, AfterValidator(law_name)] = NO_LAW
    keep_secular: bool = False
    birth_period_ms: Annotated[float, Field(gt=0, le=1e5)] = 20.0
    selection: Annotated[str, AfterValidator(selection_name)] = NO_SELECTION
    calibration: str | None = None
    runner: Literal["auto", "cmdstan", "stanli"] = "auto"
    stan_model: Literal["working", "printed"] = "working"
    chains: int = Field(4, ge=2, le=64)
    warmup: int = Field(400, ge=150, le=100_000)
    draws: int = Field(1000, ge=100, le=100_000)
    adapt_delta: float = Field(0.9, ge=0.5, lt=1)
    extensions: int = Field(0, ge=0, le=5)

    @model_validator(mode="before")
    @classmethod
    def _quick_engine_for_large_models(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Stan takes minutes for the torque, and has no program for a user's model or for a selection."""
        population = str(values.get("population")).strip()
        is_selected = "selection" not in cls.not_its_own and str(values.get("selection", NO_SELECTION)) != NO_SELECTION
        is_large = population.lower() == "torque" or names_code(population) or is_selected
        return {"engine": "quadrature"} | values if is_large else values

    @field_validator("likelihood")
    @classmethod
    def _known_likelihood(cls, name: str) -> str:
        if not names_code(name := name.strip()) and (name := name.lower()) not in LIKELIHOODS:
            raise ValueError(f"it must be one of {', '.join(LIKELIHOODS)}, or FILE.py:NAME")
        return name

    @field_validator("population")
    @classmethod
    def _known_model(cls, name: str) -> str:
        return model_name(name)

    @model_validator(mode="after")
    def _choices_fit_together(self) -> Self:
        papers = (self.likelihood, self.engine, self.population) == ("paper", "stan", "gaussian")
        if self.stan_model == "printed" and not papers:
            raise ValueError("the printed model needs the paper likelihood, the stan engine and one Gaussian")
        if (
            self.noise_prior == "learned"
            and self.likelihood in LIKELIHOODS
            and load_likelihood(self.likelihood).own_chi_prior
        ):
            raise ValueError(f"the {self.likelihood} likelihood keeps its own prior on χ, so none can be learned")
        if self.quoted_noise == "learned" and self.noise_prior != "learned":
            raise ValueError("quoted errors can take their noise from the sample's own law only if that is learned")
        if self.part and self.likelihood != "spectral":
            raise ValueError("a part of the noise needs the spectral likelihood")
        if self.index == "long_term" and self.likelihood not in ("spectral", "quoted"):
            raise ValueError("the long-term index needs the spectral likelihood, which models glitches")
        if names_code(self.population) and self.engine == "stan":
            raise ValueError("a model of your own has no Stan program, so it needs --engine quadrature")
        has_one_centre = self.population in ("gaussian", "student", "torque") and self.stan_model != "printed"
        if self.trend != NO_TREND and not has_one_centre:
            raise ValueError("a trend needs a population with one centre, such as gaussian, student or torque")
        return self

    @model_validator(mode="after")
    def _law_and_selection_fit(self) -> Self:
        law, selection = ("none" if name in self.not_its_own else getattr(self, name) for name in ("law", "selection"))
        is_trended = self.population == "torque" and self.trend != NO_TREND
        if law != NO_LAW and self.population != "torque":
            raise ValueError("a law is one for the torque, so it needs --population torque")
        if law != NO_LAW and is_trended:
            raise ValueError("a trend is a law for the torque too. Give one or the other")
        if self.engine == "stan" and (names_code(law) or is_trended or selection != NO_SELECTION):
            raise ValueError("Stan has no program for a selection, nor for your own law or trend of the torque")
        if self.engine == "stan" and law != NO_LAW and self.noise_prior == "learned":
            raise ValueError("Stan's programs for the laws need --noise-prior fixed")
        return self

    @field_validator("trend")
    @classmethod
    def _own_words_in_any_case(cls, trend: str) -> str:
        return trend.strip().lower() if trend.strip().lower() in (AGE, NO_TREND) else trend.strip()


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


@dataclass(frozen=True)
class Model:
    """A method with its files read. `calibration` replaces the likelihood's own constants.

    `own` is the user's population model, and `code` their likelihood and their part of the noise, if it names any.
    `law` is the torque's, and `rule` is that of the selection.
    """

    method: Method
    priors: Priors
    calibration: Constants | None = None
    own: OwnModel | None = None
    code: Mapping[str, OwnCode] = field(default_factory=dict)
    law: PopulationModel | None = None
    rule: Rule | None = None

    @classmethod
    def of(cls, method: Method, priors: Priors, calibration: Constants | None = None) -> "Model":
        """This runs any file of the user's that the method names."""
        code = {"part": load_part(method.part)} if method.part else {}
        code |= {"likelihood": load_own_likelihood(method.likelihood)} if names_code(method.likelihood) else {}
        return cls(
            method,
            priors,
            calibration,
            own_model(method.population),
            code,
            named_law(method.law),
            named_rule(method.selection),
        )

    def __post_init__(self) -> None:
        # No range holds the indices of every age, or those of the pulsars that a selection has left out.
        if self.own is not None or self.rule is not None or isinstance(self.population, Extension | UnderALaw):
            object.__setattr__(self, "priors", self.priors.uncut)

    @functools.cached_property
    def population(self) -> PopulationModel:
        if self.own is not None:
            return self.own
        if self.law is not None or (self.has_trend and self.method.population == "torque"):
            law = self.law or trend_as_law(self.priors, self.method.trend)
            return UnderALaw(law, self.priors.uncut, self.method.keep_secular)
        shape = load_model(self.method.population)(self.priors if self.rule is None else self.priors.uncut)
        return Trended(self.priors, shape, self.method.trend) if self.has_trend else shape

    @property
    def has_trend(self) -> bool:
        return self.method.trend != NO_TREND

    @property
    def groups(self) -> tuple[str, ...]:
        return getattr(self.population, "groups", ())

    @functools.cached_property
    def parameters(self) -> tuple[str, ...]:
        """All that a fit infers of the population and its noise."""
        medians = from_normal(self.population, np.zeros((1, len(self.population.priors))))
        of_noise = (*AMPLITUDE_PARAMETERS, *(SLOPE_PARAMETERS if self.likelihood.has_slope else ()))
        return tuple(dict.fromkeys((*SUMMARIES, *medians, *(of_noise if self.learns_noise else ()))))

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
    def own_models(self) -> dict[str, OwnModel]:
        """The user's, under the settings that name them."""
        return {key: each for key, each in (("population", self.own), ("law", self.law)) if isinstance(each, OwnModel)}

    @property
    def likelihood(self) -> Likelihood:
        if "likelihood" in self.code:
            return own_likelihood(self.code["likelihood"])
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
            own_likelihood=self.code.get("likelihood"),
            own_part=self.code.get("part"),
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
            for setting, own in self.own_models.items():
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
        return records | {setting: own.record for setting, own in self.own_models.items()}


@once_per_command
def own_model(name: str) -> OwnModel | None:
    """The user's model, if the name is that of one. This runs their file."""
    return OwnModel(load_code(name)) if names_code(name) else None
