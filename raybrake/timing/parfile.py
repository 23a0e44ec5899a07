"""Par files as tempo2 means them, rewritten so that PINT means the same."""

import math
import re
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation
from pathlib import Path

from raybrake.errors import InputError
from raybrake.files.text import read_text

MAX_PAR_BYTES = 4 * 2**20
_ALIASES = {"PSR": "PSRJ", "RA": "RAJ", "DEC": "DECJ", "P": "P0", "PDOT": "P1", "F": "F0", "E": "ECC", "CLOCK": "CLK"}
_REPEATABLE = re.compile(r"JUMP|(T2|DM)?(EFAC|EQUAD)|TNEF|TNEQ|DMJUMP|FD\d*JUMP\d*|(TN)?ECORR")
# Records of the last fit, and noise models that the Brownian one replaces. None moves a residual.
_UNUSED = re.compile(
    r"START|FINISH|TRES|NITS|NTOA|CHI2R?|DMRES|TZR\w+|MODE|INFO|PSRB|EPHVER|TRACK|TNGLOBALE[FQ]|EPHEM|CLK"
    r"|TNRED\w+|RNAMP|RNIDX|DM_SERIES"
)
# Polynomial terms and sinusoids that soak up timing noise. They number the pulses, and are then put back.
_WHITENING = re.compile(r"F([3-9]|\d\d)|WAVE\w*|S?IFUNC\d*|WX(EPOCH|FREQ|SIN|COS)\w*")
_NUMERIC = re.compile(r"F\d+|P[012]|PEPOCH|DM|PB|A1|ECC|M2|PX|PMRA|PMELONG|FB\d+|TRACK|TNGLOBALE[FQ]")
_TINY = "1e-12"


@dataclass
class ParFile:
    """`lines` are ready for PINT. What PINT ignores or misreads is kept beside them."""

    path: Path
    name: str
    lines: list[list[str]]
    ephemeris: str
    use_pulse_numbers: bool
    efac: float
    equad: float
    warnings: list[str] = field(default_factory=list)

    def has(self, pattern: str) -> bool:
        return any(re.fullmatch(pattern, line[0]) for line in self.lines)

    @property
    def is_whitened(self) -> bool:
        return self.has(_WHITENING.pattern)

    def text(self, *, whitening: bool) -> str:
        return "".join(" ".join(line) + "\n" for line in self.lines if whitening or not _WHITENING.fullmatch(line[0]))


def read_decimal(text: str, place: str) -> Decimal:
    try:
        value = Decimal(text.lower().replace("d", "e"))
        if value.is_finite() and abs(value.adjusted()) < 200:
            return value
    except InvalidOperation:
        pass
    raise InputError(f"{place}: '{text}' is not a finite number.")


def _entries(path: Path, warnings: list[str]) -> tuple[dict[str, list[str]], list[list[str]], dict[str, Decimal]]:
    single: dict[str, list[str]] = {}
    repeated, numbers = [], {}
    for number, line in enumerate(read_text(path, MAX_PAR_BYTES).split("\n"), 1):
        key, *words = line.partition("#")[0].split() or ["C"]
        key = _ALIASES.get(key.upper(), key.upper())
        if key == "C":
            continue
        if not words:
            raise InputError(f"{path}, line {number}: {key} has no value.")
        if _REPEATABLE.fullmatch(key):
            repeated.append([key, *words])
            continue
        if _NUMERIC.fullmatch(key):
            numbers[key] = read_decimal(words[0], f"{path}, line {number}, {key}")
            words = [str(numbers[key])]
        if key in single and single[key][0] != words[0] and not _UNUSED.fullmatch(key):
            warnings.append(f"{key} is given twice, and the last value is used")
        single[key] = words
    return single, repeated, numbers


def _spin(path: Path, single: dict[str, list[str]], numbers: dict[str, Decimal]) -> None:
    """Turn any period into a frequency."""
    if numbers.get("F0", numbers.get("P0", 0)) <= 0 or "PEPOCH" not in numbers:
        raise InputError(f"{path}: needs a positive F0 or P0, and a PEPOCH.")
    nu = numbers.get("F0") or 1 / numbers["P0"]
    pdot = numbers.get("P1", Decimal(0))
    if abs(pdot) > Decimal("1e-7"):  # tempo's unit for Ṗ is 1e-15
        pdot *= Decimal("1e-15")
    nudot = numbers.get("F1", -pdot * nu**2)
    single |= {"F0": [str(nu)], "F1": [str(nudot)]}
    if "P2" in numbers:
        single.setdefault("F2", [str(2 * nudot**2 / nu - numbers["P2"] * nu**2)])
    for order in range(max(int(key[1:]) for key in single if re.fullmatch(r"F\d+", key))):
        single.setdefault(f"F{order}", ["0"])
    for key in ("P0", "P1", "P2"):
        single.pop(key, None)


def _orbit(path: Path, single: dict[str, list[str]], numbers: dict[str, Decimal], warnings: list[str]) -> None:
    model = single["BINARY"][0] = single["BINARY"][0].upper()
    if numbers.get("M2", 0) < 0:
        raise InputError(f"{path}: M2 is negative, which cannot be modelled. Fit the orbit again, or remove M2.")
    if model != "DDGR" and "MTOT" in single:
        del single["MTOT"]
        warnings.append(f"MTOT is dropped, as the {model} model does not use it")
    if "FB0" not in single and (higher := [key for key in numbers if key.startswith("FB")]):
        for key in higher:
            del single[key]
        if any(numbers[key] for key in higher):
            warnings.append(f"{', '.join(higher)} without FB0 is dropped")
    # PINT fails, or is silently wrong, where these are zero.
    if "T0" in single and not numbers.get("ECC"):
        single["ECC"] = [_TINY]
        single.setdefault("OM", ["0"])
    if "KIN" in single:
        single.pop("SINI", None)
        for key in ("PX", "PMRA" if "RAJ" in single else "PMELONG"):
            if not numbers.get(key):
                single[key] = [_TINY]
        single.setdefault("POSEPOCH", single["PEPOCH"])


def read_par(path: Path) -> ParFile:
    warnings: list[str] = []
    single, repeated, numbers = _entries(path, warnings)
    _spin(path, single, numbers)
    if "BINARY" in single:
        _orbit(path, single, numbers, warnings)
    if "UNITS" not in single:
        version = single.get("EPHVER", [""])[0].upper()
        single["UNITS"] = ["TDB" if version in ("2", "TEMPO1") or "TEMPO1" in single else "TCB"]
        if not version and "TEMPO1" not in single:
            warnings.append("the par file states no UNITS, so TCB is assumed, as in tempo2")
    single["UNITS"] = [{"SI": "TCB"}.get(single["UNITS"][0].upper(), single["UNITS"][0].upper())]
    if numbers.get("TRACK", 0) not in (0, -2):
        warnings.append(f"TRACK {numbers['TRACK']} is not honoured: each TOA goes to its nearest pulse")
    if any(line[0].endswith("ECORR") for line in repeated):
        warnings.append("ECORR is not honoured: TOA errors are taken as independent")
    kept = [[key, *words] for key, words in single.items() if not _UNUSED.fullmatch(key)]
    return ParFile(
        path,
        single.get("PSRJ", single.get("PSRB", [path.stem]))[0],
        kept + [line for line in repeated if not line[0].endswith("ECORR")],
        single.get("EPHEM", [""])[0].upper(),
        numbers.get("TRACK") == -2,
        float(numbers.get("TNGLOBALEF") or 1),
        math.pow(10, min(numbers["TNGLOBALEQ"], Decimal(9))) if numbers.get("TNGLOBALEQ") else 0.0,
        warnings,
    )
