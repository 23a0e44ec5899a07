"""Units as headings spell them, such as "ms", "Hz s-1" or "-1e-15 Hz/s". astropy converts them."""

import functools
import math
import re
import warnings
from typing import NamedTuple


class Unit(NamedTuple):
    """`symbol` is astropy's. A heading may leave out a unit that `is_implied`, or give one of its `labels` instead."""

    symbol: str
    is_implied: bool = True
    labels: str = ""


SECONDS, DAYS = Unit("s", is_implied=False), Unit("d", is_implied=False)
HERTZ = Unit("Hz", labels="s1 1s")  # a heading such as f1_s2 has lost its exponent's sign
HERTZ_PER_S = Unit("Hz/s", labels="s2 1s2 hzs1")
HERTZ_PER_S2 = Unit("Hz/s2", labels="s3 1s3")
DIMENSIONLESS = Unit("", labels="ss ss1 1 none")

_IN_WORDS = {
    "s": "sec secs second seconds",
    "ms": "msec milliseconds",
    "us": "usec mus microseconds",
    "ns": "nanoseconds",
    "d": "day days",
    "yr": "y yrs year years",
    "Hz": "hertz",
    "uHz": "microhertz",
    "nHz": "nanohertz",
    "GHz": "gigahertz",
}
_SYMBOL_OF = {word: symbol for symbol, words in _IN_WORDS.items() for word in (symbol.lower(), *words.split())}
_OPENING = re.compile(
    r"[\s(\[/_]*(?P<times>[x×*])?[\s(\[]*(?P<minus>-)?"
    r"(?:\s*(?:1(?:\.0*)?e|10\s*(?:\^|\*\*|(?=[-+])))[{(]?(?P<power>[+-]?\d+))?",
    re.IGNORECASE,
)
# A sign that is no exponent's, a second factor, or a root.
_STRAY_SYMBOL = re.compile(r"-(?!\s?\d)|(?<![a-z^({*])-|[%√|]|[×x]\s*[-\d]|(?<!\*)\*\s*[-\d]", re.IGNORECASE)


def squeezed(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text.lower())


def _without_outer_brackets(text: str) -> str:
    text = re.sub(r"[{}\[\]$]", "", text).strip(" ()")
    return text + ")" * (text.count("(") - text.count(")"))


@functools.lru_cache(1000)
def _converted(written: str, unit: Unit) -> float | None:
    if not squeezed(written):
        return 1.0 if unit.is_implied else None
    if squeezed(written) in (squeezed(unit.symbol), *unit.labels.split()):
        return 1.0
    if "," in written:  # astropy would take it for a list of units
        return None
    from astropy import units  # it is slow to import, and raybrake's own headings do not come this far

    symbols = re.sub("[A-Za-z]+", lambda word: _SYMBOL_OF.get(word[0].lower(), word[0]), written)
    try:
        with warnings.catch_warnings(action="ignore"):
            found = units.Unit(_without_outer_brackets(symbols))
        is_plain = found.bases and math.log10(found.scale).is_integer()  # the 2 of "F0_2 Hz" is no factor
        return float(found.to(unit.symbol)) if is_plain else None
    except (ValueError, TypeError, ArithmeticError):
        return None


def size_of(written: str, unit: Unit) -> float | None:
    """The size of what is written in this unit, with any sign. It is None if any of it is not understood."""
    if not written.strip("-()[]/ "):  # a dash stands for no unit
        return _converted("", unit)
    opening = _OPENING.match(written)
    assert opening is not None
    power, rest = int(opening["power"] or 0), written[opening.end() :]
    # "× 10¹²" may say what the value was multiplied by, or what it must be.
    if _STRAY_SYMBOL.search(rest) or (opening["times"] and power > 0) or (size := _converted(rest, unit)) is None:
        return None
    return (-1 if opening["minus"] else 1) * 10.0 ** min(power, 99) * size


def is_unit(text: str) -> bool:
    """Whether a cell is a unit, perhaps with a power of ten, rather than a value."""
    if text[:1] in ("(", "["):
        return True
    known = (SECONDS, HERTZ, HERTZ_PER_S, HERTZ_PER_S2, DIMENSIONLESS, Unit("deg"))
    return text.lower() not in ("1", "none") and any(size_of(text, unit) is not None for unit in known)
