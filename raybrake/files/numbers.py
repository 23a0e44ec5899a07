"""Numbers as they are typed in papers and saved by spreadsheets."""

import math
import re
from collections.abc import Iterable
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

from raybrake.errors import InputError

_NUMBER = re.compile(
    r"(?P<digits>[+-]?(?:\d[\d.,' ]*|[.,]\d+))(?:\((?P<error>\d+\.?\d*)\))?"
    r"(?: ?(?:[eEdD]|[x×*] ?10\^?)\{?(?P<exponent>[+-]?\d+)\}?)?(?:\((?P<late_error>\d+)\))?"
    r"(?: ?(?:±|\+/-) ?(?P<plus_minus>\S+))?"
)
_ERROR = r"\d*\.?\d+(?:[eE][+-]?\d+)?"
_ASYMMETRIC = re.compile(
    rf"(?P<value>[+-]?\d*\.?\d+)(?P<opening>[ (^_]*)(?P<first_sign>[+-]) ?(?P<first>{_ERROR})[ ,;/^_]*"
    rf"(?P<second_sign>[+-]) ?(?P<second>{_ERROR}) ?\)?"
)
PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
LIMITS = {"<=": 1, ">=": -1, "<": 1, "≤": 1, "≲": 1, ">": -1, "≥": -1, "≳": -1}
_THOUSANDS_OR_DECIMAL = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_TYPOGRAPHY = str.maketrans("–‐‑⁻⁰¹²³⁴⁵⁶⁷⁸⁹’", "----0123456789'")


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell of a table can only mean as a decimal point."""
    marks = set()
    for cell in cells:
        for mark in ".,":
            if mark not in marks and cell.count(mark) == 1 and cell.rfind(mark) > cell.rfind(_other(mark)):
                match = _NUMBER.fullmatch(cell.translate(_TYPOGRAPHY))
                if match and not _THOUSANDS_OR_DECIMAL.fullmatch(cell):
                    marks.add(mark)
    return marks


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def parse_number(cell: str, marks: set[str]) -> tuple[float, float]:
    """Return a value and the uncertainty written with it, as in 1.234(5), or else NaN.

    `marks` are the decimal marks in use nearby. They decide whether 1,234 is near one or a thousand.
    """
    text = cell.translate(_TYPOGRAPHY).strip()
    match = _NUMBER.fullmatch(text)
    if not match:
        raise ValueError(f"'{cell}' is not a finite number" if text else "the value is missing")
    digits = match["digits"].strip()
    if _THOUSANDS_OR_DECIMAL.fullmatch(text):
        if marks != {text[-4]}:
            raise ValueError(f"'{cell}' could be a decimal or thousands; write it without a separator")
    elif (grouped := _GROUPED.fullmatch(digits)) and not _THOUSANDS_OR_DECIMAL.fullmatch(digits):
        digits = digits.replace(grouped[1], "")
    digits = digits.replace(",", ".")
    exponent = int(match["exponent"] or 0)
    try:
        value = float(f"{digits}e{exponent}")
    except ValueError:
        raise ValueError(f"'{cell}' is not a number") from None
    if not math.isfinite(value):
        raise ValueError(f"'{cell}' is not a finite number")
    if error := match["error"] or match["late_error"]:
        places = 0 if "." in error else len(digits.partition(".")[2])
        return value, float(f"{error}e{exponent - places}")
    return value, parse_number(match["plus_minus"], marks)[0] if match["plus_minus"] else math.nan


class Quoted(NamedTuple):
    """A value as a paper gives it. `limit` is 1 if the truth lies below it, −1 if above, and otherwise 0."""

    value: float
    minus: float = math.nan
    plus: float = math.nan
    limit: int = 0


def _asymmetric(match: re.Match[str], marks: set[str]) -> Quoted:
    """In brackets, whole numbers count in the value's last digit, as in 2.51(+3,-2)."""
    errors = {match["first_sign"]: match["first"], match["second_sign"]: match["second"]}
    if len(errors) < 2:
        raise ValueError(f"'{match[0]}' needs one error with each sign")
    in_last_digit = "(" in match["opening"] and all(text.isdecimal() for text in errors.values())
    unit = 10.0 ** -len(match["value"].partition(".")[2]) if in_last_digit else 1.0
    minus, plus = (unit * parse_number(errors[sign], marks)[0] for sign in "-+")
    return Quoted(parse_number(match["value"], marks)[0], minus, plus)


def parse_quoted(cell: str, marks: set[str]) -> Quoted:
    """Like `parse_number`, but also for a limit such as <45, and for errors such as 2.5 +0.3 -0.2."""
    text = cell.translate(_TYPOGRAPHY).strip()
    limit = next((mark for mark in LIMITS if text.startswith(mark)), "")
    text = text.removeprefix(limit).strip()
    if match := _ASYMMETRIC.fullmatch(re.sub(r"[{}$]|\\,", "", text)):
        return _asymmetric(match, marks)._replace(limit=LIMITS.get(limit, 0))
    value, error = parse_number(text, marks)
    return Quoted(value, error, error, LIMITS.get(limit, 0))


def read_decimal(text: str, place: str) -> Decimal:
    """A number of a par, tim or clock file, with all its digits."""
    try:
        value = Decimal(text.lower().replace("d", "e"))
        if value.is_finite() and abs(value.adjusted()) < 200:
            return value
    except InvalidOperation:
        pass
    hint = " Write decimals with a point." if "," in text else ""
    raise InputError(f"{place}: '{text[:40]}' is not a finite number.{hint}")
