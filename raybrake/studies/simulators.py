"""What makes a study's data. The recipe, a likeness of a fit and a user's function are each a simulator."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from raybrake.errors import InputError
from raybrake.inputs.measurements import Measurements
from raybrake.population.fit_model import Model
from raybrake.population.model import PopulationModel
from raybrake.population.selection import Rule
from raybrake.pulsar_noise.best_likelihood import tabulate_mixed
from raybrake.simulation.inject import Simulated, Survey
from raybrake.studies.parts_from_prior import observe_with_parts
from raybrake.studies.truths import fixed_truths, truths_from_prior

_MOST_SAMPLES = 200  # that a selection may look through


class Simulator(Protocol):
    def observe(self, rng: np.random.Generator) -> Simulated:
        """One population's truths and its measurements."""


@dataclass(frozen=True)
class RecipeSimulator:
    """Its truths are the recipe's, or else are drawn `from_prior`, which is the model that is fitted."""

    survey: Survey
    injected: PopulationModel
    from_prior: Model | None = None
    draws_parts: bool = False

    def observe(self, rng: np.random.Generator, theta: Mapping[str, float] | None = None) -> Simulated:
        """`theta` are the truths of an earlier sample of the same population."""
        recipe, model = self.survey.recipe, self.from_prior
        if model is None:
            return self.survey.observe(fixed_truths(recipe, self.injected, rng), rng)
        truths = truths_from_prior(recipe, self.injected, model.priors, model.learns_noise, rng, theta)
        if self.draws_parts:
            return observe_with_parts(self.survey, truths, model.priors, rng)
        return self.survey.observe(truths, rng)


@dataclass(frozen=True)
class SelectingSimulator:
    """It observes more pulsars of one population, until the rule has chosen as many as were asked for."""

    unselected: RecipeSimulator
    rule: Rule
    model: Model

    def observe(self, rng: np.random.Generator) -> Simulated:
        truths, table, _ = self.unselected.observe(rng)
        chosen, model = list[Measurements](), self.model
        for _ in range(_MOST_SAMPLES):
            chances = model.chances(table, tabulate_mixed(table, model.method.likelihood, model.choices), self.rule)
            chosen.append(table.take(rng.random(len(table)) < chances))
            if sum(map(len, chosen)) >= len(table):
                whole = Measurements.join([each for each in chosen if len(each)]).take(np.arange(len(table)))
                names = np.array([f"{name}_{row}" for row, name in enumerate(whole["name"])], object)
                return Simulated(truths, replace(whole, columns=whole.columns | {"name": names}), [])
            table = self.unselected.observe(rng, truths).measurements
        raise InputError(f"{self.rule.name} chooses under one in {_MOST_SAMPLES} of the simulated pulsars.")
