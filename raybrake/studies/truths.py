"""What is injected into a simulated population: the recipe's values, or a draw from the priors."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from raybrake.compiled import Floats
from raybrake.population.covariates import AGE, Pulsars
from raybrake.population.fit_model import named_model, population_model
from raybrake.population.law import NO_LAW, named_law
from raybrake.population.model import Hyper, PopulationModel, Wrapper
from raybrake.population.noise_law import NoiseLaw
from raybrake.population.population import Population, choose, with_derived
from raybrake.population.recoveries import SECULAR, WithRecoveries
from raybrake.population.trend import NO_TREND, WithTrend
from raybrake.probability.densities import draw_truncated, truncated_quantile
from raybrake.probability.priors import PRESETS, Priors
from raybrake.registry import load_distribution
from raybrake.simulation.disturbances import NoiseShape
from raybrake.simulation.inject import Injected, InjectedNoise, Truths
from raybrake.simulation.interior import OF_THE_PHYSICS
from raybrake.simulation.recipe import OF_THE_POPULATION, Recipe

_LARGEST_SIGMA = 1e3  # of σ_pl, four standard deviations out in its prior
_FARTHEST_MU = 10.0
# Under truth = "prior" the law keeps to noise that a pulsar can have: within a few decades of the recipe's.
_NARROW_LAW = {"noise_level_sd": 0.5, "exponent_sd": 0.3, "ln_scatter_sd": 0.25}
_NARROW_TREND = 0.3  # steeper trends give some pulsar an index at which it would stop within the span
_BELOW_THE_RECIPE = 1.5  # dex, from the middle of the recipe's χ to the law's χ/ν, so that the loudest can be timed


def priors_for_truths(priors: Priors, recipe: Recipe, learned: bool, draws_parts: bool) -> Priors:
    """Cut the priors on the noise to what the recipe spans, and very wide ones on n too.

    Their far tails describe no possible pulsar.
    """
    changes = recipe.model_dump(
        include={"log10_gamma_min", "log10_gamma_max", "glitch_rate", "log10_glitch_min", "log10_glitch_max"}
    )
    is_too_wide = not priors.truncate and priors.ln_sigma_mean + 4 * priors.ln_sigma_sd > math.log(_LARGEST_SIGMA)
    if is_too_wide and recipe.true_law == NO_LAW:  # a law has priors of its own
        changes |= Priors().model_dump(include={"ln_sigma_mean", "ln_sigma_sd"})
        if priors.mu_min < -_FARTHEST_MU and priors.mu_max > _FARTHEST_MU:
            changes |= {"mu_min": -_FARTHEST_MU, "mu_max": _FARTHEST_MU}
    changes["trend_sd"] = min(priors.trend_sd, _NARROW_TREND)
    changes["anti_glitch_share"] = min(recipe.anti_glitch_share, 0.5)
    injected = {
        "p_shallow": recipe.shallow_ratio,
        "p_dm": recipe.dm_noise_us,
        "p_periodic": recipe.nudot_modulation,
        "p_switching": 0.0,
        "p_damped": 0.0,
        "p_recovery": recipe.early_recovery or recipe.glitch_recovery,
    }
    if not draws_parts:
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


def injected_model(
    recipe: Recipe, priors: Priors, trend: str = NO_TREND, keeps_secular: bool = False
) -> PopulationModel:
    """The population that the recipe injects. This runs any file of the user's that it names."""
    name, law = recipe.injected_shape, named_law(recipe.true_law)
    if law is None and (user_model := named_model(name)):
        return user_model
    if law is not None or (name == "torque" and trend != NO_TREND):
        return population_model("torque", priors, trend, law, keeps_secular)
    has_trend = trend != NO_TREND or recipe.centre_exponent or recipe.spread_exponent
    if recipe.has_cycles and name != "torque":
        model: PopulationModel = WithRecoveries(
            load_distribution(name)(priors.uncut, of_the_torque=True), priors, SECULAR
        )
    else:
        model = population_model(name, priors.uncut if has_trend else priors)
    return WithTrend(model, priors, AGE if trend == NO_TREND else trend) if has_trend else model


def _indices(
    model: PopulationModel, theta: Hyper, levels: Floats, index: Callable[[Floats, Floats], Floats]
) -> Callable[[Floats, Floats, np.random.Generator], Injected]:
    """`levels` pick each pulsar's Gaussian, and `index` its n_pl from that Gaussian's centre and width."""

    def at_spins(nu: Floats, nudot: Floats, rng: np.random.Generator) -> Injected:
        population = Population(model, Pulsars({"nu_hz": nu, "nudot_hz_s": nudot}), PRESETS["wide"])
        hyper = with_derived(model, theta)
        own, number = choose(population.gaussians(hyper), levels[:, None])
        mean = population.mean_anomaly(hyper)
        anomaly, recovery = rng.normal(mean, own.anomaly), rng.normal(own.recovery, own.recovery_width)
        return Injected(
            hyper={name: value.item() for name, value in population.completed(hyper).items()},
            n_pl=index(own.centre[:, 0], own.width[:, 0]) - mean[:, 0],
            anomaly=anomaly[:, 0],
            recovery=recovery[:, 0],
            component=1 + number[:, 0] if model.groups else None,
        )

    return at_spins


def fixed_truths(recipe: Recipe, model: PopulationModel, rng: np.random.Generator) -> Truths:
    """Each parameter has the recipe's setting of that name, or else the median of its prior. No range cuts them."""
    count, stated = recipe.pulsars, {name: getattr(recipe, name) for name in OF_THE_POPULATION}
    stated |= OF_THE_PHYSICS.get(recipe.physics, {})
    theta = {
        name: np.array([prior.median() if stated.get(name) is None else stated[name]], float)
        for name, prior in model.priors.items()
    }
    levels, normals = rng.random(count), rng.standard_normal(count)
    sigma2 = 10 ** rng.uniform(recipe.log10_sigma2_min, recipe.log10_sigma2_max, count)
    gamma = 10 ** rng.uniform(recipe.log10_gamma_min, recipe.log10_gamma_max, count)

    def noise(nu: Floats, nudot: Floats, own_rng: np.random.Generator) -> InjectedNoise:
        slopes = own_rng.uniform(*recipe.slope_range, count).tolist() if recipe.is_disturbed else ()
        shapes = [NoiseShape(slope, recipe.corner, recipe.efac, recipe.equad) for slope in slopes]
        return InjectedNoise({}, np.sqrt(sigma2) / gamma, shapes)

    return Truths(_indices(model, theta, levels, lambda centre, width: centre + width * normals), gamma, noise)


def _shapes_from_prior(
    recipe: Recipe, priors: Priors, slopes: Floats | None, rng: np.random.Generator
) -> list[NoiseShape]:
    count = recipe.pulsars
    if recipe.noise != "powerlaw":
        return [NoiseShape(math.nan, math.nan, recipe.efac, recipe.equad)] * count if recipe.is_disturbed else []
    if slopes is None:
        slopes = draw_truncated(np.full(count, priors.slope_mean), priors.slope_sd, priors.main_slopes, rng)
    corners = np.exp(rng.uniform(math.log(priors.corner_min), math.log(priors.corner_max), count))
    efacs = np.exp(draw_truncated(np.zeros(count), priors.ln_white_sd, (math.log(priors.efac_min), math.inf), rng))
    equads = rng.lognormal(0, priors.ln_equad_sd, count) * (rng.random(count) < 0.5) * bool(priors.ln_equad_sd)
    return [NoiseShape(*row) for row in np.column_stack([slopes, corners, efacs, equads]).tolist()]


def _noise_from_law(recipe: Recipe, priors: Priors) -> Callable[[Floats, Floats, np.random.Generator], InjectedNoise]:
    def noise(nu: Floats, nudot: Floats, rng: np.random.Generator) -> InjectedNoise:
        law = NoiseLaw.of(nu, nudot, priors, recipe.noise == "powerlaw")
        eta = rng.normal(law.prior_mean, law.prior_sd)
        ln_chi, slopes = law.draw_noise(eta, rng)
        hyper = {name: float(value) for name, value in law.named(eta).items()}
        return InjectedNoise(hyper, np.exp(ln_chi), _shapes_from_prior(recipe, priors, slopes, rng))

    return noise


def truths_from_prior(
    recipe: Recipe,
    model: PopulationModel,
    priors: Priors,
    learned: bool,
    rng: np.random.Generator,
    known: Mapping[str, float] | None = None,
) -> Truths:
    """Unless they are `known`. A wrapper's parameters are drawn last, so that they change no other number."""
    has_law = isinstance(model, WithRecoveries) and model.secular != SECULAR
    count, last = recipe.pulsars, model.added if isinstance(model, Wrapper) and not has_law else {}
    theta = {name: prior.rvs(size=1, random_state=rng) for name, prior in model.priors.items() if name not in last}
    levels, within = rng.random(count), rng.random(count)
    mean, sd = priors.ln_chi_normal()
    ln_chi = draw_truncated(np.full(count, mean), sd, (math.log(priors.chi_min), math.log(priors.chi_max)), rng)
    gamma = 10 ** rng.uniform(priors.log10_gamma_min, priors.log10_gamma_max, count)

    def fixed_noise(nu: Floats, nudot: Floats, own_rng: np.random.Generator) -> InjectedNoise:
        return InjectedNoise({}, np.exp(ln_chi), _shapes_from_prior(recipe, priors, None, own_rng))

    def index(centre: Floats, width: Floats) -> Floats:
        return truncated_quantile(centre, width, priors.support, within)

    theta |= {name: model.priors[name].rvs(size=1, random_state=rng) for name in last}
    theta = theta if known is None else {name: np.array([known[name]]) for name in theta}
    noise = _noise_from_law(recipe, priors) if learned else fixed_noise
    return Truths(_indices(model, theta, levels, index), gamma, noise)
