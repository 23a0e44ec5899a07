"""The settings of one cell of a study."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, Self

from pydantic import Field, PrivateAttr, field_validator, model_serializer

from raybrake.files.text import PathLike
from raybrake.population.selection import selection_name
from raybrake.population.settings import Method
from raybrake.pulsar_noise.state_space.twin import MOST_YEARS
from raybrake.simulation.recipe import Recipe
from raybrake.user_code.names import names_code

AUTO = "auto"
# What `analyse` chooses from the pulsars. Until they are known, each has the value that allows most.
_WIDEST = {
    "likelihood": "spectral",
    "population": "torque",
    "noise_prior": "learned",
    "quoted_noise": "none",
    "index": "between",
    "engine": "quadrature",
    "extensions": 3,
}


class StudyMethod(Method):
    """A method, and any code of the user's in its place or in the recipe's.

    With the `pipeline` of analyse, the settings that it chooses from the pulsars are "auto" by default.
    """

    pipeline: Literal["plain", "analyse"] = "plain"
    simulator: str | None = None
    stan_program: str | None = None
    metrics: str | None = None
    check_fit: bool = False
    _automatic: tuple[str, ...] = PrivateAttr(())

    @classmethod
    def parse(cls, values: Mapping[str, Any], source: PathLike) -> Self:
        if str(values.get("pipeline")).strip().lower() != "analyse":
            return super().parse(values, source)
        automatic = tuple(key for key in _WIDEST if str(values.get(key, AUTO)).strip().lower() == AUTO)
        widest = _WIDEST | ({"noise_prior": "fixed"} if values.get("likelihood") == "paper" else {})
        settings = super().parse({"priors": "real", **values, **{key: widest[key] for key in automatic}}, source)
        settings._automatic = automatic
        return settings

    @model_serializer(mode="wrap")
    def _with_auto(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        return {key: AUTO if key in self._automatic else value for key, value in dump(self).items()}

    @property
    def named(self) -> dict[str, Any]:
        """The settings of the method that are not left to `analyse`."""
        return self.model_dump(include=Method.model_fields.keys() - self._automatic, exclude_none=True)


class StudyCell(StudyMethod, Recipe):
    """A recipe, a method, and whether the truth is fixed or drawn from the prior."""

    truth: Literal["fixed", "prior"] = "fixed"
    parts: Literal["recipe", "prior"] = "recipe"
    keep: Literal["pulsars", "population"] = "pulsars"
    chosen_by: str = "auto"
    like: str | None = None
    years: float = Field(0.0, ge=0, le=MOST_YEARS)

    @property
    def toas_range(self) -> tuple[int, int]:
        """With `like`, the cadence is that of the further years, and the recipe is not used."""
        return (self.toas_min, self.toas_max) if self.like else super().toas_range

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
