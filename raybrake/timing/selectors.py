"""The lines of a par file that pick TOAs out: jumps, error scalings and cuts. They pick as tempo2 does."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.files.numbers import read_decimal
from raybrake.timing.arrival import TIM_JUMP, Arrival
from raybrake.timing.par import ParFile

Mask = NDArray[np.bool_]
CUT_MARGIN = Decimal("1e-11")  # days by which a TOA may lie outside START and FINISH
_RANGES = ("MJD", "FREQ")


class Picked(NamedTuple):
    """A line's key, its selector as written, the TOAs that it picks, and the words that follow."""

    place: str
    key: str
    label: str
    mask: Mask
    words: list[str]

    @property
    def value(self) -> float:
        if not self.words and not self.key.endswith("JUMP"):
            raise InputError(f"{self.place}: {self.label} has no value.")
        return float(read_decimal(self.words[0], self.place)) if self.words else 0.0

    @property
    def is_free(self) -> bool:
        """A jump without a value is fitted. One with a value is fitted only if its flag is 1."""
        return not self.words or self.words[1:2] == ["1"]


@dataclass
class Selector:
    """`site_name` gives one name to all the codes of a site."""

    par: ParFile
    arrivals: list[Arrival]
    site_name: Callable[[str], str]

    def __post_init__(self) -> None:
        self.flagged: dict[tuple[str, str], list[int]] = {}
        for row, arrival in enumerate(self.arrivals):
            for pair in arrival.flags:
                self.flagged.setdefault(pair, []).append(row)

    def _with_flag(self, flag: str, value: str) -> Mask:
        return np.isin(np.arange(len(self.arrivals)), self.flagged.get((flag, value), []))

    def _at_site(self, code: str) -> Mask:
        return np.array([self.site_name(arrival.site) == self.site_name(code) for arrival in self.arrivals])

    def _mask(self, key: str, words: list[str], place: str) -> Mask:
        kind = words[0].upper()
        if kind in _RANGES:
            low, high = (read_decimal(word, place) for word in words[1:3])
            if kind == "MJD":
                return np.array([low <= arrival.mjd < high for arrival in self.arrivals])
            return np.array([float(low) <= arrival.frequency < float(high) for arrival in self.arrivals])
        if kind == "NAME":
            return np.array([words[1] in arrival.name for arrival in self.arrivals])
        if kind == "TEL" and "JUMP" in key and not self.par.tel_jump_is_pints:
            self.par.warnings.append(f"{key} TEL moves the TOAs of every other site, as it does in tempo2")
            return ~self._at_site(words[1])
        if kind == "TEL":
            return self._at_site(words[1])
        if kind.startswith("-"):
            return self._with_flag(*words[:2])
        raise InputError(f"{place}: {key} must pick its TOAs by MJD, FREQ, NAME, TEL or a -flag, not by '{words[0]}'.")

    def lines(self, pattern: str) -> Iterator[Picked]:
        for place, (key, *words) in self.par.repeated:
            if re.fullmatch(pattern, key):
                length = 3 if words[0].upper() in _RANGES else 2
                if len(words) < length:
                    raise InputError(f"{place}: {key} {' '.join(words)} does not say which TOAs it picks.")
                label = " ".join([key, *words[:length]])
                mask = self._mask(key, words, place)
                if not mask.any() and words[0] != TIM_JUMP:
                    self.par.notes.append(f"{label} matches no TOA")
                yield Picked(place, key, label, mask, words[length:])

    def free_jump(self, kind: str, value: str) -> Picked:
        """One that the par file lacks, for a flag's value or for a site."""
        mask = (
            self._at_site(value) ^ (not self.par.tel_jump_is_pints) if kind == "TEL" else self._with_flag(kind, value)
        )
        return Picked(str(self.par.path), "JUMP", f"JUMP {kind} {value}", mask, [])

    def jumps(self) -> list[Picked]:
        """The par file's jumps, one for each value of an FJUMP flag, and the tim file's pairs."""
        jumps = list(self.lines(r"(SAT)?JUMP|FDJUMP(\d+|DM)|FD\d+JUMP"))
        for place, (key, flag, *_) in self.par.repeated:
            if key == "FJUMP":
                values = [value for name, value in self.flagged if name == flag]
                jumps += [Picked(place, "JUMP", f"JUMP {flag} {v}", self._with_flag(flag, v), []) for v in values[1:]]
                if not values:
                    self.par.notes.append(f"FJUMP {flag} matches no TOA")
        pairs = np.array([arrival.jump for arrival in self.arrivals])
        stated = {int(number): self.par.single[f"JUMP_{number}"] for number in self.par.numbered("JUMP_")}
        for pair in np.unique(pairs[pairs > 0]).tolist():
            number = (pair + 1) // 2
            words = stated.pop(number, [])
            words = [*words, "1"] if len(words) == 1 else words  # tempo fits a pair unless its flag is 0
            if (label := f"JUMP {TIM_JUMP} {number}") not in (jump.label for jump in jumps):
                jumps.append(Picked(str(self.par.path), "JUMP", label, pairs == pair, words))
        self.par.warnings += [f"JUMP_{number} has no pair of JUMPs in the tim file" for number in stated]
        return jumps

    def errors(self) -> Floats:
        """In seconds. A T2EFAC scales a T2EQUAD, but a TNEF does not scale a TNEQ."""
        errors = 1e-6 * np.array([arrival.error_us for arrival in self.arrivals])
        number = self.par.number

        def add(mask: Mask | slice, seconds: Floats | float) -> None:
            errors[mask] = np.hypot(errors[mask], seconds)

        for line in self.lines("T2EQUAD"):
            add(line.mask, 1e-6 * line.value)
        for line in self.lines("T2EFAC"):
            errors[line.mask] *= line.value
        errors *= float(number("GLOBAL_EFAC") or 1) * float(max(number("TNGLOBALEF"), Decimal(0)) or 1)
        if number("TNGLOBALEQ"):
            add(slice(None), _power_of_ten(float(number("TNGLOBALEQ"))))
        for line in self.lines("TNEF"):
            errors[line.mask] *= line.value
        for line in self.lines("TNEQ"):
            add(line.mask, _power_of_ten(line.value))
        for line in self.lines("TNSQ"):
            durations = np.array([_duration(self.arrivals[row]) for row in np.flatnonzero(line.mask)])
            add(line.mask, _power_of_ten(line.value) / np.sqrt(durations))
        if any(key.endswith("ECORR") for _, (key, *_) in self.par.repeated):
            self.par.notes.append("ECORR is not in the table's errors; noise and spectral fit the jitter themselves")
        if not (errors > 0).all():
            raise InputError(f"{self.par.path}: its error scalings leave TOA errors of zero or less.")
        return errors

    def dm_errors(self) -> Floats:
        """Of the DMs that come with wideband TOAs, and 0 for any other. As in PINT, a DMEFAC scales a DMEQUAD."""
        errors = np.array([float(arrival.total("-pp_dme")) for arrival in self.arrivals])
        for line in self.lines("DMEQUAD"):
            errors[line.mask] = np.hypot(errors[line.mask], line.value)
        for line in self.lines("DMEFAC"):
            errors[line.mask] *= line.value
        return errors

    def site_offsets(self) -> Floats:
        """The seconds that TOFFSET lines add. A bound or a site of 0 is no bound."""
        mjd, frequency = np.array([(float(arrival.mjd), arrival.frequency) for arrival in self.arrivals]).T
        seconds = np.zeros(mjd.size)
        for place, (key, *words) in self.par.repeated:
            if key != "TOFFSET":
                continue
            if len(words) < 6:
                raise InputError(f"{place}: TOFFSET needs two frequencies, two MJDs, a site and an offset.")
            low, high, first, last, offset = (float(read_decimal(word, place)) for word in (*words[:4], words[5]))
            mask = (frequency > (low or -1)) & (frequency < (high or np.inf)) & (mjd > first) & (mjd < (last or np.inf))
            mask &= True if words[4] == "0" else self._at_site(words[4])
            if flags := list(zip(words[6::2], words[7::2], strict=False)):
                mask &= np.any([self._with_flag(*pair) for pair in flags], axis=0)
            if not mask.any():
                self.par.notes.append(f"TOFFSET {' '.join(words[:5])} matches no TOA")
            seconds += offset * mask
        return seconds


def _power_of_ten(exponent: float) -> float:
    return 10.0 ** min(exponent, 9.0)


def _duration(arrival: Arrival) -> float:
    stated = [value for flag, value in arrival.flags if flag.lower() == "-tobs"]
    seconds = 1.0 if stated[-1:] == ["UNKNOWN"] else float(read_decimal((stated or ["0"])[-1], arrival.place))
    if seconds <= 0:
        raise InputError(f"{arrival.place}: TNSQ needs the TOA's length in a flag -tobs.")
    return seconds


def inside_cuts(par: ParFile, mjd: list[Decimal], fit_flag: str) -> Mask:
    """START and FINISH cut the site's times if their flag is 1, and the barycentre's if it is 2."""
    start = par.number("START") - CUT_MARGIN if par.fit_flag("START") == fit_flag else Decimal("-inf")
    finish = par.number("FINISH") + CUT_MARGIN if par.fit_flag("FINISH") == fit_flag else Decimal("inf")
    inside = np.array([start <= day <= finish for day in mjd])
    if not inside.all():
        par.notes.append(f"START and FINISH leave out {np.sum(~inside)} of {inside.size} TOAs")
    return inside
