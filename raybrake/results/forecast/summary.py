"""What `raybrake forecast --json` prints."""

import math
from typing import Any, Literal

from raybrake.results.values import Number, Result


class Widths(Result):
    """Of a 90% interval: today, its range at the end, at the years on the way, and with each use of a budget."""

    width_now: Number
    width_q05: Number
    width_median: Number
    width_q95: Number
    on_the_way: list[Number]
    width_proposed: Number = math.nan
    width_alike: Number = math.nan

    def __str__(self) -> str:
        return f"{self.width_now:.3g} to {self.width_median:.3g} ({self.width_q05:.3g} to {self.width_q95:.3g})"


class ForecastSummary(Result):
    """`per_pulsar` has the rows of PLAN.csv."""

    kind: Literal["forecast"]
    years: float
    cadence_days: float | None
    observations: int | None
    dec_min: float | None
    dec_max: float | None
    seed: int
    index: str
    population: str
    pulsars: int
    mu_pl: Widths
    sigma_pl: Widths
    per_pulsar: list[dict[str, Any]]
    kept: dict[str, str]
    out: str | None
    warnings: list[str]

    @property
    def subject(self) -> str:
        return "The torque's own index" if self.population == "torque" else "The population"
