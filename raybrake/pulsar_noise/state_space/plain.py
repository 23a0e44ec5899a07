"""One pulsar's noise model as a plain function from parameters to ln L, for any sampler."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from raybrake.errors import InputError
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.pulsar_noise.state_space.posterior import NoisePosterior

LN_CORNER = "main.ln_corner"  # in cycles for each span. It changes only the error on n


class GivenNoise(NamedTuple):
    """ln L with n marginalised under a flat prior, and the Gaussian in n between glitches that it leaves."""

    log_likelihood: float
    n: float
    n_sd: float


class NoiseModel:
    """Call it with a dict of parameters, for ln L less a constant. If the dict has no "n", that is marginalised.

    `best` holds the most probable of the draws that have the commonest set of parts. The parts, the glitches and the
    outliers are held as they are in that draw.
    """

    def __init__(self, pulsar: Observed, priors: Priors, posterior: NoisePosterior) -> None:
        self._model = model = Model(pulsar, priors)
        self._to_index, draws = (pulsar.nu / posterior.nudot) ** 2, posterior.draws(model)
        sets, counts = np.unique(draws.present, axis=1, return_counts=True)
        draws = draws.take(np.flatnonzero((draws.present == sets[:, [counts.argmax()]]).all(axis=0)))
        self._rows = {
            f"{part.name}.{parameter.name}": model.first[number] + k
            for number, part in enumerate(model.parts)
            for k, parameter in enumerate(part.parameters)
            if draws.present[number, 0]
        }
        self._priors = {name: model.parameters[row] for name, row in self._rows.items()} | {LN_CORNER: model.red.corner}
        middle = {LN_CORNER: float(model.red.corner.quantile(np.array(0.5)))}
        each = [{name: float(values[row]) for name, row in self._rows.items()} | middle for values in draws.values.T]
        log_posterior = model.evaluate_all(draws).log_likelihood + model.log_prior_of_levels(draws)
        best = int(np.argmax(log_posterior + [self.log_prior(own) for own in each]))
        self.best, self._draws = each[best], draws.take(np.full(LANES, best))

    def _check(self, parameters: Mapping[str, float]) -> None:
        if parameters.keys() - {"n"} != self._priors.keys():
            raise InputError(f"The parameters are {', '.join(self._priors)}, and perhaps n.")

    def given(self, parameters: Mapping[str, float]) -> GivenNoise:
        self._check(parameters)
        for name, row in self._rows.items():
            self._draws.values[row] = parameters[name]
        log_likelihood, mean, variance = (float(each[0]) for each in self._model.evaluate(self._draws))
        variance += self._model.red.slow_variance(self._draws, np.array([parameters[LN_CORNER]]))[0, 0]
        return GivenNoise(log_likelihood, mean * self._to_index, math.sqrt(variance) * self._to_index)

    def __call__(self, parameters: Mapping[str, float]) -> float:
        log_likelihood, n, sd = self.given(parameters)
        if "n" not in parameters:
            return log_likelihood
        return log_likelihood - ((parameters["n"] - n) / sd) ** 2 / 2 - math.log(sd * math.sqrt(2 * math.pi))

    def log_prior(self, parameters: Mapping[str, float]) -> float:
        """That of `noise`, less a constant. It is flat in n."""
        self._check(parameters)
        total = 0.0
        for name, prior in self._priors.items():
            is_inside = prior.low <= parameters[name] <= prior.high
            total -= ((parameters[name] - prior.mean) / prior.sd) ** 2 / 2 if is_inside else math.inf
        return total
