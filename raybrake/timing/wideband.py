"""Wideband TOAs, each of which comes with a measurement of its own DM, in the flags -pp_dm and -pp_dme.

Where the par file leaves the DM of an epoch free, or its DM disagrees with the measured ones, each such TOA is taken to
infinite frequency with its own DM. The error of that DM joins the TOA's, and no free DM applies to it any longer.
"""

import re
from typing import NamedTuple

import numpy as np
from scipy import stats

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.timing.arrival import Arrival

_DISPERSION = 1 / 2.41e-4  # s MHz² cm³/pc
_OF_THE_DM = re.compile(r"DM\d*|DMX_\d+|DMOFF_\d+|NE_SW\d*|SWXDM_\d+")
_OF_AN_EPOCH = re.compile(r"DMX_\d+|DMOFF_\d+")
_DISAGREES = 1e-3  # the chance of so large a χ², if the par file's DM were right


class Dedispersed(NamedTuple):
    """For each TOA: whether its own DM is used, the delay that the par file's DM missed (s), and its error (s)."""

    is_used: np.ndarray
    delay: Floats
    error: Floats
    design: dict[str, Floats]


def dedispersed(
    arrivals: list[Arrival], dm_error: Floats, frequency: Floats, model_dm: Floats | None, design: dict[str, Floats]
) -> Dedispersed:
    """`design` is returned with the terms that are still free."""
    unused = Dedispersed(np.zeros(len(arrivals), bool), np.zeros(len(arrivals)), np.zeros(len(arrivals)), design)
    if model_dm is None:
        return unused
    dm = np.array([float(each.total("-pp_dm")) for each in arrivals])
    is_used = np.array([bool(each.numbers("-pp_dm")) for each in arrivals]) & np.isfinite(frequency)
    for row in np.flatnonzero(is_used & ~(dm_error > 0)):
        raise InputError(f"{arrivals[row].place}: -pp_dm needs its error, as -pp_dme, above zero.")

    # Each receiver's template has a DM offset of its own, which a DMJUMP describes.
    backends = np.array([each.backend for each in arrivals])
    receivers = {name: is_used & (backends == name) for name in np.unique(backends[is_used])}
    excess = np.zeros(len(arrivals))
    for own in receivers.values():
        excess[own] = (dm - model_dm)[own] - np.average((dm - model_dm)[own], weights=dm_error[own] ** -2)
    chi_square = np.sum((excess[is_used] / dm_error[is_used]) ** 2)
    is_free = any(_OF_AN_EPOCH.fullmatch(name) and row[is_used].any() for name, row in design.items())
    if not is_free and not stats.chi2.sf(chi_square, is_used.sum() - len(receivers)) < _DISAGREES:
        return unused

    per_dm = np.where(is_used, _DISPERSION / frequency**2, 0.0)
    terms = {name: row * ~is_used if _OF_THE_DM.fullmatch(name) else row for name, row in design.items()}
    terms |= {f"DMJUMP {name}": per_dm * own for name, own in receivers.items()}
    return Dedispersed(
        is_used, per_dm * excess, per_dm * dm_error, {name: row for name, row in terms.items() if row.any()}
    )
