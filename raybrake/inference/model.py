"""The choices that define a fit."""

from dataclasses import dataclass
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from raybrake.files.settings import Settings
from raybrake.inference.likelihoods import paper
from raybrake.inference.likelihoods.interface import Constants
from raybrake.inference.priors import Priors


class Method(Settings):
    """How a table is fitted. docs/specs.md describes each setting."""

    likelihood: Literal["paper", "calibrated", "toa"] = "calibrated"
    engine: Literal["stan", "quadrature"] = "stan"
    priors: str = "standard"
    population: Literal["gaussian", "mixture"] = "gaussian"
    calibration: str | None = None
    runner: Literal["auto", "cmdstan", "stanli"] = "auto"
    stan_model: Literal["working", "printed"] = "working"
    chains: int = Field(4, ge=2, le=64)
    warmup: int = Field(400, ge=150, le=100_000)
    draws: int = Field(1000, ge=100, le=100_000)
    adapt_delta: float = Field(0.9, ge=0.5, lt=1)

    @model_validator(mode="after")
    def _printed_is_the_papers(self) -> Self:
        papers = (self.likelihood, self.engine, self.population) == ("paper", "stan", "gaussian")
        if self.stan_model == "printed" and not papers:
            raise ValueError("the printed model needs the paper likelihood, the stan engine and one Gaussian")
        return self


@dataclass(frozen=True)
class Model:
    """A method with its files read. `calibration` replaces the likelihood's own constants."""

    method: Method
    priors: Priors
    calibration: Constants | None = None

    @property
    def constants(self) -> Constants:
        return self.calibration or (paper.CONSTANTS if self.method.likelihood == "paper" else Constants())

    @property
    def is_mixture(self) -> bool:
        return self.method.population == "mixture"

    def inputs(self) -> dict[str, Any]:
        """What the named priors and calibration held, for the record."""
        return {"priors": self.priors.model_dump(), "calibration": self.constants.model_dump()}
