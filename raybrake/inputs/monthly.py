"""The layout of Jodrell Bank's monthly text ephemeris of the Crab.

A line holds a date, its MJD, arrival times, ν with its error in the last digits, and ν̇ with its error in 10⁻¹⁵ Hz/s.
The columns before ν and after ν̇ change over the years, so those four are known by their form.
"""

import re
from pathlib import Path

import numpy as np

from raybrake.errors import InputError
from raybrake.files.text import PathLike, read_head, read_lines
from raybrake.inputs.series import ENOUGH_FOR_NU, SeriesFile, SpinValues

_MAX_LINES, _MAX_BYTES = 100_000, 32 * 2**20
_DATED = re.compile(r"^[ \t]*\d\d?[ \t]+[A-Za-z]{3,9}[ \t]+\d{2,4}[ \t]+(\d{5}(?:\.\d*)?)\s", re.MULTILINE)
_SPIN = re.compile(r"\s(\d+\.(\d{7,}))[\s(]+(\d+)[\s)]+(-\d+\.\d*)[\s(]+(\d*\.?\d+)(?![\d.])")
_NUDOT_UNIT = 1e-15


def is_monthly(path: PathLike) -> bool:
    return any(_DATED.match(line) and _SPIN.search(line) for line in read_head(path).splitlines())


def read_monthly(path: PathLike) -> SeriesFile:
    lines = read_lines(path, _MAX_LINES, _MAX_BYTES)
    rows, title = list[tuple[float, ...]](), ""
    for number, line in enumerate(lines, 1):
        if not (dated := _DATED.match(line)):
            title += "" if rows else line.upper()
        elif spin := _SPIN.search(line):
            nu, decimals, nu_error, nudot, nudot_error = spin.groups()
            of_nudot = _NUDOT_UNIT * float(nudot), _NUDOT_UNIT * float(nudot_error)
            rows.append((float(dated[1]), float(nu), max(int(nu_error), 1) * 10.0 ** -len(decimals), *of_nudot))
        else:
            raise InputError(f"{path}, line {number}: has a date, but not ν, its error, ν̇ and its error.")
    mjd, nu, nu_error, nudot, nudot_error = np.array(rows).T
    if len(rows) >= ENOUGH_FOR_NU:
        nudot = np.full(mjd.size, np.nan)
    name = "B0531+21" if "CRAB" in title else Path(path).stem
    return SeriesFile([SpinValues(name, str(path), mjd, nu, nu_error, nudot, nudot_error)], {})
