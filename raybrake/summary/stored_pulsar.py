"""One pulsar of a stored fit."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from raybrake.compiled import Floats
from raybrake.files.columns import DAY, YEAR

_SIGMAS_TO_95 = 1.645


class Spectrum(NamedTuple):
    """In years: the 5%, 50% and 95% points of the red power at each frequency, and the white level."""

    log10_frequency: Floats
    log10_power: Floats
    log10_white: float


@dataclass(frozen=True)
class StoredPulsar:
    """`row` has its value of every variable, and `toas` its residuals, if any.

    `glitches` are (epoch, ln B), with NaN for a listed one.
    """

    name: str
    row: dict[str, Any]
    toas: dict[str, Floats]
    glitches: list[tuple[float, float]]

    @property
    def mid_mjd(self) -> float:
        return float(self.row.get("mid_mjd", math.nan))

    @property
    def is_outlier(self) -> NDArray[np.bool_]:
        return self.toas.get("p_outlier", np.zeros(self.toas["t_s"].size)) > 0.5

    @property
    def alone(self) -> Floats:
        """The quantiles of n under a flat prior. A store of format 1 has only the width."""
        if "n_alone_quantiles" in self.row:
            return self.row["n_alone_quantiles"]
        return self.row["n_meas"] + _SIGMAS_TO_95 * self.row["n_meas_sd"] * np.array([-1, 0, 1])

    def spectrum(self) -> Spectrum:
        span = self.row["t_obs_days"] * DAY
        white = 2 * span / np.sum(self.toas["white_s"] ** -2.0)
        frequency = self.row["frequency_hz"]
        return Spectrum(
            np.log10(frequency * YEAR),
            np.log10(self.row["red_power_quantiles"].T / YEAR**3),
            math.log10(white / YEAR**3),
        )
