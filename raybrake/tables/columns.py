"""What a table's header means: the field's names for each quantity, and their units."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from raybrake.tables.units import Unit, size_of, squeezed

_SHARES = {"%": 0.01, "percent": 0.01, "per cent": 0.01, "pct": 0.01, "rel": 1.0, "relative": 1.0, "frac": 1.0}
_IN_LETTERS = str.maketrans(
    {"\u0307": "dot", "\u0308": "ddot", "ν": "nu", "μ": "u", "δ": "delta", "Δ": "delta", "σ": "sigma", "χ": "chi"}
    | {"ṗ": "pdot", "Ṗ": "Pdot", "ḟ": "fdot", "Ḟ": "Fdot", "Ν": "nu", "Μ": "u", "Σ": "sigma", "Χ": "chi"}
    | {"\u2212": "-", "–": "-"}
)


@dataclass(frozen=True)
class Column:
    """A quantity that a table may hold. Text has no unit."""

    name: str
    aliases: str = ""
    unit: Unit | None = None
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
    return squeezed(spelt_out(header)) in column.preferred.split()


def spelt_out(header: str) -> str:
    return unicodedata.normalize("NFKC", header).translate(_IN_LETTERS).strip("# ")


class Meaning(NamedTuple):
    """A header's column, and the size of its unit with any sign, which is None if that is missing or unknown."""

    column: Column
    scale: float | None
    states_unit: bool
    is_relative: bool = False  # an error that is a share of its value


def _with_name_read(meaning: Meaning, stem: str) -> Meaning:
    """The meaning, given the signs and symbols about the quantity's name. An absolute value has lost its sign."""
    if meaning.scale is None or not meaning.column.unit:
        return meaning
    stem = stem.strip("'{ ")
    may_be_negative = meaning.column.at_least < 0 and meaning.column.above < 0
    if re.search(r"[√^*×%]|-$", stem) or ("|" in stem and may_be_negative):
        return meaning._replace(scale=None)
    return meaning._replace(scale=-meaning.scale) if stem.startswith("-") else meaning


def _in_unit(column: Column, suffix: str, own_name: bool) -> Meaning | None:
    if column.error_of and (share := _SHARES.get(suffix.strip("()[]/ ").lower())):
        return Meaning(column, share, states_unit=True, is_relative=True)
    if not column.unit or (scale := size_of(suffix, column.unit)) is None:
        return None
    # A name such as t_obs_days must not be contradicted by a unit after it.
    named_unit = own_name and column.name.endswith(("_s", "_days"))
    return Meaning(column, None if named_unit and scale != 1 else scale, bool(squeezed(suffix)))


def identify(header: str, columns: Sequence[Column]) -> Meaning | None:
    """The column that a header names, trying its longest leading words as the name and the rest as the unit."""
    text = re.sub(r"^-\s*\(([^()]*)\)", r"-\1", spelt_out(header))
    name, _, unit = re.sub(r"[(\[]|(/)", "\0\\1", text, count=1).partition("\0")
    words = re.split(r"[\s_]+", re.sub(r"(?<=\S)([×*%])", r" \1", name, count=1).strip())
    unclear = None
    for cut in range(len(words), 0, -1):
        stem = "".join(words[:cut])
        suffix = " ".join([*words[cut:], unit])
        is_bare = cut == len(words)
        if not squeezed(words[cut - 1]):  # a symbol on its own belongs to the unit
            continue
        for column in columns:
            own_name = squeezed(stem) == squeezed(column.name)
            if not own_name and squeezed(stem) not in column.aliases.split():
                continue
            if (not column.unit and not squeezed("".join(words[cut:]))) or (is_bare and own_name and not unit):
                return _with_name_read(Meaning(column, 1.0, own_name), stem)
            if meaning := _in_unit(column, suffix, own_name):
                return _with_name_read(meaning, stem)
            if is_bare or not words[cut][:1].isalpha():
                unclear = Meaning(column, None, False)
    return unclear
