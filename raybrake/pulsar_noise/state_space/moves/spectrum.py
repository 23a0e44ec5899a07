"""The move of the red noise: hundreds of spectra from the prior, of which Whittle's likelihood picks one.

Very different mixtures of the red parts give nearly one spectrum, yet differ widely in their error on n. They lie along
thin ridges, which steps would take long to follow. A chain's own spectrum is among the candidates, so the choice keeps
the posterior of `whittle.py`. The filter then need only judge the difference of the two likelihoods.
"""

import math

import numpy as np

from raybrake.compiled import Floats, vector_kernel
from raybrake.probability import simd
from raybrake.probability.densities import rows_reached
from raybrake.pulsar_noise.state_space.lanes import EACH_LANE, LANES
from raybrake.pulsar_noise.state_space.moves.chains import Chains
from raybrake.pulsar_noise.state_space.part import Draws, Flags
from raybrake.pulsar_noise.state_space.parts.red import LN_CHI, RED_PARTS, SLOPE
from raybrake.pulsar_noise.state_space.whittle import (
    Comparison,
    Whittle,
    ln_loudness,
    log_likelihoods,
    spectra_for_unit_chi,
)

_PARTS = len(RED_PARTS)
_PARAMETERS = 2 * _PARTS  # a Gaussian amplitude, and then a slope or a memory
_FEWEST_CANDIDATES = 96


@vector_kernel
def _weights(log_likelihood: Floats, log_ratio: Floats, ln_chi: Floats, prior: Floats) -> Floats:
    """Shaped (candidate, lane). The last LANES candidates are the lanes' own, which the others cannot choose."""
    low, high, mean, sd = prior[0], prior[1], prior[2], prior[3]
    count, weights, highest = log_ratio.size - LANES, np.empty(ln_chi.shape), np.full(LANES, -math.inf)
    for k in range(len(weights)):
        for lane in range(LANES):
            is_open = low <= ln_chi[k, lane] <= high and (k < count or k == count + lane)
            log_prior = log_ratio[k] - ((ln_chi[k, lane] - mean) / sd) ** 2 / 2
            weights[k, lane] = log_likelihood[k, lane] + log_prior if is_open else -1e300
            highest[lane] = max(highest[lane], weights[k, lane])
    for k in range(len(weights)):
        for lane in range(LANES):
            weights[k, lane] = simd.exp(weights[k, lane] - highest[lane])
    return weights


class SpectrumMove:
    """It is tuned to some `past` draws, and then stays as it is."""

    def __init__(self, chains: Chains, past: Draws, whittle: Whittle) -> None:
        self.chains, self.whittle, model = chains, whittle, chains.model
        self.priors = model.prior_table[:, :_PARAMETERS]
        self.scatter = ln_loudness(model.bands.red(past), whittle).std()
        prior = np.array([part.probability for part in model.parts[:_PARTS]])
        self.chance = (prior + past.present[:_PARTS].mean(axis=1)) / 2  # that a candidate has each part
        self.log_odds = np.nan_to_num(np.log(prior / self.chance) - np.log((1 - prior) / (1 - self.chance)))
        self.count = _FEWEST_CANDIDATES + model.pulsar.t.size // 2  # they then cost about one pass of the filter

    def _candidates(self) -> tuple[Floats, Flags, Floats]:
        """Some in order of slope, and then the chains' own. Each has ln(its prior over its chance of being drawn)."""
        rng, own, shape = self.chains.rng, self.chains.draws, (_PARTS, self.count)
        low, high, mean, sd, _ = self.priors[..., None]
        values = np.empty((_PARAMETERS, self.count))
        values[::2] = (mean[::2] + sd[::2] * rng.standard_normal(shape)).clip(low[::2], high[::2])
        values[1::2] = low[1::2] + (high - low)[1::2] * rng.random(shape)
        values[SLOPE].sort()
        values = np.concatenate([values, own.values[:_PARAMETERS]], axis=1)
        present = np.concatenate([rng.random(shape) < self.chance[:, None], own.present[:_PARTS]], axis=1)
        return values, present, self.log_odds @ present - ((values[SLOPE] - mean[SLOPE]) / sd[SLOPE]) ** 2 / 2

    def __call__(self) -> None:
        chains, model, rng, old = self.chains, self.chains.model, self.chains.rng, self.chains.draws
        values, present, log_ratio = self._candidates()
        spectra, own = spectra_for_unit_chi(values, present, model.bands.shapes), self.count + EACH_LANE
        # Each is about as loud as the chain's own. They all scatter about one centre, so that none is special.
        ln_chi = self.scatter * rng.standard_normal(log_ratio.size) - ln_loudness(spectra, self.whittle)
        ln_chi = ln_chi[:, None] + (old.values[LN_CHI] - ln_chi[own])
        white = model.white_spectra(old)
        expected = log_likelihoods(spectra, ln_chi, white, self.whittle)
        # The lanes go evenly spread shares of the way along the candidates, so that their errors partly cancel.
        shares = (rng.random() + EACH_LANE / LANES) % 1
        reached = rows_reached(_weights(expected, log_ratio, ln_chi, self.priors[:, LN_CHI]), shares)
        chosen = np.where(reached < self.count, reached, own)

        new = Draws(old.values.copy(), old.present.copy(), old.glitches, old.outliers)
        new.values[:_PARAMETERS], new.present[:_PARTS] = values[:, chosen], present[:, chosen]
        new.values[LN_CHI] = ln_chi[chosen, EACH_LANE]
        found = model.evaluate(new)
        before, after = (np.exp(2 * ln_chi[k, EACH_LANE]) * spectra[:, k] + white for k in (own, chosen))
        chains.comparisons.append(Comparison(before, after, found.log_likelihood - chains.log_likelihood))
        log_ratio = expected[own, EACH_LANE] - expected[chosen, EACH_LANE]
        chains.consider(new, np.where(chains.is_held[:, :_PARTS].any(axis=1), -np.inf, log_ratio), found)
