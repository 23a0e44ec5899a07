"""Par files as tempo2 means them, and the part that PINT evaluates, rewritten so that PINT means the same."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path

from raybrake.errors import InputError
from raybrake.files.numbers import read_decimal
from raybrake.files.text import read_lines
from raybrake.timing import par_keys

_MAX_BYTES, _MAX_LINES = 4 * 2**20, 100_000
_TINY = "1e-12"
_FIRST_TEMPO2_VERSION = 5
_WRITTEN_BY_PINT = re.compile(r"#\s*(PINT_version:|Format:\s*pint)", re.IGNORECASE)


@dataclass
class ParFile:
    """`single` maps a key to the words after it, and `repeated` holds lines with their places."""

    path: Path
    single: dict[str, list[str]] = field(default_factory=dict)
    repeated: list[tuple[str, list[str]]] = field(default_factory=list)
    written_by_pint: bool = False
    warnings: list[str] = field(default_factory=list)

    def add(self, place: str, line: list[str]) -> None:
        key, words = par_keys.ALIASES.get(line[0].upper(), line[0].upper()), line[1:]
        if par_keys.UNUSED.fullmatch(key) and (key != "PSRB" or not words):
            return
        if not words and key not in par_keys.WITHOUT_A_VALUE:
            hint = " Put blanks between a key and its value." if re.search("[,;=|]", key) else ""
            raise InputError(f"{place}: {key[:40]} has no value.{hint}")
        if par_keys.REPEATABLE.fullmatch(key):
            self.repeated.append((place, [key, *words]))
            return
        key = re.sub(r"^((?:GL|EXP|GAUS)\w+_)0+(?=\d)", r"\1", key)
        if par_keys.NUMERIC.fullmatch(key):
            words[0] = str(read_decimal(words[0], f"{place}, {key}"))
        if key in self.single and self.single[key][:1] != words[:1] and key not in ("TRES", "START", "FINISH", "PSRJ"):
            self.warnings.append(f"{key} is given twice, and the last value is used")
        self.single[key] = words or ["1"]

    def word(self, key: str) -> str:
        return self.single.get(key, [""])[0].upper()

    def number(self, key: str) -> Decimal:
        """Zero if the key is absent."""
        return read_decimal(self.word(key) or "0", f"{self.path}, {key}")

    def fit_flag(self, key: str) -> str:
        return "".join(self.single.get(key, [])[1:2])

    def numbered(self, prefix: str) -> list[str]:
        """The suffixes of the keys that start with `prefix`, such as "1" and "3" for GLEP_."""
        return [key.removeprefix(prefix) for key in self.single if key.startswith(prefix)]

    @property
    def name(self) -> str:
        return self.single.get("PSRJ", self.single.get("PSRB", [self.path.stem]))[0]

    @property
    def is_tcb(self) -> bool:
        return self.word("UNITS") == "TCB"

    @property
    def is_whitened(self) -> bool:
        return any(map(par_keys.WHITENING.fullmatch, self.single))

    def text_for_pint(self, *, whitening: bool) -> str:
        left_out = (par_keys.APPLIED, par_keys.UNUSED, *(() if whitening else (par_keys.WHITENING,)))
        return "".join(
            f"{key} {' '.join(words)}\n"
            for key, words in self.single.items()
            if not any(kind.fullmatch(key) for kind in left_out)
        )

    def changes_phase(self, key: str) -> bool:
        is_zero = all(
            re.fullmatch(r"[+-]?[0.]+([ED][+-]?\d+)?", word.upper()) for word in self.single.get(key, ["1"])[:1]
        )
        return par_keys.CHANGES_PHASE.fullmatch(key) is not None and is_zero == (key == "IPM")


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


def _orbital_frequency(par: ParFile) -> None:
    """Derivatives of the orbital frequency go with PB in tempo2's ELL1, where PINT needs FB0."""
    single, higher = par.single, [f"FB{order}" for order in par.numbered("FB")]
    if "FB0" in single or not higher:
        return
    if par.word("BINARY") == "ELL1" and par.number("PB") and any(map(par.number, higher)):
        single["FB0"] = [str(1 / (par.number("PB") * 86400)), par.fit_flag("PB") or "0"]
        del single["PB"]
        single.pop("PBDOT", None)  # tempo2 ignores it beside FB1
        return
    if any(map(par.number, higher)):
        par.warnings.append(f"{', '.join(higher)} is dropped, as the {par.word('BINARY')} model does not use it")
    for key in higher:
        del single[key]


def _orbit(par: ParFile) -> None:
    single = par.single
    model = single["BINARY"][0] = {"BTX": "BT"}.get(par.word("BINARY"), par.word("BINARY"))
    if par.number("M2") < 0:
        raise InputError(f"{par.path}: M2 is negative, which cannot be modelled. Fit the orbit again, or remove M2.")
    if model != "DDGR" and "MTOT" in single:
        del single["MTOT"]
        par.warnings.append(f"MTOT is dropped, as the {model} model does not use it")
    _orbital_frequency(par)
    for key in ("EPS1DOT", "EPS2DOT"):  # tempo2 tells the unit from the size, but PINT always takes 1e-12/s
        if key in single and abs(par.number(key)) <= Decimal("1e-7"):
            single[key][0] = str(par.number(key) * Decimal("1e12"))
    # PINT fails, or is silently wrong, where these are zero.
    if "T0" in single and not par.number("ECC"):
        single["ECC"] = [_TINY]
        single.setdefault("OM", ["0"])
    if "KIN" in single:
        single.pop("SINI", None)
        for key in ("PX", "PMRA" if "RAJ" in single else "PMELONG"):
            if not par.number(key):
                single[key] = [_TINY]


def _time_scale(par: ParFile) -> None:
    version = par.word("EPHVER")
    as_tempo = "TEMPO1" in par.single or version == "TEMPO1"
    as_tempo |= version.isdecimal() and int(version) < _FIRST_TEMPO2_VERSION
    if "UNITS" not in par.single and not (version or as_tempo or par.written_by_pint):
        par.warnings.append("the par file states no UNITS, so TCB is assumed, as in tempo2")
    units = par.word("UNITS") or ("TDB" if as_tempo or par.written_by_pint else "TCB")
    if units not in ("TDB", "TCB", "SI"):
        raise InputError(f"{par.path}: UNITS must be TDB or TCB, not {units}.")
    par.single["UNITS"] = ["TDB" if units == "TDB" else "TCB"]
    if "ELONG" in par.single and not par.written_by_pint:
        par.single.setdefault("ECL", ["IERS1992" if as_tempo else "IERS2003"])


def read_par(path: Path, from_tim: Iterable[tuple[str, list[str]]] = ()) -> ParFile:
    """`from_tim` are the tim file's commands that belong in the par file."""
    par = ParFile(path)
    for number, line in enumerate(read_lines(path, _MAX_LINES, _MAX_BYTES), 1):
        par.written_by_pint |= _WRITTEN_BY_PINT.match(line) is not None
        words = line.partition("#")[0].split()
        if words and words[0].upper() not in ("C", "CC"):
            par.add(f"{path}, line {number}", words)
    for place, words in from_tim:
        par.add(place, words)
    _spin(par)
    if "BINARY" in par.single:
        _orbit(par)
    _time_scale(par)
    for epoch, users in (("POSEPOCH", ("RAJ", "ELONG")), ("DMEPOCH", ("DM1",))):
        if any(key in par.single for key in users):
            par.single.setdefault(epoch, par.single["PEPOCH"][:1])
    for key, words in par.single.items():
        if par.fit_flag(key) == "2" and not (par_keys.APPLIED.fullmatch(key) or par_keys.WHITENING.fullmatch(key)):
            words[1] = "1"  # tempo2's mark for a fit shared among pulsars
    return par
