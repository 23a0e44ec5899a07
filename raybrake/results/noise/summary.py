"""What `raybrake noise --json` prints, and the most precise indices in words."""

import math
from typing import Any, Literal

import numpy as np
import pandas as pd

from raybrake.population.checks.old_pulsars import OldPulsars, describe_old_pulsars
from raybrake.pulsar_noise.state_space.evidence import LIKELY_GLITCH
from raybrake.results.noise.columns import RED_DETECTED
from raybrake.results.noise.stored import quantiles
from raybrake.results.page.prose import Answer, prose
from raybrake.results.page.tables import ShownTable
from raybrake.results.values import Result, interval_text

_SHOWN = 15


class NoiseSummary(Result):
    """`per_pulsar` has the rows of NOISE.csv."""

    kind: Literal["noise"]
    pulsars: int
    out: str | None
    per_pulsar: list[dict[str, Any]]
    old_pulsars: OldPulsars | None
    failures: dict[str, str]
    left_out: dict[str, str]
    notes: list[str]
    overrides: dict[str, dict[str, Any]]
    warnings: list[str]
    concerns: list[dict[str, str]]

    @property
    def table(self) -> pd.DataFrame:
        """The most precise pulsar first."""
        table = pd.DataFrame(self.per_pulsar).set_index("name").astype(float)
        return table.iloc[np.argsort(table["n_q95"] - table["n_q05"], kind="stable")].copy().reset_index()


def _unlisted_glitch(pulsar: Any) -> str:
    if not pulsar.log_bayes_glitch > LIKELY_GLITCH:
        return "none"
    when = f"day {pulsar.glitch_days:+.0f}" if math.isnan(pulsar.glitch_mjd) else f"MJD {pulsar.glitch_mjd:.0f}"
    size = "unknown" if math.isnan(pulsar.glitch_size) else f"{pulsar.glitch_size:.1e}"
    return f"{when}, Δν/ν {size}, ln B {pulsar.log_bayes_glitch:.0f}"


def answer(summary: NoiseSummary) -> Answer:
    best = summary.table.head(_SHOWN)
    between, long_term, slope = (
        list(map(interval_text, quantiles(best, name))) for name in ("n", "n_long_term", "slope")
    )
    columns = {
        "Pulsar": best["name"].tolist(),
        "n between glitches": between,
        "Long-term n": long_term,
        "Red-noise slope": np.where(best["log_bayes_red"] > RED_DETECTED, slope, "not detected").tolist(),
        "Outliers": best["outliers"].astype(int).tolist(),
        "Unlisted glitch": list(map(_unlisted_glitch, best.itertuples())),
    }
    whose = f" of the {len(best)} most precise pulsars" if len(best) < summary.pulsars else ""
    paragraphs = prose("noise/text", "answer", summary, best["name"][0], between[0], long_term[0])
    if summary.old_pulsars:
        paragraphs.append(describe_old_pulsars(summary.old_pulsars))
    return Answer(paragraphs, [ShownTable("indices", f"Medians and 90% intervals{whose}.", columns)])
