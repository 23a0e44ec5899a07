"""The settings of one cell of a study."""

from typing import Literal

from pydantic import Field, field_validator

from raybrake.population.selection import selection_name
from raybrake.population.settings import Method
from raybrake.pulsar_noise.state_space.twin import MOST_YEARS, SHORTEST_CADENCE
from raybrake.simulation.recipe import Recipe
from raybrake.user_code.names import names_code


class StudyMethod(Method):
    """A method, and any code of the user's in its place or in the recipe's."""

    simulator: str | None = None
    stan_program: str | None = None
    check_fit: bool = False


class StudyCell(StudyMethod, Recipe):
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
