"""The keys and values of one par file."""

import re
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path

from raybrake.errors import InputError
from raybrake.files.companions import FOR_PINT, FOR_TEMPO2
from raybrake.files.numbers import read_decimal
from raybrake.timing import par_keys

_LEAST_LUMINOSITY = 10**20


def _is_luminosity(words: list[str], place: str) -> bool:
    """The ATNF catalogue's EDOT is the spin-down power in erg/s, and tempo's is the change in eccentricity."""
    return bool(words) and abs(read_decimal(words[0], f"{place}, EDOT")) > _LEAST_LUMINOSITY


@dataclass
class ParFile:
    """`single` maps a key to the words after it, and `repeated` holds lines with their places."""

    path: Path
    single: dict[str, list[str]] = field(default_factory=dict)
    repeated: list[tuple[str, list[str]]] = field(default_factory=list)
    written_by_pint: bool = False
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # of routine things, which only the report lists
    lines: list[str] = field(default_factory=list)  # as the user wrote them

    def add(self, place: str, line: list[str]) -> None:
        key = par_keys.ALIASES.get(line[0].upper(), line[0].upper())
        words = line[1:]
        if key == "EDOT" and _is_luminosity(words, place):
            return
        if par_keys.UNUSED.fullmatch(key) and (key != "PSRB" or not words):
            return
        if not words and key not in par_keys.WITHOUT_A_VALUE:
            hint = " Put blanks between a key and its value." if re.search("[,;=|]", key) else ""
            raise InputError(f"{place}: {key[:40]} has no value.{hint}")
        if par_keys.REPEATABLE.fullmatch(key):
            self.repeated.append((place, [key, *words]))
            return
        key = re.sub(r"^((?:GL|EXP|GAUS)\w+_)0+(?=\d)", r"\1", key)
        key = re.sub(r"^JUMP_?0*(?=\d)", "JUMP_", key)
        key = re.sub(r"^(DMX(?:R[12])?_)(\d+)$", lambda match: match[1] + match[2].zfill(4), key)
        if par_keys.NUMERIC.fullmatch(key):
            words[0] = str(read_decimal(words[0], f"{place}, {key}"))
        if key == "PSRJ" and self.word(key).startswith(("J", "B")) and self.word(key)[0] != words[0][0].upper():
            self.single["PSRB"], words = sorted([self.single[key], words])  # PSR and PSRJ gave its two names
        if key in self.single and self.single[key][:1] != words[:1] and key not in ("TRES", "START", "FINISH", "PSRJ"):
            self.notes.append(f"{key} is given twice, and the last value is used")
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
    def names(self) -> list[str]:
        """Its J name, its B name, or both."""
        return [self.single[key][0] for key in ("PSRJ", "PSRB") if key in self.single] or [self.name]

    @property
    def is_tcb(self) -> bool:
        return self.word("UNITS") == "TCB"

    @property
    def tel_jump_is_pints(self) -> bool:
        """Whether a JUMP TEL moves that site's TOAs, as in PINT, and not all the others, as in tempo2."""
        return FOR_TEMPO2 not in self.lines and (self.written_by_pint or FOR_PINT in self.lines)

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
