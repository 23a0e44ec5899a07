"""Where the chains start.

Some explanations have no path between them: red noise against many glitches, a pair of glitches against an outlier, and
a steep law against a line. So the chains try each, and the warm-up then finds out which the data prefer.
"""

import numpy as np
from scipy import ndimage

from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.moves.chains import Chains
from raybrake.pulsar_noise.state_space.moves.glitches import move_glitch
from raybrake.pulsar_noise.state_space.moves.outliers import move_outliers
from raybrake.pulsar_noise.state_space.part import Draws, Flags
from raybrake.pulsar_noise.state_space.parts.red import LN_CHI, RED_PARTS, SLOPE
from raybrake.pulsar_noise.state_space.smoother import DATUM

_LN_CHI_STEP = 2.0  # of the first scan
_QUIETER = np.array([0, 0, 0, 0, 1, 2, 3.5, 5])  # in ln χ, for each chain: what red noise cannot explain, glitches must
_OUTLIER_MOVES = 6
_GLITCH_MOVES = 6  # in a round. Another follows while they keep finding more
_TRIES = (128, 48, 48)  # of a part that is sharp, in each generation
_QUIETER_BESIDE_IT = 1.3  # in ln χ, from one generation to the next
_IGNORED, _NEAR = 4, 5  # a level of outlier, and a number of gaps


def _with_best_chi(model: Model, draws: Draws) -> Draws:
    """The loudest that is within one of the highest ln L. A chain comes down far more safely than it climbs."""
    prior, scan = model.parameters[LN_CHI], []
    trials = np.arange(prior.high, prior.low, -_LN_CHI_STEP)
    for ln_chi in trials:
        draws.values[LN_CHI] = ln_chi
        scan.append(model.evaluate(draws).log_likelihood)
    draws.values[LN_CHI] = trials[(np.array(scan) >= np.max(scan, axis=0) - 1).argmax(axis=0)]
    return draws


def _quieter(model: Model, draws: Draws, by: np.ndarray | float) -> Draws:
    values = draws.values.copy()
    values[LN_CHI] = np.maximum(values[LN_CHI] - by, model.parameters[LN_CHI].low)
    return draws._replace(values=values)


def _find_outliers(chains: Chains) -> None:
    for _ in range(_OUTLIER_MOVES * chains.model.white.may_be_outlier.any()):
        move_outliers(chains)


def _find_glitches(chains: Chains) -> None:
    count = -np.inf
    while (now := np.count_nonzero(chains.draws.glitches, axis=0).max()) > count + 1:
        count = now
        for _ in range(_GLITCH_MOVES):
            move_glitch(chains)


def first_chains(model: Model, rng: np.random.Generator) -> Chains:
    draws = model.plain_draws(LANES)
    draws.values[SLOPE] = model.parameters[SLOPE].quantile(rng.uniform(0.1, 0.7, LANES))
    for number in RED_PARTS:  # each has its turn at explaining the red noise
        draws.present[number, number :: len(RED_PARTS)] = model.parts[number].probability > 0
    for number, part in enumerate(model.parts):  # loud recoveries, or else more glitches would stand in for them
        if part.needs_glitches and part.probability:
            draws.present[number] = True
            draws.values[model.first[number]] = part.parameters[0].quantile(rng.uniform(0.6, 0.95, LANES))
    chains = Chains(model, _with_best_chi(model, draws), rng)
    _find_outliers(chains)
    chains.put(_quieter(model, chains.draws, _QUIETER))
    _find_glitches(chains)
    return chains


def try_outliers_for_glitches(chains: Chains) -> None:
    """Ignore the data beside each unlisted glitch, and drop those that are then not found again, if that is better."""
    model, before, score = chains.model, chains.draws, chains.score
    is_unlisted = (before.glitches > 0) & ~model.glitches.is_listed[:, None]

    def without(dropped: Flags) -> Draws:
        outliers = before.outliers.copy()
        outliers[DATUM, dropped | np.roll(dropped, -1, axis=0)] = _IGNORED
        return before._replace(glitches=before.glitches * ~dropped, outliers=outliers)

    if is_unlisted.any() and model.white.may_be_outlier.any():
        chains.put(without(is_unlisted))
        _find_glitches(chains)
        is_near_one = ndimage.maximum_filter1d(chains.draws.glitches, _NEAR, axis=0) > 0
        chains.put(without(is_unlisted & ~is_near_one))
        for _ in range(2):
            _find_outliers(chains)
        chains.put(Draws.join([before, chains.draws]).take(np.arange(LANES) + LANES * (chains.score > score)))


def search_for(part: int, chains: Chains) -> None:
    """Try the part all over its prior beside quieter red noise, and then about the best try beside still quieter.

    The best of each generation replaces one of the worst chains.
    """
    model, rng, rows = chains.model, chains.rng, chains.model.rows_of(part)
    ranking, found = np.argsort(chains.score), list[Draws]()
    parents = chains.draws.take(ranking[LANES // 2 :])
    for count in _TRIES:
        tries = _quieter(model, parents, _QUIETER_BESIDE_IT).take(np.arange(count) % parents.count_of_draws)
        anywhere = model.values_from_prior(rng, count)[rows]
        if not found and (steer := model.parts[part].steer):
            model.evaluate(chains.draws)
            steer(anywhere, model.smooth().own_pull[DATUM, :-1, ranking[-1]])
        share = rng.random(anywhere.shape) ** 6 if found else 1.0  # of the way there
        tries.present[part] = True
        tries.values[rows] += share * (anywhere - tries.values[rows])
        scores = model.evaluate_all(tries).log_likelihood + model.log_prior_of_levels(tries)
        found.append(parents := tries.take([scores.argmax()]))
    chains.put(Draws.join([chains.draws.take(ranking[len(found) :]), *found]))
