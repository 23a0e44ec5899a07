"""Which part of the sky a telescope can follow."""

from collections.abc import Iterable

SKY_COLUMNS = ("site_dec_min_deg", "site_dec_max_deg")  # of a table: what rises at any of a pulsar's sites
_LOWEST_ELEVATION = 10.0  # degrees: few dishes point lower, and a pulsar must stay up long enough to be timed


def declinations_seen(latitudes: Iterable[float]) -> tuple[float, float]:
    """The range that rises at any of these sites, in degrees. With no site it is NaN."""
    if not (known := list(latitudes)):
        return float("nan"), float("nan")
    reach = 90 - _LOWEST_ELEVATION
    return max(min(known) - reach, -90.0), min(max(known) + reach, 90.0)
