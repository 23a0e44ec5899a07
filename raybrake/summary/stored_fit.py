"""A stored fit, and the densities that its figures draw."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from raybrake.compiled import Floats
from raybrake.population.applied import Population, density, prior_draws
from raybrake.population.covariates import AGE, REFERENCE_AGE_YEARS, Pulsars
from raybrake.population.noise_law import NoiseLaw
from raybrake.population.shape import Shape
from raybrake.population.trend import EXPONENTS, Trended, centre_at
from raybrake.probability.densities import QUANTILES, log_normal_density
from raybrake.probability.priors import stored_priors
from raybrake.registry import MODELS, load_model
from raybrake.store.format import decode
from raybrake.summary.intervals import limits, parameter_intervals
from raybrake.summary.noise import RED_DETECTED
from raybrake.summary.stored_pulsar import StoredPulsar, StoredPulsars
from raybrake.summary.stored_torque import StoredTorque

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


class StoredFit(StoredPulsars):
    def __init__(self, tree: xr.DataTree) -> None:
        super().__init__(tree)
        self.header = decode(tree.attrs)
        self.summary: dict[str, Any] = self.header["summary"]
        self.truth: dict[str, float] = self.summary.get("truth", {})
        self.priors = stored_priors(self.header["inputs"]["priors"])
        self.shape = None if "torque_law" in self.summary else self._built_in(self.summary["population"])
        # A posterior that spans over a decade is only legible in log σ.
        self.log_sigma = self.summary["sigma_pl"]["q95"] > 12 * self.summary["sigma_pl"]["q05"]

    def _built_in(self, name: str) -> Shape | None:
        """None for a user's model, which is never run from a store."""
        return load_model(name)(self.priors) if name in MODELS else None

    @property
    def injected(self) -> Shape | None:
        """The shape that a replayed realization was drawn from."""
        name = self.header["spec"].get("injection", "auto")
        return self.shape if name == "auto" else self._built_in(name)

    @property
    def intervals(self) -> dict[str, Any]:
        return parameter_intervals(self.summary)

    @functools.cached_property
    def torque(self) -> StoredTorque | None:
        is_torque = self.summary["population"] == "torque"
        return StoredTorque(self.summary, self.tree["posterior"].to_dataset()) if is_torque else None

    def pulsar(self, row: int) -> StoredPulsar:
        pulsar = super().pulsar(row)
        if self.torque:
            pulsar.row["torque_quantiles"] = pulsar.row["n_pl_quantiles"]
        return pulsar

    def draws(self, name: str) -> Floats:
        return self.tree.children["posterior"].dataset[name].values.ravel()

    @property
    def sigma_is_limit(self) -> bool:
        return "sigma_pl" in limits(self.summary)

    def trend_band(self, x: Floats) -> TrendBand:
        """`x` is in units of the trend's reference value."""
        hyper = {name: self.draws(name) for name in ("mu_pl", "sigma_pl", *EXPONENTS)}
        unknown = np.full(x.size, np.nan)
        pulsars = Pulsars({"nu_hz": unknown, "nudot_hz_s": unknown, "age_years": x * REFERENCE_AGE_YEARS})
        population = Population(Trended(self.priors, self.shape or Shape(self.priors), AGE), pulsars, self.priors)
        indices = population.draw_indices(hyper, np.random.default_rng(0)).n_pl
        centres = centre_at(hyper, np.log(x)[:, None])
        return TrendBand(np.quantile(centres, QUANTILES, axis=1), np.quantile(indices, QUANTILES, axis=1))

    @property
    def log10_amplitude(self) -> Floats:
        """The quantiles of log₁₀(χ/ν), shaped (quantile, pulsar)."""
        return np.log10(self.pulsars["chi_quantiles"].values.T / self.pulsars["nu_hz"].values)

    @property
    def noise_is_measured(self) -> np.ndarray:
        if self.noise is not None:
            is_narrow = np.ptp(self.log10_amplitude, axis=0) < _MEASURED_DEX
            return np.where(self.has_noise, self.noise["log_bayes_red"].values > RED_DETECTED, is_narrow)
        return np.ptp(self.log10_amplitude, axis=0) < _MEASURED_DEX

    def law_without(self, name: str) -> Floats:
        """For each pulsar, the median terms of the noise law other than its level and this one."""
        law = NoiseLaw.of(self.pulsars["nu_hz"].values, self.pulsars["nudot_hz_s"].values, self.priors, False)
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
        has_range = self.shape is not None and self.summary["population"] != "torque"
        usual = (priors.mu_min, priors.mu_max) if has_range else (-math.inf, math.inf)
        edges = _edges(draws, self.plotted(name, self.truth.get(name) or None), *ranges.get(name, usual))
        x = (edges[1:] + edges[:-1]) / 2
        if self.shape and name == "sigma_pl":
            ln_sigma, stretch = (x * math.log(10), math.log(10)) if self.log_sigma else (np.log(x), 1 / x)
            prior = np.exp(log_normal_density(ln_sigma, priors.ln_sigma_mean, priors.ln_sigma_sd)) * stretch
        elif has_range and "mu_1" not in self.summary:
            prior = np.full(x.size, 1 / (priors.mu_max - priors.mu_min))
        else:
            prior = _density(self.plotted(name, self._prior_draws[name]), edges)
        return Histogram(edges, _density(draws, edges), prior)

    @functools.cached_property
    def _prior_draws(self) -> dict[str, Floats]:
        if self.shape is None:
            return {str(name): each.values.ravel() for name, each in self.tree["prior"].to_dataset().items()}
        return prior_draws(Population(self.shape, Pulsars(self.columns), self.priors), _PRIOR_DRAWS)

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
        injected = self.injected if self.truth and not self.header["spec"].get("simulator") else None
        if injected:
            centres = [self.truth[name] for name in injected.centres]
            ends += [mu + sigmas * self.truth["sigma_pl"] for mu in centres for sigmas in (-3, 3)]
        low, high = np.clip((min(ends), max(ends)), *self.priors.support)
        edges = np.linspace(low, high, _CELLS + 1)
        curve = Histogram(edges, _density(draws, edges), _density(self._prior_draws["n_pl_population"], edges))
        if not injected or not self.truth.get("sigma_pl"):
            return curve, None
        truth = {name: np.array(value) for name, value in self.truth.items()}
        return curve, density(injected, curve.middles, truth)
