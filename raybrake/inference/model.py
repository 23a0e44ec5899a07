"""The choices that define a fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from raybrake.files.settings import Settings
from raybrake.inference.learned.law import AMPLITUDE_PARAMETERS, SLOPE_PARAMETERS, NoiseLaw
from raybrake.inference.shape import Shape
from raybrake.inference.trend import AGE, EXPONENTS, NO_TREND, Trended, covariate
from raybrake.inputs.measurements import Measurements
from raybrake.probability.nodes import Choices, Constants, Likelihood
from raybrake.probability.priors import Priors
from raybrake.registry import LIKELIHOODS, SHAPES, load_likelihood, load_shape


class Method(Settings):
    """How a table is fitted. docs/specs.md describes each setting."""

    likelihood: Literal[LIKELIHOODS] = "calibrated"  # type: ignore[valid-type]
    engine: Literal["stan", "quadrature"] = "stan"
    priors: str = "standard"
    population: Literal[SHAPES] = "gaussian"  # type: ignore[valid-type]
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

    @model_validator(mode="after")
    def _choices_fit_together(self) -> Self:
        papers = (self.likelihood, self.engine, self.population) == ("paper", "stan", "gaussian")
        if self.stan_model == "printed" and not papers:
            raise ValueError("the printed model needs the paper likelihood, the stan engine and one Gaussian")
        if self.noise_prior == "learned" and load_likelihood(self.likelihood).own_chi_prior:
            raise ValueError(f"the {self.likelihood} likelihood keeps its own prior on χ, so none can be learned")
        if self.index == "long_term" and self.likelihood != "spectral":
            raise ValueError("the long-term index needs the spectral likelihood, which models glitches")
        if self.trend != NO_TREND and (len(load_shape(self.population).centres) > 1 or self.stan_model == "printed"):
            raise ValueError("a trend needs a population with one centre, such as gaussian or student")
        return self

    @field_validator("trend")
    @classmethod
    def _own_words_in_any_case(cls, trend: str) -> str:
        return trend.strip().lower() if trend.strip().lower() in (AGE, NO_TREND) else trend.strip()


def hyperparameters(settings: Mapping[str, Any]) -> tuple[str, ...]:
    """Those that a fit with these settings infers."""
    names: tuple[str, ...] = load_shape(settings["population"]).parameters
    if settings.get("trend", NO_TREND) != NO_TREND:
        names = (*names, *EXPONENTS)
    if settings.get("noise_prior") != "learned":
        return names
    return (
        *names,
        *AMPLITUDE_PARAMETERS,
        *(SLOPE_PARAMETERS if load_likelihood(settings["likelihood"]).has_slope else ()),
    )


@dataclass(frozen=True)
class Model:
    """A method with its files read. `calibration` replaces the likelihood's own constants."""

    method: Method
    priors: Priors
    calibration: Constants | None = None

    def __post_init__(self) -> None:
        if self.has_trend:  # no fixed range could hold the indices of every age
            object.__setattr__(self, "priors", self.priors.model_copy(update={"truncate": False}))

    @property
    def has_trend(self) -> bool:
        return self.method.trend != NO_TREND

    def shape_for(self, measurements: Measurements) -> Shape:
        """The shape, with any trend for these pulsars."""
        if not self.has_trend:
            return self.shape
        return Trended(self.shape, covariate(measurements.columns, self.method.trend).ln_x)

    @property
    def likelihood(self) -> Likelihood:
        return load_likelihood(self.method.likelihood)

    @property
    def shape(self) -> Shape:
        return load_shape(self.method.population)

    @property
    def constants(self) -> Constants:
        return self.calibration or self.likelihood.constants

    @property
    def choices(self) -> Choices:
        return Choices(self.priors, self.constants, self.method.index)

    @property
    def learns_noise(self) -> bool:
        return self.method.noise_prior == "learned"

    def noise_law(self, measurements: Measurements) -> NoiseLaw:
        return NoiseLaw.of(measurements["nu_hz"], measurements["nudot_hz_s"], self.priors, self.likelihood.has_slope)

    def inputs(self) -> dict[str, Any]:
        """What the named priors and calibration held, for the record."""
        return {"priors": self.priors.model_dump(), "calibration": self.constants.model_dump()}
