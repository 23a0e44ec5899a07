"""Observatories: those that PINT does not list, from a file like tempo2's, and the part of the sky that they see."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from raybrake.errors import InputError
from raybrake.files.numbers import read_decimal
from raybrake.files.text import PathLike, read_lines

HOW_TO_GIVE = "give its position with --sites FILE, in a line 'X Y Z name code' with geocentric (ITRF) metres"
_MAX_LINES, _MAX_BYTES = 10_000, 2**20
_EARTH_RADII = (6.3e6, 6.4e6)
_AT_THE_CENTRE = 10.0  # m: tempo2 lists the Earth's centre and spacecraft so
# The codes that name one telescope in tempo2, and another in tempo and PINT.
TWO_MEANINGS = {
    "2": ("atca", "quabbin"),
    "5": ("nanshan", "princeton"),
    "6": ("tid43", "vla"),
    "k": ("knockin", "fast"),
    "p": ("lapalma", "ps1"),
    "y": ("jb", "chime"),
}
ONLY_IN_TEMPO2 = {"q": "jbdfb", "j": "jbmk3", "l": "darnhall", "n": "defford", "hob": "hobart", "arecebo": "arecibo"}
SKY_COLUMNS = ("site_dec_min_deg", "site_dec_max_deg")  # of a table: what rises at any of a pulsar's sites
_LOWEST_ELEVATION = 10.0  # degrees: few dishes point lower, and a pulsar must stay up long enough to be timed


class OwnSite(NamedTuple):
    """`position` is in geocentric metres. A line's `fault` is an error only if a TOA uses that site."""

    position: tuple[float, float, float]
    codes: tuple[str, ...]
    fault: str = ""


def _position(words: list[str], place: str) -> tuple[float, float, float]:
    if len(words) < 4:
        raise InputError(f"{place}: needs X, Y and Z in metres and then the site's code, with blanks between them.")
    x, y, z = (float(read_decimal(word, place)) for word in words[:3])
    if (radius := math.hypot(x, y, z)) >= _AT_THE_CENTRE and not _EARTH_RADII[0] < radius < _EARTH_RADII[1]:
        raise InputError(f"{place}: lies {radius:.4g} m from the Earth's centre. Give geocentric X, Y, Z in metres.")
    return x, y, z


def read_sites(path: PathLike) -> dict[str, OwnSite]:
    """Each site under each of its codes, in lower case."""
    sound, faulty = dict[str, OwnSite](), dict[str, OwnSite]()
    for number, line in enumerate(read_lines(path, _MAX_LINES, _MAX_BYTES), 1):
        if not (words := line.partition("#")[0].split()):
            continue
        try:
            site = OwnSite(_position(words, f"{path}, line {number}"), tuple(word.lower() for word in words[3:]))
        except InputError as error:  # a column may be missing, so any of its words may be the code
            site = OwnSite((0.0, 0.0, 0.0), tuple(re.split(r"[\s,;]+", " ".join(words).lower())), str(error))
            faulty |= dict.fromkeys(site.codes, site)
        else:
            sound |= dict.fromkeys(site.codes, site) if math.hypot(*site.position) >= _AT_THE_CENTRE else {}
    if not sound:
        raise InputError(next((site.fault for site in faulty.values()), f"{path}: holds no site."))
    return faulty | sound


def declinations_seen(latitudes: Iterable[float]) -> tuple[float, float]:
    """The range that rises at any of these sites, in degrees. With no site it is NaN."""
    if not (known := list(latitudes)):
        return float("nan"), float("nan")
    reach = 90 - _LOWEST_ELEVATION
    return max(min(known) - reach, -90.0), min(max(known) + reach, 90.0)
