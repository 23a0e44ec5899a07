"""The moves of the glitches. The main one takes one out, or none, and puts one back, or none.

The backward pass gives the Bayes factor B of a glitch of every size in every gap, and one is drawn in proportion to B
times its prior odds. B leaves out the recoveries, which the rule of acceptance then makes up for.
"""

import numpy as np

from raybrake.compiled import Floats, Ints, bare_kernel
from raybrake.probability.densities import pick
from raybrake.pulsar_noise.state_space.lanes import EACH_LANE, LANES, Lanes, larger, spread, view
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.moves.chains import Chains
from raybrake.pulsar_noise.state_space.part import Levels
from raybrake.pulsar_noise.state_space.parts.glitches import Sizes
from raybrake.pulsar_noise.state_space.smoother import Smoothed
from raybrake.pulsar_noise.state_space.system import NU, NUDOT, PHASE, SPIN

_TRUSTED = 1e-9  # of the information on a step: a remainder below this is rounding


@bare_kernel
def _pull_on(smoothed: Smoothed, kicks: Floats, t: int, a: int) -> Lanes:
    total = spread(0.0)
    for i in range(SPIN):
        total += kicks[t, a, i] * view(smoothed.pull)[t, i]
    return total


@bare_kernel
def _information_on(smoothed: Smoothed, kicks: Floats, t: int, a: int, b: int) -> Lanes:
    total = spread(0.0)
    for i in range(SPIN):
        for j in range(SPIN):
            total += kicks[t, a, i] * kicks[t, b, j] * view(smoothed.information)[t, i, j]
    return total


@bare_kernel
def _gains(smoothed: Smoothed, kicks: Floats, sizes: Sizes, squares: Floats, volumes: Floats) -> None:
    """For the three lasting steps, of prior mean μ and variance K, pull r and information N,

    2 ln B = (r + μ/K)ᵀ (N + 1/K)⁻¹ (r + μ/K) − μ²/K − ln det(1 + K N).
    """
    for t in range(len(squares)):
        r0, r1, r2 = (
            _pull_on(smoothed, kicks, t, PHASE),
            _pull_on(smoothed, kicks, t, NU),
            _pull_on(smoothed, kicks, t, NUDOT),
        )
        n00, n01 = _information_on(smoothed, kicks, t, 0, 0), _information_on(smoothed, kicks, t, 0, 1)
        n02, n11 = _information_on(smoothed, kicks, t, 0, 2), _information_on(smoothed, kicks, t, 1, 1)
        n12, n22 = _information_on(smoothed, kicks, t, 1, 2), _information_on(smoothed, kicks, t, 2, 2)
        for level in range(1, sizes.size.size):
            k0, k1, k2 = sizes.variance[t, level, PHASE], sizes.variance[t, level, NU], sizes.variance[t, level, NUDOT]
            mean = sizes.mean[t, level]
            # Condition on each step in turn. v is its posterior variance, and w its pull given those before it.
            growth0 = 1.0 + k0 * larger(n00, 0.0)
            v0 = k0 / growth0
            growth1 = 1.0 + k1 * larger(larger(n11 - v0 * n01 * n01, _TRUSTED * n11), 0.0)
            v1, tie = k1 / growth1, n12 - v0 * n01 * n02
            growth2 = 1.0 + k2 * larger(larger(n22 - v0 * n02 * n02 - v1 * tie * tie, _TRUSTED * n22), 0.0)
            w1 = r1 + mean / k1 - v0 * n01 * r0
            w2 = r2 - v0 * n02 * r0 - v1 * tie * w1
            view(squares)[t, level - 1] = v0 * r0 * r0 + v1 * w1 * w1 + k2 / growth2 * w2 * w2 - mean * mean / k1
            view(volumes)[t, level - 1] = growth0 * growth1 * growth2


def log_bayes_factors(model: Model) -> Floats:
    """Of one more glitch than the draws that were evaluated last have. Shaped (gap, level less one, lane)."""
    return log_bayes_given(model, model.smooth())


def log_bayes_given(model: Model, smoothed: Smoothed) -> Floats:
    sizes = model.glitches.sizes
    squares, volumes = np.empty((2, len(sizes.mean), sizes.size.size - 1, LANES))
    _gains(smoothed, model.system.glitch_kicks, sizes, squares, volumes)
    return np.fmax((squares - np.log(volumes)) / 2, -1e300)


def _any_glitch(levels: Levels, rng: np.random.Generator) -> Ints:
    """The gap of one of each chain's glitches, or any gap if it has none."""
    return pick(np.where(levels > 0, 1.0, 1e-300), rng)


def move_glitch(chains: Chains, only_adds: bool = False) -> None:
    """One that `only_adds` does not keep the posterior, and is for the warm-up."""
    model, rng, rest = chains.model, chains.rng, chains.draws.glitches.copy()
    glitches = model.glitches
    old_gap = _any_glitch(rest, rng)
    old_level = rest[old_gap, EACH_LANE] * (rng.random(LANES) < 0.5) * (not only_adds)
    rest[old_gap, EACH_LANE] -= old_level
    model.evaluate(chains.draws._replace(glitches=rest))
    log_bayes = log_bayes_factors(model)

    # Each choice is weighted by the chance that a move would lead from it to this `rest`. A listed one must return.
    count, must_return = (rest > 0).sum(axis=0), (old_level > 0) & glitches.is_listed[old_gap]
    is_open = np.where(must_return, np.arange(len(rest))[:, None] == old_gap, rest == 0)
    log_odds = np.log(is_open * glitches.exposure[:, None] * glitches.rate(rest) / (count + 1))
    of_none = np.log(~must_return * np.where(count, 1.0, 2.0))
    log_weights = np.vstack([(log_bayes + log_odds[:, None]).reshape(-1, LANES), of_none])
    choice = pick(np.exp(log_weights - log_weights.max(axis=0)), rng)
    is_born = choice < len(log_weights) - 1
    new_gap, new_level = np.divmod(choice * is_born, log_bayes.shape[1])
    rest[new_gap, EACH_LANE] += is_born * (new_level + 1)
    if (rest == chains.draws.glitches).all():
        return
    if only_adds:
        log_ratio = np.where(is_born, log_odds[new_gap, EACH_LANE], 0.0)
    else:
        before = np.where(old_level > 0, log_bayes[old_gap, old_level - 1, EACH_LANE], 0.0)
        log_ratio = before - np.where(is_born, log_bayes[new_gap, new_level, EACH_LANE], 0.0)
    chains.consider(chains.draws._replace(glitches=rest), log_ratio)


def resize_glitch(chains: Chains) -> None:
    """Take one glitch a level up or down. B would not lead there where the recoveries decide the level."""
    levels, rng = chains.draws.glitches.copy(), chains.rng
    gap = _any_glitch(levels, rng)
    old = levels[gap, EACH_LANE]
    new = old + 2 * rng.integers(2, size=LANES) - 1
    levels[gap, EACH_LANE] = np.where((old > 0) & (new > 0) & (new < chains.model.glitches.sizes.size.size), new, old)
    chains.consider(chains.draws._replace(glitches=levels), np.zeros(LANES))


def redraw_small_glitches(chains: Chains) -> None:
    """All the unlisted ones up to some level, from their prior. One by one, hidden ones would be slow to add up."""
    glitches, old = chains.model.glitches, chains.draws.glitches
    highest = 1 + int(chains.rng.random() ** 2 * (glitches.sizes.size.size - 1))  # mostly a low one
    new, has_failed = glitches.redrawn(old, highest, chains.rng)
    if ((new != old) & ~has_failed).any():
        chains.consider(chains.draws._replace(glitches=np.where(has_failed, old, new)), np.zeros(LANES))
