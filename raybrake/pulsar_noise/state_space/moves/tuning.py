"""What the move of the parameters knows: their priors, and some past draws.

It works with the red noise's ln loudness (`whittle.py`) in place of ln χ, which changes with the spectrum's shape.
"""

import math
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints, kernel
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.part import Draws, Flags
from raybrake.pulsar_noise.state_space.parts.red import LN_CHI
from raybrake.pulsar_noise.state_space.whittle import Shapes, Whittle, ln_loudness, spectra_for_unit_chi

FINEST = 1e-5  # of a prior's width: the smallest scale on which a parameter is moved
_MOST_PAST = 128


class Tuning(NamedTuple):
    """Part k has the parameters from `first[k]` on."""

    low: Floats
    high: Floats
    mean: Floats
    sd: Floats
    log_mass: Floats  # of each parameter's Gaussian, or its uniform of unit height, within its bounds
    first: Ints
    owner: Ints  # each parameter's part
    probability: Floats  # that each part is there
    shapes: Shapes
    whittle: Whittle
    past: Floats  # (parameter, draw), with their loudness
    past_present: Flags  # (part, draw)
    past_lane: Ints  # (draw)
    scatter: Floats  # of each parameter among them

    @classmethod
    def to(cls, model: Model, past: Draws, whittle: Whittle, rng: np.random.Generator) -> "Tuning":
        """Draws with an unusual set of parts are favoured, so that a rare explanation is still proposed."""
        share = past.present.mean(axis=1, keepdims=True)
        rarity = np.where(past.present, share, 1 - share).min(axis=0) ** -0.7
        rows = np.argsort(rng.standard_exponential(rarity.size) / rarity)[:_MOST_PAST]
        values, present = past.values.take(rows, axis=1), past.present.take(rows, axis=1)
        values[LN_CHI] += ln_loudness(spectra_for_unit_chi(values, present, model.bands.shapes), whittle)
        low, high, mean, sd, log_mass = model.prior_table
        owner = np.arange(len(model.parts)).repeat(np.diff(model.first))
        is_there = present[owner]
        scatter = values.std(axis=1, where=is_there | (is_there.sum(axis=1, keepdims=True) < LANES))
        return cls(
            low=low,
            high=high,
            mean=mean,
            sd=sd,
            log_mass=log_mass,
            first=model.first,
            owner=owner,
            probability=np.array([part.probability for part in model.parts]),
            shapes=model.bands.shapes,
            whittle=whittle,
            past=values,
            past_present=present,
            past_lane=rows % LANES,
            scatter=scatter + FINEST * np.minimum(sd, high - low),
        )

    def ties(self) -> Floats:
        """For each two parts, the largest squared correlation of their parameters. One that is absent is faintest."""
        is_there = self.past_present[self.owner]
        absent = (self.past * is_there).sum(axis=1) / np.maximum(is_there.sum(axis=1), 1)
        absent[self.first[:-1]] -= 2 * self.scatter[self.first[:-1]]
        correlations = np.nan_to_num(np.corrcoef(np.where(is_there, self.past, absent[:, None])))
        found = np.eye(self.probability.size)
        np.maximum.at(found, (self.owner[:, None], self.owner), correlations**2)
        return found


@kernel
def tilt(draws: Draws, tuning: Tuning) -> Floats:
    """Each draw's ln loudness, less its ln χ."""
    return ln_loudness(spectra_for_unit_chi(draws.values, draws.present, tuning.shapes), tuning.whittle)


@kernel
def _log_density(values: Floats, part: int, tuning: Tuning) -> float:
    """The prior of one part's parameters."""
    total = 0.0
    for k in range(tuning.first[part], tuning.first[part + 1]):
        is_inside = tuning.low[k] <= values[k] <= tuning.high[k]
        total -= ((values[k] - tuning.mean[k]) / tuning.sd[k]) ** 2 / 2 + tuning.log_mass[k] if is_inside else math.inf
    return total


@kernel
def log_prior(values: Floats, present: Flags, tuning: Tuning) -> float:
    total = 0.0
    for part, probability in enumerate(tuning.probability):
        if present[part]:
            total += math.log(probability) + _log_density(values, part, tuning)
        else:
            total += math.log1p(-probability)
    return total


@kernel
def period(k: int, tuning: Tuning) -> float:
    """A parameter that leaves its range comes back in at the other end. The loudness has no range."""
    return math.inf if k == LN_CHI else tuning.high[k] - tuning.low[k]


@kernel
def wrapped(value: float, k: int, tuning: Tuning) -> float:
    low, high = tuning.low[k], tuning.high[k]
    return value if k == LN_CHI or low <= value <= high else low + (value - low) % (high - low)
