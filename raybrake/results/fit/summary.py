"""What `raybrake fit --json` prints, the answer in words, and how far to trust it."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field

from raybrake.population.checks.misfit import Misfit, describe_misfit
from raybrake.population.checks.old_pulsars import FEWEST_OLD, OldPulsars, describe_old_pulsars
from raybrake.population.checks.warnings import convergence_warnings
from raybrake.results.fit.sensitivity import Variant, strongest_pull
from raybrake.results.page.prose import Answer, label, prose
from raybrake.results.page.tables import ShownTable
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


def intervals_table(
    name: str, caption: str, intervals: Mapping[str, Interval], limits: Mapping[str, Limit]
) -> ShownTable:
    rows = []
    for parameter, interval in intervals.items():
        limit = limits.get(parameter)
        rows.append(
            {
                "Parameter": label(parameter),
                "5%": None if limit == "upper" else interval.q05,
                "Median": None if limit else interval.median,
                "95%": None if limit == "lower" else interval.q95,
            }
        )
    return ShownTable.of_rows(name, f"{caption} A row with one end has only that limit." if limits else caption, rows)


def trust(summary: FitSummary) -> list[str]:
    pull = strongest_pull(summary.leave_one_out, summary.sigma_is_limit)
    old_pulsars = describe_old_pulsars(summary.old_pulsars) if summary.old_pulsars else ""
    diagnostics: Any = summary.diagnostics
    return prose("fit/text", "trust", summary, pull, old_pulsars, FEWEST_OLD, not convergence_warnings(diagnostics))


def answer(summary: FitSummary) -> Answer:
    recovering = sum(pulsar.p_recovering * pulsar.information for pulsar in summary.per_pulsar)
    paragraphs = prose("fit/text", "answer", summary, recovering / max(summary.informative_pulsars, 1e-9))
    name, caption = ("torque", "The torque and the recovery.") if summary.is_torque else ("posterior", "The posterior.")
    return Answer(
        describe_misfit(summary.misfit) + paragraphs,
        [intervals_table(name, caption, summary.parameters, summary.bounds)],
    )


def draws_table(summary: Mapping[str, Any]) -> ShownTable:
    """For a replay of a user's Stan program, whose summary has only its own variables."""
    return intervals_table("posterior", "The posterior.", OpenResult.model_validate(summary).further, {})
