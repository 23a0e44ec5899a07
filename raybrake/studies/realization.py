"""What one realization of a PP study computes: draw the truths, simulate, measure, fit and compare."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator

from raybrake.errors import InputError
from raybrake.files.code_names import names_code
from raybrake.inputs.measurements import Measurements
from raybrake.population.checks.advice import convergence_warnings
from raybrake.population.checks.misfit import check_fit
from raybrake.population.infer import infer
from raybrake.population.method import Model
from raybrake.population.model import PopulationModel
from raybrake.population.posterior import Posterior
from raybrake.population.selection import Rule, selection_name
from raybrake.probability.densities import QUANTILES
from raybrake.pulsar_noise.mixed import tabulate_mixed
from raybrake.pulsar_noise.state_space.twin import MOST_YEARS, SHORTEST_CADENCE
from raybrake.simulation.inject import Simulated, Survey
from raybrake.simulation.recipe import Recipe
from raybrake.store.fit import group_variable
from raybrake.studies.like import Likeness
from raybrake.studies.own_simulator import OwnMethod, OwnSimulator
from raybrake.studies.parts_from_prior import observe_with_parts
from raybrake.studies.scoring import count_pulsars
from raybrake.studies.sweep import random_stream
from raybrake.studies.truths import fixed_truths, truths_from_prior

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
_MOST_SAMPLES = 200  # that a selection may look through
OF_THE_FIRST_PULSAR = ("n_pl_rank", "n_pl_err", "chi_rank", "chi_err")  # what keep = "population" leaves of them


class StudyCell(OwnMethod, Recipe):
    """A recipe, a method, and whether the truth is fixed or drawn from the prior."""

    truth: Literal["fixed", "prior"] = "fixed"
    parts: Literal["recipe", "prior"] = "recipe"
    keep: Literal["pulsars", "population"] = "pulsars"
    chosen_by: str = "auto"
    like: str | None = None
    years: float = Field(0.0, ge=0, le=MOST_YEARS)
    cadence_days: float | None = Field(None, ge=SHORTEST_CADENCE)

    @property
    def injected_shape(self) -> str:
        return self.population if self.injection == "auto" else self.injection

    @property
    def true_law(self) -> str:
        return self.law if self.injected_law == "auto" else self.injected_law

    @field_validator("chosen_by")
    @classmethod
    def _known_rule(cls, name: str) -> str:
        if names_code(name):
            raise ValueError("a function of your own is named by selection, and then chooses the pulsars too")
        return "auto" if name.strip().lower() == "auto" else selection_name(name)


def compared(name: str, truth: Any, quantiles: Any, rank: Any) -> dict[str, Any]:
    """The variables of a store that set one posterior beside its truth."""
    with np.errstate(divide="ignore", invalid="ignore"):
        error = abs(quantiles[..., 1] - truth) / abs(truth)
    return {f"{name}_true": truth, f"{name}_quantiles": quantiles, f"{name}_rank": rank, f"{name}_err": error}


@dataclass(frozen=True)
class Realizer:
    """Call it with the index of a realization. The data do not depend on the likelihood or the engine."""

    survey: Survey | Likeness | OwnSimulator
    model: Model
    injected: PopulationModel | None
    from_prior: bool
    seed: int
    keeps_pulsars: bool = True
    draws_parts: bool = False
    chosen_by: Rule | None = None
    checks_fit: bool = False

    def _observed(self, rng: np.random.Generator, theta: Mapping[str, float] | None = None) -> Simulated:
        """`theta` are the truths of an earlier sample of the same population."""
        model = self.model
        if not isinstance(self.survey, Survey):
            return self.survey.observe(rng)
        assert self.injected is not None
        if not self.from_prior:
            return self.survey.observe(fixed_truths(self.survey.recipe, self.injected, rng), rng)
        truths = truths_from_prior(self.survey.recipe, self.injected, model.priors, model.learns_noise, rng, theta)
        if self.draws_parts:
            return observe_with_parts(self.survey, truths, model.priors, rng)
        return self.survey.observe(truths, rng)

    def _chosen(self, first: Simulated, rule: Rule, rng: np.random.Generator) -> Simulated:
        """More pulsars of the same population are observed, until the rule has chosen as many as were asked for."""
        chosen, table, model = list[Measurements](), first.measurements, self.model
        for _ in range(_MOST_SAMPLES):
            chances = model.chances(table, tabulate_mixed(table, model.method.likelihood, model.choices), rule)
            chosen.append(table.take(rng.random(len(table)) < chances))
            if sum(map(len, chosen)) >= len(table):
                whole = Measurements.join([each for each in chosen if len(each)]).take(np.arange(len(table)))
                names = np.array([f"{name}_{row}" for row, name in enumerate(whole["name"])], object)
                return Simulated(first.hyper, replace(whole, columns=whole.columns | {"name": names}), [])
            table = self._observed(rng, first.hyper).measurements
        raise InputError(f"{rule.name} chooses under one in {_MOST_SAMPLES} of the simulated pulsars.")

    def simulate(self, index: int) -> Simulated:
        simulated = self._observed(rng := random_stream(self.seed, index, 0))
        return simulated if self.chosen_by is None else self._chosen(simulated, self.chosen_by, rng)

    def fit_stream(self, index: int) -> np.random.Generator:
        return random_stream(self.seed, index, 1)

    def fit(self, index: int, table: Measurements) -> Posterior:
        nodes = tabulate_mixed(table, self.model.method.likelihood, self.model.choices)
        posterior, solution, _ = infer(table, nodes, self.model, self.fit_stream(index))
        if self.checks_fit:
            is_measured = np.nan_to_num(table.get("n_limit", 0.0)) == 0
            posterior.diagnostics["misfit"] = int(
                bool(check_fit(solution, posterior.information, is_measured)["failed"])
            )
        return posterior

    def __call__(self, index: int) -> dict[str, Any]:
        hyper, table, _ = self.simulate(index)
        posterior = self.fit(index, table)
        each, information = posterior.pulsars, posterior.information
        scores: dict[str, tuple[Any, ...]] = {
            "n_pl": (table["n_pl_true"], each.n_pl, each.n_pl_rank),
            "chi": (table["chi_true"], each.chi, each.chi_rank),
        }
        for name, marginal in posterior.hyper.items():
            truth = np.float64(hyper.get(name, np.nan))
            scores[name] = truth, marginal.quantile(QUANTILES), marginal.rank(truth)
        row = {name: table.get(name, np.nan) for name in MEASURED}
        for name, score in scores.items():
            row |= compared(name, *score)
        row |= {"information": information, "informative_pulsars": information.sum(), "p_secular": each.p_secular}
        if each.groups:
            row |= {group_variable(name): values for name, values in each.groups.items()}
            row["component_true"] = table.get("component_true", 1)
        diagnostics = {key: value for key, value in posterior.diagnostics.items() if key != "ess"}
        diagnostics["converged"] = int(not convergence_warnings(posterior.diagnostics))
        if not self.keeps_pulsars:
            row |= count_pulsars(row.__getitem__) | {name: row[name][:1] for name in OF_THE_FIRST_PULSAR}
        return row | diagnostics
