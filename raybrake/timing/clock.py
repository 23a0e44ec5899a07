"""Observatory clock corrections from tempo2's .clk files. A gap is an error, never a silent zero.

A file's first line names the two clocks that it links, and perhaps a cost: "# UTC(JBDFB) UTC(JB) 1". Each TOA
takes the cheapest chain of files that covers its date and ends at UTC, or failing that at GPS time, which is within
0.1 µs of it.
"""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.files.numbers import read_decimal
from raybrake.files.text import decode, read_lines
from raybrake.timing.arrival import Arrival

_GPS, _UTC = "UTC(GPS)", "UTC"
_LONGEST_CHAIN, _MAX_LINES, _HEADER_BYTES = 6, 2_000_000, 400
_FILE_NAME = re.compile(r"([a-z][a-z0-9]*)2([a-z]+)(_\w+)?")


class Link(NamedTuple):
    """`sign` is −1 where the file is read backwards."""

    path: Path
    start: str
    end: str
    cost: float
    sign: int = 1


class Clock(NamedTuple):
    mjd: Floats
    seconds: Floats


def _read_plain(lines: list[str]) -> Clock | None:
    """All the lines at once, or None if any needs a closer look."""
    try:
        with warnings.catch_warnings(action="error"):
            rows = np.loadtxt(lines, usecols=(0, 1), ndmin=2)
    except (ValueError, UserWarning):
        return None
    return Clock(*rows.T) if len(rows) > 1 and np.isfinite(rows).all() and (np.diff(rows[:, 0]) >= 0).all() else None


def read_clock(path: Path) -> Clock:
    lines = read_lines(path, _MAX_LINES)
    if (plain := _read_plain(lines)) is not None:
        return plain
    rows: list[tuple[float, float]] = []
    for number, line in enumerate(lines, 1):
        words, place = line.partition("#")[0].split(), f"{path}, line {number}"
        if not words:
            continue
        if len(words) < 2:
            raise InputError(f"{place}: needs an MJD and a correction in seconds, with a blank between them.")
        mjd, seconds = (float(read_decimal(word, place)) for word in words[:2])
        if rows and mjd < rows[-1][0]:
            raise InputError(f"{place}: MJD {words[0]} is out of order. Use a corrected clock file.")
        rows.append((mjd, seconds))
    if len(rows) < 2:
        raise InputError(f"{path}: holds fewer than two clock corrections.")
    return Clock(*np.array(rows).T)


def _link(path: Path) -> Link | None:
    """From the header or, without one, from a name such as pks2gps.clk."""
    try:
        with path.open("rb") as stream:
            first_line = decode(stream.read(_HEADER_BYTES), path).lstrip().partition("\n")[0]
    except (OSError, InputError):
        first_line = ""
    if header := re.match(r"#\s*((?:UTC|T[AT])\S*)\s+((?:UTC|T[AT])\S*)\s*(\d+\.?\d*)?", first_line.upper()):
        return Link(path, header[1], header[2], float(header[3] or 1))
    if name := _FILE_NAME.fullmatch(path.stem.lower()):
        return Link(path, f"UTC({name[1].upper()})", "UTC" if name[2] == "utc" else f"UTC({name[2].upper()})", 1.0)
    return None


def clock_folders(given: Path | None) -> list[Path]:
    """The user's folder, and then those that tempo2 would look in."""
    if given is not None and not given.is_dir():
        raise InputError(f"{given}: no such folder of clock files.")
    tempo2 = os.environ.get("TEMPO2")
    named = (given, os.environ.get("TEMPO2_CLOCK_DIR"), Path(tempo2, "clock") if tempo2 else None)
    return [Path(folder) for folder in named if folder and Path(folder).is_dir()]


class Clocks:
    """The clock files of some folders. A file hides any of the same name in later folders."""

    def __init__(self, folders: Sequence[Path]) -> None:
        self.links: list[Link] = []
        self.read: dict[Path, Clock] = {}
        names = set()
        for rank, folder in enumerate(folders):
            for path in sorted(folder.iterdir()):
                if path.suffix.lower() == ".clk" and path.name not in names and (link := _link(path)):
                    names.add(path.name)
                    link = link._replace(cost=link.cost + rank)
                    self.links += [link, Link(path, link.end, link.start, link.cost, -1)]

    def _walk(self, clock: str, visited: tuple[str, ...]) -> Iterator[list[Link]]:
        if clock in (_GPS, _UTC):
            yield []
        if clock.startswith("UTC(") and len(visited) < _LONGEST_CHAIN:
            for link in self.links:
                if link.start == clock and link.end not in visited and (clock != _GPS or link.end == _UTC):
                    yield from ([link, *rest] for rest in self._walk(link.end, (*visited, clock)))

    def chains(self, codes: Sequence[str]) -> list[list[Link]]:
        """Every chain from a site that has these codes, the cheapest first."""
        chains = [chain for code in codes for chain in self._walk(f"UTC({code.upper()})", ())]
        return sorted(chains, key=lambda chain: (chain[-1].end != _UTC, sum(link.cost for link in chain)))

    def dead_end(self, codes: Sequence[str]) -> Link | None:
        """A file that starts at the site, for a message where no chain goes on from it."""
        starts = {f"UTC({code.upper()})" for code in codes}
        return next((link for link in self.links if link.start in starts and link.sign > 0), None)

    def _clock(self, link: Link) -> Clock:
        if link.path not in self.read:
            self.read[link.path] = read_clock(link.path)
        return self.read[link.path]

    def _along(self, chain: list[Link], mjd: Floats) -> Floats:
        return np.sum([link.sign * np.interp(mjd, *self._clock(link)) for link in chain], axis=0)

    def _covers(self, link: Link, mjd: Floats) -> np.ndarray:
        return (self._clock(link).mjd[0] <= mjd) & (mjd <= self._clock(link).mjd[-1])

    def corrections(
        self, chains: list[list[Link]], arrivals: Sequence[Arrival], *, allow_gaps: bool
    ) -> tuple[Floats, int]:
        """Seconds to add, and the number of TOAs past the files' ends, which keep the nearest correction."""
        mjd = np.array([float(arrival.mjd) for arrival in arrivals])
        plainest = min(chains, key=len)
        seconds = self._along(plainest, mjd)
        waiting = np.ones(mjd.size, bool)
        for chain in chains:
            covered = waiting & np.all([self._covers(link, mjd) for link in chain], axis=0)
            seconds[covered] = self._along(chain, mjd[covered])
            waiting &= ~covered
            if not waiting.any():
                break
        if waiting.any() and not allow_gaps:
            row = int(waiting.argmax())
            short = next(link for link in plainest if not self._covers(link, mjd)[row])
            first, last = self._clock(short).mjd[[0, -1]]
            raise InputError(
                f"{short.path}: covers MJD {first:g} to {last:g}, but the TOA in {arrivals[row].place} is at "
                f"{mjd[row]:.1f}. Get a longer clock file, or go on past its end with --allow-clock-gaps."
            )
        return seconds, int(waiting.sum())
