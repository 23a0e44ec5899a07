"""What every shape of population has. Each is a sum of Gaussians, cut to the range of n:

    p(n | hyperparameters) = Σ_j share_j N(n; centre_j, width_j²) / Z_j,

where Z_j is the part of Gaussian j inside that range. A pulsar's likelihood then integrates against it in closed form.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints
from raybrake.probability.densities import draw_truncated, log_normal_density, mass_inside
from raybrake.probability.priors import Priors
from raybrake.simulation.recipe import Recipe

Hyper = dict[str, Floats]  # each hyperparameter's values, all of one shape


class Gaussian(NamedTuple):
    share: Floats
    centre: Floats
    width: Floats


class Shape:
    """One centre μ_pl and one scale σ_pl. The Gaussians' widths are σ_pl times `width_factors`, in these `shares`.

    `description` completes "the braking indices follow ..." in a paper's methods. `prior_width` is the 90% width of a
    centre under the prior, as a share of its range.
    """

    description = "a Gaussian of mean μ_pl and standard deviation σ_pl"
    parameters: tuple[str, ...] = ("mu_pl", "sigma_pl")
    centres: tuple[str, ...] = ("mu_pl",)
    width_factors, shares = np.ones(1), np.ones(1)
    prior_width = 0.9
    is_trended = False

    def of_pulsar(self, hyper: Hyper, m: int) -> Hyper:
        """The hyperparameters as they are for one pulsar. Without a trend, all pulsars share them."""
        return hyper

    def take(self, pulsars: list[int]) -> "Shape":
        """The shape for just these pulsars."""
        return self

    def populations(
        self, hyper: Hyper, priors: Priors, pulsars: int, most: int
    ) -> Iterator[tuple[slice, list[Gaussian]]]:
        """Runs of at most `most` pulsars that share a population, each with that population."""
        population = self.gaussians(hyper, priors)
        for first in range(0, pulsars, most):
            yield slice(first, min(first + most, pulsars)), population

    def hyperparameters(self, centres: Floats, sigma: Floats, weights: Floats) -> Hyper:
        """From what Stan samples: the centres along a first axis, σ, and the weights of all centres but the last."""
        return {"mu_pl": centres[0], "sigma_pl": sigma}

    def injected(self, recipe: Recipe) -> Hyper:
        return {"mu_pl": np.array(recipe.mu_pl), "sigma_pl": np.array(recipe.sigma_pl)}

    def gaussians(self, hyper: Mapping[str, Any], priors: Priors) -> list[Gaussian]:
        """The range cuts the whole distribution, so a wide Gaussian loses more of its share than a narrow one."""
        mu = hyper["mu_pl"]
        widths = [np.minimum(factor * hyper["sigma_pl"], priors.flat_sigma) for factor in self.width_factors]
        if len(widths) == 1:
            return [Gaussian(np.ones_like(mu), mu, widths[0])]
        inside = [
            share * mass_inside(mu, width, priors.support) if priors.truncate else np.full(np.shape(mu), share)
            for share, width in zip(self.shares, widths, strict=True)
        ]
        return [Gaussian(mass / sum(inside), mu, width) for mass, width in zip(inside, widths, strict=True)]

    @property
    def is_plain(self) -> bool:
        return len(self.centres) == self.width_factors.size == 1 and not self.is_trended

    def draw_prior(self, priors: Priors, count: int, rng: np.random.Generator) -> Hyper:
        sigma = np.exp(rng.normal(priors.ln_sigma_mean, priors.ln_sigma_sd, count))
        centres = rng.uniform(priors.mu_min, priors.mu_max, (len(self.centres), count))
        weights = rng.beta(priors.weight_beta, priors.weight_beta, (len(self.centres) - 1, count))
        return self.hyperparameters(centres, sigma, weights)

    def choose(self, hyper: Hyper, priors: Priors, levels: Floats) -> tuple[Floats, Floats, Ints]:
        """For each uniform level, one Gaussian: its centre, its width, and the number of its centre from 1."""
        shares, centres, widths = (
            np.broadcast_arrays(levels, *each)[1:] for each in zip(*self.gaussians(hyper, priors), strict=True)
        )
        chosen = (levels >= np.cumsum(shares, axis=0)[:-1]).sum(axis=0)
        return np.choose(chosen, centres), np.choose(chosen, widths), 1 + chosen // self.width_factors.size

    def draw_index(self, hyper: Hyper, priors: Priors, rng: np.random.Generator) -> tuple[Floats, Ints]:
        """One n_pl for each value of the hyperparameters, and the centre that it came from."""
        centre, width, number = self.choose(hyper, priors, rng.random(hyper["mu_pl"].shape))
        return draw_truncated(centre, width, priors.support, rng), number

    def density(self, n: Floats, hyper: Mapping[str, Any], priors: Priors) -> Floats:
        inside = (n >= priors.support[0]) & (n <= priors.support[1])
        return inside.astype(float) * sum(
            share * np.exp(log_normal_density(n, centre, width)) / mass_inside(centre, width, priors.support)
            for share, centre, width in self.gaussians(hyper, priors)
        )
