"""What it takes to write a user's par file again, beyond the pulsar's measurement."""

from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.glitch import Glitch
from raybrake.timing.arrival import BACKEND_FLAGS, Arrival


class FreeJump(NamedTuple):
    """`term` names it in the timing model, and `label` is its key and selector. `value` (s) is the cubic fit's."""

    term: str
    label: str
    value: float


class ParSource(NamedTuple):
    """Times are in TDB. The `glitches` are as listed, with epochs in seconds from `pepoch`.

    `settings` are the keys that the file left to defaults on which tempo2 and PINT differ. `mjd`, the tim file's own
    `errors` (s) and `backends` are each TOA's. A backend is a flag with its value, or empty if no flag is on all TOAs.
    """

    lines: list[str]
    is_tcb: bool
    ephemeris: str  # empty for barycentric TOAs
    pepoch: float
    settings: dict[str, str]
    glitches: list[Glitch]
    jumps: list[FreeJump]
    is_counted: bool
    mjd: Floats
    errors: Floats
    backends: np.ndarray


def backend_selectors(arrivals: list[Arrival]) -> np.ndarray:
    flags = [dict(arrival.flags) for arrival in arrivals]
    for key in (keys[-1] for keys in BACKEND_FLAGS):
        if all(key in own for own in flags):
            return np.array([f"{key} {own[key]}" for own in flags], object)
    return np.full(len(arrivals), "", object)
