"""One TOA, and the four ways in which a tim file writes it."""

import re
from dataclasses import dataclass, field
from decimal import Decimal

from raybrake.files.numbers import read_decimal

_MJD = re.compile(r"\d{5}(\.\d*)?")
_FLAG = re.compile(r"-[^\d.]")
BACKEND_FLAGS = (("-group",), ("-f",), ("-sys",), ("-g",), ("-fe", "-be"), ("-backend",), ("-instr",), ("-i",))
SPACECRAFT_POSITION, SPACECRAFT_VELOCITY = ("-telx", "-tely", "-telz"), ("-vx", "-vy", "-vz")
TIM_JUMP = "-tim_jump"  # the flag by which PINT numbers the tim file's JUMP pairs
_PRINCETON_OLD_ORIGIN = 39126  # tempo counts its earliest TOAs, with four digits, from this MJD


@dataclass
class Arrival:
    """`place` names its file and line. A flag may be repeated, with the same value or another."""

    place: str
    name: str
    frequency: float  # MHz; 0 stands for infinite
    mjd: Decimal
    error_us: float
    site: str
    flags: list[tuple[str, str]] = field(default_factory=list)
    pulse_number: int | None = None
    extra_turns: float = 0.0  # added after the nearest pulse is chosen
    jump: int = 0  # counts the tim file's JUMP pairs, and is 0 outside them
    is_format_1: bool = False  # tempo2's own format, and so not in tempo's fixed columns
    as_read: str = ""  # a line of tempo2's format, from before any clock correction

    @property
    def backend(self) -> str:
        """The first of the usual flags that name an observing system, or else the site."""
        flags = {key.lower(): value for key, value in self.flags}
        for keys in BACKEND_FLAGS:
            if named := [flags[key] for key in keys if key in flags]:
                return "_".join(named)
        return self.site.lower()

    @property
    def backend_flag(self) -> tuple[str, str] | None:
        """The one flag that says most of its backend, with its value."""
        flags = {key.lower(): (key, value) for key, value in self.flags}
        return next((flags[key] for keys in BACKEND_FLAGS for key in keys[::-1] if key in flags), None)

    @property
    def is_from_spacecraft(self) -> bool:
        return self.site.lower() in ("stl_geo", "spacecraft")

    def numbers(self, flag: str) -> list[Decimal]:
        return [read_decimal(value, f"{self.place}, {flag}") for key, value in self.flags if key == flag]

    def total(self, flag: str) -> Decimal:
        return sum(self.numbers(flag), Decimal(0))

    def delay(self, seconds: float | Decimal) -> None:
        self.mjd += Decimal(seconds) / 86400


def is_format_1(words: list[str]) -> bool:
    return len(words) >= 5 and _MJD.fullmatch(words[2]) is not None


def _arrival(place: str, name: str, frequency: str, mjd: str, error: str, site: str) -> Arrival:
    megahertz, day, microseconds = (read_decimal(word.strip(), place) for word in (frequency, mjd, error))
    return Arrival(
        place=place,
        name=name.strip(),
        frequency=float(megahertz),
        mjd=day,
        error_us=float(microseconds),
        site=site.strip(),
    )


def read_format_1(words: list[str], place: str) -> Arrival:
    """Name, MHz, MJD, error in µs, site, and then flags. A flag without a value counts as 1."""
    arrival, rest = _arrival(place, *words[:5]), words[5:]
    arrival.is_format_1 = True
    is_flag = [_FLAG.match(word) is not None for word in rest] + [True]
    arrival.flags = [(word, "1" if is_flag[i + 1] else rest[i + 1]) for i, word in enumerate(rest) if is_flag[i]]
    return arrival


def _with_offset(arrival: Arrival, flag: str, value: str) -> Arrival:
    if value.strip() and read_decimal(value.strip(), arrival.place):
        arrival.flags.append((flag, value.strip()))
    return arrival


def read_fixed_columns(line: str, place: str) -> Arrival | None:
    """A TOA in tempo's Parkes, Princeton or ITOA format, or None if the line is in none of them."""
    line = line.rstrip()
    if line[0] == " " and len(line) == 80 and line[41] == ".":
        parkes = _arrival(place, line[1:25], line[25:34], line[34:55], line[63:71], line[79])
        return _with_offset(parkes, "-parkes_phase", line[55:63])
    if re.match(r"[\w@] .{22} *\d{4,5}\.\d", line) and re.fullmatch(r" *\d*\.?\d+ *", line[15:24]):
        if not re.fullmatch(r"\d\d", line[43:45]):
            mjd, error = line[24:44], line[44:53]
        else:  # a date that runs past its columns pushes the error along
            mjd, error, *_ = *line[24:].split(), ""
        princeton = _arrival(place, line[2:15], line[15:24], mjd, error, line[0])
        if princeton.mjd < 10_000:
            princeton.mjd += _PRINCETON_OLD_ORIGIN
        return _with_offset(princeton, "-dmo", line[68:78])
    if len(line) >= 59 and line[14] == "." and _MJD.fullmatch(line[9:28].strip()):
        itoa = _arrival(place, line[:9], line[34:45], line[9:28], line[28:34], line[57:59])
        return _with_offset(itoa, "-dmo", line[45:55])
    return None
