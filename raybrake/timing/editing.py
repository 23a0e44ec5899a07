"""One pulsar's measurement, made again with fewer data or with other listed glitches."""

from collections.abc import Sequence

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.curves import Epochs, monomial, ramp, whole_glitch
from raybrake.physics.glitch import Glitch
from raybrake.physics.units import DAY
from raybrake.timing.measured import Measured, fit_spin
from raybrake.timing.model import series_scale

_BESIDE = 8  # epochs on each side of two rival dates: enough for a quadratic, and few enough for little timing noise


def epochs_of(solution: Measured) -> Epochs:
    t, order = solution.residuals.t, solution.model.order
    return Epochs.of(t, 0) if order is None else Epochs(t, order)


def whole_phase(solution: Measured, shift: float, nu: float, nudot: float) -> Floats:
    """The phase y with its glitches, less that of a reference ν and ν̇ which hold `shift` seconds before mid-span."""
    row, own = solution.row, epochs_of(solution)
    differences = {1: (row.nu_hz - nu) - nudot * shift, 2: row.nudot_hz_s - nudot, 3: row.nuddot_hz_s2}
    terms = [difference / nu * monomial(own, degree) for degree, difference in differences.items()]
    y = np.sum(terms + [whole_glitch(own, glitch, nu) for glitch in solution.model.glitches], axis=0)
    return y - solution.residuals.residual / series_scale(own.order) * row.nu_hz / nu


def restated(solution: Measured, is_kept: np.ndarray, glitches: Sequence[Glitch]) -> Measured:
    """The cubic fit to the kept data, with these glitches in the place of the listed ones."""
    rows, old = np.flatnonzero(is_kept), epochs_of(solution)
    middle = float(old.t[rows[0]] + old.t[rows[-1]]) / 2
    epochs, nudot = Epochs(old.t[rows] - middle, old.order[rows]), solution.row.nudot_hz_s
    nu = solution.row.nu_hz + nudot * middle
    moved = [glitch._replace(epoch=glitch.epoch - middle) for glitch in glitches]
    # What lasts of a glitch before the data is simply their spin.
    moved = [each if each.epoch > epochs.t[0] else Glitch(each.epoch, recoveries=each.recoveries) for each in moved]
    y = whole_phase(solution, -middle, nu, nudot)[rows] - sum(whole_glitch(epochs, each, nu) for each in moved)
    row, residuals = fit_spin(epochs, y, solution.residuals.error[rows] / series_scale(epochs.order), nu, nudot, [])
    model = solution.model.take(rows)
    is_used = np.count_nonzero(model.design, axis=1) > 0
    names = tuple(model.parameters[row] for row in np.flatnonzero(is_used))
    model = model._replace(parameters=names, design=model.design[is_used], glitches=tuple(moved))
    return solution._replace(row=row, residuals=residuals, model=model, mid_mjd=solution.mid_mjd + middle / DAY)


def better_date(solution: Measured, glitch: Glitch, other: float) -> float:
    """A listed glitch's epoch or another, whichever lets steps in phase, ν and ν̇ fit the nearby data better."""
    epochs, visits = epochs_of(solution), np.unique(np.round(solution.residuals.t / DAY)) * DAY
    first, last = np.searchsorted(visits, sorted([glitch.epoch, other]))
    start, end = visits[max(first - _BESIDE, 0)], visits[min(last + _BESIDE, visits.size) - 1]
    rows = (start - DAY < epochs.t) & (epochs.t < end + DAY)
    near, errors = Epochs(epochs.t[rows] - other, epochs.order[rows]), solution.residuals.error[rows]
    y = whole_glitch(epochs, glitch, solution.row.nu_hz) * series_scale(epochs.order) - solution.residuals.residual

    def misfit(epoch: float) -> float:
        steps = [ramp(near, epoch - other, degree) for degree in range(3)]
        design = np.array([*(monomial(near, degree) for degree in range(3)), *steps]) * series_scale(near.order)
        design = (design / errors / (abs(design / errors).max(axis=1, keepdims=True) + 1e-300)).T
        return float(np.sum((y[rows] / errors - design @ np.linalg.lstsq(design, y[rows] / errors)[0]) ** 2))

    return min((glitch.epoch, other), key=misfit)
