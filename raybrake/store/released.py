"""What the settings of an older store meant when it was made."""

import logging
from collections.abc import Mapping
from typing import Any

from raybrake.files.text import PathLike
from raybrake.probability.priors import AS_RELEASED, Priors, load_priors
from raybrake.store.record import holds_the_same

log = logging.getLogger(__name__)


def priors_for_store(source: PathLike, stored: Mapping[str, Any] | None) -> Priors:
    """The priors that `source` names in a study. For a store that was made with the older `real`, it names those."""
    today, released = load_priors(source, "standard"), load_priors(source, "standard", AS_RELEASED)
    if (
        stored is None
        or holds_the_same(stored, today.model_dump())
        or not holds_the_same(stored, released.model_dump())
    ):
        return today
    log.warning("This store keeps its own priors, now called real-0.2. For today's real, choose another --out.")
    return released


def second_fit_warnings(summary: Mapping[str, Any]) -> list[str]:
    """Up to release 0.5, an analysis could keep a fit of the torque beside that of the measured indices."""
    if "torque" not in summary:
        return []
    centre = "{median:.3g} ({q05:.3g} to {q95:.3g})".format_map(summary["torque"]["mu_pl"])
    return [
        f"This store holds two fits. The torque's own index centres on {centre}, and its draws are in the group "
        "torque. All else here describes the indices as they are measured, with any recovery from glitches in them."
    ]
