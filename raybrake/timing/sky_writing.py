"""The fitted position, proper motion and DM, as values for a par file."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.units import DAY, YEAR
from raybrake.timing.model import POSITION, TimingModel

_MOTION = {"RAJ": "PMRA", "DECJ": "PMDEC", "ELONG": "PMELONG", "ELAT": "PMELAT"}
_MAS_IN_A_DEGREE = 3.6e6
_UNMEASURED = 0.1  # s: a correction whose delay is more uncertain than this is not written


class Sky(NamedTuple):
    """The words after each key, and by how much these values make each TOA later (s)."""

    settings: dict[str, str]
    later: Floats


def _coordinate(name: str, value: float) -> str:
    if name in ("RAJ", "DECJ"):
        from astropy.coordinates import Angle  # slow to import, and few runs write a position

        return str(Angle(value % 24 if name == "RAJ" else value, "deg").to_string(sep=":", precision=10, pad=True))
    return f"{value:.13f}"


def fitted_astrometry(values: Mapping[str, float], model: TimingModel, mjd: Floats, draws: Floats) -> Sky:
    """`values` are the par file's. `draws` are of the phase (s) that its errors add, shaped (TOA, draw).

    The proper motion is marked as free only where the user's was.
    """
    names = [name for name in POSITION if name in model.parameters]
    if len(names) != 2:
        return Sky({}, np.zeros(mjd.size))
    position = model.design[[model.parameters.index(name) for name in names]]
    columns = np.vstack([position, position * (mjd - values["POSEPOCH"]) * DAY / YEAR])
    sizes = abs(columns).max(axis=1)
    changes = -np.linalg.lstsq(columns.T / sizes, draws)[0] / sizes[:, None]
    if (changes.std(axis=1) * sizes).max() > _UNMEASURED:
        return Sky({}, np.zeros(mjd.size))
    mean, error, settings = changes.mean(axis=1), changes.std(axis=1), {}
    degrees = 15.0 if names[0] == "RAJ" else 1.0
    to_mas = _MAS_IN_A_DEGREE * np.array([degrees * math.cos(math.radians(values[names[1]])), 1.0])
    for k, name in enumerate(names):
        in_its_unit, motion = 3600.0 if name in ("RAJ", "DECJ") else 1.0, _MOTION[name]
        settings[name] = f"{_coordinate(name, values[name] + mean[k])} 1 {error[k] * in_its_unit:.4g}"
        value, flag = values[motion] + mean[k + 2] * to_mas[k], int(motion in model.parameters)
        settings[motion] = f"{value:.8f} {flag} {error[k + 2] * to_mas[k]:.4g}"
    return Sky(settings, -mean @ columns)


def fitted_dm(values: Mapping[str, float], model: TimingModel, terms: Mapping[str, tuple[float, float]]) -> Sky:
    """Only where the par file held it and the TOAs needed it free."""
    if "DM" not in values.keys() & terms.keys():
        return Sky({}, np.zeros(model.design.shape[1]))
    change, error = terms["DM"]
    return Sky(
        {"DM": f"{values['DM'] - change:.10f} 1 {error:.4g}"}, change * model.design[model.parameters.index("DM")]
    )
