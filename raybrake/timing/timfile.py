"""Tim files, with their commands applied as tempo2 applies them."""

import math
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path

from raybrake.errors import InputError
from raybrake.files.numbers import read_decimal
from raybrake.files.text import read_lines
from raybrake.timing.arrival import (
    SPACECRAFT_POSITION,
    TIM_JUMP,
    Arrival,
    is_format_1,
    read_fixed_columns,
    read_format_1,
)
from raybrake.timing.par_keys import WRITTEN_BY_PINT
from raybrake.timing.toas import MAX_TOAS, MIN_TOAS

# These hold for the rest of their own file, and are not passed on to a file that it includes.
_SETTINGS = {"EFAC": 1.0, "EQUAD": 0.0, "SIGMA": 0.0, "ESET": 0.0, "EFLOOR": 0.0, "TIME": 0.0}
_SETTINGS |= {"EMIN": -math.inf, "EMAX": math.inf, "FMIN": -math.inf, "FMAX": math.inf}
_FOR_THE_PAR_FILE = ("GLOBAL_EFAC", "T2EFAC", "T2EQUAD", "TRACK")
_WITHOUT_A_VALUE = ("JUMP", "SKIP", "NOSKIP", "END", "NOTRACK")
_COMMANDS = {*_SETTINGS, *_FOR_THE_PAR_FILE, *_WITHOUT_A_VALUE, "FORMAT", "MODE", "INFO", "PROFILE_DIR", "INCLUDE"}
_COMMANDS |= {"PHASE"}
_MOST_WORDS = 4  # in a command with its values; a TOA has more
_SWITCHED_OFF = -1  # a limit on the errors or the frequencies is lifted by this value
_MAX_INCLUDES, _MAX_DEPTH, _MAX_LINES = 10_000, 50, 10 * MAX_TOAS


@dataclass
class TimFile:
    """`par_lines` are commands that belong in the par file, each with its place. `paths` are the files read."""

    arrivals: list[Arrival] = field(default_factory=list)
    par_lines: list[tuple[str, list[str]]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    paths: list[Path] = field(default_factory=list)
    phases: list[tuple[int, float]] = field(default_factory=list)  # each PHASE: the TOAs before it, and its turns
    written_by_pint: bool = False

    def add_phases(self, *, in_file_order: bool) -> None:
        """PINT adds a PHASE to the TOAs below it in the file. tempo2 adds it to all later than the one above."""
        for before, turns in self.phases:
            if in_file_order or not before:
                later = self.arrivals[before:]
            else:
                later = [arrival for arrival in self.arrivals if arrival.mjd > self.arrivals[before - 1].mjd]
            for arrival in later:
                arrival.extra_turns += turns


def _command(words: list[str]) -> str:
    """The line's first word, or the command that it spells at length: tempo reads only four letters."""
    word = words[0].upper() if words else "#"
    if word in _COMMANDS or not word.isalnum() or len(" ".join(words).partition("#")[0].split()) > _MOST_WORDS:
        return word
    return next((name for name in _COMMANDS if word.startswith(name[:4])), word)


class _Reader:
    def __init__(self) -> None:
        self.result = TimFile()
        self.jumps = self.added_pulses = self.lost_to_comments = 0
        self.info: list[tuple[str, str]] = []
        self.seen: set[tuple[Decimal, float, str]] = set()
        self.repeats = self.cut = 0

    def read(self, path: Path, parents: tuple[Path, ...] = ()) -> None:
        self.result.paths.append(path)
        settings, skipping, free_format = dict(_SETTINGS), False, False
        for number, line in enumerate(read_lines(path, _MAX_LINES), 1):
            words, place = line.split(), f"{path}, line {number}"
            self.result.written_by_pint |= WRITTEN_BY_PINT.match(line) is not None
            command = _command(words)
            if command.startswith("#") or command in ("C", "CC") or (skipping and command != "NOSKIP"):
                continue
            if command in _COMMANDS and not is_format_1(words):
                if command == "END":
                    return
                skipping = command == "SKIP"
                free_format = free_format or command == "FORMAT"
                self.command(command, words[1:], settings, place, (*parents, path))
            elif line[0] == "C" or (line[0] == "I" and is_format_1(words[1:])):
                self.lost_to_comments += is_format_1(words)
            elif not free_format and (arrival := _in_fixed_columns(line, words, place)):
                self.toa(arrival, settings)
            elif is_format_1(words):
                self.toa(read_format_1(words, place), settings)
            else:
                raise InputError(
                    f"{place}: not a command, a FORMAT 1 TOA (name, MHz, MJD, error in µs, site, with blanks between "
                    "them and points in numbers), or a TOA in Princeton, Parkes or ITOA columns."
                )

    def command(
        self, name: str, words: list[str], settings: dict[str, float], place: str, chain: tuple[Path, ...]
    ) -> None:
        if not words and name not in _WITHOUT_A_VALUE:
            raise InputError(f"{place}: {name} has no value.")
        if name in _SETTINGS:
            value = float(read_decimal(words[0], place))
            if name == "TIME":
                settings[name] += value
            else:
                settings[name] = _SETTINGS[name] if value == _SWITCHED_OFF else value
        elif name == "PHASE":
            turns = float(read_decimal(words[0], place))
            self.result.phases.append((len(self.result.arrivals), turns))
            if turns % 1:
                self.result.warnings.append(
                    "a PHASE with part of a turn is applied as in tempo; tempo2 drops that part"
                )
        elif name == "JUMP":
            self.jumps += 1
        elif name == "INFO":
            self.info = [("-i", words[0])] if words[0].isdecimal() else []
        elif name in _FOR_THE_PAR_FILE:
            self.result.par_lines.append((place, [name, *words]))
        elif (name, words[:1]) == ("MODE", ["0"]):
            self.result.notes.append("MODE 0 in the tim file is not honoured: the fit is weighted")
        elif name == "INCLUDE":
            self.include(words[0], place, chain)

    def include(self, name: str, place: str, chain: tuple[Path, ...]) -> None:
        included = chain[-1].resolve().parent / name
        if not included.is_file():
            raise InputError(f"{place}: the included file {included} is not there.")
        too_many = len(chain) > _MAX_DEPTH or len(self.result.paths) > _MAX_INCLUDES
        if too_many or any(included.samefile(parent) for parent in chain):
            raise InputError(f"{place}: {name} includes itself, or there are too many includes.")
        self.read(included, chain)

    def toa(self, arrival: Arrival, settings: dict[str, float]) -> None:
        place, stated = arrival.place, arrival.error_us
        error = settings["SIGMA"] or math.hypot(stated, settings["EQUAD"])
        error = arrival.error_us = max(settings["ESET"] or error * settings["EFAC"], settings["EFLOOR"])
        self.added_pulses += int(arrival.total("-pnadd"))
        if any(flag.lower() == "-cut" for flag, _ in arrival.flags):
            self.cut += 1
            return
        in_band = settings["FMIN"] <= arrival.frequency <= settings["FMAX"]
        if not (in_band and settings["EMIN"] <= error <= settings["EMAX"]):
            return
        if error <= 0 or stated < 0:
            raise InputError(
                f"{place}: the TOA error is {stated:g}, but must be above zero. Mend it, or comment it out."
            )
        if arrival.frequency < 0:
            raise InputError(f"{place}: the observing frequency is negative.")
        if len(self.result.arrivals) == MAX_TOAS:
            raise InputError(f"{place}: past the limit of {MAX_TOAS:,} TOAs. Average them in time or frequency.")
        _check_position(arrival)
        arrival.delay(Decimal(settings["TIME"]) + arrival.total("-addsat"))
        if numbers := arrival.numbers("-pn"):
            arrival.pulse_number = int(numbers[-1]) + self.added_pulses
        arrival.extra_turns = float(arrival.total("-phase") + arrival.total("-delta_pulse_number"))
        arrival.jump = self.jumps if self.jumps % 2 else 0
        arrival.flags += self.info + ([(TIM_JUMP, str((arrival.jump + 1) // 2))] if arrival.jump else [])
        if (identity := (arrival.mjd, arrival.frequency, arrival.site.lower())) in self.seen:
            self.repeats += 1
            return
        self.seen.add(identity)
        self.result.arrivals.append(arrival)


def _check_position(arrival: Arrival) -> None:
    """A spacecraft's TOA needs its geocentric position, and no other TOA may have one."""
    has_position = [bool(arrival.numbers(flag)) for flag in SPACECRAFT_POSITION]
    if arrival.is_from_spacecraft and not all(has_position):
        raise InputError(f"{arrival.place}: a spacecraft's TOA needs -telx, -tely and -telz, in geocentric km.")
    if any(has_position) and not arrival.is_from_spacecraft:
        raise InputError(
            f"{arrival.place}: the flags -telx, -tely and -telz move the telescope. They can be modelled only as "
            "geocentric km, with the site STL_GEO."
        )


def _in_fixed_columns(line: str, words: list[str], place: str) -> Arrival | None:
    """Without a FORMAT line, either kind of TOA may follow. A site that is no number marks FORMAT 1."""
    if is_format_1(words) and not words[4].lstrip("+-").replace(".", "", 1).isdecimal():
        return None
    try:
        return read_fixed_columns(line, place)
    except InputError:
        if is_format_1(words) and len(words[4]) == 1:
            return None
        raise


def read_tim(path: Path) -> TimFile:
    reader = _Reader()
    reader.read(path)
    tim = reader.result
    if reader.repeats:
        tim.notes.append(f"{reader.repeats} repeated TOAs count once")
    if reader.cut:
        tim.notes.append(f"{reader.cut} TOAs that are flagged -cut are left out")
    if lost := reader.lost_to_comments:
        tim.warnings.append(
            f"{lost} lines that look like TOAs start with C, so they are comments, as in tempo2. "
            "To use them, put a blank before each"
        )
    if len(tim.arrivals) < MIN_TOAS:
        cause = f" {tim.warnings[-1]}." if lost else f" {tim.notes[-1]}." if reader.cut else ""
        raise InputError(f"{path}: has {len(tim.arrivals)} TOAs, and a cubic fit needs {MIN_TOAS}.{cause}")
    return tim
