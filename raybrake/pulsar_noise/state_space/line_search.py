"""The line that each chain's data favour most, as a start for its trial (`trials.py`).

A sinusoid and its harmonic are fitted at each of some periods. With N the information on their four amplitudes, r the
pull on those, and K their variance as the fit itself gives it,

    2 ln B = rᵀ (N + 1/K)⁻¹ r − ln det(1 + K N).
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from raybrake.compiled import Floats
from raybrake.physics.curves import waves
from raybrake.physics.spectrum import PIVOT
from raybrake.pulsar_noise.state_space.lanes import EACH_LANE, LANES
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.part import Draws
from raybrake.pulsar_noise.state_space.parts.line import COHERENCE, HARMONIC, PERIOD
from raybrake.pulsar_noise.state_space.parts.red import SLOPE
from raybrake.pulsar_noise.state_space.start import with_quieter_red_noise
from raybrake.pulsar_noise.state_space.whitening import whitened

_SPACING = 0.2  # cycles in the span
_SLOW = 4.0  # cycles in the span. Red noise can swallow a slower line whole, and leave no peak
_PEAKS = 4
_ENDS = 1.5, 15.0  # of the spectrum, in cycles in the span
_AT_ONCE = 20_000  # data × periods, which bounds the memory
_IN_PHASE = 4.0  # for the same swing in ν̇, the harmonic moves the phase by so many times less


def _fit_some(model: Model, periods: Floats) -> tuple[Floats, Floats]:
    each = [waves(model.pulsar.epochs, np.append(1 / own, 2 / own)) for own in periods]
    _, sets = whitened(model, np.stack(each, axis=-1), model.design.y)
    curves = sets[:, :, :-1].reshape(LANES, -1, 4, periods.shape[1]).transpose(0, 3, 2, 1)  # two cosines, and two sines
    information, pull = curves @ curves.mT, curves @ sets[:, None, :, -1:]
    own = np.einsum("...ii->...i", information)
    amplitudes = np.linalg.solve(information + 1e-9 * own[..., None] * np.eye(4), pull)[..., 0]
    noise = 2 / (own[..., :2] + own[..., 2:])
    variances = np.maximum((amplitudes[..., :2] ** 2 + amplitudes[..., 2:] ** 2) / 2 - noise, noise / 10)
    harmonic = model.line.parts[0].parameters[HARMONIC]
    least, most = (np.exp([harmonic.low, harmonic.high]) / _IN_PHASE) ** 2
    variances = np.maximum(variances, variances[..., ::-1] * [1 / most, least])
    prior = np.tile(variances, 2)[..., None]
    growth = np.eye(4) + prior * information
    squares = (pull * np.linalg.solve(growth, prior * pull)).sum(axis=(2, 3))
    return np.nan_to_num(squares - np.linalg.slogdet(growth).logabsdet, nan=-np.inf) / 2, variances


def _fit(model: Model, draws: Draws, periods: Floats) -> tuple[Floats, Floats]:
    """For `periods` shaped (lane or 1, period): ln B, and the variances of the two waves' phases along a last axis."""
    model.fill(draws)
    most = math.ceil(_AT_ONCE / model.pulsar.t.size)
    each = [_fit_some(model, periods[:, k : k + most]) for k in range(0, periods.shape[1], most)]
    log_bayes, variances = zip(*each, strict=True)
    return np.hstack(log_bayes), np.hstack(variances)


def _periods_to_try(model: Model, draw: Draws, known: Floats) -> Floats:
    """The slow ones, those that fit best under one `draw` without a line, and the `known` ones with their octaves."""
    prior, span = model.line.parts[0].parameters[PERIOD], model.pulsar.span
    fewest, most = span / np.exp([prior.high, prior.low])
    periods = span / np.linspace(fewest, most, LANES * math.ceil((most - fewest) / _SPACING / LANES))
    log_bayes = _fit(model, draw.take(np.zeros(LANES, int)), periods.reshape(LANES, -1))[0].ravel()
    is_peak = log_bayes == ndimage.maximum_filter1d(log_bayes, 5)
    peaks = periods[is_peak][np.argsort(-log_bayes[is_peak])[:_PEAKS]]
    chosen = np.concatenate([periods[periods > span / _SLOW], peaks, 2 * peaks, known, 2 * known, known / 2])
    return np.unique(chosen.clip(periods[-1], periods[0]))


def _tilted(model: Model, draws: Draws, rng: np.random.Generator) -> Draws:
    """With a new slope, and so quieter at one end of the spectrum. The other end stays as it was."""
    values = draws.values.copy()
    values[SLOPE] = model.parameters[SLOPE].quantile(rng.permutation(EACH_LANE + 0.5) / LANES)
    steeper = values[SLOPE] - draws.values[SLOPE]
    fixed = np.where(steeper > 0, *_ENDS) / model.pulsar.span
    return with_quieter_red_noise(model, draws._replace(values=values), steeper / 2 * np.log(PIVOT / fixed))


def likely_lines(
    model: Model, without: Draws, best_lane: int, known: Floats | None, rng: np.random.Generator
) -> Iterator[tuple[Draws, Floats]]:
    """Batches of draws whose red noise has made room, each with the parameters of the line that then fits best.

    Each line is given as a steady one, or as steady as the `known` one, and again as one that wanders.
    """
    low, high = np.array([(each.low + 1e-9, each.high - 1e-9) for each in model.line.parts[0].parameters]).T[..., None]
    reference = with_quieter_red_noise(model, without.take([best_lane]), 1.0)
    periods = _periods_to_try(model, reference, np.exp([] if known is None else [known[PERIOD]]))
    for red, most in ((without, 4.5), (_tilted(model, without, rng), 2.0)):
        quiet = with_quieter_red_noise(model, red, most * rng.permutation(EACH_LANE / (LANES - 1)) ** 1.5)
        log_bayes, variances = _fit(model, quiet, periods[None])
        best = log_bayes.argmax(axis=1)
        first, second = np.sqrt(variances[EACH_LANE, best].T)
        own = np.log([first, periods[best], np.ones(LANES), _IN_PHASE * second / first])
        for ln_coherence in ((high if known is None else known)[COHERENCE], low[COHERENCE] + rng.exponential(2, LANES)):
            own[COHERENCE] = ln_coherence
            yield quiet, np.nan_to_num(own).clip(low, high)
