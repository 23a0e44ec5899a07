"""What is injected into a simulated population: the recipe's values, or a draw from the priors."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.inference.learned.law import NoiseLaw
from raybrake.inference.shape import Shape
from raybrake.inference.trend import AGE, EXPONENTS, NO_TREND, at_covariate, covariate
from raybrake.probability.densities import draw_truncated
from raybrake.probability.priors import PRESETS, Priors
from raybrake.registry import load_shape
from raybrake.simulation.disturbances import NoiseShape
from raybrake.simulation.inject import Noise, Truths
from raybrake.simulation.recipe import Recipe

_LARGEST_SIGMA = 1e3  # of σ_pl, four standard deviations out in its prior
# Under truth = "prior" the law keeps to noise that a pulsar can have: within a few decades of the recipe's.
_NARROW_LAW = {"noise_level_sd": 0.5, "exponent_sd": 0.3, "ln_scatter_sd": 0.25}
_NARROW_TREND = 0.3  # steeper trends give some pulsar an index at which it would stop within the span
_BELOW_THE_RECIPE = 1.5  # dex, from the middle of the recipe's χ to the law's χ/ν, so that the loudest can be timed


def priors_for_truths(priors: Priors, recipe: Recipe, learned: bool) -> Priors:
    """Cut the priors on the noise to what the recipe spans. Their far tails describe no possible pulsar."""
    if not priors.truncate and priors.ln_sigma_mean + 4 * priors.ln_sigma_sd > math.log(_LARGEST_SIGMA):
        raise InputError("truth = 'prior' would draw σ_pl above 1000, which cannot be simulated. Narrow the priors.")
    changes = recipe.model_dump(
        include={"log10_gamma_min", "log10_gamma_max", "glitch_rate", "log10_glitch_min", "log10_glitch_max"}
    )
    changes["trend_sd"] = min(priors.trend_sd, _NARROW_TREND)
    changes["anti_glitch_share"] = min(recipe.anti_glitch_share, 0.5)
    injected = {
        "p_shallow": recipe.shallow_ratio,
        "p_dm": recipe.dm_noise_us,
        "p_periodic": recipe.nudot_modulation,
        "p_switching": 0.0,
        "p_recovery": recipe.early_recovery or recipe.glitch_recovery,
    }
    changes |= {probability: 0.0 for probability, size in injected.items() if not size}
    if learned:
        changes |= {key: min(value, getattr(priors, key)) for key, value in _NARROW_LAW.items()}
        changes["noise_level_mean"] = float(np.log10(recipe.chi_range).mean()) - _BELOW_THE_RECIPE
    else:
        changes |= {
            "chi_min": max(priors.chi_min, recipe.chi_range[0]),
            "chi_max": min(priors.chi_max, recipe.chi_range[1]),
        }
    return Priors.parse(priors.model_dump() | changes, "truth = 'prior'")


def _injected_shape(recipe: Recipe) -> Shape:
    return load_shape(recipe.injected_shape)


def fixed_truths(recipe: Recipe, rng: np.random.Generator, trend: str = NO_TREND) -> Truths:
    shape, count = _injected_shape(recipe), recipe.pulsars
    hyper = shape.injected(recipe)
    centre, width, component = shape.choose(hyper, PRESETS["wide"], rng.random(count))
    n_pl = centre + width * rng.standard_normal(count)
    sigma2 = 10 ** rng.uniform(recipe.log10_sigma2_min, recipe.log10_sigma2_max, count)
    gamma = 10 ** rng.uniform(recipe.log10_gamma_min, recipe.log10_gamma_max, count)

    def noise(nu: Floats, nudot: Floats, own_rng: np.random.Generator) -> Noise:
        slopes = own_rng.uniform(*recipe.slope_range, count).tolist() if recipe.is_disturbed else ()
        shapes = [NoiseShape(slope, recipe.corner, recipe.efac, recipe.equad) for slope in slopes]
        return Noise({}, np.sqrt(sigma2) / gamma, shapes)

    truths = Truths(
        hyper={name: float(value) for name, value in hyper.items()},
        n_pl=n_pl,
        gamma=gamma,
        component=component if len(shape.centres) > 1 else None,
        noise=noise,
    )
    exponents = (recipe.centre_exponent, recipe.spread_exponent)
    return with_trend(truths, trend, exponents) if any(exponents) or trend != NO_TREND else truths


def with_trend(truths: Truths, trend: str, exponents: Sequence[float]) -> Truths:
    """The truths, with each index moved from x = 1 to its own x, which is the age unless `trend` names another."""
    hyper = truths.hyper | dict(zip(EXPONENTS, map(float, exponents), strict=True))

    def index(nu: Floats, nudot: Floats) -> Floats:
        ln_x = covariate({"nu_hz": nu, "nudot_hz_s": nudot}, AGE if trend == NO_TREND else trend).ln_x
        own = at_covariate(hyper | {"sigma_pl": 1.0}, ln_x)
        return own["mu_pl"] + own["sigma_pl"] * (truths.n_pl - hyper["mu_pl"])

    return truths._replace(hyper=hyper, trend=index)


def _shapes_from_prior(
    recipe: Recipe, priors: Priors, slopes: Floats | None, rng: np.random.Generator
) -> list[NoiseShape]:
    count = recipe.pulsars
    if recipe.noise != "powerlaw":
        return [NoiseShape(math.nan, math.nan, recipe.efac, recipe.equad)] * count if recipe.is_disturbed else []
    if slopes is None:
        slopes = draw_truncated(
            np.full(count, priors.slope_mean), priors.slope_sd, (priors.slope_min, priors.slope_max), rng
        )
    corners = np.exp(rng.uniform(math.log(priors.corner_min), math.log(priors.corner_max), count))
    efacs = rng.lognormal(0, priors.ln_white_sd, count)
    equads = rng.lognormal(0, priors.ln_equad_sd, count) * (rng.random(count) < 0.5) * bool(priors.ln_equad_sd)
    return [NoiseShape(*row) for row in np.column_stack([slopes, corners, efacs, equads]).tolist()]


def _noise_from_law(recipe: Recipe, priors: Priors) -> Callable[[Floats, Floats, np.random.Generator], Noise]:
    def noise(nu: Floats, nudot: Floats, rng: np.random.Generator) -> Noise:
        law = NoiseLaw.of(nu, nudot, priors, recipe.noise == "powerlaw")
        eta = rng.normal(law.prior_mean, law.prior_sd)
        ln_chi, slopes = law.draw_noise(eta, rng)
        hyper = {name: float(value) for name, value in law.named(eta).items()}
        return Noise(hyper, np.exp(ln_chi), _shapes_from_prior(recipe, priors, slopes, rng))

    return noise


def truths_from_prior(recipe: Recipe, priors: Priors, learned: bool, rng: np.random.Generator) -> Truths:
    shape, count = _injected_shape(recipe), recipe.pulsars
    drawn = shape.draw_prior(priors, 1, rng)
    n_pl, component = shape.draw_index({name: value.repeat(count) for name, value in drawn.items()}, priors, rng)
    mean, sd = priors.ln_chi_normal()
    ln_chi = draw_truncated(np.full(count, mean), sd, (math.log(priors.chi_min), math.log(priors.chi_max)), rng)
    gamma = 10 ** rng.uniform(priors.log10_gamma_min, priors.log10_gamma_max, count)

    def fixed_noise(nu: Floats, nudot: Floats, own_rng: np.random.Generator) -> Noise:
        return Noise({}, np.exp(ln_chi), _shapes_from_prior(recipe, priors, None, own_rng))

    hyper, noise = (
        {name: value.item() for name, value in drawn.items()},
        _noise_from_law(recipe, priors) if learned else fixed_noise,
    )
    return Truths(hyper, n_pl, gamma, component if len(shape.centres) > 1 else None, noise)
