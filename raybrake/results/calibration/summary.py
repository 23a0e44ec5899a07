"""What `raybrake calibrate --json` prints, and the constants as a table."""

import math
from typing import Any, Literal

from raybrake.results.page.prose import Answer
from raybrake.results.page.tables import ShownTable
from raybrake.results.values import Number, Result

CONSTANT_LABELS = {
    "C0": "C₀ = Var(S)/A",
    "C1": "C₁ = ⟨S⟩/√A",
    "second_moment": "⟨S²⟩/A",
    "sigma_log_s": "sd of ln S",
    "n_variance_factor": "Var(n)/χ²s², polynomial fit",
    "two_epoch_factor": "Var(n)/χ²s², two epochs",
}


class Estimates(Result):
    """The constants, with their Monte Carlo `errors`. They are missing until a realization is stored."""

    C0: Number = math.nan
    C1: Number = math.nan
    second_moment: Number = math.nan
    sigma_log_s: Number = math.nan
    n_variance_factor: Number = math.nan
    two_epoch_factor: Number = math.nan
    mean_square_n: Number = math.nan
    errors: dict[str, Number] = {}


class CellEstimates(Estimates):
    settings: dict[str, Any]
    realizations: int
    done: int
    failed: int


class CalibrationSummary(Estimates):
    """Its own constants pool the cells where timing noise dominates. `lognormal` and `gamma` are fits to S/√A."""

    kind: Literal["calibration"]
    store: str
    realizations: int
    pooled_realizations: int
    lognormal: dict[str, Number] = {}
    gamma: dict[str, Number] = {}
    cells: list[CellEstimates]
    warnings: list[str]


def answer(summary: CalibrationSummary) -> Answer:
    if not summary.pooled_realizations:
        return Answer(["No realization is stored yet."])
    constants = (
        {"Constant": text, "Value": getattr(summary, key), "Monte Carlo error": summary.errors[key]}
        for key, text in CONSTANT_LABELS.items()
    )
    fits = ({"Distribution": name} | getattr(summary, name) for name in ("lognormal", "gamma"))
    return Answer(
        [f"C₀ = {summary.C0:.4f} and C₁ = {summary.C1:.3f}, from {summary.pooled_realizations:,} realizations."],
        [
            ShownTable.of_rows("constants", "Pooled over the cells where timing noise dominates.", constants),
            ShownTable.of_rows("distributions", "Fits to S/√A, with Kolmogorov–Smirnov tests.", fits),
        ],
    )
