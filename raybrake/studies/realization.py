"""What one realization of a PP study computes: draw the truths, simulate, measure, fit and compare."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from raybrake.errors import InputError
from raybrake.inference.advice import convergence_warnings
from raybrake.inference.infer import infer
from raybrake.inference.model import Method, Model
from raybrake.inference.posterior import QUANTILES, Posterior
from raybrake.inference.priors import (
    Priors,
    draw_hyperparameters,
    draw_population,
    draw_truncated,
    mixture_hyperparameters,
)
from raybrake.population.inject import Survey, Truths
from raybrake.population.measurements import Measurements
from raybrake.population.recipe import Recipe
from raybrake.studies.scoring import count_pulsars
from raybrake.studies.sweep import random_stream
from raybrake.timing.toas import TOAs

MEASURED = (
    "nu_hz",
    "nudot_hz_s",
    "t_obs_days",
    "n_meas",
    "n_meas_err",
    "s_meas_s",
    "s_meas_err_s",
    "n_toa",
    "toa_err_s",
)
OF_THE_FIRST_PULSAR = ("n_pl_rank", "n_pl_err", "chi_rank", "chi_err")  # what keep = "population" leaves of them


class StudyCell(Method, Recipe):
    """A recipe, a method, and whether the truth is fixed or drawn from the prior."""

    truth: Literal["fixed", "prior"] = "fixed"
    keep: Literal["pulsars", "population"] = "pulsars"

    @property
    def injects_mixture(self) -> bool:
        return (self.population if self.injection == "auto" else self.injection) == "mixture"


def priors_for_truths(priors: Priors, recipe: Recipe) -> Priors:
    """Cut the priors on χ and γ_ν̈ to what the recipe spans. Their far tails describe no possible pulsar."""
    if not priors.truncate and priors.ln_sigma_mean + 4 * priors.ln_sigma_sd > math.log(1e3):
        raise InputError("truth = 'prior' would draw σ_pl above 1000, which cannot be simulated. Narrow the priors.")
    low, high = max(priors.chi_min, recipe.chi_range[0]), min(priors.chi_max, recipe.chi_range[1])
    changes = {"chi_min": low, "chi_max": high} | recipe.model_dump(include={"log10_gamma_min", "log10_gamma_max"})
    return Priors.parse(priors.model_dump() | changes, "truth = 'prior'")


@dataclass(frozen=True)
class Realizer:
    """Call it with the index of a realization. The data do not depend on the likelihood or the engine."""

    survey: Survey
    model: Model
    from_prior: bool
    seed: int
    keeps_pulsars: bool = True

    def _truths(self, rng: np.random.Generator) -> tuple[dict[str, float], Truths]:
        recipe, priors = self.survey.recipe, self.model.priors
        mixture, count = recipe.injects_mixture, recipe.pulsars
        if not self.from_prior:
            fixed = np.array([recipe.mu_1, recipe.mu_2, recipe.weight_1, recipe.sigma_pl])
            hyper = mixture_hyperparameters(*fixed) if mixture else recipe.model_dump(include={"mu_pl", "sigma_pl"})
            return {name: float(value) for name, value in hyper.items()}, self.survey.draw_truths(rng)
        drawn = draw_hyperparameters(priors, mixture, 1, rng)
        n_pl, component = draw_population({name: value.repeat(count) for name, value in drawn.items()}, priors, rng)
        mean, sd = priors.ln_chi_normal()
        ln_chi = draw_truncated(np.full(count, mean), sd, (math.log(priors.chi_min), math.log(priors.chi_max)), rng)
        gamma = 10 ** rng.uniform(priors.log10_gamma_min, priors.log10_gamma_max, count)
        return {name: value.item() for name, value in drawn.items()}, Truths(n_pl, np.exp(ln_chi), gamma, component)

    def simulate(self, index: int) -> tuple[dict[str, float], Measurements, list[TOAs]]:
        rng = random_stream(self.seed, index, 0)
        hyper, truths = self._truths(rng)
        return hyper, *self.survey.observe(truths, rng)

    def fit(self, index: int, table: Measurements, *, keep_draws: bool = False) -> Posterior:
        return infer(table, self.model, random_stream(self.seed, index, 1), keep_draws=keep_draws)

    def __call__(self, index: int) -> dict[str, Any]:
        hyper, table, _ = self.simulate(index)
        posterior = self.fit(index, table)
        each, information = posterior.pulsars, posterior.information
        compared: dict[str, tuple[Any, ...]] = {
            "n_pl": (table["n_pl_true"], each.n_pl, each.n_pl_rank),
            "chi": (table["chi_true"], each.chi, each.chi_rank),
        }
        for name, marginal in posterior.hyper.items():
            truth = np.float64(hyper.get(name, np.nan))
            compared[name] = truth, marginal.quantile(QUANTILES), marginal.rank(truth)
        row = {name: table[name] for name in MEASURED}
        for name, (truth, quantiles, rank) in compared.items():
            with np.errstate(divide="ignore", invalid="ignore"):
                error = abs(quantiles[..., 1] - truth) / abs(truth)
            row |= {f"{name}_true": truth, f"{name}_quantiles": quantiles, f"{name}_rank": rank, f"{name}_err": error}
        row |= {"information": information, "informative_pulsars": information.sum(), "p_secular": each.p_secular}
        if self.model.is_mixture:
            row |= {"p_first": each.p_first, "component_true": table.get("component_true", 1)}
        diagnostics = {key: value for key, value in posterior.diagnostics.items() if key != "ess"}
        diagnostics["converged"] = int(not convergence_warnings(posterior.diagnostics))
        if not self.keeps_pulsars:
            row |= count_pulsars(row.__getitem__) | {name: row[name][:1] for name in OF_THE_FIRST_PULSAR}
        return row | diagnostics
