"""The intervals and the warnings in a fit's summary, whatever its model."""

from collections.abc import Mapping
from typing import Any

_SECTIONS = ("trend", "recovery", "secular")


def parameter_intervals(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the population's parameters, out of their sections."""
    flat = {**summary, **{name: each for section in _SECTIONS for name, each in summary.get(section, {}).items()}}
    return {name: each for name, each in flat.items() if isinstance(each, dict) and "q05" in each}


def all_warnings(summary: Mapping[str, Any]) -> list[str]:
    """With those that only a fit of the torque beside it has."""
    own = list(summary.get("warnings", ()))
    further = (text for text in summary.get("torque", {}).get("warnings", ()) if text not in own)
    return [*(f"For the torque: {text}" for text in further), *own]
