"""What more years of timing would give, and the plan."""

import pandas as pd

from raybrake.results.forecast.summary import ForecastSummary
from raybrake.results.noise.stored import quantiles
from raybrake.results.page.prose import Answer, prose
from raybrake.results.page.tables import ShownTable
from raybrake.results.values import interval_text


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
