"""One pulsar's measurement, from TOAs, from a spin series, or from several of them."""

import math
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.physics.curves import Epochs, monomial
from raybrake.physics.units import DAY
from raybrake.timing.fit import Measurement, Residuals, fit_cubic, least_squares, rms_with_error
from raybrake.timing.model import TimingModel, series_scale
from raybrake.timing.par_source import ParSource
from raybrake.timing.toas import TOAs

_LEAST_RMS = 1e-12  # s: what a table can hold


class Alias(NamedTuple):
    """The change in ν (Hz) before this MJD may be larger by any multiple of `step`, from `least` to `most`."""

    mjd: float
    step: float
    least: float
    most: float

    @classmethod
    def all_in(cls, text: str) -> list["Alias"]:
        """Those of a table's cell."""
        try:
            return [cls._make(map(float, entry.split(":"))) for entry in text.split()]
        except (ValueError, TypeError):
            raise InputError(f"'{text}' is no list of aliases as raybrake wrote it.") from None

    def in_words(self) -> str:
        return (
            f"from MJD {self.mjd:.2f} on, it may be higher by any multiple of {self.step:.4g} Hz between "
            f"{self.least:.4g} and {self.most:.4g} Hz"
        )

    def __str__(self) -> str:
        return ":".join(f"{value:.10g}" for value in self)


class Measured(NamedTuple):
    row: Measurement
    residuals: Residuals
    model: TimingModel
    mid_mjd: float
    flags: str
    warnings: list[str]
    may_be_tcb: bool = False  # a series that does not state its time scale
    latitudes: tuple[float, ...] = ()  # of its telescopes, in degrees
    source: ParSource | None = None  # if all its data come with one par file
    notes: tuple[str, ...] = ()  # of routine things
    recounted_gaps: int = 0  # those whose count of pulses is not the files'
    aliases: tuple[Alias, ...] = ()


def fit_spin(
    epochs: Epochs, y: Floats, errors: Floats, nu: float, nudot: float, offsets: list[Floats]
) -> tuple[Measurement, Residuals]:
    """The cubic fit to any mixture of TOAs and values of ν and ν̇, with a free jump for each of the `offsets`.

    `y` is the phase beyond ν t + ν̇ t²/2 in seconds, or its derivative of each datum's order, and so are `errors`.
    """
    if not epochs.order.any():
        return fit_cubic(TOAs(epochs.t, nu * y, errors, nu, nudot), np.array(offsets) if offsets else None)
    span = float(np.ptp(epochs.t))
    degrees = range(int(epochs.order.min()), 4)
    design = np.array([*offsets, *(monomial(epochs, degree) for degree in degrees)])
    (fitted,), (left,), cubic_error = least_squares(design, y[None], errors)
    if not cubic_error < math.inf or y.size < len(design) + 2:
        raise InputError("its values do not determine ν, ν̇ and ν̈. More distinct epochs are needed.")
    nuddot, nuddot_error = nu * fitted[-1], nu * cubic_error
    scale = series_scale(epochs.order) / (1 + fitted[-3])  # the residuals become fractions of the fitted ν
    nu, nudot = nu * (1 + fitted[-3]), nudot + nu * fitted[-2]
    residuals = Residuals(epochs.t, -left * scale, errors * scale)
    to_index = nu / nudot**2
    rms, rms_error = rms_with_error(residuals.residual, residuals.error)
    row = Measurement(
        nu_hz=nu,
        nudot_hz_s=nudot,
        t_obs_days=span / DAY,
        n_meas=nuddot * to_index,
        n_meas_err=nuddot_error * to_index,
        s_meas_s=max(rms, _LEAST_RMS),
        s_meas_err_s=rms_error,
        n_toa=y.size,
        toa_err_s=math.sqrt(np.mean(residuals.error**2)),
        nuddot_hz_s2=nuddot,
        nuddot_err_hz_s2=nuddot_error,
        quartic_rms=0.0,
        quartic_leak=0.0,
    )
    return row, residuals
