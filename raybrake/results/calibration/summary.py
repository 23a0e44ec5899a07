"""What `raybrake calibrate --json` prints."""

import math
from typing import Any, Literal

from raybrake.results.values import Number, Result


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
