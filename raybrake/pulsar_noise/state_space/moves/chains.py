"""LANES Markov chains, side by side."""

from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np

from raybrake.compiled import Floats
from raybrake.pulsar_noise.state_space.kalman import Result
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.part import Draws, Flags
from raybrake.pulsar_noise.state_space.whittle import Comparison, Whittle

_REMEMBERED = 32  # comparisons of spectra


class Chains:
    """`draws` is where they are, and `log_likelihood` is its ln L.

    A part that `is_held` in a chain stays there at its amplitude. Only the warm-up holds any.
    """

    def __init__(self, model: Model, draws: Draws, rng: np.random.Generator) -> None:
        self.model, self.rng = model, rng
        self.is_held = np.zeros((LANES, len(model.parts)), bool)
        self.comparisons = deque[Comparison](maxlen=_REMEMBERED)
        self.put(draws)

    def put(self, draws: Draws) -> None:
        self.draws, self.log_likelihood = draws, self.model.evaluate(draws).log_likelihood

    @property
    def score(self) -> Floats:
        """ln L with the prior of the glitches and the outliers, by which the warm-up compares the chains."""
        return self.log_likelihood + self.model.log_prior_of_levels(self.draws)

    def whittle(self, past: Draws) -> Whittle:
        """Whittle's likelihood about these draws, fitted to the `comparisons` that the chains have made lately."""
        bands = self.model.bands
        return Whittle.fitted(bands, bands.red(past), self.model.white_spectra(self.draws), self.comparisons)

    def consider(self, proposed: Draws, log_ratio: Floats, found: Result | None = None) -> Flags:
        """Metropolis and Hastings's rule. `log_ratio` holds the priors and the proposal, and so all but ln L."""
        log_likelihood = (found or self.model.evaluate(proposed)).log_likelihood
        is_taken = log_likelihood - self.log_likelihood + log_ratio > -self.rng.standard_exponential(LANES)
        pairs: Iterable[tuple[Any, Any]] = zip(proposed, self.draws, strict=True)
        self.draws = Draws._make(old if new is old else np.where(is_taken, new, old) for new, old in pairs)
        self.log_likelihood = np.where(is_taken, log_likelihood, self.log_likelihood)
        return is_taken
