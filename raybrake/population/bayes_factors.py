"""Fair Bayes factors: the one Gaussian that a model is set against, and how much each evidence owes to its priors."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from raybrake.compiled import Floats
from raybrake.population.model import Gaussian, Hyper, PopulationModel
from raybrake.population.models.gaussian import OneGaussian
from raybrake.population.population import SUMMARIES, Population, to_normal
from raybrake.population.recoveries import WithRecoveries
from raybrake.population.trend import WithTrend

WIDER = 2.0  # the factor on the priors' widths, for which the change in each evidence is reported


class _Rival(PopulationModel):
    """N(μ_pl, σ_pl²), with the prior that another model has on those two, or implies for them."""

    def __init__(self, other: Population) -> None:
        self.other, self.priors = replace(other, rows=None, selection=None), other.model.priors
        if self.priors.keys() >= set(SUMMARIES):
            self.priors = {name: self.priors[name] for name in SUMMARIES}

    def derived(self, theta: Mapping[str, Floats]) -> Hyper:
        if self.priors.keys() >= set(SUMMARIES):
            return {}
        completed = self.other.completed({**theta, **self.other.model.derived(theta)})
        return {name: completed[name] for name in SUMMARIES}

    def gaussians(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> list[Gaussian]:
        return [Gaussian(1.0, theta["mu_pl"], theta["sigma_pl"])]


def one_gaussian(population: Population) -> Population:
    """Its rival, with the same prior on what they share. A law that has no μ_pl and σ_pl meets those of the torque."""
    model = population.model
    if isinstance(model, WithRecoveries) and not model.priors.keys() >= set(SUMMARIES):
        torque = OneGaussian(population.priors, of_the_torque=True)
        return replace(population, model=_Rival(replace(population, model=torque)))
    return replace(population, model=_Rival(population))


def without_trend(population: Population) -> Population | None:
    """None if it has no trend."""
    model = population.model
    if isinstance(model, WithRecoveries) and isinstance(model.inner, WithTrend):
        return replace(population, model=WithRecoveries(model.inner.inner, model.settings, model.secular))
    return replace(population, model=model.inner) if isinstance(model, WithTrend) else None


def change_with_wider_priors(model: PopulationModel, draws: Hyper) -> float:
    """The change in ln Z if every prior were w times wider, from draws of the posterior.

    Each parameter is mapped to a standard normal z under its prior, and the posterior is taken as N(m, C) there. Then

        Z′/Z = ⟨w⁻ᵈ exp(a |z|²/2)⟩ = w⁻ᵈ det(1 − a C)^(−1/2) exp(a mᵀ (1 − a C)⁻¹ m/2),        a = 1 − 1/w².

    So a parameter that the data fix costs a factor of about w, and one that they do not costs nothing.
    """
    z = np.array([to_normal(prior, draws[name].ravel()) for name, prior in model.priors.items()])
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(z)))
    a, mean = 1 - WIDER**-2, z.mean(axis=1) @ directions
    left = 1 - a * np.minimum(variances, 1.0)
    return float(np.sum(a * mean**2 / left - np.log(left)) / 2 - len(z) * math.log(WIDER))
