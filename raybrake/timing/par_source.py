"""What it takes to write a user's par file again, beyond the pulsar's measurement."""

from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.glitch import Glitch
from raybrake.timing.arrival import BACKEND_FLAGS, TIM_JUMP, Arrival
from raybrake.timing.runs import runs_of


class Jump(NamedTuple):
    """`term` names it in the timing model, and `label` is its key and selector. `value` (s) is the cubic fit's.

    One of the tim file's pairs has the `stand_ins` that pick its TOAs in a par file.
    """

    term: str
    label: str
    value: float
    has_toas: bool
    stand_ins: tuple[str, ...] = ()


class ParSource(NamedTuple):
    """Times are in TDB. The `glitches` are as listed, with epochs in seconds from `pepoch`.

    `settings` are the keys that the file left to defaults on which tempo2 and PINT differ. The rest are each TOA's:
    its `mjd` at the barycentre and its `site_mjd`, its error (s) in the tim file, and its backend. A backend is a flag
    with its value, or empty if no flag is on all TOAs. `cuts` are the START and FINISH that leave TOAs out.
    """

    lines: list[str]
    is_tcb: bool
    ephemeris: str  # empty for barycentric TOAs
    pepoch: float
    settings: dict[str, str]
    glitches: list[Glitch]
    jumps: list[Jump]
    sky: dict[str, float]  # the position, the proper motion and its epoch in PINT's units, and any DM that we freed
    toa_lines: list[str]  # without pulse numbers. There are none if the user's own numbers stand
    pulses: Floats
    tel_jump_is_pints: bool  # a JUMP TEL moves that site's TOAs in PINT, and all the others in tempo2
    cuts: dict[str, float]
    mjd: Floats
    site_mjd: Floats
    errors: Floats
    backends: np.ndarray


def backend_selectors(arrivals: list[Arrival]) -> np.ndarray:
    flags = [dict(arrival.flags) for arrival in arrivals]
    for key in (keys[-1] for keys in BACKEND_FLAGS):
        if all(key in each for each in flags):
            return np.array([f"{key} {own[key]}" for own in flags], object)
    return np.full(len(arrivals), "", object)


def selectors_of(arrivals: list[Arrival], mask: np.ndarray) -> tuple[str, ...]:
    """A flag that just these TOAs have, or else the ranges of MJD that hold them."""
    for pair in arrivals[int(mask.argmax())].flags:
        if pair[0] != TIM_JUMP and np.array_equal([pair in arrival.flags for arrival in arrivals], mask):
            return (" ".join(pair),)
    mjd = np.array([float(arrival.mjd) for arrival in arrivals])
    order = np.argsort(mjd, kind="stable")
    days = np.concatenate([[-np.inf], mjd[order], [np.inf]])
    starts, stops = np.array([(run.start, run.stop) for run in runs_of(mask[order])], dtype=int).reshape(-1, 2).T
    lows = np.maximum((days[starts] + days[starts + 1]) / 2, days[starts + 1] - 1)
    highs = np.minimum((days[stops] + days[stops + 1]) / 2, days[stops] + 1)
    return tuple(f"MJD {low:.9f} {high:.9f}" for low, high in zip(lows, highs, strict=True))
