"""A population model applied to one sample of pulsars, in the form that the engines take."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats, Ints
from raybrake.population.covariates import Pulsars
from raybrake.population.model import Distribution, Gaussian, Hyper, PopulationModel, innermost
from raybrake.population.models.gaussian import OneGaussian
from raybrake.population.recoveries import WithRecoveries, without_recoveries
from raybrake.population.selection import Steps
from raybrake.probability.densities import log_normal_density, mass_inside, truncated_quantile
from raybrake.probability.priors import Priors

SUMMARIES = ("mu_pl", "sigma_pl")  # every result has these
_NUMBERS_AT_ONCE = 60_000  # pulsars × draws, to stay in the cache
_FEWEST_DRAWS_AT_ONCE = 32  # for SIMD
_FARTHEST = 12.0  # standard deviations of a prior


class Indices(NamedTuple):
    """Draws of pulsars' own indices and what is added to them, and the number of the Gaussian that each came from."""

    n_pl: Floats
    anomaly: Floats
    recovery: Floats
    number: Ints


def map_numbers(gaussians: list[Gaussian], change: Any) -> list[Gaussian]:
    """The Gaussians with a function applied to each array, once however many share it."""
    changed: dict[int, Any] = {}
    for gaussian in gaussians:
        changed |= {id(values): change(values) for values in gaussian[:-1] if id(values) not in changed}
    return [Gaussian._make((*(changed[id(values)] for values in each[:-1]), each.group)) for each in gaussians]


def chosen(gaussians: list[Gaussian], numbers: Ints) -> Gaussian:
    """For each entry of `numbers`, that Gaussian. Its share is 1."""
    fields = [np.ones(numbers.shape)]
    masks = [numbers == k for k in range(1, len(gaussians))]
    for first, *others in list(zip(*gaussians, strict=True))[1:-1]:
        fields.append(np.broadcast_to(first, numbers.shape).copy())
        for values, mask in zip(others, masks, strict=True):
            if values is not first:
                np.copyto(fields[-1], values, where=mask)
    return Gaussian._make((*fields, ""))


def choose(gaussians: list[Gaussian], levels: Floats) -> tuple[Gaussian, Ints]:
    """One Gaussian for each uniform level, by their shares, and its number from 0."""
    numbers, below = np.zeros(levels.shape, int), 0.0
    for gaussian in gaussians[:-1]:
        below = below + gaussian.share
        numbers += levels >= below
    return chosen(gaussians, numbers), numbers


def with_derived(model: PopulationModel, theta: Mapping[str, Floats]) -> Hyper:
    """The parameters and what is derived from them, with μ_pl and σ_pl first."""
    hyper = {**theta, **model.derived(theta)}
    return {name: hyper[name] for name in SUMMARIES if name in hyper} | hyper


def from_normal(model: PopulationModel, z: Floats) -> Hyper:
    """The parameters at the points `z`, shaped (draw, parameter), of a standard normal that stands for their prior."""
    theta = {}
    for (name, prior), own in zip(model.priors.items(), z.clip(-_FARTHEST, _FARTHEST).T, strict=True):
        tail, is_low = special.ndtr(-abs(own)), own < 0
        theta[name] = np.empty(own.size)
        theta[name][is_low], theta[name][~is_low] = prior.ppf(tail[is_low]), prior.isf(tail[~is_low])
    return with_derived(model, theta)


def to_normal(prior: Any, values: Floats) -> Floats:
    return special.ndtri(prior.cdf(values).clip(1e-15, 1 - 1e-15))


@dataclass(frozen=True)
class Population:
    """`rows` are the pulsars that count, if not all. The model always sees all, so that none changes another's part."""

    model: PopulationModel
    pulsars: Pulsars
    priors: Priors
    rows: Ints | None = None
    selection: Steps | None = None

    @property
    def count(self) -> int:
        return self.pulsars.count if self.rows is None else self.rows.size

    @property
    def fits_beside_one_gaussian(self) -> bool:
        """Whether it has the priors of the plain Gaussian, which is then a fair rival for it."""
        return isinstance(self.model, Distribution) and self.selection is None

    @property
    def fits_a_grid(self) -> bool:
        return self.fits_beside_one_gaussian and len(self.model.priors) == len(SUMMARIES)

    @property
    def is_plain(self) -> bool:
        return isinstance(self.model, OneGaussian) and self.selection is None

    @property
    def plain(self) -> "Population":
        """One Gaussian, for the same pulsars, which the grid can take."""
        return replace(self, model=OneGaussian(self.priors), selection=None)

    def take(self, rows: Sequence[int]) -> "Population":
        return replace(self, rows=np.array(rows, int) if self.rows is None else self.rows[rows])

    def gaussians(self, hyper: Hyper) -> list[Gaussian]:
        """Each number is shaped (pulsar, draw), with one row where the pulsars share it."""
        draws = next(iter(hyper.values())).size

        def by_pulsar(values: Any) -> Floats:
            values = np.atleast_2d(np.asarray(values, float)).T
            values = values if self.rows is None or len(values) == 1 else values[self.rows]
            return np.ascontiguousarray(values) if values.shape[1] == draws else values.repeat(draws, axis=1)

        with np.errstate(all="ignore"):  # far out in the prior
            found = self.model.gaussians({name: values[:, None] for name, values in hyper.items()}, self.pulsars)
        return map_numbers(found, by_pulsar)

    def given_selection(self, gaussians: list[Gaussian]) -> list[Gaussian]:
        """For the likelihood: with each pulsar's shares divided by its chance of being in the sample."""
        if self.selection is None:
            return gaussians
        steps = self.selection if self.rows is None else self.selection.take(self.rows)
        factor = steps.likelihood_factor(gaussians, self.priors.timed_for_each_chosen * self.pulsars.count)
        return [each._replace(share=each.share * factor) for each in gaussians]

    def mean_anomaly(self, hyper: Hyper, draws: slice = slice(None)) -> Floats:
        """What to take off a draw from the Gaussians to leave n_pl. It broadcasts to (pulsar, draw)."""
        if not isinstance(self.model, WithRecoveries):
            return np.zeros((1, 1))
        found = self.model.mean_anomaly({name: values[draws, None] for name, values in hyper.items()}, self.pulsars).T
        return found if self.rows is None or len(found) == 1 else found[self.rows]

    @functools.cached_property
    def at_medians(self) -> list[Gaussian]:
        return self.gaussians(from_normal(self.model, np.zeros((1, len(self.model.priors)))))

    @functools.cached_property
    def is_shared(self) -> bool:
        """Whether all pulsars have the same Gaussians."""
        if self.fits_a_grid or self.selection is not None:
            return self.fits_a_grid
        return all(len(values) == 1 for each in self.at_medians for values in each[:-1])

    def blocks(self, hyper: Hyper) -> Iterator[tuple[slice, list[Gaussian]]]:
        """Runs of the draws that are short enough to hold for every pulsar, each with its Gaussians."""
        draws = next(iter(hyper.values())).size
        step = draws if self.is_shared else max(_NUMBERS_AT_ONCE // self.pulsars.count, _FEWEST_DRAWS_AT_ONCE)
        for first in range(0, draws, step):
            run = slice(first, min(first + step, draws))
            yield run, self.gaussians({name: values[run] for name, values in hyper.items()})

    def completed(self, hyper: Hyper) -> Hyper:
        """With μ_pl and σ_pl. For a model that has none, they are the mean and the width of these pulsars' indices."""
        if all(name in hyper for name in SUMMARIES):
            return hyper
        mean, square = np.empty((2, next(iter(hyper.values())).size))
        for run, gaussians in replace(self, model=without_recoveries(self.model)).blocks(hyper):
            mean[run] = sum((each.share * each.centre).mean(axis=0) for each in gaussians)
            about = ((each.centre - mean[run]) ** 2 + each.width**2 for each in gaussians)
            square[run] = sum((each.share * own).mean(axis=0) for each, own in zip(gaussians, about, strict=True))
        return {"mu_pl": mean, "sigma_pl": np.sqrt(square)} | hyper

    def widths(self, hyper: Hyper) -> Floats:
        """Each pulsar's spread: the geometric mean of its Gaussians' widths, shaped (pulsar, draw)."""
        ln_widths = (sum(each.share * np.log(each.width) for each in gaussians) for _, gaussians in self.blocks(hyper))
        return np.exp(np.hstack(list(ln_widths)))

    def draw_indices(self, hyper: Hyper, rng: np.random.Generator, *, each_pulsar: bool = True) -> Indices:
        """Shaped (pulsar, draw). Without `each_pulsar`, there is one row if they all share their Gaussians."""
        pieces = []
        for run, gaussians in self.blocks(hyper):
            shape = self.count if each_pulsar or not self.is_shared else 1, run.stop - run.start
            own, numbers = choose(gaussians, rng.random(shape))
            n_pl = truncated_quantile(own.centre, own.width, self.priors.support, rng.random(shape))
            mean = self.mean_anomaly(hyper, run)
            anomaly, recovery = rng.normal(mean, abs(own.anomaly)), rng.normal(own.recovery, own.recovery_width)
            pieces.append((n_pl - mean, anomaly, recovery, numbers))
        return Indices(*(np.concatenate(parts, axis=1) for parts in zip(*pieces, strict=True)))

    def draw_one_more(self, hyper: Hyper, rng: np.random.Generator) -> Floats:
        """The index of one more pulsar for each draw: at the reference age, or else like a random one of these."""
        typical = replace(self, model=innermost(self.model), selection=None)
        flat = {name: values.ravel() for name, values in hyper.items()}
        n_pl = typical.draw_indices(flat, rng, each_pulsar=False).n_pl
        return n_pl[rng.integers(len(n_pl), size=n_pl.shape[1]), np.arange(n_pl.shape[1])].reshape(hyper["mu_pl"].shape)


def density(shape: Distribution, n: Floats, theta: Mapping[str, Any]) -> Floats:
    """Of the indices that μ_pl and σ_pl describe."""
    support = shape.settings.support
    return ((n >= support[0]) & (n <= support[1])) * sum(
        each.share
        * np.exp(log_normal_density(n, each.centre, each.width))
        / mass_inside(each.centre, each.width, support)
        for each in shape.gaussians(theta, {})
    )


def prior_draws(population: Population, count: int) -> Hyper:
    """Of the parameters, and of one more pulsar's index."""
    rng, model = np.random.default_rng(0), population.model
    theta = {name: prior.rvs(size=count, random_state=rng) for name, prior in model.priors.items()}
    hyper = population.completed(with_derived(model, theta))
    return hyper | {"n_pl_population": population.draw_one_more(hyper, rng)}
