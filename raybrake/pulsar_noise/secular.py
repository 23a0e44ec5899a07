"""What a true power law leaves in a cubic fit. For young, quiet pulsars it exceeds the noise."""

import math
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.inputs.measurements import Measurements
from raybrake.physics.spindown import third_derivative
from raybrake.probability.priors import Priors

_DENSE_QUARTIC_RMS = 1 / 210  # of (t/T)⁴ after a cubic fit, for many even epochs


class SecularTerms(NamedTuple):
    """The rms residual (s) and the bias of n_meas, with their uncertainties."""

    rms: Floats
    rms_error: Floats
    bias: Floats
    bias_error: Floats


def plausible_index(measurements: Measurements, priors: Priors) -> Floats:
    """The n at which to evaluate these terms. Wherever they matter, n_meas is precise."""
    # With a larger index, the law would end within the span.
    fastest = 1 / abs(measurements["nudot_hz_s"] * measurements.span / measurements["nu_hz"])
    return np.clip(np.clip(measurements["n_meas"], priors.mu_min, priors.mu_max), -fastest / 2, fastest / 2)


def secular_terms(measurements: Measurements, priors: Priors) -> SecularTerms:
    nu = measurements["nu_hz"]
    nudot = measurements["nudot_hz_s"]
    span = measurements.span
    n = plausible_index(measurements, priors)
    quartic = third_derivative(nu, nudot, n) * span**4 / 24  # turns
    toas = measurements.filled("n_toa", 100)
    # Even epochs give the two ends more than their share.
    rms = abs(quartic) / nu * measurements.filled("quartic_rms", _DENSE_QUARTIC_RMS * (1 + 4 / toas))
    leak = 6 * quartic / span**3 * nu / nudot**2
    # The quartic term leaks into ν̇, and the quintic into ν̈.
    second_order = n * (2 * n - 1) * (nudot * span / nu) ** 2
    bias = leak * measurements.filled("quartic_leak", 0.0) + second_order * ((3 * n - 2) / 72 - n / 28)
    has_epochs = np.isfinite(measurements.get("quartic_rms", np.nan) + measurements.get("quartic_leak", np.nan))
    # For unknown epochs, the errors are the scatters over random ones.
    leak_scatter = abs(leak) * math.sqrt(7) * 20 * _DENSE_QUARTIC_RMS / np.sqrt(toas)
    rms_error = np.where(has_epochs, 1e-3 * rms, rms / np.sqrt(toas))
    return SecularTerms(rms, rms_error, bias, np.where(has_epochs, 0.01 * abs(second_order), leak_scatter))
