"""Ephemerides in the format of the Compton Gamma Ray Observatory, in which Jodrell Bank publishes the Crab's.

A line holds a name, RA and declination in three words each, the first and last MJD, the MJD of a pulse, ν, ν̇ and ν̈ at
the start of that pulse's day, and the rms residual in milliperiods. The pulses of different lines are not connected.
"""

import math
import re
from pathlib import Path

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.files.columns import DAY
from raybrake.files.numbers import read_decimal
from raybrake.files.text import PathLike, read_head, read_lines
from raybrake.inputs.names import plain_name
from raybrake.inputs.series import FIRST_MJD, LAST_MJD, SeriesFile, SpinValues

_MAX_LINES, _MAX_BYTES = 100_000, 32 * 2**20
_LINE = re.compile(r"\s*(\S+)\s+(?:[+-]?\s?\d\d?\s+\d\d?\s+[\d.]+\s+){2}(\d{5}\s.*)")
_HEADING = re.compile(r"\s*(#|PSR[_ ]|-{4}|$)", re.IGNORECASE)
_LEAST_RMS = 0.1  # milliperiods, the last digit given
_NU_ERROR, _NUDOT_ERROR = math.sqrt(12), math.sqrt(720)  # times the rms over T and T², as if one TOA were independent
ENOUGH_FOR_NU = 30  # from so many lines on, their ν say all that their ν̇ do, and without the glitches' transients


def is_cgro(path: PathLike) -> bool:
    lines = read_head(path).splitlines()[:50]
    return Path(path).suffix.lower() == ".gro" or any(_LINE.match(line) and len(line.split()) > 13 for line in lines)


def _numbers(rest: str, place: str) -> list[float]:
    """The first and last MJD, the epoch, ν, ν̇ and the rms in turns."""
    words = re.sub(r"(?<=\d)-(?=\d\.)", " -", rest).split()  # a minus sign may fill the blank before it
    if len(words) < 7:
        raise InputError(f"{place}: ends too soon. It needs two MJDs, an epoch, ν, ν̇, ν̈ and the rms.")
    first, last, pulse, nu, nudot, _, rms = (float(read_decimal(word, place)) for word in words[:7])
    if not (FIRST_MJD < first <= last < LAST_MJD and FIRST_MJD < pulse < LAST_MJD and nu > 0 and abs(nudot) < 1e-6):
        raise InputError(f"{place}: its dates, ν or ν̇ are impossible. Check that no column is missing.")
    return [first, max(last, first + 1), math.floor(pulse), nu, nudot, 1e-3 * max(rms, _LEAST_RMS)]


def _sharing(first: Floats, last: Floats) -> Floats:
    """How many ephemerides, on average, were fitted to the days of each. Its variance is multiplied by that."""
    edges = np.unique([first, last])
    cover = np.searchsorted(np.sort(first), edges[:-1], "right") - np.searchsorted(np.sort(last), edges[:-1], "right")
    days = np.append(0, np.cumsum(cover * np.diff(edges)))
    return (np.interp(last, edges, days) - np.interp(first, edges, days)) / (last - first)


def _values(name: str, path: PathLike, lines: list[list[float]]) -> SpinValues:
    first, last, mjd, nu, nudot, rms = np.array(lines).T
    span = (last - first) * DAY
    rms = rms * np.sqrt(_sharing(first, last))
    if len(lines) >= ENOUGH_FOR_NU:
        nudot = np.full(mjd.size, np.nan)
    return SpinValues(
        name=name,
        place=str(path),
        mjd=mjd,
        nu=nu,
        nu_error=_NU_ERROR * rms / span,
        nudot=nudot,
        nudot_error=_NUDOT_ERROR * rms / span**2,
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
            lines.setdefault(name, []).append(_numbers(found[2], place))
        except InputError as error:
            failures.setdefault(name, str(error))
    if not lines and not failures:
        raise InputError(f"{path}: holds no ephemeris.")
    return SeriesFile([_values(name, path, own) for name, own in lines.items() if name not in failures], failures)
