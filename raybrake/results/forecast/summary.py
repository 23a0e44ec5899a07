"""What `raybrake forecast --json` prints, and the plan in words."""

import math
from typing import Any, Literal

import pandas as pd

from raybrake.results.noise.stored import quantiles
from raybrake.results.page.prose import Answer, prose
from raybrake.results.page.tables import ShownTable
from raybrake.results.values import Number, Result, interval_text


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


def answer(summary: ForecastSummary) -> Answer:
    plan = pd.DataFrame(summary.per_pulsar)
    columns = {
        "Pulsar": plan["name"],
        "Width now": plan["width_now"],
        "Width then": list(map(interval_text, quantiles(plan, "width"))),
        "Gain (%)": (100 * plan["gain"]).round(1),
        "What helps": plan["what_helps"],
        "Observations": plan["observations"],
        "Proposed": plan.get("proposed_observations"),
        "Note": plan["is_candidate"].map({1: "not timed yet"}),
    }
    index = "in the long term" if summary.index == "long_term" else "between glitches"
    caption = (
        f"The 90% width of each pulsar's n, {index}. "
        "The gain is the share of the variance of μ_pl that timing this pulsar alone would remove."
    )
    table = ShownTable.of_frame("plan", caption, pd.DataFrame(columns).dropna(axis=1, how="all"))
    return Answer(prose("forecast/text", "answer", summary), [table])
