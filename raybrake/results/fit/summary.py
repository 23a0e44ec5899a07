"""What `raybrake fit --json` prints, and a fit's store keeps. docs/commands.md describes the keys."""

import math
from typing import Annotated, Any, Literal

from pydantic import Field

from raybrake.population.checks.misfit import Misfit
from raybrake.population.checks.old_pulsars import OldPulsars
from raybrake.results.values import Interval, Limit, Number, Result

Further = Annotated[Interval | Any, Field(union_mode="left_to_right")]


class OpenResult(Result, extra="allow"):
    """It also holds whatever the population's model adds, under that model's own names."""

    __pydantic_extra__: dict[str, Further] = Field(init=False)

    @property
    def further(self) -> dict[str, Interval]:
        return {name: value for name, value in self.__pydantic_extra__.items() if isinstance(value, Interval)}


class PulsarSummary(OpenResult):
    name: str
    n_pl: Interval
    chi: Interval
    information: Number
    p_secular: Number
    likelihood: str = ""
    p_recovering: Number = 0.0
    limits: dict[str, Limit] = {}


class Variant(Result):
    """The fit under another `prior`, or without the pulsar of this `name`. With neither, it is the whole sample's."""

    mu_pl: Interval
    sigma_pl: Interval
    prior: str | None = None
    name: str | None = None


class Trend(Result):
    column: str
    reference: float
    centre_exponent: Interval
    spread_exponent: Interval
    log_bayes_factor: Number
    log_bayes_factor_error: Number


class Law(Result):
    """`priors` has each parameter with its prior, as SciPy spells it."""

    name: str
    parameters: list[str]
    priors: list[list[str]]


class WiderPriors(Result):
    """How the evidence, and any Bayes factor, would change if every prior were wider by this `factor`."""

    factor: float
    log_evidence_change: Number
    log_bayes_factor_change: float | None = None


class FitSummary(OpenResult):
    kind: Literal["fit"]
    likelihood: str
    likelihoods: dict[str, int]
    engine: str
    stan: str = "none"
    population: str
    noise_prior: str
    quoted_noise: str
    index: str
    pulsars: int
    informative_pulsars: float
    informative: list[str]
    per_pulsar: list[PulsarSummary]

    mu_pl: Interval
    sigma_pl: Interval
    n_pl_population: Interval
    sigma_is_limit: bool
    limits: dict[str, Limit] = {}
    noise_population: dict[str, Interval] = {}
    recovery: dict[str, Interval] = {}
    secular: dict[str, Interval] = {}
    trend: Trend | None = None
    torque_law: Law | None = None
    selection_rule: str | None = None
    birth_period_ms: float | None = None

    log_evidence: Number = math.nan
    log_evidence_error: Number = math.nan
    log_bayes_factor: float | None = None
    log_bayes_factor_error: float | None = None
    wider_priors: WiderPriors | None = None

    diagnostics: dict[str, Any]
    old_pulsars: OldPulsars | None = None
    misfit: Misfit | None = None
    leave_one_out: list[Variant] = []
    other_priors: list[Variant] = []
    leans_on: list[str] = []
    warnings: list[str]
    concerns: list[dict[str, str]] = []

    overrides: dict[str, dict[str, Any]] = {}
    left_out: dict[str, str] = {}
    not_counted: dict[str, str] = {}
    truth: dict[str, Number] = {}  # of a realization that is replayed

    # An analysis adds these.
    failures: dict[str, str] = {}
    notes: list[str] = []
    comparison: dict[str, Any] | None = None
    report: str | None = None

    @property
    def is_torque(self) -> bool:
        return self.population == "torque"

    @property
    def parameters(self) -> dict[str, Interval]:
        """All those of the population's model."""
        found = {
            "mu_pl": self.mu_pl,
            "sigma_pl": self.sigma_pl,
            **self.further,
            "n_pl_population": self.n_pl_population,
        }
        if self.trend:
            found |= {"centre_exponent": self.trend.centre_exponent, "spread_exponent": self.trend.spread_exponent}
        return found | self.recovery | self.secular

    @property
    def bounds(self) -> dict[str, Limit]:
        """Which end is all that the data give, for the parameters that are only bounded."""
        return self.limits | {"sigma_pl": "upper"} if self.sigma_is_limit else self.limits

    def stated(self, name: str) -> str:
        return self.parameters[name].bounded(self.bounds.get(name))
