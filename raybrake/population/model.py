"""A population model is its priors, and the Gaussians in n that it gives each pulsar:

    p(n | θ, pulsar) = Σ_j share_j N(n; centre_j, width_j²).

A pulsar's likelihood is a sum of Gaussians too, so n integrates out in closed form, whatever the model.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from raybrake.compiled import Floats
from raybrake.probability.priors import Priors

Hyper = dict[str, Floats]  # each parameter's values, all of one shape


class Gaussian(NamedTuple):
    """One part of a population: the `share` of pulsars whose own index is N(`centre`, `width`²).

    What is measured may hold more. Both indices have an anomaly N(0, `anomaly`²), and the index between glitches also
    has a recovery N(`recovery`, `recovery_width`²). Each pulsar's probability of being in a named `group` is reported.
    """

    share: Any
    centre: Any
    width: Any
    anomaly: Any = 0.0
    recovery: Any = 0.0
    recovery_width: Any = 0.0
    group: str = ""


class PopulationModel:
    """Subclass this, with `priors` and `gaussians`. `priors` maps each parameter to a frozen distribution of SciPy."""

    priors: Mapping[str, Any]
    groups: tuple[str, ...] = ()  # those that its Gaussians name

    def gaussians(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> list[Gaussian]:
        """Each of `theta` is a column of draws, and each of `pulsars` a row, so that they broadcast."""
        raise NotImplementedError("a population model needs a method gaussians(self, theta, pulsars)")

    def derived(self, theta: Mapping[str, Floats]) -> Hyper:
        """Further quantities to report, from the parameters."""
        return {}

    def without_scatter(
        self, theta: Mapping[str, Floats], n: Floats, pulsars: Mapping[str, Floats], rng: np.random.Generator
    ) -> Floats:
        """For a law: draws of the part of each index n that the law explains. `each_pulsar` is given these."""
        return n

    def each_pulsar(self, n: Floats, pulsars: Mapping[str, Floats]) -> dict[str, Floats]:
        """For a law: further quantities to report for each pulsar, from draws of its index shaped (draw, pulsar)."""
        return {}

    def second_index(self, n: Floats) -> Floats | None:
        """For a law: the second braking index m = ν² ν⃛/ν̇³ that goes with the index n, if it predicts one."""
        return None


class Distribution(PopulationModel):
    """A built-in model that is the same for every pulsar, with its priors from the settings.

    σ_pl is log-normal. Each of its `centres` is uniform, or normal if it is that of the torque's index.
    """

    centres: tuple[str, ...] = ("mu_pl",)
    width_factors, shares = np.ones(1), np.ones(1)  # of its Gaussians about each centre, for Stan

    def __init__(self, settings: Priors, *, of_the_torque: bool = False) -> None:
        self.settings = settings
        if of_the_torque:
            centre = _frozen(stats.norm, settings.torque_mean, settings.torque_sd)
        else:
            centre = _frozen(stats.uniform, settings.mu_min, settings.mu_max - settings.mu_min)
        self.priors = {"sigma_pl": sigma_prior(settings)} | dict.fromkeys(self.centres, centre)


class Wrapper(PopulationModel):
    """A model that adds some parameters to an `inner` one. No range cuts its indices."""

    def __init__(self, inner: PopulationModel, added: Mapping[str, Any]) -> None:
        self.inner, self.added = inner, added
        self.priors, self.groups = {**inner.priors, **added}, inner.groups

    def derived(self, theta: Mapping[str, Floats]) -> Hyper:
        return self.inner.derived(theta)


def innermost(model: PopulationModel) -> PopulationModel:
    return innermost(model.inner) if isinstance(model, Wrapper) else model


def sigma_prior(settings: Priors) -> Any:
    return _frozen(stats.lognorm, settings.ln_sigma_sd, scale=math.exp(settings.ln_sigma_mean))


@functools.lru_cache(64)
def _frozen(family: Any, *arguments: float, **named: float) -> Any:
    """SciPy takes as long to freeze two distributions as a study does for a tenth of a fit."""
    return family(*arguments, **named)
