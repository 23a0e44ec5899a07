"""The most precise pulsars' indices."""

import math
from typing import Any

import numpy as np

from raybrake.population.checks.old_pulsars import describe_old_pulsars
from raybrake.results.noise.columns import LIKELY_GLITCH, RED_DETECTED
from raybrake.results.noise.stored import quantiles
from raybrake.results.noise.summary import NoiseSummary
from raybrake.results.page.prose import Answer, prose
from raybrake.results.page.tables import ShownTable
from raybrake.results.values import interval_text

_SHOWN = 15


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
