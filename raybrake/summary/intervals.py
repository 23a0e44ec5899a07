"""The intervals in a fit's summary, whatever its model."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from raybrake.compiled import Floats

_SECTIONS = ("trend", "recovery", "secular")
_OPEN_TAIL = 6.5  # the 10% point over the 1% point. A density that reaches zero gives 10
_ALLOWS_ZERO = 1000.0  # σ_pl's 95% point over its 5% point
Limit = Literal["upper", "lower"]


def parameter_intervals(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the population's parameters, out of their sections."""
    flat = {**summary, **{name: each for section in _SECTIONS for name, each in summary.get(section, {}).items()}}
    return {name: each for name, each in flat.items() if isinstance(each, dict) and "q05" in each}


def limit_of(draws: Floats) -> Limit | None:
    """Which end is all that the draws say of a size, if just one of their tails runs on to zero or to infinity."""
    draws = draws[np.isfinite(draws)]
    if not draws.size or draws.min() < 0 or not np.ptp(draws):
        return None
    lowest, low, high, highest = np.quantile(draws, (0.01, 0.1, 0.9, 0.99))
    reaches_zero, has_no_end = low >= _OPEN_TAIL * lowest, highest >= _OPEN_TAIL * high
    if reaches_zero == has_no_end:
        return "upper" if low == 0 else None
    return "upper" if reaches_zero else "lower"


def limits(summary: Mapping[str, Any]) -> dict[str, Limit]:
    """The population's parameters that are only bounded. σ_pl has a test of its own.

    A store before format 3 does not hold that test, but its interval shows the result.
    """
    sigma = summary["sigma_pl"]
    allows_zero = summary.get("sigma_is_limit", sigma["q95"] > _ALLOWS_ZERO * sigma["q05"])
    return dict(summary.get("limits", {}) | ({"sigma_pl": "upper"} if allows_zero else {}))
