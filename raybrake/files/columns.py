"""What a table's header means: the field's names for each quantity, and their units."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

DAY = 86400.0
YEAR = 365.25 * DAY

_SECONDS = {
    "s sec secs second seconds": 1.0,
    "ms msec milliseconds": 1e-3,
    "us usec mus microseconds": 1e-6,
    "ns": 1e-9,
    "d day days": DAY,
    "y yr yrs year years": YEAR,
}
SECONDS = {name: size for names, size in _SECONDS.items() for name in names.split()}
DAYS = {name: size / DAY for name, size in SECONDS.items()}
HERTZ = dict.fromkeys(("", "hz", "s1", "1s"), 1.0)
HERTZ_PER_S = dict.fromkeys(("", "hzs", "hzs1", "s2", "1s2", "hz2"), 1.0)
HERTZ_PER_S2 = dict.fromkeys(("", "hzs2", "s3", "1s3", "hz3"), 1.0)
DIMENSIONLESS = dict.fromkeys(("", "ss", "ss1", "1", "none"), 1.0)
_FOR_ASTROPY = {"hz": "Hz", "hzs": "Hz/s", "hzs2": "Hz/s2", "sec": "s", "ss": ""}  # one unit from each table above
_SHARES = {"%": 0.01, "percent": 0.01, "per cent": 0.01, "pct": 0.01, "rel": 1.0, "relative": 1.0, "frac": 1.0}
# A sign that is no exponent's, a second factor, or a root.
_STRAY_SYMBOL = re.compile(r"-(?!\s?\d)|(?<![a-z^({*])-|[%√|]|[×x]\s*[-\d]|(?<!\*)\*\s*[-\d]")


@dataclass(frozen=True)
class Column:
    """A quantity that a table may hold. Text has no units; "" among the units makes them optional."""

    name: str
    aliases: str = ""
    units: Mapping[str, float] = field(default_factory=dict)
    above: float = -math.inf
    at_least: float = -math.inf
    at_most: float = math.inf
    whole: bool = False
    error_of: str = ""  # the column whose uncertainty this is
    is_quoted: bool = False  # its cells may be limits, or have unequal errors
    is_optional: bool = False  # its cells may be empty
    preferred: str = ""  # the aliases that win where several columns give this text


NAME = Column(
    "name", "psr psrj psrjname psrname jname pulsar pulsarname source psrb bname", preferred="psrj psrjname jname"
)


def error_aliases(*names: str) -> str:
    """The ways in which headers name the uncertainty of a quantity, such as CDS's e_X."""
    forms = ("e{}", "d{}", "delta{}", "sigma{}", "err{}", "{}err", "{}error", "{}unc", "{}uncertainty", "{}sigma")
    return " ".join(form.format(name) for name in names for form in forms)


def is_preferred(header: str, column: Column) -> bool:
    return _squeeze(spelt_out(header)) in column.preferred.split()


def _squeeze(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text)


def spelt_out(header: str) -> str:
    text = unicodedata.normalize("NFKC", header).lower().replace("\u2212", "-").replace("–", "-")
    for symbol, word in (
        ("\u0307", "dot"),
        ("\u0308", "ddot"),
        ("ν", "nu"),
        ("μ", "u"),
        ("δ", "delta"),
        ("σ", "sigma"),
    ):
        text = text.replace(symbol, word)
    return text.replace("ṗ", "pdot").replace("ḟ", "fdot").replace("χ", "chi").strip("# ")


class Meaning(NamedTuple):
    """A header's column, and the size of its unit with any sign, which is None if that is missing or unknown."""

    column: Column
    scale: float | None
    states_unit: bool
    is_relative: bool = False  # an error that is a share of its value


def is_unit(text: str) -> bool:
    """Whether a cell is a unit, perhaps with a power of ten, rather than a value."""
    spelt = spelt_out(text)
    units = Column("", units={**SECONDS, **HERTZ, **HERTZ_PER_S, **HERTZ_PER_S2, **DIMENSIONLESS, "deg": 1.0})
    return text[:1] in ("(", "[") or (spelt not in ("1", "none") and _scale(spelt, units) is not None)


def _scale(unit: str, column: Column) -> float | None:
    """The size of a unit such as "ms" or "-1e-15 Hz/s" in the column's own, or None if any of it is not understood."""
    if not unit.strip("-()[] "):  # a dash stands for no unit
        return column.units.get("")
    opening = re.match(r"[\s(\[/_]*(?P<times>[x×*])?[\s(\[]*(?P<minus>-)?", unit)
    assert opening is not None
    power = re.match(r"\s*(?:1(?:\.0*)?e|10\s*(?:\^|\*\*|(?=[-+])))[{(]?([+-]?\d+)", unit[opening.end() :])
    exponent = int(power[1]) if power else 0
    rest = unit[opening.end() + (power.end() if power else 0) :]
    # "× 10¹²" may say what the value was multiplied by, or what it must be.
    if _STRAY_SYMBOL.search(rest) or (opening["times"] and exponent > 0):
        return None
    size = column.units.get(_squeeze(rest))
    return None if size is None else (-1 if opening["minus"] else 1) * 10.0 ** min(exponent, 99) * size


def _with_name_read(meaning: Meaning, stem: str) -> Meaning:
    """The meaning, given the signs and symbols about the quantity's name. An absolute value has lost its sign."""
    if meaning.scale is None or not meaning.column.units:
        return meaning
    stem = stem.strip("'{ ")
    may_be_negative = meaning.column.at_least < 0 and meaning.column.above < 0
    if re.search(r"[√^*×%]|-$", stem) or ("|" in stem and may_be_negative):
        return meaning._replace(scale=None)
    return meaning._replace(scale=-meaning.scale) if stem.startswith("-") else meaning


def _in_unit(column: Column, suffix: str, own_name: bool) -> Meaning | None:
    if column.error_of and (share := _SHARES.get(suffix.strip("()[] "))):
        return Meaning(column, share, states_unit=True, is_relative=True)
    if not column.units or (scale := _scale(suffix, column)) is None:
        return None
    # A name such as t_obs_days must not be contradicted by a unit after it.
    named_unit = own_name and column.name.rpartition("_")[2] in SECONDS
    return Meaning(column, None if named_unit and scale != 1 else scale, bool(_squeeze(suffix)))


def _by_astropy(header: str, columns: Sequence[Column]) -> Meaning | None:
    """For a unit that our tables lack, such as mHz or s/yr. Unlike a name, it is read in its own letter case."""
    parts = re.fullmatch(r"(.+?)\s*[(\[](.+)[)\]]|(.+)[\s_](\S+)", header.strip("# "))
    named = parts and _by_name(parts[1] or parts[3], columns)
    if not parts or not named or (named.column.name.rpartition("_")[2] in SECONDS and named.states_unit):
        return None
    try:
        from astropy import units

        unit = units.Unit((parts[2] or parts[4]).replace("\u2212", "-"))
    except (ImportError, ValueError, TypeError):
        return None
    for key, known in _FOR_ASTROPY.items():
        if key in named.column.units and unit.is_equivalent(known) and unit.bases:
            sign = -1 if (named.scale or 1) < 0 else 1
            return Meaning(named.column, sign * unit.to(known) * named.column.units[key], states_unit=True)
    return None


def identify(header: str, columns: Sequence[Column]) -> Meaning | None:
    """The column that a header names, and the size of its unit."""
    found = _by_name(header, columns)
    return found if found and found.scale else _by_astropy(header, columns) or found


def _by_name(header: str, columns: Sequence[Column]) -> Meaning | None:
    """The column that a header names, trying its longest leading words as the name and the rest as the unit."""
    text = re.sub(r"^-\s*\(([^()]*)\)", r"-\1", spelt_out(header))
    name, _, unit = re.sub(r"[(\[/]", "\0", text, count=1).partition("\0")
    words = re.split(r"[\s_]+", re.sub(r"(?<=\S)([×*%])", r" \1", name, count=1).strip())
    unclear = None
    for cut in range(len(words), 0, -1):
        stem = "".join(words[:cut])
        suffix = " ".join([*words[cut:], unit])
        is_bare = cut == len(words)
        if not _squeeze(words[cut - 1]):  # a symbol on its own belongs to the unit
            continue
        for column in columns:
            own_name = _squeeze(stem) == _squeeze(column.name)
            if not own_name and _squeeze(stem) not in column.aliases.split():
                continue
            if (not column.units and not _squeeze("".join(words[cut:]))) or (is_bare and own_name and not unit):
                return _with_name_read(Meaning(column, 1.0, own_name), stem)
            if meaning := _in_unit(column, suffix, own_name):
                return _with_name_read(meaning, stem)
            if is_bare or not words[cut][:1].isalpha():
                unclear = Meaning(column, None, False)
    return unclear
