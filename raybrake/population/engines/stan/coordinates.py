"""The coordinates in which Stan samples μ and σ, fitted to a quadrature of the same posterior.

They are smooth one-to-one maps with their Jacobians, so a wrong quadrature would slow Stan down but could
not change its answer. stan/include/population_transform.stan applies them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.population.model import Distribution, Hyper
from raybrake.population.population import to_normal
from raybrake.population.posterior import DIPOLE_INDEX, Marginal
from raybrake.probability.priors import Priors

_KNOTS = np.arange(-3, 3.01, 0.25)
_SHARPNESS = 6.0  # each bend is rounded over about the spacing of the knots
_TAILS = np.geomspace(100, 1.5, 50)
_FARTHEST = 6.0  # the tail is chosen to bring nearly all draws within this, as a logistic variate is


def _funnel(mu: Floats, sigma: Floats) -> tuple[float, float, float]:
    """The centre of μ, and its spread as √(floor² + growth² σ²), from the narrowest σ and from the usual ones."""
    lowest, first, last = np.quantile(sigma, (0.03, 0.3, 0.7))
    narrow = sigma <= lowest
    usual = (first <= sigma) & (sigma <= last)
    centre = float(np.median(mu[:, narrow]))
    spreads = [float(np.median(abs(mu[:, group] - centre))) ** 2 for group in (narrow, usual)]
    growth = min(max(spreads[1] - spreads[0], 0.0) ** 0.5 / float(np.median(sigma[usual])), 1.0)
    floor = max(spreads[0] - (growth * float(np.median(sigma[narrow]))) ** 2, spreads[0] / 10, 1e-24) ** 0.5
    return centre, floor, growth


def fit_coordinates(
    sigma: Marginal, pilot: Hyper, shape: Distribution, priors: Priors, chains: int
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Return the maps' constants, and one of the `pilot` draws for each chain to start from."""
    ln_sigma = np.log(sigma.quantile(special.ndtr(_KNOTS)))
    slopes = np.maximum(np.diff(ln_sigma) / np.diff(_KNOTS), 1e-6)
    offset = ln_sigma[0] - slopes[0] * _KNOTS[0]
    bend = np.diff(slopes)
    z = np.linspace(-4, 4, 401)
    curve = offset + slopes[0] * z + np.logaddexp(0, _SHARPNESS * (z[:, None] - _KNOTS[1:-1])) @ bend / _SHARPNESS

    mu = np.array([pilot[name] for name in shape.centres])
    width = pilot["sigma_pl"]
    centre, floor, growth = _funnel(mu, width)
    scale = (1 / (floor**2 + (growth * width) ** 2) + (priors.mu_max - priors.mu_min) ** -2.0) ** -0.5
    tail = np.interp(np.quantile(abs(mu - centre) / scale, 0.998), _TAILS * np.sinh(_FARTHEST / _TAILS), _TAILS)
    low, high, at = (
        special.expit(tail * np.arcsinh((x - centre) / scale / tail)) for x in (priors.mu_min, priors.mu_max, mu)
    )
    z_mu = special.logit(np.clip((at - low) / (high - low), 1e-3, 1 - 1e-3))
    inits = [
        {
            "z_sigma": float(np.interp(np.log(width[chain]), curve, z)),
            "z_mu": z_mu[:, chain],
            "weight": [pilot["weight_1"][chain]] if len(mu) > 1 else [],
        }
        for chain in range(chains)
    ]
    constants = {
        "J": len(mu),
        "K": bend.size,
        "knot": _KNOTS[1:-1],
        "bend": bend,
        "knot_sharpness": _SHARPNESS,
        "ln_sigma_offset": offset,
        "ln_sigma_slope": slopes[0],
        "mu_centre": centre,
        "mu_floor": floor,
        "mu_growth": growth,
        "mu_tail": tail,
        "weight_beta": priors.weight_beta,
    }
    return constants, inits


def fit_extra_coordinates(
    pilot: Hyper, priors: Mapping[str, Any], chains: int
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The constants of stan/include/extra_transform.stan, and one of the `pilot` draws for each chain to start from.

    The data fix a trend's centre and spread at the ages of the informative pulsars, not at x = 1. So each further
    parameter is tied to ln σ, μ and about ln|μ − 3|, and Stan moves only what a regression on those leaves.
    """
    if not (names := list(priors)):
        none = {"T": 0, "D": 2, "anomaly_soft": 1.0, "extra_shear": np.zeros((2, 4)), "extra_root": np.eye(2)}
        return none, [{"z_extra": []}] * chains
    anomaly = pilot["mu_pl"] - DIPOLE_INDEX
    soft = float(np.quantile(abs(anomaly), 0.2))
    ties = np.column_stack([np.ones(anomaly.size), np.log(pilot["sigma_pl"]), np.log(np.hypot(anomaly, soft)), anomaly])
    extra = np.column_stack([to_normal(priors[name], pilot[name]) for name in names])
    shear = np.linalg.lstsq(ties, extra)[0]
    left = extra - ties @ shear
    root = np.linalg.cholesky(np.cov(left.T))
    constants = {"T": len(names), "D": len(names), "anomaly_soft": soft, "extra_shear": shear.T, "extra_root": root}
    return constants, [{"z_extra": np.linalg.solve(root, left[chain])} for chain in range(chains)]
