"""The settings that define a fit of the population."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from raybrake.files.settings import Settings
from raybrake.population.covariates import AGE
from raybrake.population.law import NO_LAW
from raybrake.population.selection import NO_SELECTION, selection_name
from raybrake.population.trend import NO_TREND
from raybrake.registry import LIKELIHOODS, load_likelihood
from raybrake.simulation.recipe import law_name, model_name
from raybrake.user_code.names import names_code


class Method(Settings):
    """How a table is fitted. docs/specs.md describes each setting. The defaults are the paper's, which studies keep."""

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
        is_selected = str(values.get("selection", NO_SELECTION)) != NO_SELECTION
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
        law, selection = self.law, self.selection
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
