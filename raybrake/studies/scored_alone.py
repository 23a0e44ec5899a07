"""Truths that are scored against one pulsar's own posterior, as `noise` gives it, with no population."""

from typing import NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.inputs.measurements import Measurements
from raybrake.population.fit_model import Model
from raybrake.probability.densities import QUANTILES, mixture_cdf
from raybrake.pulsar_noise.indices import BETWEEN, LONG_TERM
from raybrake.pulsar_noise.state_space.fit import fit_noise
from raybrake.pulsar_noise.state_space.observed import observed

_TARGETS = {"n_between": BETWEEN, "n_long_term": LONG_TERM}
ALONE = (*_TARGETS, "m_between")


class Score(NamedTuple):
    truth: float
    quantiles: Floats
    rank: float


def scored_alone(
    table: Measurements, row: int, truths: dict[str, Floats], model: Model
) -> tuple[dict[str, Score], bool]:
    """For one pulsar, with whether its fit converged. Each truth has a value for every pulsar, or one for all."""
    if not table.has_residuals[row]:
        raise InputError(f"{', '.join(truths)} can be scored only for pulsars that have residuals.")
    (pulsar,), scores = observed(table.take(np.array([row])), model.code.get("part")), {}
    fit = fit_noise(pulsar, model.priors)
    for name, values in truths.items():
        if values.shape not in ((), (len(table),)):
            raise InputError(f"{name} has a value for each of {len(table)} pulsars, and its truth {values.shape}.")
        truth = float(np.broadcast_to(values, len(table))[row])
        if name in _TARGETS:
            nodes = fit.node_set(target := _TARGETS[name])
            mean, variance = nodes.gaussians(target)
            rank = mixture_cdf(truth, nodes.weights(model.priors), mean, np.sqrt(variance))
            scores[name] = Score(truth, nodes.quantiles(target, QUANTILES, model.priors), float(rank))
        else:  # m has only its quantiles, so each side of its median is taken as Gaussian
            low, median, high = fit.second_index
            sigmas = (
                special.ndtri(QUANTILES[-1]) * (truth - median) / (high - median if truth > median else median - low)
            )
            scores[name] = Score(truth, fit.second_index, float(special.ndtr(sigmas)))
    return scores, fit.converged
