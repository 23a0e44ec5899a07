"""What the built-in models share. Their priors come from the settings, and each has a Stan program."""

import functools
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from raybrake.compiled import Floats
from raybrake.population.model import Gaussian, PopulationModel
from raybrake.probability.densities import mass_inside
from raybrake.probability.priors import Priors


class Shape(PopulationModel):
    """One centre μ_pl and one scale σ_pl. The Gaussians' widths are σ_pl times `width_factors`, in these `shares`.

    `description` completes "the braking indices follow ..." in a paper's methods. `sections` gathers parameters in a
    summary. `prior_width` is the 90% width of a centre under the prior, as a share of its range.
    """

    description = "a Gaussian of mean μ_pl and standard deviation σ_pl"
    labels: ClassVar[dict[str, str]] = {"mu_pl": "μ_pl", "sigma_pl": "σ_pl"}
    sections: ClassVar[dict[str, tuple[str, ...]]] = {}
    centres: tuple[str, ...] = ("mu_pl",)
    groups: tuple[str, ...] = ()
    width_factors, shares = np.ones(1), np.ones(1)
    prior_width = 0.9
    stan_density = "trend"  # the files in stan/include that hold its density

    def __init__(self, settings: Priors) -> None:
        self.settings = settings

    @functools.cached_property
    def priors(self) -> dict[str, Any]:  # type: ignore[override]
        """In the order in which truths are drawn from them."""
        own = self.settings
        sigma = stats.lognorm(own.ln_sigma_sd, scale=math.exp(own.ln_sigma_mean))
        return {"sigma_pl": sigma} | dict.fromkeys(self.centres, stats.uniform(own.mu_min, own.mu_max - own.mu_min))

    def gaussians(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> list[Gaussian]:
        """The range cuts the whole distribution, so a wide Gaussian loses more of its share than a narrow one."""
        mu, own = theta["mu_pl"], self.settings
        widths = [np.minimum(factor * theta["sigma_pl"], own.flat_sigma) for factor in self.width_factors]
        if len(widths) == 1:
            return [Gaussian(1.0, mu, widths[0])]
        inside = [
            share * mass_inside(mu, width, own.support) if own.truncate else share
            for share, width in zip(self.shares, widths, strict=True)
        ]
        total = sum(inside)
        return [Gaussian(mass / total, mu, width) for mass, width in zip(inside, widths, strict=True)]

    def mean_anomaly(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> Floats:
        """The part of each Gaussian's centre that is added to the pulsar's own index."""
        return np.zeros((1, 1))

    @property
    def base(self) -> "Shape":
        """The population that μ_pl and σ_pl describe, which is the same for every pulsar."""
        return self

    @property
    def own_parameters(self) -> tuple[str, ...]:
        """Those that it has beyond its base."""
        return ()

    def with_settings(self, settings: Priors) -> "Shape":
        return type(self)(settings)

    def stan_data(self, pulsars: Mapping[str, Floats]) -> dict[str, Any]:
        return {"ln_x": np.zeros(pulsars["nu_hz"].size), "trend_sd": 1.0}


class Extension(Shape):
    """A shape with more parameters, by which it differs from pulsar to pulsar. No range cuts it."""

    def __init__(self, settings: Priors, base: Shape | None = None) -> None:
        super().__init__(settings.uncut)
        self._base = (base or Shape(settings)).with_settings(self.settings)
        self.centres, self.width_factors, self.shares = self._base.centres, self._base.width_factors, self._base.shares

    @property
    def base(self) -> Shape:
        return self._base

    def own_priors(self) -> dict[str, Any]:
        raise NotImplementedError

    @functools.cached_property
    def priors(self) -> dict[str, Any]:  # type: ignore[override]
        return self.base.priors | self.own_priors()

    @property
    def own_parameters(self) -> tuple[str, ...]:
        return tuple(name for name in self.priors if name not in self.base.priors)

    def derived(self, theta: Mapping[str, Floats]) -> dict[str, Floats]:
        return self.base.derived(theta)
