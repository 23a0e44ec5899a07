"""From a spin series to its cubic fit, without the values that are repeated or mistyped."""

import math

import numpy as np
from scipy import ndimage

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.inputs.series import SpinValues
from raybrake.physics.curves import Epochs
from raybrake.physics.units import DAY
from raybrake.timing.measured import Measured, fit_spin
from raybrake.timing.model import TimingModel
from raybrake.timing.toas import MIN_TOAS

MAX_VALUES = 20_000  # of one pulsar
_MOST = 0.8  # the share of values that must agree on a sign
_LARGEST_GLITCH = 1e-4  # in Δν/ν: a lone value that is further off is mistyped
_WILD = 100.0  # times the usual change from one value to the next
_NEIGHBOURS = 7  # the median of so many values is not moved by three wild ones
_SCATTER_OVER_MAD = 1.4826
# The least relative error of one value: a microsecond in ten years. Values worked out from a model have no scatter.
_FINEST = {"ν": 3e-15, "ν̇": 1e-8}


def _once(mjd: Floats, values: Floats, symbol: str, warnings: list[str]) -> Floats:
    """The values, with NaN for each that repeats an earlier one at its epoch."""
    given = np.flatnonzero(np.isfinite(values))
    first = given[np.unique(np.column_stack([mjd, values])[given], axis=0, return_index=True)[1]]
    if first.size < given.size:
        warnings.append(f"{given.size - first.size} repeated values of {symbol} count once")
    return np.where(np.isin(np.arange(values.size), first), values, np.nan)


def _without_typos(mjd: Floats, values: Floats, least: float, symbol: str, warnings: list[str]) -> Floats:
    """The values, with NaN for each that is wildly off its neighbours, and by over `least` of their size.

    The noise model finds lesser outliers. These would spoil the cubic fit that it starts from.
    """
    rows = np.flatnonzero(np.isfinite(values))
    rows = rows[np.argsort(mjd[rows], kind="stable")]
    days, own, half = mjd[rows], values[rows], rows.size // 2
    if np.unique(days).size < _NEIGHBOURS:
        return values
    baselines = days[half:] - days[:-half]
    slope = np.median((own[half:] - own[:-half])[baselines > 0] / baselines[baselines > 0])
    level = own - slope * (days - days[half])
    miss = abs(level - ndimage.median_filter(level, _NEIGHBOURS, mode="mirror"))
    wild = rows[miss > max(_WILD * np.median(abs(np.diff(level))), least * abs(np.median(own)))]
    if wild.size:
        epochs = ", ".join(f"{day:.1f}" for day in mjd[wild[:5]])
        warnings.append(f"values of {symbol} far off their neighbours are left out as outliers, at MJD {epochs}")
    return np.where(np.isin(np.arange(values.size), wild), np.nan, values)


def _refuse_contrary_sign(series: SpinValues) -> None:
    rows = np.flatnonzero(np.isfinite(series.nu))
    rows = rows[np.argsort(series.mjd[rows], kind="stable")]
    nu, errors, nudot = series.nu[rows], np.nan_to_num(series.nu_error[rows]), series.nudot[np.isfinite(series.nudot)]
    if not (half := nu.size // 2) or not nudot.size:
        return
    changes = nu[half:] - nu[:-half]
    for sign, word in ((1, "falls"), (-1, "rises")):
        is_contrary = -sign * changes > 2 * np.hypot(errors[half:], errors[:-half])
        if np.mean(sign * nudot > 0) > _MOST and is_contrary.mean() > _MOST:
            raise InputError(
                f"{series.place}: the ν of {series.name} {word}, but its ν̇ has the opposite sign. Mend the sign of ν̇, "
                "or head its column with a minus, as in -nudot."
            )


def _cleaned(series: SpinValues, warnings: list[str]) -> SpinValues:
    nu, nudot = (
        _without_typos(series.mjd, _once(series.mjd, values, symbol, warnings), least, symbol, warnings)
        for values, symbol, least in ((series.nu, "ν", _LARGEST_GLITCH), (series.nudot, "ν̇", 0.5))
    )
    series = series._replace(nu=nu, nudot=nudot)
    if (nu <= 0).any():
        raise InputError(f"{series.place}: {series.name} has a ν that is not above zero.")
    _refuse_contrary_sign(series)
    return series


def _scatter(mjd: Floats, values: Floats) -> float:
    """A white error, from how far each value lies from the cubic through its four neighbours."""
    mjd, first = np.unique(mjd, return_index=True)
    values, misses = values[first] - values[first].mean(), []
    for middle in range(2, mjd.size - 2):
        near = middle + np.array([-2, -1, 1, 2])
        weights = np.linalg.solve(np.vander(mjd[near] - mjd[middle]).T, [0, 0, 0, 1])
        misses.append((values[middle] - weights @ values[near]) / math.sqrt(1 + weights @ weights))
    return _SCATTER_OVER_MAD * float(np.median(np.abs(misses))) if misses else math.nan


def _usable(series: SpinValues, values: Floats, errors: Floats, symbol: str, warnings: list[str]) -> Floats:
    """The errors of the values that are given. Missing ones are the largest of the others, or else the scatter."""
    given = np.isfinite(values)
    errors = errors[given]
    if np.isnan(errors).any():
        guess = np.nanmax(errors) if np.isfinite(errors).any() else _scatter(series.mjd[given], values[given])
        if given.sum() == 1:
            guess = 0.0  # a lone value only sets the scale
        elif math.isnan(guess):
            raise InputError(
                f"{series.place}: {series.name} has too few values of {symbol} to do without their errors."
            )
        else:
            warnings.append(f"values of {symbol} without an error take one from the other values")
        errors = np.where(np.isnan(errors), guess, errors)
    return np.maximum(errors, _FINEST[symbol] * abs(values[given]))


def _nuddot(series: SpinValues, warnings: list[str]) -> Floats:
    """Its epochs, values and errors. Ephemerides often hold ν̈ at a guess, so one counts only with an error."""
    if series.nuddot is None or series.nuddot_error is None:
        return np.empty((3, 0))
    values = _once(series.mjd, np.where(series.nuddot == 0, np.nan, series.nuddot), "ν̈", warnings)
    if (np.isfinite(values) & np.isnan(series.nuddot_error)).any():
        warnings.append("values of ν̈ without an error are left out")
    return np.array([series.mjd, values, series.nuddot_error])[:, np.isfinite(values + series.nuddot_error)]


def measure_series(series: SpinValues) -> Measured:
    """The cubic fit to a series, in the form that TOAs give."""
    warnings = list(series.warnings)
    series = _cleaned(series, warnings)
    has_nu = np.isfinite(series.nu)
    has_nudot = np.isfinite(series.nudot)
    nuddot_mjd, nuddot, nuddot_errors = _nuddot(series, warnings)
    mjd = np.concatenate([series.mjd[has_nu], series.mjd[has_nudot], nuddot_mjd])
    if not has_nu.any():
        raise InputError(
            f"{series.place}: {series.name} has no value of ν, which n needs. Give it at one epoch at least."
        )
    if not MIN_TOAS <= mjd.size <= MAX_VALUES or np.unique(mjd).size < 2:
        raise InputError(
            f"{series.place}: {series.name} has {mjd.size} values of ν and ν̇, not {MIN_TOAS} to {MAX_VALUES:,} "
            "at several epochs."
        )
    mid_mjd = float(mjd.min() + mjd.max()) / 2
    t = (mjd - mid_mjd) * DAY
    order = np.repeat([1, 2, 3], [has_nu.sum(), has_nudot.sum(), nuddot.size])
    of_nu, nu_values = t[order == 1], series.nu[has_nu]
    nudot = float(np.median(series.nudot[has_nudot]) if has_nudot.any() else np.polyfit(of_nu, nu_values, 1)[0])
    nu = float(np.median(nu_values - nudot * of_nu))
    y = np.concatenate([(nu_values - nu) - nudot * of_nu, series.nudot[has_nudot] - nudot, nuddot]) / nu
    nu_errors = _usable(series, series.nu, series.nu_error, "ν", warnings)
    errors = (
        np.concatenate([nu_errors, _usable(series, series.nudot, series.nudot_error, "ν̇", warnings), nuddot_errors])
        / nu
    )
    rows = np.argsort(t, kind="stable")
    try:
        row, residuals = fit_spin(Epochs(t[rows], order[rows]), y[rows], errors[rows], nu, nudot, [])
    except InputError as error:
        raise InputError(f"{series.place}: {series.name}: {error}") from None
    return Measured(
        row=row,
        residuals=residuals,
        model=TimingModel.bare(t.size)._replace(order=order[rows]),
        mid_mjd=mid_mjd,
        flags="series",
        warnings=warnings,
        may_be_tcb=not series.states_scale,
    )
