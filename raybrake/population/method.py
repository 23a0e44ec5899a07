"""The choices that define a fit."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from raybrake.files.code_names import names_code
from raybrake.files.own_code import OwnCode, load_code, load_part, once_per_command
from raybrake.files.settings import Settings
from raybrake.inputs.measurements import Measurements
from raybrake.population.applied import SUMMARIES, Population, from_normal
from raybrake.population.covariates import AGE, Pulsars, as_numbers
from raybrake.population.model import PopulationModel
from raybrake.population.noise_law import AMPLITUDE_PARAMETERS, SLOPE_PARAMETERS, NoiseLaw
from raybrake.population.own_model import OwnModel
from raybrake.population.shape import Extension
from raybrake.population.trend import NO_TREND, Trended
from raybrake.probability.nodes import REPAID_VARIANCE, Choices, Constants, Likelihood, Nodes
from raybrake.probability.own_likelihood import likelihood_fingerprint, load_own_likelihood, own_likelihood
from raybrake.probability.priors import Priors
from raybrake.registry import LIKELIHOODS, load_likelihood, load_model
from raybrake.simulation.recipe import model_name


class Method(Settings):
    """How a table is fitted. docs/specs.md describes each setting."""

    likelihood: str = "calibrated"
    part: str | None = None
    engine: Literal["stan", "quadrature"] = "stan"
    priors: str = "standard"
    population: str = "gaussian"
    noise_prior: Literal["fixed", "learned"] = "fixed"
    index: Literal["between", "long_term"] = "between"
    trend: str = NO_TREND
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
        """Stan takes minutes for the torque, and has no program for a user's model."""
        population = str(values.get("population")).strip()
        return {"engine": "quadrature"} | values if population.lower() == "torque" or names_code(population) else values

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
        if self.part and self.likelihood != "spectral":
            raise ValueError("a part of the noise needs the spectral likelihood")
        if self.index == "long_term" and self.likelihood not in ("spectral", "quoted"):
            raise ValueError("the long-term index needs the spectral likelihood, which models glitches")
        if names_code(self.population) and self.engine == "stan":
            raise ValueError("a model of your own has no Stan program, so it needs --engine quadrature")
        if self.trend != NO_TREND and (self.population not in ("gaussian", "student") or self.stan_model == "printed"):
            raise ValueError("a trend needs a population with one centre, such as gaussian or student")
        return self

    @field_validator("trend")
    @classmethod
    def _own_words_in_any_case(cls, trend: str) -> str:
        return trend.strip().lower() if trend.strip().lower() in (AGE, NO_TREND) else trend.strip()


@dataclass(frozen=True)
class Model:
    """A method with its files read. `calibration` replaces the likelihood's own constants.

    `own` is the user's population model, and `code` their likelihood and their part of the noise, if it names any.
    """

    method: Method
    priors: Priors
    calibration: Constants | None = None
    own: OwnModel | None = None
    code: Mapping[str, OwnCode] = field(default_factory=dict)

    @classmethod
    def of(cls, method: Method, priors: Priors, calibration: Constants | None = None) -> "Model":
        """This runs any file of the user's that the method names."""
        code = {"part": load_part(method.part)} if method.part else {}
        code |= {"likelihood": load_own_likelihood(method.likelihood)} if names_code(method.likelihood) else {}
        return cls(method, priors, calibration, own_model(method.population), code)

    def __post_init__(self) -> None:
        if self.own is not None or isinstance(self.population, Extension):  # no range holds the indices of every age
            object.__setattr__(self, "priors", self.priors.uncut)

    @functools.cached_property
    def population(self) -> PopulationModel:
        if self.own is not None:
            return self.own
        shape = load_model(self.method.population)(self.priors)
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
        """The `nodes` tell of the glitches that the noise fit has found."""
        has_glitch = measurements.has_flag("glitch") if "flags" in measurements.columns else np.zeros(len(measurements))
        has_glitch = has_glitch + (np.nan_to_num(measurements.get("catalogued_glitches", 0.0)) > 0)
        if nodes is not None and nodes.recovery.size:
            has_glitch[nodes.owner[np.isfinite(nodes.recovery[:, REPAID_VARIANCE])]] = 1
        columns = measurements.columns | {"nudot_hz_s": measurements.mean_nudot}
        for name in [name for name in columns if name.casefold() == "has_glitch"]:  # a table's own word comes first
            stated = as_numbers(columns.pop(name))
            has_glitch = np.where(np.isnan(stated), has_glitch, stated)
        columns["has_glitch"] = (has_glitch > 0).astype(float)
        return Population(self.population, Pulsars(columns), self.priors)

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
        )

    @property
    def learns_noise(self) -> bool:
        return self.method.noise_prior == "learned"

    def noise_law(self, measurements: Measurements) -> NoiseLaw:
        return NoiseLaw.of(measurements["nu_hz"], measurements["nudot_hz_s"], self.priors, self.likelihood.has_slope)

    def inputs(self, table: Measurements | None = None) -> dict[str, Any]:
        """What the named priors, calibration and code held, for the record. Code is tried on any `table` too."""
        records, trials = self.code_records, {}
        if table is not None and self.own is not None:
            trials["population"] = self.own.fingerprint_for(self.applied_to(table).pulsars, len(table))
        if table is not None and "likelihood" in self.code:
            trials["likelihood"] = likelihood_fingerprint(self.code["likelihood"], table)
        for setting, found in trials.items():
            records[setting] = records[setting] | {"behaviour": records[setting]["behaviour"] | {"table": found}}
        return {"priors": self.priors.model_dump(), "calibration": self.constants.model_dump()} | records

    @property
    def code_records(self) -> dict[str, Any]:
        """The user's code, under the settings that name it."""
        records: dict[str, Any] = {name: code.record for name, code in self.code.items()}
        return records if self.own is None else records | {"population": self.own.record}


@once_per_command
def own_model(name: str) -> OwnModel | None:
    """The user's model, if the name is that of one. This runs their file."""
    return OwnModel(load_code(name)) if names_code(name) else None
