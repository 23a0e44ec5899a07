"""Whether a cell of a study passes or fails, or how many more fits it needs.

It fails if a test finds a fault. Together, those tests fail a sound method in at most 2% of studies.
It passes if they find none, and each 90% interval is shown to cover over 82%. A method that covers less passes in at
most 5% of studies. Each test takes one rank from each realization, so that the ranks are independent.
"""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

from raybrake.probability.uniformity import uniformity_p

FALSE_ALARMS, FALSE_PASSES = 0.02, 0.05
CLAIM, FLOOR = 0.9, 0.82
_TOLERATED = 0.87  # truths that are not drawn from the prior need not be covered in exactly 90%
_LEARNS_NOTHING = 0.1  # a contraction: the interval is within 5% of the prior's width
_BEATEN_RANK, _BEATEN_SHARE = 0.25, 0.5
_GUESSED_FITS = 10  # at 90%, which steady the estimate of the fits that are still needed
Ranks = NDArray[np.int64]  # a histogram, with a multiple of 20 bins


class Evidence(NamedTuple):
    """`ranks` are those of the truths, and `data_ranks` those of the fit to the data, as `scoring.data_rank` has them.

    `contraction` is the median over the fits, of whichever parameter contracts most. It is NaN if no prior is known.
    """

    ranks: Mapping[str, Ranks]
    data_ranks: Ranks
    contraction: float
    from_the_prior: bool
    failed_fits: int = 0


class Judgement(NamedTuple):
    """`more_fits` is None unless the cell is undecided and more fits would decide it."""

    outcome: Literal["pass", "fail", "undecided"]
    too_narrow: list[str]
    not_uniform: list[str]
    ignores_data: bool
    more_fits: int | None


def covered(ranks: Ranks) -> int:
    tail = ranks.size // 20
    return int(ranks[tail:-tail].sum())


def fits_for_an_error(ranks: Mapping[str, Ranks], error: float) -> int:
    """So many give every coverage this standard error. None counts as above 90%, so that luck stops no cell early."""
    shares = [min(covered(each) / each.sum(), CLAIM) for each in ranks.values() if each.any()]
    return math.ceil(round(max(share * (1 - share) for share in (CLAIM, *shares)) / error**2, 6))


def _fits_to_tell(share: float, boundary: float, chance: float) -> float:
    """For a one-sided test to tell this coverage from the boundary."""
    return (
        boundary * (1 - boundary) * (special.ndtri(chance) / (share - boundary)) ** 2 if share != boundary else math.inf
    )


def _more_fits(counts: list[tuple[int, int]], expected: float, level: float) -> int:
    """Until the cell would pass or fail, were its worst coverage to stay as it is."""
    share, total = min(((hits + CLAIM * _GUESSED_FITS) / (total + _GUESSED_FITS), total) for hits, total in counts)
    to_pass = _fits_to_tell(share, FLOOR, FALSE_PASSES) if share > FLOOR else math.inf
    to_fail = _fits_to_tell(share, expected, level) if share < expected else math.inf
    return max(math.ceil(min(to_pass, to_fail)) - total, math.ceil(total / 4), 1)


def _is_beaten(data_ranks: Ranks, level: float) -> bool:
    """Whether a weighted mean of the measured indices is mostly far closer to the truth than the posterior's draws."""
    low = int(data_ranks[: round(_BEATEN_RANK * data_ranks.size)].sum())
    return bool(stats.binom.sf(low - 1, data_ranks.sum(), _BEATEN_SHARE) < level)


def judge(evidence: Evidence) -> Judgement:
    ranks = {name: each for name, each in evidence.ranks.items() if each.any()}
    counts = {name: (covered(each), int(each.sum())) for name, each in ranks.items()}
    is_exact, learns_nothing = evidence.from_the_prior, evidence.contraction < _LEARNS_NOTHING
    level, expected = FALSE_ALARMS / ((1 + is_exact) * len(ranks) + 1), CLAIM if is_exact else _TOLERATED
    too_narrow = [name for name, (hits, total) in counts.items() if stats.binom.cdf(hits, total, expected) < level]
    if is_exact:
        not_uniform = [name for name, each in ranks.items() if uniformity_p(each) < level]
        ignores_data = uniformity_p(evidence.data_ranks) < level
    else:
        not_uniform, ignores_data = [], learns_nothing and _is_beaten(evidence.data_ranks, level)
    if too_narrow or not_uniform or ignores_data:
        return Judgement("fail", too_narrow, not_uniform, bool(ignores_data), None)
    if learns_nothing or not counts:
        return Judgement("undecided", [], [], False, None)
    with_failures = [(hits, total + evidence.failed_fits) for hits, total in counts.values()]  # which count as misses
    if all(stats.binom.sf(hits - 1, total, FLOOR) < FALSE_PASSES for hits, total in with_failures):
        return Judgement("pass", [], [], False, None)
    return Judgement("undecided", [], [], False, _more_fits(with_failures, expected, level))
