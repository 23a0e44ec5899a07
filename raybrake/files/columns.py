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
    preferred: str = ""  # the aliases that win where several columns give this text


def error_aliases(*names: str) -> str:
    """The ways in which headers name the uncertainty of a quantity, such as CDS's e_X."""
    forms = ("e{}", "d{}", "delta{}", "sigma{}", "err{}", "{}err", "{}error", "{}unc", "{}uncertainty", "{}sigma")
    return " ".join(form.format(name) for name in names for form in forms)


def is_preferred(header: str, column: Column) -> bool:
    return _squeeze(_spell(header)) in column.preferred.split()


def _squeeze(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text)


def _spell(header: str) -> str:
    text = unicodedata.normalize("NFKC", header).lower().replace("\u2212", "-")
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
    """A header's column, and the size of its unit, which is None if that is missing or unknown."""

    column: Column
    scale: float | None
    states_unit: bool


def is_unit(text: str) -> bool:
    """Whether a cell is a unit, perhaps with a power of ten, rather than a value."""
    spelt = _spell(text)
    units = Column("", units={**SECONDS, **HERTZ, **HERTZ_PER_S, **HERTZ_PER_S2, **DIMENSIONLESS, "deg": 1.0})
    return text[:1] in ("(", "[") or (spelt not in ("1", "none") and _scale(spelt, units) is not None)


def _scale(unit: str, column: Column) -> float | None:
    """The size of a unit such as "ms" or "1e-15 Hz/s" in the column's own."""
    power = re.match(r"[\s(\[/_]*[x×]?\s*(?:1e|10\s*(?:\^|\*\*|(?=-)))[{(]?([+-]?\d+)", unit)
    factor, rest = (10.0 ** min(int(power[1]), 99), unit[power.end() :]) if power else (1.0, unit)
    size = column.units.get(_squeeze(rest))
    return None if size is None else factor * size


def identify(header: str, columns: Sequence[Column]) -> Meaning | None:
    text = _spell(header)
    name, _, unit = re.sub(r"[(\[/]", "\0", text, count=1).partition("\0")
    words = re.split(r"[\s_]+", name.strip())
    splits = [(words[:cut], " ".join([*words[cut:], unit])) for cut in range(len(words), 0, -1)]
    unclear = None
    for stem, suffix in splits:
        for column in columns:
            own_name = _squeeze("".join(stem)) == _squeeze(column.name)
            if not own_name and _squeeze("".join(stem)) not in column.aliases.split():
                continue
            bare = len(stem) == len(words)
            if bare and (not column.units or (own_name and not _squeeze(unit))):
                return Meaning(column, 1.0, own_name)
            scale = _scale(suffix, column) if column.units else None
            if scale is not None:
                # A name such as t_obs_days must not be contradicted by a unit after it.
                named_unit = own_name and column.name.rpartition("_")[2] in SECONDS
                return Meaning(column, None if named_unit and scale != 1 else scale, bool(_squeeze(suffix)))
            if bare:
                unclear = Meaning(column, None, False)
    return unclear
