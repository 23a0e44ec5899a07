"""The paper's log-normal for the rms residual, which its likelihood and its Stan programs both use."""

import math

import numpy as np

from raybrake.compiled import Floats
from raybrake.inputs.measurements import Measurements
from raybrake.physics.brownian import residual_power
from raybrake.probability.nodes import Constants


def ln_chi_from_rms(measurements: Measurements, constants: Constants) -> tuple[Floats, Floats]:
    """The ln χ that each S_meas implies, and its standard deviation."""
    width = math.log1p(constants.C0 / constants.C1**2)
    per_unit_chi = constants.C1 * np.sqrt(residual_power(1.0, measurements.span, measurements["nu_hz"]))
    return np.log(measurements["s_meas_s"] / per_unit_chi) + width / 2, np.sqrt(
        width + measurements.get("s_meas_err_s", 0) ** 2
    )
