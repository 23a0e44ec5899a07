"""Tim files in FORMAT 1, with their commands applied as tempo2 applies them."""

import math
import re
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path

from raybrake.errors import InputError
from raybrake.files.text import read_text
from raybrake.timing.parfile import read_decimal
from raybrake.timing.toas import MAX_TOAS, MIN_TOAS

# These hold for the rest of their own file, and are not passed on to a file that it includes.
_SETTINGS = {"EFAC": 1.0, "EQUAD": 0.0, "SIGMA": 0.0, "ESET": 0.0, "EFLOOR": 0.0, "TIME": 0.0}
_SETTINGS |= {"EMIN": -math.inf, "EMAX": math.inf, "FMIN": -math.inf, "FMAX": math.inf}
_COMMANDS = {*_SETTINGS, "FORMAT", "MODE", "INFO", "PROFILE_DIR", "INCLUDE", "JUMP", "PHASE", "SKIP", "NOSKIP"}
_COMMANDS |= {"END", "GLOBAL_EFAC", "T2EFAC", "T2EQUAD", "TRACK"}
_APPLIED_FLAGS = ("-to", "-addsat", "-padd", "-radd", "-pn", "-pnadd")
_UNHONOURED_FLAGS = ("-dmo", "-dme", "-phase", "-clkcorr", "-delta_pulse_number")
_MAX_INCLUDES = 10_000


@dataclass
class Arrival:
    """One TOA. `mjd` has its time offsets added, and `place` names its file and line."""

    place: str
    frequency: float
    mjd: Decimal
    error_us: float
    site: str
    flags: dict[str, str]
    pulse_number: int | None
    phase_offset: float  # turns, added before the nearest pulse is chosen
    time_offset: float  # seconds, likewise
    extra_turns: float  # added after it
    jump: int  # 0 outside the file's JUMP pairs


@dataclass
class TimFile:
    """`par_lines` are commands that belong in the par file."""

    arrivals: list[Arrival] = field(default_factory=list)
    par_lines: list[list[str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _is_toa(words: list[str]) -> bool:
    return len(words) >= 5 and re.fullmatch(r"\d{5}(\.\d*)?", words[2]) is not None


def _flags(words: list[str]) -> dict[str, str]:
    is_key = [re.match(r"-[^\d.]", word) is not None for word in words] + [True]
    return {word: "1" if is_key[i + 1] else words[i + 1] for i, word in enumerate(words) if is_key[i]}


class _Reader:
    def __init__(self) -> None:
        self.result = TimFile()
        self.jumps = self.added_pulses = self.includes = 0
        self.turns, self.global_efac = 0.0, 1.0

    def warn(self, message: str) -> None:
        if message not in self.result.warnings:
            self.result.warnings.append(message)

    def read(self, path: Path, parents: tuple[Path, ...] = ()) -> None:
        settings, skipping = dict(_SETTINGS), False
        for number, line in enumerate(read_text(path).split("\n"), 1):
            words, place = line.split(), f"{path}, line {number}"
            command = words[0].upper() if words else "#"
            if command.startswith("#") or command in ("C", "CC") or (skipping and command != "NOSKIP"):
                continue
            if command in _COMMANDS and not _is_toa(words):
                if command == "END":
                    return
                skipping = command == "SKIP"
                self.command(command, words[1:], settings, place, (*parents, path))
            elif line[0] == "C" or (line[0] == "I" and _is_toa(words[1:])):
                if _is_toa(words):
                    self.warn("lines that start with C are comments, even where they look like TOAs")
            elif _is_toa(words):
                self.toa(words, settings, place)
            else:
                raise InputError(f"{place}: not a command, or a FORMAT 1 TOA (name, MHz, MJD, error in µs, site).")

    def command(
        self, name: str, words: list[str], settings: dict[str, float], place: str, chain: tuple[Path, ...]
    ) -> None:
        if not words and name not in ("JUMP", "SKIP", "NOSKIP"):
            raise InputError(f"{place}: {name} has no value.")
        if name in _SETTINGS:
            settings[name] = float(read_decimal(words[0], place)) + (settings[name] if name == "TIME" else 0)
        elif name == "PHASE":
            self.turns += float(read_decimal(words[0], place))
        elif name == "GLOBAL_EFAC":
            self.global_efac = float(read_decimal(words[0], place))
        elif name == "JUMP":
            self.jumps += 1
        elif name in ("T2EFAC", "T2EQUAD"):
            self.result.par_lines.append([name, *words])
        elif name == "TRACK" or (name, words[:1]) == ("MODE", ["0"]):
            self.warn(f"{name} {words[0]} in the tim file is not honoured")
        elif name == "INCLUDE":
            included, self.includes = chain[-1].resolve().parent / words[0], self.includes + 1
            if not included.is_file():
                raise InputError(f"{place}: the included file {included} is not there.")
            if any(included.samefile(parent) for parent in chain) or len(chain) > 50 or self.includes > _MAX_INCLUDES:
                raise InputError(f"{place}: {words[0]} includes itself, or there are too many includes.")
            self.read(included, chain)

    def toa(self, words: list[str], settings: dict[str, float], place: str) -> None:
        frequency, mjd, stated = (read_decimal(word, place) for word in words[1:4])
        error = settings["SIGMA"] or math.hypot(stated, settings["EQUAD"])
        error = max(settings["ESET"] or error * settings["EFAC"], settings["EFLOOR"])
        flags = _flags(words[5:])
        applied = {key: read_decimal(flags.pop(key), f"{place}, {key}") for key in _APPLIED_FLAGS if key in flags}
        self.added_pulses += int(applied.get("-pnadd", 0))
        if not (settings["EMIN"] <= error <= settings["EMAX"] and settings["FMIN"] <= frequency <= settings["FMAX"]):
            return
        if error <= 0 or stated < 0:
            raise InputError(
                f"{place}: the TOA error is {words[3]}, but must be above zero. Mend it, or comment it out."
            )
        if frequency < 0:
            raise InputError(f"{place}: the observing frequency is negative.")
        if len(self.result.arrivals) == MAX_TOAS:
            raise InputError(f"{place}: past the limit of {MAX_TOAS:,} TOAs. Average them in time or frequency.")
        for key in _UNHONOURED_FLAGS:
            if flags.pop(key, None):
                self.warn(f"the flag {key} is not honoured")
        seconds = Decimal(settings["TIME"]) + applied.get("-to", 0) + applied.get("-addsat", 0)
        self.result.arrivals.append(
            Arrival(
                place,
                float(frequency),
                mjd + seconds / 86400,
                error,
                words[4],
                flags,
                int(applied["-pn"]) + self.added_pulses if "-pn" in applied else None,
                float(applied.get("-padd", 0)),
                float(applied.get("-radd", 0)),
                self.turns,
                self.jumps if self.jumps % 2 else 0,
            )
        )


def read_tim(path: Path) -> TimFile:
    reader = _Reader()
    reader.read(path)
    if len(reader.result.arrivals) < MIN_TOAS:
        raise InputError(f"{path}: has {len(reader.result.arrivals)} TOAs, and a cubic fit needs {MIN_TOAS}.")
    for arrival in reader.result.arrivals:
        arrival.error_us *= reader.global_efac
    return reader.result
