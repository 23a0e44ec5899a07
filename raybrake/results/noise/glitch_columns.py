"""The columns of NOISE.glitches.csv."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from raybrake.compiled import Floats
from raybrake.inputs.glitch_list import CATALOGUED_SIZES, catalogued_pairs
from raybrake.inputs.measurement_columns import ALIASES
from raybrake.inputs.measurements import Measurements
from raybrake.physics.units import DAY
from raybrake.pulsar_noise.state_space.fit import NoiseFit
from raybrake.pulsar_noise.state_space.glitch_steps import FoundGlitch
from raybrake.tables.table import Columns
from raybrake.timing.measured import Alias
from raybrake.timing.same_glitch import TWO_SOURCES

_SURE = 3.0  # standard deviations


def dated(measurements: Measurements, owner: np.ndarray, t: np.ndarray, values: Columns) -> Columns:
    """The values with their pulsars' names and their dates. `days` count from mid-span, and so need no `mid_mjd`."""
    middle = measurements.get("mid_mjd", np.nan)[owner]
    return {"name": measurements["name"][owner], "mjd": middle + t / DAY, **values, "days": t / DAY}


def _every_glitch(measurements: Measurements, row: int, fit: NoiseFit) -> list[FoundGlitch]:
    """The fitted glitches. Listed ones outside the span come with their listed steps, if any."""
    glitches = list(fit.glitches)
    fitted = {glitch.epoch for glitch in glitches}
    for listed in measurements.models[row].glitches if measurements.models else ():
        if listed.epoch not in fitted:
            size = listed.nu_step / measurements["nu_hz"][row] or math.nan
            nudot_size = listed.nudot_step / measurements["nudot_hz_s"][row] or math.nan
            whole = size + sum(each.nu_step for each in listed.recoveries) / measurements["nu_hz"][row]
            glitches.append(FoundGlitch(listed.epoch, math.nan, size=size, nudot_size=nudot_size, whole_size=whole))
    return sorted(glitches, key=lambda glitch: glitch.epoch)


def _catalogued_sizes(measurements: Measurements, row: int, glitches: list[FoundGlitch]) -> Floats:
    """Each size in the list goes to the nearest glitch, if that could be the same one. The first one counts."""
    sizes, epochs = np.full(len(glitches), np.nan), np.array([each.epoch for each in glitches])
    middle = measurements.get("mid_mjd", np.nan)[row]
    for mjd, size in catalogued_pairs(measurements, CATALOGUED_SIZES, row)[::-1] if glitches else ():
        epoch = (mjd - middle) * DAY
        nearest = abs(epochs - epoch).argmin()
        if abs(epochs[nearest] - epoch) <= TWO_SOURCES + _SURE * np.nan_to_num(glitches[nearest].epoch_error):
            sizes[nearest] = size
    return sizes


def _aliases(measurements: Measurements, row: int, glitches: list[FoundGlitch]) -> Floats:
    """The step between each glitch's aliases of Δν/ν, the least and the most. They begin after its doubtful gaps."""
    found, nu = np.full((len(glitches), 3), np.nan), measurements["nu_hz"][row]
    if not (measurements.residuals and measurements.models):
        return found
    t, doubtful = measurements.residuals[row].t, measurements.models[row].doubtful_gaps
    for mjd, step, least, most in Alias.all_in(measurements.get(ALIASES, "")[row]):
        first = last = int(abs(t - (mjd - measurements["mid_mjd"][row]) * DAY).argmin())
        while first in doubtful:
            first -= 1
        for number, glitch in enumerate(glitches):
            if t[first] < glitch.epoch <= t[last]:
                found[number] = step / nu, glitch.whole_size + least / nu, glitch.whole_size + most / nu
    return found


def _waits(glitches: list[FoundGlitch]) -> Iterator[tuple[float, float]]:
    """From each glitch that the data show to the next, with its error."""
    for number, glitch in enumerate(glitches):
        later = next((each for each in glitches[number + 1 :] if each.is_detected), None)
        if later is None or not glitch.is_detected:
            yield math.nan, math.nan
        else:
            yield later.epoch - glitch.epoch, math.hypot(*np.nan_to_num([glitch.epoch_error, later.epoch_error]))


def glitch_columns(measurements: Measurements, fits: Sequence[NoiseFit]) -> Columns:
    rows = []
    for row, fit in enumerate(fits):
        own = _every_glitch(measurements, row, fit)
        beside = zip(
            own, _waits(own), _catalogued_sizes(measurements, row, own), _aliases(measurements, row, own), strict=True
        )
        rows += [(row, *wait, size, *aliases, *glitch) for glitch, wait, size, aliases in beside]
    owner, wait, wait_error, catalogued, step, least, most, *fields = np.reshape(
        rows, (-1, 7 + len(FoundGlitch._fields))
    ).T
    each: Any = FoundGlitch._make(fields)
    # A glitch that is not detected may still have been large, and have recovered before the next datum.
    is_hidden = (each.is_detected == 0) & np.isfinite(each.whole_size_error)
    values = {
        "listed": np.isnan(each.log_bayes).astype(int),
        "log_bayes": each.log_bayes,
        "dnu_over_nu": each.size,
        "dnu_over_nu_err": each.size_error,
        "dnudot_over_nudot": each.nudot_size,
        "dnudot_over_nudot_err": each.nudot_size_error,
    }
    return dated(measurements, owner.astype(int), each.epoch, values) | {
        "slow_dnudot_over_nudot": each.slow_size,
        "slow_dnudot_over_nudot_err": each.slow_size_error,
        "slow_recovery_days": each.slow_timescale / DAY,
        "total_dnu_over_nu": np.where(is_hidden, np.nan, each.whole_size),
        "total_dnu_over_nu_err": np.where(is_hidden, np.nan, each.whole_size_error),
        "probability": each.probability,
        "detected": each.is_detected.astype(int),
        "anti_glitch": (each.whole_size < -_SURE * each.whole_size_error).astype(int),
        "mjd_err": each.epoch_error / DAY,
        "wait_days": wait / DAY,
        "wait_days_err": wait_error / DAY,
        "recovered_share": each.recovered_share,
        "recovered_share_err": each.recovered_share_error,
        "recovery_days": each.timescale / DAY,
        "recovery_days_err": each.timescale_error / DAY,
        "dnuddot_hz_s2": each.nuddot_step,
        "dnuddot_hz_s2_err": each.nuddot_step_error,
        "catalogued_dnu_over_nu": catalogued,
        "alias_step": step,
        "alias_least": least,
        "alias_most": most,
    }
