"""Par files as tempo2 means them, and the part that PINT evaluates, rewritten so that PINT means the same."""

import math
from collections.abc import Iterable
from decimal import Decimal
from pathlib import Path

from raybrake.errors import InputError
from raybrake.files.text import read_lines
from raybrake.timing import par_keys
from raybrake.timing.orbit import rewrite_orbit
from raybrake.timing.par import ParFile

_MAX_BYTES, _MAX_LINES = 4 * 2**20, 100_000
_FIRST_TEMPO2_VERSION = 5
_LINEAR = 2  # the one kind of interpolation of IFUNC that PINT and tempo2 share
_TEMPO2_SOLAR_WIND, _TEMPO_SOLAR_WIND = "4", "9.961"  # cm⁻³ at 1 au


def _spin(par: ParFile) -> None:
    """Turn any period into a frequency, and BRAKE into the ν̈ and third derivative that tempo2 adds for it."""
    single, number = par.single, par.number
    if number("F0" if "F0" in single else "P0") <= 0 or "PEPOCH" not in single:
        raise InputError(f"{par.path}: needs a positive F0 or P0, and a PEPOCH.")
    nu, pdot = number("F0") or 1 / number("P0"), number("P1")
    if abs(pdot) > Decimal("1e-7"):  # tempo's unit for Ṗ is 1e-15
        pdot *= Decimal("1e-15")
    nudot = number("F1") if "F1" in single else -pdot * nu**2
    single |= {"F0": [str(nu)], "F1": [str(nudot)]}
    if "P2" in single:
        single.setdefault("F2", [str(2 * nudot**2 / nu - number("P2") * nu**2)])
    if index := number("BRAKE"):
        single["F2"] = [str(number("F2") + index * nudot**2 / nu)]
        single["F3"] = [str(number("F3") + index * (2 * index - 1) * nudot**3 / nu**2)]
    for prefix, first in (("F", 0), ("DM", 1), ("FD", 1)):  # PINT wants no gap in a series
        orders = [int(suffix) for suffix in par.numbered(prefix) if suffix.isdecimal() and len(suffix) < 3]
        for order in range(first, max(orders, default=0)):
            single.setdefault(f"{prefix}{order}", ["0"])
    if par.word("DM_SERIES") == "POLY":  # PINT's is a Taylor series
        for digits in (suffix for suffix in par.numbered("DM") if suffix.isdecimal() and len(suffix) < 3):
            single[f"DM{digits}"][0] = str(number(f"DM{digits}") * math.factorial(int(digits)))
    for key in ("P0", "P1", "P2"):
        single.pop(key, None)


def _mean_dm(par: ParFile) -> None:
    """tempo2's DMMODEL takes the place of DM and its derivatives. Without it, DMOFF lines do nothing."""
    if "DMMODEL" not in par.single:
        return
    mean = par.number("DM" if par.word("DMMODEL") == "DM" else "DMMODEL")
    par.single["DM"] = [str(mean), par.fit_flag("DM") or "0"]
    for digits in filter(str.isdecimal, par.numbered("DM")):
        del par.single[f"DM{digits}"]


def _one_frame(par: ParFile) -> None:
    """A catalogue may give the proper motion in the other frame than the position. It is always fitted anyway."""
    for key in ("PMELONG", "PMELAT") if "RAJ" in par.single else ("PMRA", "PMDEC") if "ELONG" in par.single else ():
        if par.single.pop(key, None):
            par.notes.append(f"{key} is not used, as the position is in other coordinates")


def _has_tempos_version(par: ParFile) -> bool:
    version = par.word("EPHVER")
    return version == "TEMPO1" or (version.isdecimal() and int(version) < _FIRST_TEMPO2_VERSION)


def _as_tempo(par: ParFile) -> bool:
    return "TEMPO1" in par.single or _has_tempos_version(par)


def add_solar_system_defaults(par: ParFile) -> None:
    """Unless told otherwise, tempo2 applies the solar wind, the planets' Shapiro delay and the troposphere's delay.

    PINT applies none.
    """
    if par.written_by_pint or not par.single.keys() & {"RAJ", "ELONG"}:
        return
    par.single.setdefault("NE_SW", [_TEMPO_SOLAR_WIND if _has_tempos_version(par) else _TEMPO2_SOLAR_WIND])
    default = "N" if _as_tempo(par) else "Y"
    for key in ("PLANET_SHAPIRO", "CORRECT_TROPOSPHERE"):
        par.single[key] = ["Y" if (par.word(key) or default)[0] in "Y1" else "N"]


def _time_scale(par: ParFile) -> None:
    version, as_tempo = par.word("EPHVER"), _as_tempo(par)
    if "UNITS" not in par.single and not (version or as_tempo or par.written_by_pint):
        par.notes.append("the par file states no UNITS, so TCB is assumed, as in tempo2")
    units = par.word("UNITS") or ("TDB" if as_tempo or par.written_by_pint else "TCB")
    if units not in ("TDB", "TCB", "SI"):
        raise InputError(f"{par.path}: UNITS must be TDB or TCB, not {units}.")
    par.single["UNITS"] = ["TDB" if units == "TDB" else "TCB"]
    if "ELONG" in par.single and not par.written_by_pint:
        par.single.setdefault("ECL", ["IERS1992" if as_tempo else "IERS2003"])


def read_par(path: Path, from_tim: Iterable[tuple[str, list[str]]] = ()) -> ParFile:
    """`from_tim` are the tim file's commands that belong in the par file."""
    par = ParFile(path, lines=read_lines(path, _MAX_LINES, _MAX_BYTES))
    for number, line in enumerate(par.lines, 1):
        par.written_by_pint |= par_keys.WRITTEN_BY_PINT.match(line) is not None
        words = line.partition("#")[0].split()
        if words and words[0].upper() not in ("C", "CC"):
            par.add(f"{path}, line {number}", words)
    for place, words in from_tim:
        par.add(place, words)
    _spin(par)
    _mean_dm(par)
    _one_frame(par)
    if "BINARY" in par.single:
        rewrite_orbit(par)
    elif not any(map(par.changes_phase, par.single.keys() & {"PB", "FB0", "A1"})):
        for key in list(filter(par_keys.OF_AN_ORBIT.fullmatch, par.single)):
            del par.single[key]
            par.notes.append(f"{key} is not used, as the pulsar has no orbit")
    if "SIFUNC" in par.single and par.number("SIFUNC") != _LINEAR:
        raise InputError(
            f"{path}: SIFUNC {par.word('SIFUNC')} cannot be modelled; only SIFUNC 2 can. Give the TOAs pulse numbers, "
            "with TRACK -2, and remove the IFUNC lines."
        )
    if "WAVE1" in par.single and "WAVE_OM" not in par.single:
        raise InputError(f"{path}: WAVE1 needs WAVE_OM, the frequency of its sinusoids.")
    _time_scale(par)
    for epoch, users in (("POSEPOCH", ("RAJ", "ELONG")), ("DMEPOCH", ("DM1",))):
        if any(key in par.single for key in users):
            par.single.setdefault(epoch, par.single["PEPOCH"][:1])
    for key, words in par.single.items():
        if par.fit_flag(key) == "2" and not (par_keys.APPLIED.fullmatch(key) or par_keys.WHITENING.fullmatch(key)):
            words[1] = "1"  # tempo2's mark for a fit shared among pulsars
    return par
