"""The population's timing noise: a power law in ν and |ν̇| with log-normal scatter, and a distribution of slopes.

    log₁₀(χ/ν) ~ N(level + a log₁₀(ν/ν₀) + b log₁₀(|ν̇|/ν̇₀) + offset · recycled, scatter²)

χ/ν is the residuals' amplitude. Recycled pulsars have their own offset, so that their far corner of the P–Ṗ plane
cannot tilt the law for the rest. The slopes' density is a Gaussian at evenly spaced knots, and straight between them.
"""

import math
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.spindown import is_recycled
from raybrake.population.model import Hyper
from raybrake.probability.priors import Priors

REFERENCE_NU, REFERENCE_NUDOT = 2.0, 1e-14  # ν₀ (Hz) and ν̇₀ (Hz/s), of an ordinary pulsar
AMPLITUDE_PARAMETERS = ("noise_level", "nu_exponent", "nudot_exponent", "scatter_dex")
SLOPE_PARAMETERS = ("slope_centre", "slope_spread")
PARAMETERS = (*AMPLITUDE_PARAMETERS, "recycled_offset", *SLOPE_PARAMETERS)
SLOPE_KNOTS = 9  # one for each unit of slope, in the usual range
LN_10 = math.log(10)
_POSITIVE = ("scatter_dex", "slope_spread")  # their logarithms have the Gaussian priors
_RECYCLED_SD = 2.0  # dex
_SLOPE_CENTRE_SD, _SLOPE_SPREAD, _LN_SLOPE_SPREAD_SD = 1.5, 2.0, 0.4  # together about the fixed prior on slopes


def slope_knots(priors: Priors) -> Floats:
    return np.linspace(*priors.main_slopes, SLOPE_KNOTS)


class NoiseLaw(NamedTuple):
    """The parameters η of one sample of pulsars: the linear ones, then ln scatter, then any of the slopes.

    `covariates` is shaped (pulsar, linear parameter). Each η has a Gaussian prior.
    """

    names: tuple[str, ...]
    prior_mean: Floats
    prior_sd: Floats
    ln_nu: Floats
    covariates: Floats
    knots: Floats

    @classmethod
    def of(cls, nu: Floats, nudot: Floats, priors: Priors, has_slope: bool) -> "NoiseLaw":
        # Where a quoted index comes without its spin, the law has nothing to say of it, and any values serve.
        nu = np.nan_to_num(nu, nan=REFERENCE_NU)
        nudot = np.nan_to_num(nudot, nan=REFERENCE_NUDOT)
        linear = {
            "noise_level": (priors.noise_level_mean, priors.noise_level_sd, np.ones(nu.size)),
            "nu_exponent": (0.0, priors.exponent_sd, np.log10(nu / REFERENCE_NU)),
            "nudot_exponent": (0.0, priors.exponent_sd, np.log10(abs(nudot) / REFERENCE_NUDOT)),
        }
        if (recycled := is_recycled(nu, nudot)).any():
            linear["recycled_offset"] = 0.0, _RECYCLED_SD, recycled.astype(float)
        moments = {name: (mean, sd) for name, (mean, sd, _) in linear.items()}
        moments["scatter_dex"] = math.log(priors.scatter_dex_median), priors.ln_scatter_sd
        if has_slope:
            moments["slope_centre"] = priors.slope_mean, _SLOPE_CENTRE_SD
            moments["slope_spread"] = math.log(_SLOPE_SPREAD), _LN_SLOPE_SPREAD_SD
        means, sds = np.array(list(moments.values())).T
        covariates = np.array([values for *_, values in linear.values()]).T
        return cls(
            tuple(moments), means, sds, np.log(nu), covariates, slope_knots(priors) if has_slope else np.empty(0)
        )

    @property
    def linear(self) -> int:
        return self.covariates.shape[1]

    def log_prior(self, eta: Floats) -> Floats:
        """`eta` is shaped (draw, parameter), here and below."""
        z = (eta - self.prior_mean) / self.prior_sd
        return -0.5 * (z**2).sum(axis=1) - np.log(self.prior_sd * math.sqrt(2 * math.pi)).sum()

    def ln_chi_centre(self, eta: Floats, pulsars: slice = slice(None)) -> Floats:
        """Shaped (pulsar, draw)."""
        return self.ln_nu[pulsars, None] + LN_10 * self.covariates[pulsars] @ eta[:, : self.linear].T

    def ln_chi_scatter(self, eta: Floats) -> Floats:
        return LN_10 * np.exp(eta[:, self.linear])

    def slope_density(self, eta: Floats) -> Floats:
        """At the knots, shaped (knot, draw)."""
        log_density = -0.5 * ((self.knots[:, None] - eta[:, -2]) / np.exp(eta[:, -1])) ** 2
        density = np.exp(log_density - log_density.max(axis=0))
        return density / np.trapezoid(density, self.knots, axis=0)

    def named(self, eta: Floats) -> Hyper:
        return {name: np.exp(eta[..., k]) if name in _POSITIVE else eta[..., k] for k, name in enumerate(self.names)}

    def unnamed(self, hyper: Hyper) -> Floats:
        return np.stack([np.log(hyper[name]) if name in _POSITIVE else hyper[name] for name in self.names], axis=-1)

    def draw_noise(self, eta: Floats, rng: np.random.Generator) -> tuple[Floats, Floats | None]:
        """Each pulsar's ln χ and any slope, for one η."""
        ln_chi = rng.normal(self.ln_chi_centre(eta[None])[:, 0], self.ln_chi_scatter(eta[None]))
        if not self.knots.size:
            return ln_chi, None
        slopes = np.linspace(self.knots[0], self.knots[-1], 801)
        cdf = np.cumsum(np.interp(slopes, self.knots, self.slope_density(eta[None])[:, 0]))
        return ln_chi, np.interp(rng.random(ln_chi.size), cdf / cdf[-1], slopes)
