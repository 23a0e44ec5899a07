"""A pulsar's B and J names, which spell out its position in 1950 and in 2000."""

import math
import re

import numpy as np

_NAME = re.compile(r"(?:PSR[ _]*)?[BJ]?(\d\d)(\d\d)([+-])(\d\d)(\d\d|\d)?([A-Z]{0,2})")
# The precession from J2000 to B1950, as three turns in degrees (Lieske 1979, A&A 73, 282).
_ZETA, _THETA, _Z = 0.32029, 0.27840, 0.32023
_SLACK_RA, _SLACK_DEC = 0.15, 0.03  # degrees: half a minute of time, and early positions were rough


def plain_name(name: str) -> str:
    """The name with its B or J and without PSR, or any other text in lower case."""
    found = _NAME.fullmatch(name.strip().upper().replace("–", "-").replace("−", "-").replace(" ", ""))
    if found is None:
        return name.strip().casefold()
    stated = re.search("[BJ](?=\\d)", found[0])
    letter = stated[0] if stated else "J" if len(found[5] or "") == 2 else "B"
    return letter + "".join(part or "" for part in found.groups())


def _in_1950(ra: float, dec: float) -> tuple[float, float]:
    """Right ascension and declination in degrees, from those of J2000."""
    ra = math.radians(ra - _ZETA)
    dec = math.radians(dec)
    theta = math.radians(_THETA)
    x = math.cos(theta) * math.cos(dec) * math.cos(ra) + math.sin(theta) * math.sin(dec)
    z = math.cos(theta) * math.sin(dec) - math.sin(theta) * math.cos(dec) * math.cos(ra)
    return (math.degrees(math.atan2(math.cos(dec) * math.sin(ra), x)) - _Z) % 360, math.degrees(math.asin(z))


def is_b_name_of(b_name: str, j_name: str) -> bool:
    """Whether the J name's position falls in the patch of sky that the B name spells. Neighbours may share one."""
    b, j = _NAME.fullmatch(b_name), _NAME.fullmatch(j_name)
    if not (b and j and b_name[0] == "B" and j_name[0] == "J" and len(j[5] or "") == 2 and b[6] == j[6]):
        return False
    ra, dec = _in_1950(15 * int(j[1]) + (int(j[2]) + 0.5) / 4, float(f"{j[3]}1") * (int(j[4]) + (int(j[5]) + 0.5) / 60))
    off_in_ra = (ra - 15 * int(b[1]) - (int(b[2]) + 0.5) / 4 + 180) % 360 - 180
    off_in_dec = dec * float(f"{b[3]}1") - int(b[4]) - 0.5
    return abs(off_in_ra) < 0.125 + _SLACK_RA and abs(off_in_dec) < 0.5 + _SLACK_DEC


def group_by_pulsar(names: list[list[str]], nu: list[float]) -> list[list[int]]:
    """The rows that are one pulsar, from each row's names and its ν, which may be NaN.

    Rows that share a name are one. So are a B and a J name of one position, unless their ν differ.
    """
    plain = [{plain_name(name) for name in own} for own in names]
    owner = list(range(len(names)))
    first_with: dict[str, int] = {}

    def merge(row: int, other: int) -> None:
        low, high = sorted((owner[row], owner[other]))
        if low != high:
            owner[:] = [low if each == high else each for each in owner]

    for row, own in enumerate(plain):
        for name in own:
            merge(row, first_with.setdefault(name, row))
    by_hour: dict[str, list[str]] = {}
    for name in first_with:
        by_hour.setdefault(name[:3], []).append(name)
    for b_name, row in first_with.items():
        if b_name[0] == "B" and not any(name[0] == "J" for name in plain[row]):
            near = [name for step in (0, 1) for name in by_hour.get(f"J{(int(b_name[1:3]) + step) % 24:02d}", ())]
            matches = [first_with[name] for name in near if is_b_name_of(b_name, name)]
            matches = [other for other in matches if not abs(nu[other] / nu[row] - 1) > 0.05]
            if len(matches) == 1:
                merge(row, matches[0])
    if not owner:
        return []
    groups = np.unique(owner, return_inverse=True)[1]
    return [rows.tolist() for rows in np.split(np.argsort(groups, kind="stable"), np.bincount(groups).cumsum()[:-1])]
