"""What every typed result is made of, and how its numbers are written."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, BeforeValidator

from raybrake.compiled import Floats

_SAYS_NOTHING = 100.0  # a width in n
POINTS = ("q05", "median", "q95")
Limit = Literal["upper", "lower"]
Number = Annotated[float, BeforeValidator(lambda value: math.nan if value is None else value)]  # JSON has no NaN


class Result(BaseModel):
    """`--json` prints `to_json()`, and `model_validate` reads that back."""

    def to_json(self) -> dict[str, Any]:
        return dict(plain(self.model_dump(exclude_unset=True)))


class Interval(Result):
    """A median and its 90% interval."""

    q05: Number
    median: Number
    q95: Number

    @classmethod
    def of(cls, quantiles: Any) -> "Interval":
        low, median, high = quantiles
        return cls(q05=low, median=median, q95=high)

    @property
    def quantiles(self) -> Floats:
        return np.array([self.q05, self.median, self.q95])

    @property
    def width(self) -> float:
        return self.q95 - self.q05

    def __str__(self) -> str:
        return interval_text(self.quantiles)

    def bounded(self, limit: Limit | None) -> str:
        """As text, with only the 95% limit if that is all that the data give."""
        if limit is None:
            return str(self)
        return f"below {as_text(self.q95)}" if limit == "upper" else f"above {as_text(self.q05)}"


def points_of(name: str) -> list[str]:
    """The three columns that hold an interval."""
    return [f"{name}_{point}" for point in POINTS]


def plain(value: Any) -> Any:
    """Python's own types, with None for what JSON cannot hold."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def as_text(value: Any) -> str:
    if isinstance(value, float | np.floating):
        if math.isnan(value):
            return "–"
        return f"{value:.0f}" if 999.5 <= abs(float(value)) < 1e5 else re.sub(r"e\+?(-?)0?", r"e\1", f"{value:.3g}")
    return "–" if value is None else str(value)


def if_constrained(quantiles: Any) -> Any:
    """An index's interval, or NaN if it is both wider than the index itself and too wide to say anything."""
    low, median, high = np.array(quantiles, float)
    return np.array([low, median, high]) if high - low <= max(abs(median), _SAYS_NOTHING) else np.full(3, np.nan)


def interval_text(quantiles: Any) -> str:
    """The median and the 90% interval, with the digits that it takes to tell its ends apart."""
    low, median, high = np.array(quantiles, float)
    if not math.isfinite(high - low):
        return "–"
    digits = int(np.clip(np.ceil(np.log10(abs(median) / max(high - low, 1e-300) + 1e-300)) + 2, 3, 10))
    texts = (as_text(value) if digits == 3 else f"{value:#.{digits}g}".rstrip(".") for value in (median, low, high))
    return "{} ({} to {})".format(*texts).replace("-", "−")
