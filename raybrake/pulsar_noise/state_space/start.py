"""Where the chains start.

Some explanations have no path between them: red noise against many glitches, and a pair of glitches against an outlier.
So the chains try each, and the warm-up then finds out which the data prefer.
"""

import numpy as np
from scipy import ndimage

from raybrake.pulsar_noise.state_space.lanes import EACH_LANE, LANES
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.moves.chains import Chains
from raybrake.pulsar_noise.state_space.moves.glitches import move_glitch
from raybrake.pulsar_noise.state_space.moves.outliers import move_outliers
from raybrake.pulsar_noise.state_space.part import Draws, Flags
from raybrake.pulsar_noise.state_space.parts.red import LN_CHI, RED_PARTS, SLOPE
from raybrake.pulsar_noise.state_space.smoother import DATUM
from raybrake.pulsar_noise.state_space.system import NU

_LN_CHI_STEP = 2.0  # of the first scan
_QUIETER = np.array([0, 0, 0, 0, 1, 2, 3.5, 5])  # in ln χ, for each chain: what red noise cannot explain, glitches must
_LOUD = np.linspace(0.6, 0.99, LANES)  # in the prior of an amplitude, for each chain
_OUTLIER_MOVES = 6
_IGNORED = 8  # the level of outlier at which a datum has almost no weight
_NEAR = 5  # gaps, within which a glitch counts as found again


def _with_best_chi(model: Model, draws: Draws) -> Draws:
    """The loudest that is within one of the highest ln L. A chain comes down far more safely than it climbs."""
    prior, scan = model.parameters[LN_CHI], []
    trials = np.arange(prior.high, prior.low, -_LN_CHI_STEP)
    for ln_chi in trials:
        draws.values[LN_CHI] = ln_chi
        scan.append(model.evaluate(draws).log_likelihood)
    draws.values[LN_CHI] = trials[(np.array(scan) >= np.max(scan, axis=0) - 1).argmax(axis=0)]
    return draws


def _at_measured_sizes(model: Model, draws: Draws) -> Draws:
    """Each listed glitch gets the level that is nearest to the posterior mean of its step in ν."""
    size, levels, rows = model.glitches.sizes.size, draws.glitches.copy(), list(model.glitches.listed)
    if not rows:
        return draws
    model.evaluate(draws)
    kicks = model.system.glitch_kicks[rows, NU]
    pulls = np.einsum("gs,gsl->gl", kicks, model.smooth().pull[rows, : kicks.shape[1]])
    steps = size[levels[rows]] + model.variances.glitch[rows, NU] * pulls
    levels[rows] = 1 + abs(np.log(size[1:, None, None] / abs(steps))).argmin(axis=0)
    return draws._replace(glitches=levels)


def with_quieter_red_noise(model: Model, draws: Draws, by: np.ndarray | float) -> Draws:
    values, prior = draws.values.copy(), model.parameters[LN_CHI]
    values[LN_CHI] = (values[LN_CHI] - by).clip(prior.low, prior.high)
    return draws._replace(values=values)


def _find_outliers(chains: Chains) -> None:
    if chains.model.white.may_be_outlier.any():
        for _ in range(_OUTLIER_MOVES):
            move_outliers(chains)


def _find_glitches(chains: Chains) -> None:
    """Until no chain finds more. One that stopped short would still need loud red noise, and then lose them all."""
    count = np.full(LANES, -np.inf)
    while ((now := np.count_nonzero(chains.draws.glitches, axis=0)) > count + 1).any():
        count = now
        for only_adds in (True, True, True, False):
            move_glitch(chains, only_adds)


def first_chains(model: Model, rng: np.random.Generator) -> Chains:
    draws = model.plain_draws(LANES)
    draws.values[SLOPE] = model.parameters[SLOPE].quantile(rng.uniform(0.1, 0.7, LANES))
    for number in RED_PARTS:  # each has its turn at explaining the red noise
        draws.present[number, number :: len(RED_PARTS)] = model.parts[number].probability > 0
    for number, part in enumerate(model.parts):
        if part.starts_loud and part.probability:
            draws.present[number], levels = True, rng.permutation(_LOUD)
            for row, parameter in enumerate(part.parameters[: part.starts_loud], model.first[number]):
                draws.values[row] = parameter.quantile(levels)
        elif not part.is_sharp:
            draws.present[number] |= rng.random(LANES) < part.probability
    chains = Chains(model, _with_best_chi(model, draws), rng)
    _find_outliers(chains)
    chains.put(with_quieter_red_noise(model, _at_measured_sizes(model, chains.draws), _QUIETER))
    _find_glitches(chains)
    return chains


def try_outliers_for_glitches(chains: Chains) -> None:
    """Ignore the data beside each unlisted glitch, and drop those that are then not found again, if that is better."""
    model, before, score = chains.model, chains.draws, chains.score
    is_unlisted = (before.glitches > 0) & ~model.glitches.is_listed[:, None]

    def without(dropped: Flags) -> Draws:
        outliers = before.outliers.copy()
        outliers[DATUM, ndimage.maximum_filter1d(dropped, 3, axis=0)] = _IGNORED
        return before._replace(glitches=before.glitches * ~dropped, outliers=outliers)

    if is_unlisted.any() and model.white.may_be_outlier.any():
        chains.put(without(is_unlisted))
        _find_glitches(chains)
        is_near_one = ndimage.maximum_filter1d(chains.draws.glitches, _NEAR, axis=0) > 0
        chains.put(without(is_unlisted & ~is_near_one))
        for _ in range(2):
            _find_outliers(chains)
        both = Draws.join([before, chains.draws])
        chains.put(both.take(np.where(chains.score > score, LANES + EACH_LANE, EACH_LANE)))
