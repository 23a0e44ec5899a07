"""A stored fit, and the densities that its figures draw."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from raybrake.compiled import Floats
from raybrake.population.covariates import AGE, REFERENCE_AGE_YEARS, Pulsars
from raybrake.population.fit_model import population_model
from raybrake.population.model import Distribution, PopulationModel, innermost
from raybrake.population.models.gaussian import OneGaussian
from raybrake.population.noise_law import NoiseLaw
from raybrake.population.population import Population, density, prior_draws
from raybrake.population.recoveries import RECOVERY, ln_median_recovery
from raybrake.population.trend import EXPONENTS, WithTrend, centre_at
from raybrake.probability.densities import QUANTILES, log_normal_density
from raybrake.registry import MODELS
from raybrake.results.fit.summary import FitSummary
from raybrake.results.noise.columns import RED_DETECTED
from raybrake.results.noise.stored import StoredPulsars, quantiles
from raybrake.store.format import decode
from raybrake.store.migrations import priors_of_fit

CREDIBLE_LEVELS = (0.9, 0.7, 0.5, 0.3)
_CELLS, _PRIOR_DRAWS = 60, 200_000
_MEASURED_DEX = 1.2  # a 90% interval on χ that is narrower than this is a measurement, and not a limit


class TrendBand(NamedTuple):
    """The 5%, 50% and 95% points of the population's centre, and of one more pulsar's index, at each x."""

    centre: Floats
    population: Floats


class Histogram(NamedTuple):
    """A histogram of a posterior, with the prior's density at the middles of its bins."""

    edges: Floats
    posterior: Floats
    prior: Floats

    @property
    def middles(self) -> Floats:
        return (self.edges[1:] + self.edges[:-1]) / 2


def _edges(draws: Floats, truth: float | None, low: float = -math.inf, high: float = math.inf) -> Floats:
    first, last = np.quantile(draws[np.isfinite(draws)], (0.005, 0.98))
    if truth is not None and math.isfinite(truth):
        first, last = min(first, truth), max(last, truth)
    margin = 0.12 * (last - first) if last - first > 1e-9 * abs(last) else 0.5  # a user's quantity may be constant
    return np.linspace(max(first - margin, low), min(last + margin, high), _CELLS + 1)


def _density(draws: Floats, edges: Floats) -> Floats:
    return np.histogram(draws, edges)[0] / draws.size / np.diff(edges)


class Joint(NamedTuple):
    """The smoothed `density` is shaped (σ, μ). `levels` are its values on the credible contours."""

    mu: Floats
    sigma: Floats
    density: Floats
    levels: Floats


class TorqueBands(NamedTuple):
    """The 5%, 50% and 95% points of μ_pl, of the torque's index, and of a recovering pulsar's index at each age."""

    centre: Floats
    torque: Floats
    recovering: Floats


class StoredFit(StoredPulsars):
    """From the tree that `open_fit` gives. `model` is None for a law or a user's model: a store never runs those."""

    def __init__(self, tree: xr.DataTree) -> None:
        super().__init__(tree)
        self.header = decode(tree.attrs)
        self.summary = summary = FitSummary.model_validate(self.header["summary"])
        self.priors = priors_of_fit(self.header)
        self.model = None if summary.torque_law else self._built_in(summary.population)
        self.log_sigma = summary.sigma_pl.q95 > 12 * summary.sigma_pl.q05  # over a decade is legible only in log σ
        if summary.is_torque:
            self.table["is_torque"] = True

    def _built_in(self, name: str) -> PopulationModel | None:
        return population_model(name, self.priors) if name in MODELS else None

    @property
    def injected(self) -> Distribution | None:
        """What the indices of a replayed realization were drawn from."""
        if not self.summary.truth or self.header["spec"].get("simulator"):
            return None
        name = self.header["spec"].get("injection", "auto")
        model = self.model if name == "auto" else self._built_in(name)
        return shape if model and isinstance(shape := innermost(model), Distribution) else None

    @property
    def covariates(self) -> Pulsars:
        return Pulsars({name: column.to_numpy() for name, column in self.table.items()})

    def draws(self, name: str) -> Floats:
        return self.tree.children["posterior"].dataset[name].values.ravel()

    def torque_bands(self, age_years: Floats) -> TorqueBands:
        theta = {name: self.draws(name)[:, None] for name in ("mu_pl", "n_pl_population", *RECOVERY)}
        scattered = theta["recovery_scatter"] * np.random.default_rng(0).standard_normal(theta["mu_pl"].shape)
        recovering = theta["n_pl_population"] + np.exp(ln_median_recovery(theta, age_years) + scattered)
        centre, torque = (np.quantile(theta[name], QUANTILES) for name in ("mu_pl", "n_pl_population"))
        return TorqueBands(centre, torque, np.quantile(recovering, QUANTILES, axis=0))

    def trend_band(self, x: Floats) -> TrendBand:
        """`x` is in units of the trend's reference value."""
        hyper = {name: self.draws(name) for name in ("mu_pl", "sigma_pl", *EXPONENTS)}
        unknown = np.full(x.size, np.nan)
        pulsars = Pulsars({"nu_hz": unknown, "nudot_hz_s": unknown, "age_years": x * REFERENCE_AGE_YEARS})
        population = Population(
            WithTrend(self.model or OneGaussian(self.priors), self.priors, AGE), pulsars, self.priors
        )
        indices = population.draw_indices(hyper, np.random.default_rng(0)).n_pl
        centres = centre_at(hyper, np.log(x)[:, None])
        return TrendBand(np.quantile(centres, QUANTILES, axis=1), np.quantile(indices, QUANTILES, axis=1))

    @property
    def log10_amplitude(self) -> Floats:
        """The quantiles of log₁₀(χ/ν), shaped (quantile, pulsar)."""
        return np.log10(quantiles(self.table, "chi").T / self.table["nu_hz"].to_numpy())

    @property
    def noise_is_measured(self) -> np.ndarray:
        is_narrow = np.ptp(self.log10_amplitude, axis=0) < _MEASURED_DEX
        return np.where(self.table["has_noise"], self.table.get("log_bayes_red", 0) > RED_DETECTED, is_narrow)

    def law_without(self, name: str) -> Floats:
        """For each pulsar, the median terms of the noise law other than its level and this one."""
        law = NoiseLaw.of(self.table["nu_hz"].to_numpy(), self.table["nudot_hz_s"].to_numpy(), self.priors, False)
        others = [
            0.0 if each in (name, "noise_level") else np.median(self.draws(each)) for each in law.names[: law.linear]
        ]
        return law.covariates @ others

    def plotted(self, name: str, values: Any) -> Any:
        """Values in the coordinate that the figures use."""
        if name == "sigma_pl" and self.log_sigma and values is not None:
            return np.log10(np.maximum(values, 1e-300))
        return values

    def marginal(self, name: str) -> Histogram:
        priors, draws = self.priors, self.plotted(name, self.draws(name))
        ranges = {"sigma_pl": (-math.inf if self.log_sigma else 0, math.inf), "weight_1": (0, 1)}
        has_range = isinstance(self.model, Distribution)
        usual = (priors.mu_min, priors.mu_max) if has_range else (-math.inf, math.inf)
        edges = _edges(draws, self.plotted(name, self.summary.truth.get(name) or None), *ranges.get(name, usual))
        x = (edges[1:] + edges[:-1]) / 2
        if self.model and name == "sigma_pl":
            ln_sigma, stretch = (x * math.log(10), math.log(10)) if self.log_sigma else (np.log(x), 1 / x)
            prior = np.exp(log_normal_density(ln_sigma, priors.ln_sigma_mean, priors.ln_sigma_sd)) * stretch
        elif has_range and "mu_1" not in self.summary.further:
            prior = np.full(x.size, 1 / (priors.mu_max - priors.mu_min))
        else:
            prior = _density(self.plotted(name, self._prior_draws[name]), edges)
        return Histogram(edges, _density(draws, edges), prior)

    @functools.cached_property
    def _prior_draws(self) -> dict[str, Floats]:
        if self.model is None:
            return {str(name): each.values.ravel() for name, each in self.tree["prior"].to_dataset().items()}
        return prior_draws(Population(self.model, self.covariates, self.priors), _PRIOR_DRAWS)

    def joint(self) -> Joint:
        """The joint posterior of μ and σ."""
        mu, sigma = self.marginal("mu_pl"), self.marginal("sigma_pl")
        points = self.plotted("sigma_pl", self.draws("sigma_pl")), self.draws("mu_pl")
        # Smooth by two cells, or by less where a marginal has a sharper peak than that.
        blur = [min(2.0, 0.15 * curve.posterior.sum() / curve.posterior.max()) for curve in (sigma, mu)]
        density = ndimage.gaussian_filter(np.histogram2d(*points, (sigma.edges, mu.edges))[0], blur)
        # Levels are set by the share of the draws above them, so smoothing does not widen the regions.
        cells = [(x - curve.middles[0]) / np.diff(curve.edges)[0] for x, curve in zip(points, (sigma, mu), strict=True)]
        at_draws = ndimage.map_coordinates(density, cells, order=1)
        return Joint(mu.middles, sigma.middles, density, np.quantile(at_draws, 1 - np.array(CREDIBLE_LEVELS)))

    def predictive(self) -> tuple[Histogram, Floats | None]:
        """The population's n_pl after and before the data, and the injected density if it is known."""
        draws = self.draws("n_pl_population")
        low, high = np.quantile(draws, (0.03, 0.97))
        ends = [*_edges(np.clip(draws, 2 * low - high, 2 * high - low), None)[[0, -1]]]
        if injected := self.injected:
            centres = [self.summary.truth[name] for name in injected.centres]
            ends += [mu + sigmas * self.summary.truth["sigma_pl"] for mu in centres for sigmas in (-3, 3)]
        low, high = np.clip((min(ends), max(ends)), *self.priors.support)
        edges = np.linspace(low, high, _CELLS + 1)
        curve = Histogram(edges, _density(draws, edges), _density(self._prior_draws["n_pl_population"], edges))
        if not injected or not self.summary.truth.get("sigma_pl"):
            return curve, None
        truth = {name: np.array(value) for name, value in self.summary.truth.items()}
        return curve, density(injected, curve.middles, truth)
