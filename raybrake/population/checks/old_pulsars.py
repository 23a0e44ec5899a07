"""Two tests of the noise's model: whether old pulsars' intervals cover n = 3, and whether the prior on χ matters."""

import numpy as np
from scipy import stats
from typing_extensions import TypedDict  # pydantic needs this one before Python 3.12

from raybrake.compiled import Floats
from raybrake.physics.units import YEAR
from raybrake.population.engines.components import Unexplained
from raybrake.population.engines.learned.engine import approximate
from raybrake.population.engines.solution import Solution
from raybrake.population.noise_law import NoiseLaw
from raybrake.probability.densities import QUANTILES

OLD_WIDTH = 300.0  # a pulsar whose 90% interval on n is wider than this may count as old
_TORQUE_TIMESCALE, _FAR_WIDER = 1e4 * YEAR, 10.0  # a torque that changes so fast moves n by age/timescale
FEWEST_OLD = 10  # a share of fewer says nothing
_UNLIKELY = 0.01  # the two-sided p-value from which a share is said to differ from its claim
_SLIGHT = 0.07  # in a share: hundreds of pulsars detect a miss as small as this
_MOVED_RANK, _MOVED_LIMIT = 0.15, 1.3  # a change of prior that moves a probability, or σ's 95% point, by this much


class OldPulsars(TypedDict):
    """How often old pulsars' 50% and 90% intervals cover n = 3. `verdict` is honest, too narrow or too wide."""

    pulsars: int
    inside50: float
    inside90: float
    verdict: str


def is_old(width90: Floats, age: Floats, has_glitch: np.ndarray) -> np.ndarray:
    """Whether noise hides each pulsar's index so well that 3 is as good as its true one. `age` is in seconds.

    A torque that changes over a time τ_K moves n by about age/τ_K. A pulsar that glitches has a true n far from 3 too.
    """
    return (width90 > np.maximum(OLD_WIDTH, _FAR_WIDER * age / _TORQUE_TIMESCALE)) & ~has_glitch


def check_old_pulsars(rank_of_three: Floats) -> OldPulsars | None:
    """None where there are too few to judge by."""
    if (count := rank_of_three.size) < FEWEST_OLD:
        return None
    inside = {level: int(np.sum(abs(rank_of_three - 0.5) <= level / 2)) for level in (0.5, 0.9)}
    misses = [
        held - level * count for level, held in inside.items() if stats.binomtest(held, count, level).pvalue < _UNLIKELY
    ]
    verdict = "honest" if not misses else "too narrow" if min(misses) < 0 else "too wide"
    return {"pulsars": count, "inside50": inside[0.5] / count, "inside90": inside[0.9] / count, "verdict": verdict}


def describe_old_pulsars(check: OldPulsars) -> str:
    is_slight = all(abs(held - claim) < _SLIGHT for held, claim in ((check["inside50"], 0.5), (check["inside90"], 0.9)))
    degree = "slightly " if is_slight else ""
    fault = f"so the intervals are {degree}{check['verdict']}"
    judgement = "as often as they claim" if check["verdict"] == "honest" else fault
    return (
        f"Of {check['pulsars']} old pulsars, whose true n is about 3, the 50% intervals cover it for "
        f"{check['inside50']:.0%} and the 90% intervals for {check['inside90']:.0%}, {judgement}."
    )


def depends_on_noise_prior(solution: Solution, law: NoiseLaw) -> tuple[float, float] | None:
    """σ_pl's 95% point under the fixed prior and under a learned one, if the two answers differ."""
    try:
        learned = approximate(solution.nodes, law, solution.population.plain)[0].found.marginals()
    except Unexplained:
        return None
    fixed = solution.one_gaussian.marginals()
    limits = [float(each["sigma_pl"].quantile(QUANTILES[-1])) for each in (fixed, learned)]
    moved = max(fixed[name].distance(learned[name]) for name in fixed) > _MOVED_RANK
    return (limits[0], limits[1]) if moved or max(limits) > _MOVED_LIMIT * min(limits) else None
