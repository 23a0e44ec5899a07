"""Ephemerides in the format of the Compton Gamma Ray Observatory, in which Jodrell Bank publishes the Crab's.

A line holds a name, RA and declination in three words each, the first and last MJD, the MJD of a pulse, ν, ν̇ and ν̈, and
the rms residual in milliperiods. The pulse is the one nearest to the epoch of those values, on either side of it.
The pulses of different lines are not connected.
"""

import math
import re
from pathlib import Path

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.files.numbers import read_decimal
from raybrake.files.text import PathLike, read_head, read_lines
from raybrake.inputs.names import plain_name
from raybrake.inputs.series import (
    ENOUGH_FOR_NU,
    FIRST_MJD,
    LAST_MJD,
    SeriesFile,
    SpinValues,
    ephemeris_errors,
)
from raybrake.physics.units import DAY, YEAR

_MAX_LINES, _MAX_BYTES = 100_000, 32 * 2**20
_LINE = re.compile(r"\s*(\S+)\s+((?:[+-]?\s?\d\d?\s+\d\d?\s+[\d.]+\s+){2})(\d{5}\s.*)")
_HEADING = re.compile(r"\s*(#|PSR[_ ]|-{4}|$)", re.IGNORECASE)
_LONGEST_PERIOD = 2e-4  # days: a pulse this near to midnight belongs to that epoch
_ORBIT_SECONDS, _ORBIT_RATE = 499.0, 2 * math.pi / YEAR  # the Earth's, in light travel time and radians a second
_NOTICED = 3.0  # times a line's own error


def is_cgro(path: PathLike) -> bool:
    lines = read_head(path).splitlines()[:50]
    return Path(path).suffix.lower() == ".gro" or any(_LINE.match(line) and len(line.split()) > 13 for line in lines)


def _numbers(rest: str, place: str) -> list[float]:
    """The first and last MJD, the epoch, ν, ν̇ and the rms in milliperiods."""
    rest = re.sub(r"(?<=\d)-(?=\d\.)", " -", rest)  # a value that fills its column touches the one before it
    words = re.sub(r"(?i)(?<=[DE][+-]\d\d)(?=\d+\.)", " ", rest).split()
    if len(words) < 7:
        raise InputError(f"{place}: ends too soon. It needs two MJDs, an epoch, ν, ν̇, ν̈ and the rms.")
    first, last, pulse, nu, nudot, _, rms = (float(read_decimal(word, place)) for word in words[:7])
    if not (FIRST_MJD < first <= last < LAST_MJD and FIRST_MJD < pulse < LAST_MJD and nu > 0 and abs(nudot) < 1e-6):
        raise InputError(f"{place}: its dates, ν or ν̇ are impossible. Check that no column is missing.")
    epoch = round(pulse) if abs(pulse - round(pulse)) < _LONGEST_PERIOD else pulse
    return [first, max(last, first + 1), epoch, nu, nudot, rms]


def _direction(position: str) -> list[float]:
    """The unit vector of a position such as "05 34 31.97 +22 00 52.1"."""
    parts = np.array(re.findall(r"[\d.]+", position), float).reshape(2, 3)
    ra, dec = np.radians(parts @ [1, 1 / 60, 1 / 3600] * [15, -1 if "-" in position else 1])
    return [np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]


def _doppler_errors(directions: Floats, span: Floats) -> Floats:
    """The Δν/ν that each line may have from being barycentred at another position than most lines are.

    The offset adds a yearly sinusoid to the arrival times. A fit over several years averages most of it away.
    """
    offsets = np.linalg.norm(directions - np.median(directions, axis=0), axis=1)
    return offsets * _ORBIT_SECONDS * _ORBIT_RATE * np.minimum(1, 7.5 / (_ORBIT_RATE * span / 2) ** 2)


def _values(name: str, path: PathLike, lines: list[list[float]]) -> SpinValues:
    first, last, mjd, nu, nudot, rms, number, *direction = np.array(lines).T
    nu_error, nudot_error = ephemeris_errors(first, last, rms)
    shift = nu * _doppler_errors(np.transpose(direction), (last - first) * DAY)
    moved = ", ".join(f"{each:.0f}" for each in number[shift > _NOTICED * nu_error])
    return SpinValues(
        name=name,
        place=str(path),
        mjd=mjd,
        nu=nu,
        nu_error=np.hypot(nu_error, shift),
        nudot=nudot if len(lines) < ENOUGH_FOR_NU else np.full(mjd.size, np.nan),
        nudot_error=np.hypot(nudot_error, shift * _ORBIT_RATE),
        warnings=(f"another position shifts ν, so the errors are widened in lines {moved}",) if moved else (),
    )


def read_cgro(path: PathLike) -> SeriesFile:
    lines: dict[str, list[list[float]]] = {}
    failures: dict[str, str] = {}
    for number, line in enumerate(read_lines(path, _MAX_LINES, _MAX_BYTES), 1):
        place, found = f"{path}, line {number}", _LINE.match(line)
        if _HEADING.match(line) or (not lines and not line.strip()[0].isdecimal() and not found):
            continue
        name = line.split()[0]
        name = plain_name(name) if name[0].isdecimal() else name
        try:
            if found is None:
                raise InputError(
                    f"{place}: not an ephemeris: a name, RA, declination, two MJDs, an epoch, ν, ν̇, ν̈, rms."
                )
            lines.setdefault(name, []).append([*_numbers(found[3], place), number, *_direction(found[2])])
        except ValueError as error:
            failures.setdefault(
                name, str(error) if isinstance(error, InputError) else f"{place}: its position is no number."
            )
    if not lines and not failures:
        raise InputError(f"{path}: holds no ephemeris.")
    return SeriesFile([_values(name, path, each) for name, each in lines.items() if name not in failures], failures)
