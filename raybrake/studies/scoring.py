"""How a realization's pulsars compare with their truths."""

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

from raybrake.physics.units import DAY

PULSAR_COUNTS = {
    "n_pl_covered": "pulsars whose n_pl is inside its 90% interval",
    "chi_covered": "pulsars whose chi is inside its 90% interval",
    "category_I": "pulsars that miss chi, with n_meas over chi s from n_pl",
    "category_II": "the other pulsars that miss chi",
}


def noise_scatter(chi: Any, nu: Any, nudot: Any, span_days: Any) -> Any:
    """χ s, the paper's standard deviation of n_meas about n_pl."""
    return chi * nu / nudot**2 / (span_days * DAY) ** 0.5


def is_covered(rank: Any) -> Any:
    return abs(rank - 0.5) <= 0.45


def count_pulsars(read: Callable[[str], NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """The PULSAR_COUNTS. `read` gives a variable, whose last axis is the pulsar."""
    scatter = noise_scatter(*map(read, ("chi_true", "nu_hz", "nudot_hz_s", "t_obs_days")))
    chi_rank = read("chi_rank")
    displaced = abs(read("n_meas") - read("n_pl_true")) > scatter
    missed = abs(chi_rank - 0.5) > 0.45  # a quoted index has no χ to miss
    counted = (is_covered(read("n_pl_rank")), is_covered(chi_rank), missed & displaced, missed & ~displaced)
    return {name: each.sum(axis=-1) for name, each in zip(PULSAR_COUNTS, counted, strict=True)}
