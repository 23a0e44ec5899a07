"""Each pulsar's glitches, the stretches between them and its ν̇(t), as the columns of their files."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from raybrake.files.columns import DAY
from raybrake.files.table import Columns
from raybrake.inputs.measurements import Measurements
from raybrake.pulsar_noise.state_space.fit import NoiseFit
from raybrake.pulsar_noise.state_space.glitch_steps import FoundGlitch


def _dated(measurements: Measurements, owner: np.ndarray, t: np.ndarray, values: Columns) -> Columns:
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


def glitch_columns(measurements: Measurements, fits: Sequence[NoiseFit]) -> Columns:
    rows = [(row, *glitch) for row, fit in enumerate(fits) for glitch in _every_glitch(measurements, row, fit)]
    owner, *fields = np.reshape(rows, (-1, 1 + len(FoundGlitch._fields))).T
    each = FoundGlitch._make(fields)
    values: dict[str, Any] = {
        "listed": np.isnan(each.log_bayes).astype(int),
        "log_bayes": each.log_bayes,
        "dnu_over_nu": each.size,
        "dnu_over_nu_err": each.size_error,
        "dnudot_over_nudot": each.nudot_size,
        "dnudot_over_nudot_err": each.nudot_size_error,
    }
    recoveries: dict[str, Any] = {
        "slow_dnudot_over_nudot": each.slow_size,
        "slow_dnudot_over_nudot_err": each.slow_size_error,
        "slow_recovery_days": each.slow_timescale / DAY,
        "total_dnu_over_nu": each.whole_size,
        "total_dnu_over_nu_err": each.whole_size_error,
        "probability": each.probability,
    }
    return _dated(measurements, owner.astype(int), np.asarray(each.epoch), values) | recoveries


def stretch_columns(measurements: Measurements, fits: Sequence[NoiseFit], noise: Columns) -> Columns:
    """n in each stretch between glitches. With no glitch it is that of the pulsar's row of `noise`."""
    keys, rows = ("n_q05", "n_median", "n_q95"), []
    for row, fit in enumerate(fits):
        edges, n, observed = fit.stretches
        indices = n if n.size else [[noise[key][row] for key in keys]]
        rows += [(row, edges[k] / DAY, edges[k + 1] / DAY, *observed[k], *index) for k, index in enumerate(indices)]
    owner, start, end, n_observed, n_observed_err, *quantiles = np.array(rows).T
    names, middle = measurements["name"][owner.astype(int)], measurements.get("mid_mjd", np.nan)[owner.astype(int)]
    dates = {"name": names, "start_mjd": middle + start, "end_mjd": middle + end}
    return (
        dates
        | dict(zip(keys, quantiles, strict=True))
        | {"start_days": start, "end_days": end, "n_observed": n_observed, "n_observed_err": n_observed_err}
    )


def nudot_columns(measurements: Measurements, fits: Sequence[NoiseFit]) -> Columns:
    owner = np.repeat(np.arange(len(fits)), [fit.spin_curve.t.size for fit in fits])
    t, nudot, error = np.hstack([fit.spin_curve for fit in fits])
    return _dated(measurements, owner, t, {"nudot_hz_s": nudot, "nudot_err_hz_s": error})
