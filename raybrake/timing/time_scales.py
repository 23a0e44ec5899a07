"""TCB runs faster than TDB, so a ν in TCB is lower by 1.55 parts in 10⁸: the size of a small glitch."""

from decimal import Decimal

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.curves import Epochs, monomial
from raybrake.physics.units import DAY

TCB_RATE, TCB_ORIGIN = 1 + Decimal("1.55051979176e-8"), Decimal("43144.0003725")
_WINDOWS = (1.0, 0.5, 0.25, 0.125)  # shares of the data. Red noise hides a step from a fit to many of them
_TOLERANCE = 0.2  # of the offset, for both its estimate and that estimate's error
_SPARE_DATA = 3


def _size_of(offset: Floats, others: Floats, y: Floats, errors: Floats) -> tuple[float, float]:
    """The multiple of `offset` in y, and its error from the scatter, with the rows of `others` free."""
    design = (others[others.any(axis=1)] / errors).T
    design /= abs(design).max(axis=0)
    both = np.array([offset, y]).T / errors[:, None]
    own, data = (both - design @ np.linalg.lstsq(design, both)[0]).T
    if (dof := y.size - design.shape[1] - 1) < _SPARE_DATA or not own.any():
        return 0.0, np.inf
    size = own @ data / (own @ own)
    return size, np.sqrt(max(np.sum((data - size * own) ** 2) / dof, 1.0) / (own @ own))


def scale_offset(
    epochs: Epochs,
    y: Floats,
    errors: Floats,
    in_series: np.ndarray,
    phases: list[Floats],
    mid_mjd: float,
    rate: float,
) -> Floats | None:
    """What the other time scale adds to y in one series of a joint fit, if the data show it. `rate` is ν̇/ν."""
    since_origin = epochs.t + (mid_mjd - float(TCB_ORIGIN)) * DAY
    offset = -float(TCB_RATE - 1) * (1 + rate * since_origin) * (in_series & (epochs.order == 1))
    joints = epochs.t[1:][np.diff(in_series.astype(int)) != 0]
    nearest_first = np.argsort(abs(epochs.t - np.median(joints)), kind="stable")
    others = np.array([*phases, *(monomial(epochs, degree) for degree in range(4))])
    for share in _WINDOWS:
        sides = (nearest_first[side[nearest_first]] for side in (in_series, ~in_series))
        rows = np.concatenate([side[: max(round(share * side.size), 1)] for side in sides])
        size, error = _size_of(offset[rows], others[:, rows], y[rows], errors[rows])
        if abs(abs(size) - 1) < _TOLERANCE and error < _TOLERANCE:
            return np.sign(size) * offset
    return None
