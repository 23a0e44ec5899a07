"""Observatory clock corrections from tempo2's .clk files. A gap is an error, never a silent zero."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.files.text import read_text
from raybrake.timing.parfile import read_decimal
from raybrake.timing.timfile import Arrival


class Clock(NamedTuple):
    path: Path
    mjd: Floats
    seconds: Floats

    def corrections(self, arrivals: Sequence[Arrival]) -> Floats:
        mjd = np.array([float(arrival.mjd) for arrival in arrivals])
        for row in np.flatnonzero((mjd < self.mjd[0]) | (mjd > self.mjd[-1])).tolist():
            raise InputError(
                f"{self.path}: covers MJD {self.mjd[0]:g} to {self.mjd[-1]:g}, but the TOA in "
                f"{arrivals[row].place} is at {mjd[row]:.1f}. Get a longer clock file."
            )
        return np.interp(mjd, self.mjd, self.seconds)


def read_clock(path: Path) -> Clock:
    rows: list[tuple[float, float]] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        words, place = line.partition("#")[0].split(), f"{path}, line {number}"
        if not words:
            continue
        if len(words) < 2:
            raise InputError(f"{place}: needs an MJD and a correction in seconds.")
        mjd, seconds = (float(read_decimal(word, place)) for word in words[:2])
        if rows and mjd < rows[-1][0]:
            raise InputError(f"{place}: MJD {words[0]} is out of order. Use a corrected clock file.")
        rows.append((mjd, seconds))
    if len(rows) < 2:
        raise InputError(f"{path}: holds fewer than two clock corrections.")
    return Clock(path, *np.array(rows).T)
