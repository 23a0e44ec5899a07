"""Where simulated pulsars get their ν, ν̇ and position."""

import functools
import hashlib
import logging
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raybrake.compiled import Floats
from raybrake.errors import InputError, RaybrakeError, missing_extra
from raybrake.files.numbers import parse_number
from raybrake.files.text import PathLike, read_bytes, split_lines
from raybrake.inputs.spin import SPIN_COLUMNS, resolve_spin
from raybrake.tables.columns import Column
from raybrake.tables.in_memory import table_named
from raybrake.tables.table import read_table

STAND_IN = "stand-in"
# A Gaussian mixture in (log₁₀ ν, log₁₀|ν̇|), fitted to the 1,434 pulsars of the ATNF catalogue v1.64
# with 1 ≤ ν ≤ 10 Hz and ν̇ < 0. Each row: weight, two means, two standard deviations, correlation.
_MIXTURE = np.array(
    [
        [0.456, 0.406, -14.382, 0.183, 1.081, -0.012],
        [0.288, 0.137, -14.521, 0.084, 0.828, 0.135],
        [0.256, 0.577, -13.080, 0.222, 1.099, 0.665],
    ]
)
_MAX_LINES = 3_000_000
_FAULTS_SHOWN = 3
_STAND_IN_DRAWS = 100_000
_OBLIQUITY = math.radians(23.4392794)
_SEXAGESIMAL_MARK = "[hdms°′″'\"]+"
_COLUMNS = (
    *SPIN_COLUMNS,
    Column("ra", "raj raj2000 rightascension"),
    Column("dec", "decj decl de declination dej2000 decj2000"),
)
_DEGREES = (Column("ra_deg", "rajd"), Column("dec_deg", "decjd"))
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Catalogue:
    """Pulsars to draw from. Positions are J2000, in degrees."""

    source: str
    names: NDArray[Any]
    nu: Floats
    nudot: Floats
    ra: Floats
    dec: Floats
    is_radio: NDArray[np.bool_] | None = None  # None where the catalogue does not say

    def take(self, rows: NDArray[Any]) -> "Catalogue":
        parts = (self.names, self.nu, self.nudot, self.ra, self.dec)
        is_radio = None if self.is_radio is None else self.is_radio[rows]
        return replace(Catalogue(self.source, *(part[rows] for part in parts)), is_radio=is_radio)

    def digest(self) -> str:
        """Identifies the pulsars whatever the file is called, and whatever the last bits of a conversion."""
        spins = np.concatenate([self.nu, self.nudot]).astype("<f4")
        return STAND_IN if self.source == STAND_IN else hashlib.sha256(spins.tobytes()).hexdigest()[:16]


def is_live(source: str) -> bool:
    return re.fullmatch(r"atnf(:[\d.]+)?", source) is not None


def _report_faults(source: PathLike, faults: list[str]) -> None:
    if faults:
        more = f" There are {len(faults) - _FAULTS_SHOWN} more." if len(faults) > _FAULTS_SHOWN else ""
        log.warning("%s: %d pulsars are left out. %s%s", source, len(faults), " ".join(faults[:_FAULTS_SHOWN]), more)


def load_catalogue(source: PathLike = STAND_IN) -> Catalogue:
    """Read a psrcat.db file or a table; "atnf" or "atnf:VERSION" downloads one, and the default is a stand-in."""
    if source == STAND_IN:
        return _stand_in()
    if is_live(str(source)):
        return _live(str(source).partition(":")[2])
    if table_named(source) is not None:
        return _from_table(source)
    data = read_bytes(source)
    if not data.startswith((b"PK", b"SIMPLE")) and re.search(rb"[\r\n]\0*\s*@\0*-", data):
        return _from_records(str(source), _psrcat_records(split_lines(data, source, _MAX_LINES), source))
    return _from_table(source)


@functools.cache
def _stand_in() -> Catalogue:
    rng = np.random.default_rng(0)
    parts = _MIXTURE[rng.choice(len(_MIXTURE), _STAND_IN_DRAWS, p=_MIXTURE[:, 0])]
    _, nu_mean, nudot_mean, nu_sd, nudot_sd, correlation = parts.T
    a, b = rng.standard_normal((2, _STAND_IN_DRAWS))
    nu = 10 ** (nu_mean + nu_sd * a)
    nudot = -(10 ** (nudot_mean + nudot_sd * (correlation * a + np.sqrt(1 - correlation**2) * b)))
    ra = rng.uniform(0, 360, nu.size)
    dec = np.degrees(np.arcsin(rng.uniform(-1, 1, nu.size)))
    names = np.array([f"S{i:05d}" for i in range(nu.size)], dtype=object)
    # The Gaussian tail holds pulsars that would stop within a campaign; no real one is under 300 years old.
    plausible = (nu >= 1) & (nu <= 10) & (nu / -nudot > 2e10)
    return Catalogue(source=STAND_IN, names=names, nu=nu, nudot=nudot, ra=ra, dec=dec).take(plausible)


def _psrcat_records(lines: list[str], path: PathLike) -> list[dict[str, Any]]:
    """A pulsar with a value that cannot be read is left out."""
    records: list[dict[str, Any]] = [{}]
    for number, line in enumerate(lines, 1):
        key, value, *_ = [*line.split(), "", ""]
        key = key.upper()
        try:
            if key.startswith("@"):
                records.append({})
            elif key in ("PSRJ", "PSRB", "TYPE"):
                records[-1][key] = value
            elif key in ("RAJ", "DECJ"):
                records[-1][key + "D"] = _angle(value, hours=key == "RAJ")
            elif key in ("F0", "F1", "P0", "P1", "ELONG", "ELAT"):
                records[-1][key] = parse_number(value, {"."})[0]
        except ValueError as problem:
            records[-1].setdefault("fault", f"{path}, line {number}, {key}: {problem}.")
    faults = [record["fault"] for record in records if "fault" in record]
    sound = [record for record in records if record and "fault" not in record]
    if faults and not sound:
        raise InputError(faults[0])
    _report_faults(path, faults)
    return sound


def _from_records(source: str, records: list[dict[str, Any]]) -> Catalogue:
    rows, types = [], []
    for record in records:
        nu = record.get("F0") or 1 / (record.get("P0") or math.nan)
        nudot = record.get("F1", -record.get("P1", math.nan) * nu**2)
        if math.isfinite(nu + nudot):
            rows.append((record.get("PSRJ") or record.get("PSRB", "unnamed"), nu, nudot, *_position(record)))
            types.append(record.get("TYPE", ""))
    if not rows:
        raise InputError(f"{source}: no pulsar has both a spin frequency and its derivative.")
    names, *numbers = zip(*rows, strict=True)
    return replace(Catalogue(source, np.array(names, dtype=object), *map(np.array, numbers)), is_radio=_is_radio(types))


def _is_radio(types: Iterable[object]) -> NDArray[np.bool_]:
    """From the ATNF's TYPE, in which NRAD marks a pulsar with no radio pulses."""
    return np.array(["NRAD" not in str(each).upper() for each in types])


def _position(record: Mapping[str, Any]) -> tuple[float, float]:
    if "RAJD" in record or "ELONG" not in record:
        return record.get("RAJD", 0.0), record.get("DECJD", 0.0)
    lon = math.radians(record["ELONG"])
    lat = math.radians(record.get("ELAT", 0.0))
    x = math.cos(lat) * math.cos(lon)
    y = math.cos(lat) * math.sin(lon)
    z = math.sin(lat)
    cos, sin = math.cos(_OBLIQUITY), math.sin(_OBLIQUITY)
    return math.degrees(math.atan2(y * cos - z * sin, x)) % 360, math.degrees(math.asin(y * sin + z * cos))


def _angle(text: str, *, hours: bool) -> float:
    """Degrees from hh:mm:ss, dd:mm:ss, 1h2m40.5s or −70°10′30″. A right ascension such as 15d30m is in degrees."""
    is_declination = not hours
    hours = hours and not re.search("[d°]", text)
    text = re.sub(_SEXAGESIMAL_MARK, ":", re.sub(r"[s″\"](?=\.)", "", text.strip())).strip(": ")
    parts = [abs(parse_number(part, {"."})[0]) for part in re.split(r"[:\s]+", text.strip())]
    degrees = sum(part / 60**place for place, part in enumerate(parts)) * (15 if hours else 1)
    if degrees > (90 if is_declination else 360) or len(parts) > 3:
        raise ValueError(f"'{text}' is not a position on the sky")
    return -degrees if text.strip().startswith("-") else degrees


def _from_table(path: PathLike) -> Catalogue:
    table = read_table(path, (*_DEGREES, *_COLUMNS))
    table.require_text("name", unique=True)
    resolve_spin(table)
    position = np.zeros((2, len(table.rows)))
    for axis, (key, low, high) in enumerate((("ra", 0, 360), ("dec", -90, 90))):
        column = f"{key}_deg" if f"{key}_deg" in table.known else key
        for index, text in enumerate(table.known.get(column, ())):
            try:
                if column == key and re.search(f"[: ]|{_SEXAGESIMAL_MARK}", text):
                    position[axis, index] = _angle(text, hours=key == "ra")
                elif text.strip("*"):
                    position[axis, index] = parse_number(text, {"."})[0]
                if not low <= position[axis, index] <= high:
                    raise ValueError(f"'{text}' is not a position on the sky")
            except ValueError as problem:
                table.fault(index, column, str(problem))
    if len(table.faults) == len(table.rows):
        table.refuse_faults()
    _report_faults(path, [table.faults[index] for index in sorted(table.faults)])
    whole = Catalogue(str(path), table.known["name"], table.known["nu_hz"], table.known["nudot_hz_s"], *position)
    types = next((cells for heading, cells in table.others.items() if heading.strip().lower() == "type"), None)
    whole = whole if types is None else replace(whole, is_radio=_is_radio(types))
    return whole.take(~np.isin(np.arange(len(table.rows)), list(table.faults)))


def _live(version: str) -> Catalogue:
    """The latest version replaces a cached copy that is stale or broken. Offline, the cached copy serves."""
    try:
        import psrqpy
    except ImportError:
        raise missing_extra("atnf", "The live ATNF catalogue") from None
    query = functools.partial(psrqpy.QueryATNF, params=["PSRJ", "F0", "F1", "RAJD", "DECJD", "TYPE"])
    attempts: list[dict[str, Any]] = [{"checkupdate": True}, {}, {"cache": False}]
    if version:
        attempts = [{"version": version}, {"version": version, "cache": False}]
    errors: list[Exception] = []
    for options in attempts:
        try:
            answer = query(**options)
            break
        except Exception as error:
            errors.append(error)
    else:
        raise RaybrakeError(f"The ATNF catalogue could not be fetched ({errors[-1]}). Give a psrcat.db.")
    log.warning("Using version %s of the ATNF catalogue. To keep to it, give atnf:%s.", *[answer.get_version] * 2)
    if errors and not options and not isinstance(errors[0], FileNotFoundError):  # that one means an empty cache
        log.warning("It is a cached copy, which could not be checked for updates (%s).", errors[0])
    return _from_records("atnf", [row.dropna().to_dict() for _, row in answer.pandas.iterrows()])
