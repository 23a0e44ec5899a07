"""What a population model may know of each pulsar: any numeric column of its table, its age and its field."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError, suggestion
from raybrake.files.numbers import decimal_marks, parse_number
from raybrake.inputs.measurement_columns import RECOVERING
from raybrake.physics.spindown import characteristic_age, dipole_field
from raybrake.physics.units import YEAR
from raybrake.user_code.trials import spread

AGE = "age"
REFERENCE_AGE_YEARS = 1e5
TRIAL_PULSARS = 1000
_LOG10_RANGES = {"nu_hz": (-1.5, 3), "nudot_hz_s": (-18, -9), "age_years": (2, 10), "b_gauss": (8, 15.5)}
_YES, _NO = ("true", "t", "yes", "y"), ("false", "f", "no", "n")


def as_numbers(cells: np.ndarray) -> Floats:
    """NaN where a cell holds none. In a column of yes and no, only a yes is 1."""
    if cells.dtype.kind in "biuf":
        return cells.astype(float)
    words = [str(cell).strip().lower() for cell in cells]
    if set(words) & {*_YES, *_NO} and set(words) <= {*_YES, *_NO, "", "0", "1", "nan"}:
        return np.isin(words, (*_YES, "1")).astype(float)
    values = np.full(cells.size, np.nan)
    marks = decimal_marks(words) or {"."}
    for row, word in enumerate(words):
        with contextlib.suppress(ValueError):
            values[row] = parse_number(word, marks)[0]
    return values


class Pulsars(Mapping[str, Floats]):
    """Each column as numbers, under its name in any letter case. `used` holds those that have been asked for."""

    def __init__(self, columns: Mapping[Any, Any]) -> None:
        nu, nudot = (np.asarray(columns[name], float) for name in ("nu_hz", "nudot_hz_s"))
        with np.errstate(all="ignore"):
            implied = {
                "age_years": characteristic_age(nu, nudot) / YEAR,
                "b_gauss": dipole_field(nu, nudot),
            }
        self.count, self.used = nu.size, dict[str, Floats]()
        self.columns = {str(name): values for name, values in columns.items()}
        spelt = {name.casefold(): name for name in self.columns}
        for name, values in implied.items():  # a table's own values come first
            own = as_numbers(np.asarray(self.columns.pop(spelt[name]))) if name in spelt else values
            self.columns[name] = np.where(np.isnan(own), values, own)
        for name in ("has_glitch", "catalogued_recovery"):
            self.columns[name] = np.nan_to_num(as_numbers(np.asarray(self.columns.get(name, np.zeros(nu.size)))))
        self.columns.setdefault(RECOVERING, np.full(nu.size, np.nan))

    def __getitem__(self, name: str) -> Floats:
        if name not in self.used:
            spelt = {key.casefold(): key for key in self.columns}
            if name.casefold() not in spelt:
                raise InputError(f"the table has no column '{name}'.{suggestion(name, self.columns)}")
            cells = np.asarray(self.columns[name if name in self.columns else spelt[name.casefold()]])
            if np.isnan(values := as_numbers(cells)).all() and cells.dtype.kind in "OU" and any(cells):
                raise InputError(f"the column '{name}' holds text, and no number.")
            self.used[name] = values
        return self.used[name].copy()  # a user's model may change it in place

    def __contains__(self, name: object) -> bool:
        return str(name).casefold() in map(str.casefold, self.columns)

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)


class MadeUpPulsars(dict[str, Floats]):
    """Any column that a user's code asks for, with values all over the range that it is likely to have."""

    def __missing__(self, name: str) -> Floats:
        if name.lower() in _LOG10_RANGES:
            sign = -1 if name.lower() == "nudot_hz_s" else 1
            return sign * 10 ** spread(*_LOG10_RANGES[name.lower()], TRIAL_PULSARS, name)
        powers = spread(-5, 5, TRIAL_PULSARS, name)
        return np.choose(np.arange(TRIAL_PULSARS) % 4, [powers > 0, np.rint(powers), 20 * powers, 10**powers])


class Covariate(NamedTuple):
    """Each pulsar's value, which is NaN where it is unknown or not positive, and the value at which x = 1."""

    values: Floats
    reference: float

    @property
    def ln_x(self) -> Floats:
        return np.log(self.values / self.reference)


def covariate(pulsars: Mapping[str, Floats], name: str) -> Covariate:
    """The characteristic age in years, or the column of that name."""
    values = pulsars["age_years" if name == AGE else name]
    is_usable = np.isfinite(values) & (values > 0)
    if name == AGE:
        return Covariate(np.where(is_usable, values, np.nan), REFERENCE_AGE_YEARS)
    if not is_usable.any():
        raise InputError(f"trend: the column '{name}' holds no positive number.")
    return Covariate(np.where(is_usable, values, np.nan), float(np.exp(np.log(values[is_usable]).mean())))
