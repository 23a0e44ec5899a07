"""A pulsar's B and J names, which spell out its position in 1950 and in 2000."""

import logging
import math
import re
from collections import Counter
from collections.abc import Container

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from raybrake.notes import note

_NAME = re.compile(r"(?:PSR[ _]*)?[BJ]?(\d\d)(\d\d)([+-])(\d\d)(\d\d|\d)?([A-Z]{0,2})")
# The precession from J2000 to B1950, as three turns in degrees (Lieske 1979, A&A 73, 282).
_ZETA, _THETA, _Z = 0.32029, 0.27840, 0.32023
_MINUTE, _MINUTES_IN_A_DAY = 0.25, 1440  # of right ascension, in degrees
_SLIVER = 0.1  # of a minute: two patches that overlap by less are more likely those of neighbours
_ROUGH = 0.1  # degrees by which an early position may be off. Within it, a name matches only if ν agrees
_SAME_SPIN = 0.03  # of ν: the Crab loses 2% in fifty years
_PRECESSION_MINUTES = range(-15, 21)  # that right ascension gains in fifty years, up to 86° from the equator
log = logging.getLogger(__name__)


def plain_name(name: str) -> str:
    """The name with its B or J and without PSR, or any other text in lower case."""
    found = _NAME.fullmatch(name.strip().upper().replace("–", "-").replace("−", "-").replace(" ", ""))
    if found is None:
        return name.strip().casefold()
    stated = re.search("[BJ](?=\\d)", found[0])
    letter = stated[0] if stated else "J" if len(found[5] or "") == 2 else "B"
    return letter + "".join(part or "" for part in found.groups())


def declination_in(name: str) -> float:
    """To a degree, or NaN for a name that spells none."""
    found = _NAME.search(name.upper().replace("–", "-").replace("−", "-"))
    return float(found[3] + found[4]) if found else math.nan


def _in_1950(ra: float, dec: float) -> tuple[float, float]:
    """Right ascension and declination in degrees, from those of J2000."""
    ra = math.radians(ra - _ZETA)
    dec = math.radians(dec)
    theta = math.radians(_THETA)
    x = math.cos(theta) * math.cos(dec) * math.cos(ra) + math.sin(theta) * math.sin(dec)
    z = math.cos(theta) * math.sin(dec) - math.sin(theta) * math.cos(dec) * math.cos(ra)
    return (math.degrees(math.atan2(math.cos(dec) * math.sin(ra), x)) - _Z) % 360, math.degrees(math.asin(z))


def _miss(b_name: str, j_name: str) -> float:
    """How far, in degrees, the patch of sky that a J name spells lies outside a B name's. It is negative inside."""
    b, j = _NAME.fullmatch(b_name), _NAME.fullmatch(j_name)
    if not (b and j and b_name[0] == "B" and j_name[0] == "J" and b[6] == j[6]):
        return math.inf
    j_half = 0.5 / 60 if len(j[5] or "") == 2 else 0.5
    j_dec = int(j[4]) + (int(j[5]) / 60 if len(j[5] or "") == 2 else 0) + j_half
    ra, dec = _in_1950(15 * int(j[1]) + (int(j[2]) + 0.5) * _MINUTE, float(f"{j[3]}1") * j_dec)
    # A third digit of declination is a tenth of a degree, cut off or rounded.
    b_dec, b_half = (int(b[4]) + int(b[5]) / 10, 0.1) if len(b[5] or "") == 1 else (int(b[4]) + 0.5, 0.5)
    off_in_ra = (ra - 15 * int(b[1]) - (int(b[2]) + 0.5) * _MINUTE + 180) % 360 - 180
    off_in_dec = dec * float(f"{b[3]}1") - b_dec
    return max(abs(off_in_ra) - _MINUTE * (1 - _SLIVER), abs(off_in_dec) - b_half - j_half)


def _sharing_a_name(names: list[set[str]]) -> list[list[int]]:
    number = {name: k for k, name in enumerate(set().union(*names), len(names))}
    rows, columns = zip(*((row, number[name]) for row, each in enumerate(names) for name in each), strict=True)
    links = sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(len(names) + len(number),) * 2)
    groups: dict[int, list[int]] = {}
    for row, label in enumerate(csgraph.connected_components(links, directed=False)[1][: len(names)].tolist()):
        groups.setdefault(label, []).append(row)
    return list(groups.values())


def _matches_by_position(b_names: dict[str, float], j_names: dict[str, float]) -> dict[str, str]:
    """The J name of each B name that has just one, and is that one's only B name. Each name comes with its ν."""
    by_minute: dict[int, list[str]] = {}
    for name in j_names:
        by_minute.setdefault(_minute_of_day(name), []).append(name)
    pairs = []
    for b_name, nu in b_names.items():
        for step in _PRECESSION_MINUTES:
            for j_name in by_minute.get((_minute_of_day(b_name) + step) % _MINUTES_IN_A_DAY, ()):
                miss, spin_gap = _miss(b_name, j_name), abs(j_names[j_name] / nu - 1)
                if miss > _ROUGH or spin_gap > _SAME_SPIN:
                    continue
                if miss < 0 or spin_gap <= _SAME_SPIN:
                    pairs.append((b_name, j_name))
                else:
                    note(f"{b_name} and {j_name} are taken for neighbours. If they are one, use one name.")
    counts = Counter(name for pair in pairs for name in pair)
    matches = {}
    for b_name, j_name in pairs:
        if counts[b_name] == counts[j_name] == 1:
            note(f"{b_name} is taken to be {j_name}, by their position.")
            matches[b_name] = j_name
        else:
            log.warning("%s could be %s, but another name fits too, so they are kept apart.", b_name, j_name)
    return matches


def _minute_of_day(name: str) -> int:
    return 60 * int(name[1:3]) + int(name[3:5])


def group_by_pulsar(names: list[list[str]], nu: list[float], complete: Container[int] = ()) -> list[list[int]]:
    """The rows that are one pulsar, from each row's names and its ν, which may be NaN.

    Rows that share a name are one. A pulsar that is known here only by a B name is the one that is known only by a J
    name of that position, unless their ν differ. The `complete` rows are known to have no further name.
    """
    plain = [{plain_name(name) for name in each} for each in names]
    if not plain:
        return []
    groups = _sharing_a_name(plain)
    lone: dict[str, dict[str, float]] = {"B": {}, "J": {}}
    for rows in groups:
        own = {name for row in rows for name in plain[row] if _NAME.fullmatch(name)}
        if len({name[0] for name in own}) == 1 and not any(row in complete for row in rows):
            lone[min(own)[0]][min(own)] = next((nu[row] for row in rows if nu[row] > 0), math.nan)
    if not (matches := _matches_by_position(lone["B"], lone["J"])):
        return groups
    return _sharing_a_name([each | {matches[name] for name in each & matches.keys()} for each in plain])
