"""The priors of the paper's Table 1, and the population density that they govern."""

import math
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import special

from raybrake.compiled import Floats, Ints
from raybrake.errors import InputError, suggestion
from raybrake.files.settings import Settings, read_toml
from raybrake.files.text import PathLike


class Priors(Settings):
    """μ_pl is uniform and σ_pl log-normal. docs/specs.md describes each setting."""

    mu_min: float = Field(2.0, ge=-1e9)
    mu_max: float = Field(8.0, le=1e9)
    ln_sigma_mean: float = Field(0.0, ge=-20, le=20)
    ln_sigma_sd: float = Field(1.0, ge=1e-3, le=20)
    truncate: bool = True
    log_chi_mean: float = -19.5
    log_chi_sd: float = Field(5.0, ge=0.1)
    log_chi_base: Literal["auto", "e", "ten"] = "auto"
    chi_min: float = Field(1e-30, ge=1e-60)
    chi_max: float = Field(1e-10, le=1)
    log10_gamma_min: float = Field(-7.0, ge=-10)
    log10_gamma_max: float = Field(-5.0, le=-2)
    ln_white_sd: float = Field(0.5, ge=0.1, le=3)
    weight_beta: float = Field(2.0, ge=1, le=100)

    slope_min: float = Field(1.0, ge=0, le=10)
    slope_max: float = Field(9.0, ge=0, le=10)
    slope_mean: float = 5.0
    slope_sd: float = Field(3.0, ge=0.3)
    corner_min: float = Field(0.03, ge=0.003, le=10)
    corner_max: float = Field(0.5, ge=0.003, le=10)
    ln_equad_sd: float = Field(2.0, ge=0, le=5)
    outlier_share: float = Field(0.02, ge=0, le=0.2)
    glitch_rate: float = Field(0.05, ge=0, le=10)
    log10_glitch_min: float = Field(-11.0, ge=-14, le=-3)
    log10_glitch_max: float = Field(-5.0, ge=-14, le=-3)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.check_order(("mu_min", "mu_max"), ("chi_min", "chi_max"), ("slope_min", "slope_max"), strict=True)
        self.check_order(*((f"{name}_min", f"{name}_max") for name in ("log10_gamma", "corner", "log10_glitch")))
        return self

    @property
    def support(self) -> tuple[float, float]:
        """The range of n_pl."""
        return (self.mu_min, self.mu_max) if self.truncate else (-math.inf, math.inf)

    @property
    def flat_sigma(self) -> float:
        """A truncated Gaussian wider than this is flat to 1e-6, and its normaliser loses precision."""
        return 1e3 * (self.support[1] - self.support[0])

    def ln_chi_normal(self, *, natural: bool = False) -> tuple[float, float]:
        """The mean and standard deviation of ln χ. `natural` is the base that "auto" stands for."""
        natural = natural if self.log_chi_base == "auto" else self.log_chi_base == "e"
        unit = 1.0 if natural else math.log(10)
        return self.log_chi_mean * unit, self.log_chi_sd * unit

    def log_chi_density(self, ln_chi: Floats) -> Floats:
        """The log of the fixed prior's density in ln χ."""
        return log_truncated_density(ln_chi, *self.ln_chi_normal(), (math.log(self.chi_min), math.log(self.chi_max)))

    def log_slope_density(self, slope: Floats) -> Floats:
        return log_truncated_density(slope, self.slope_mean, self.slope_sd, (self.slope_min, self.slope_max))

    def ln_chi_cells(self, widest: float) -> tuple[Floats, float, Floats]:
        """Equal cells from chi_min to chi_max: their centres in ln χ, their width, and ln(prior mass)."""
        low, high = math.log(self.chi_min), math.log(self.chi_max)
        count = math.ceil((high - low) / widest)
        centres = low + (np.arange(count) + 0.5) * (high - low) / count
        mean, sd = self.ln_chi_normal()
        log_mass = -0.5 * ((centres - mean) / sd) ** 2
        log_mass -= log_mass.max()
        return centres, (high - low) / count, log_mass - math.log(np.exp(log_mass).sum())


PRESETS = {
    "standard": Priors(),
    "wide": Priors(mu_min=-150, mu_max=150, ln_sigma_sd=15, truncate=False),
    "widest": Priors(mu_min=-1000, mu_max=1000, ln_sigma_sd=15, truncate=False),
}


def load_priors(source: PathLike) -> Priors:
    """A preset, or a TOML file whose settings override the preset that it names as `base`."""
    if str(source).lower() in PRESETS:
        return PRESETS[str(source).lower()]
    if str(source).isalpha():
        raise InputError(f"priors: '{source}' is no preset or .toml file.{suggestion(str(source), PRESETS)}")
    values = read_toml(source)
    base = str(values.pop("base", "standard")).lower()
    if base not in PRESETS:
        raise InputError(f"{source}: base must be one of {', '.join(PRESETS)}, not '{base}'.")
    return Priors.parse(PRESETS[base].model_dump() | values, source)


def log_normal_density(x: Floats, mean: Floats | float, sd: Floats | float) -> Floats:
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd * math.sqrt(2 * math.pi))


def standardised_bounds(
    mean: Floats | float, sd: Floats | float, support: tuple[float, float]
) -> tuple[Floats, Floats, Floats]:
    """Φ at the two bounds, mirrored by `side` so that both lie in the accurate lower tail."""
    side = np.where(mean - support[0] < support[1] - mean, -1.0, 1.0)
    return special.ndtr(side * (support[0] - mean) / sd), special.ndtr(side * (support[1] - mean) / sd), side


def log_truncated_density(x: Floats, mean: Floats | float, sd: Floats | float, support: tuple[float, float]) -> Floats:
    """Of a Gaussian that is cut to `support`, at points inside it."""
    first, last, _ = standardised_bounds(mean, sd, support)
    return log_normal_density(x, mean, sd) - np.log(abs(last - first) + 1e-300)


def draw_truncated(mean: Floats, sd: Floats | float, support: tuple[float, float], rng: np.random.Generator) -> Floats:
    """One draw from each Gaussian, cut to `support`."""
    first, last, side = standardised_bounds(mean, sd, support)
    quantile = special.ndtri(first + rng.random(mean.shape) * (last - first))
    return np.clip(mean + side * sd * quantile, *support)


def population_density(n: Floats, mu: Floats, sigma: Floats, priors: Priors) -> Floats:
    """The density of n_pl in one Gaussian component."""
    sigma = np.minimum(sigma, priors.flat_sigma)
    first, last, _ = standardised_bounds(mu, sigma, priors.support)
    inside = (n >= priors.support[0]) & (n <= priors.support[1])
    return inside * np.exp(log_normal_density(n, mu, sigma)) / abs(last - first)


def draw_hyperparameters(priors: Priors, mixture: bool, count: int, rng: np.random.Generator) -> dict[str, Floats]:
    sigma = np.exp(rng.normal(priors.ln_sigma_mean, priors.ln_sigma_sd, count))
    if not mixture:
        return {"mu_pl": rng.uniform(priors.mu_min, priors.mu_max, count), "sigma_pl": sigma}
    mu_1, mu_2 = rng.uniform(priors.mu_min, priors.mu_max, (2, count))
    return mixture_hyperparameters(mu_1, mu_2, rng.beta(priors.weight_beta, priors.weight_beta, count), sigma)


def mixture_hyperparameters(mu_1: Floats, mu_2: Floats, weight: Floats, sigma: Floats) -> dict[str, Floats]:
    """Label the lower centre 1. μ_pl is the weighted mean of the two, and σ_pl the width that they share."""
    return {
        "mu_pl": weight * mu_1 + (1 - weight) * mu_2,
        "sigma_pl": sigma,
        "mu_1": np.minimum(mu_1, mu_2),
        "mu_2": np.maximum(mu_1, mu_2),
        "weight_1": np.where(mu_1 <= mu_2, weight, 1 - weight),
    }


def gaussians(hyper: dict[str, Any]) -> list[tuple[Floats, Floats]]:
    """The weight and centre of each Gaussian in the population."""
    if "mu_1" not in hyper:
        return [(np.ones_like(hyper["mu_pl"]), hyper["mu_pl"])]
    return [(hyper["weight_1"], hyper["mu_1"]), (1 - hyper["weight_1"], hyper["mu_2"])]


def draw_population(hyper: dict[str, Floats], priors: Priors, rng: np.random.Generator) -> tuple[Floats, Ints]:
    """One n_pl for each draw of the hyperparameters, and the component (1 or 2) that it came from."""
    parts = gaussians(hyper)
    second = rng.random(hyper["mu_pl"].shape) >= parts[0][0]
    centre = np.where(second, parts[-1][1], parts[0][1])
    sigma = np.minimum(hyper["sigma_pl"], priors.flat_sigma)
    return draw_truncated(centre, sigma, priors.support, rng), 1 + second
