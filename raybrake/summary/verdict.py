"""Whether a fit's intervals can be trusted, from a study of its own sample or of a user's simulator."""

import math
from collections.abc import Mapping
from typing import TypedDict

from raybrake.population.noise_law import PARAMETERS

_CLAIM, _TOLERATED = 0.9, 0.87  # truths near a posterior, unlike truths from a prior, need not give exactly 90%
_SIGMAS = 2.0
_FEWEST = 50  # realizations: fewer could not tell 80% from 90%


class Verdict(TypedDict):
    """`trusted` is None where there are too few realizations to say."""

    trusted: bool | None
    too_narrow: list[str]
    text: str


def judge(coverage: Mapping[str, float], realizations: int, is_own: bool = False) -> Verdict:
    """A parameter fails if its 90% intervals cover the truth less often than is tolerated, by two standard errors.

    The pulsars of one realization share its errors, so the realizations alone set that standard error.
    """
    least = _TOLERATED - _SIGMAS * math.sqrt(_CLAIM * (1 - _CLAIM) / realizations)
    judged = {name: share for name, share in coverage.items() if is_own or name not in PARAMETERS}
    narrow = [name for name, share in judged.items() if share < least]
    shares = ", ".join(f"{name} in {judged[name]:.0%}" for name in narrow or judged)
    held = (
        f"In {realizations} {'realizations' if is_own else 'samples like its own'}, its 90% intervals cover {shares}."
    )
    if narrow:
        remedy = "" if is_own else " Try --priors real, --noise-prior learned and --likelihood spectral."
        return {
            "trusted": False,
            "too_narrow": narrow,
            "text": f"The fit's intervals cannot be trusted. {held}{remedy}",
        }
    if realizations < _FEWEST:
        return {"trusted": None, "too_narrow": [], "text": f"It takes {_FEWEST} realizations to judge the fit. {held}"}
    return {"trusted": True, "too_narrow": [], "text": f"The fit's intervals can be trusted. {held}"}
