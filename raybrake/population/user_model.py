"""A user's population model: loaded, checked before any work is done, and blamed for its own exceptions."""

import functools
import inspect
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.population.covariates import TRIAL_PULSARS, MadeUpPulsars
from raybrake.population.model import Gaussian, Hyper, PopulationModel
from raybrake.population.noise_law import PARAMETERS
from raybrake.population.population import from_normal
from raybrake.user_code.loading import UserCode, blaming
from raybrake.user_code.trials import fingerprint

MOST_PARAMETERS = 20  # importance sampling loses its efficiency beyond about fifteen
_TRIAL_DRAWS = 16  # not TRIAL_PULSARS, so that a row in the place of a column is caught
_CORNERS, _CORNER_SIGMAS = 64, 3.0  # draws with every parameter far out in its prior, where shares go wrong first
_MOST_DRAWS, _MOST_NUMBERS = 4096, 10**6  # on which the shares are checked: draws, and draws × pulsars
_TAKEN = {"n_pl", "chi", "pulsar", "chain", "draw", "component", *PARAMETERS}  # by a store's other variables


def _copied(theta: Mapping[str, Floats]) -> Hyper:
    """A user's code may change its arguments in place."""
    return {name: np.array(values) for name, values in theta.items()}


def _check_priors(priors: Any) -> None:
    if not isinstance(priors, Mapping) or not 0 < len(priors) <= MOST_PARAMETERS:
        raise InputError(f"its priors must be a dict of 1 to {MOST_PARAMETERS} parameters.")
    for name, prior in priors.items():
        if not isinstance(getattr(prior, "dist", None), stats.rv_continuous):
            raise InputError(f"the prior of {name} must be a frozen distribution of SciPy, such as stats.norm(0, 1).")
        if np.shape(prior.median()) or not np.isfinite(prior.median()):
            raise InputError(f"the prior of {name} must be that of one number, with arguments that SciPy allows.")


def spelt_priors(priors: Mapping[str, Any]) -> list[list[str]]:
    """Each parameter with its prior, as SciPy spells it."""
    found = []
    for name, prior in priors.items():
        arguments = [*map(str, prior.args), *(f"{key}={value}" for key, value in prior.kwds.items())]
        found.append([name, f"{prior.dist.name}({', '.join(arguments)})"])
    return found


class UserModel(PopulationModel):
    def __init__(self, code: UserCode) -> None:
        self.code = code
        with blaming(code.name):
            self.model: Any = code.value() if inspect.isclass(code.value) else code.value
            if not isinstance(self.model, PopulationModel):
                raise InputError("a population model must be a subclass of raybrake.PopulationModel.")
            self.priors = getattr(self.model, "priors", {})
            _check_priors(self.priors)
        self._normals = np.random.default_rng(0).standard_normal((_MOST_DRAWS, len(self.priors)))
        corners = slice(_TRIAL_DRAWS, _TRIAL_DRAWS + _CORNERS)
        self._normals[corners] = _CORNER_SIGMAS * np.sign(self._normals[corners])
        self._trial = from_normal(self, self._normals[:_TRIAL_DRAWS])
        self.parameters = tuple(self._trial)
        for name in self.parameters:
            if not (isinstance(name, str) and name.isascii() and name.isidentifier()) or name in _TAKEN:
                raise InputError(f"{code.name}: '{name}' cannot name a parameter. Choose another plain name.")
        found = self._tried(self._trial, defaultdict(lambda: np.arange(1.0, 6)), 5)
        self.groups = tuple(dict.fromkeys(each.group for each in found if each.group))
        if "secular" in self.groups:
            raise InputError(f"{code.name}: 'secular' cannot name a group, as a result has p_secular already.")

    def __reduce__(self) -> tuple[Any, ...]:
        return UserModel, (self.code,)

    def gaussians(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> list[Gaussian]:
        with blaming(self.code.name):
            return self.model.gaussians(_copied(theta), pulsars)

    def derived(self, theta: Mapping[str, Floats]) -> Hyper:
        with blaming(self.code.name):
            shape = np.shape(next(iter(theta.values())))
            with np.errstate(all="ignore"):
                found = dict(self.model.derived(_copied(theta)))
            return {name: np.broadcast_to(values, shape).astype(float) for name, values in found.items()}

    def each_pulsar(self, n: Floats, pulsars: Mapping[str, Floats]) -> dict[str, Floats]:
        with blaming(self.code.name), np.errstate(all="ignore"):
            found = dict(self.model.each_pulsar(n.copy(), pulsars))
            return {str(name): np.broadcast_to(values, n.shape).astype(float) for name, values in found.items()}

    def second_index(self, n: Floats) -> Floats | None:
        with blaming(self.code.name):
            found = self.model.second_index(n.copy())
            return None if found is None else np.broadcast_to(found, n.shape).astype(float)

    def _tried(self, theta: Hyper, pulsars: Mapping[str, Floats], count: int) -> list[Gaussian]:
        """For some draws of the prior, with every number shaped (draw, pulsar)."""
        with np.errstate(all="ignore"):
            found = self.gaussians({name: values[:, None] for name, values in theta.items()}, pulsars)
        with blaming(self.code.name):
            if type(found) not in (list, tuple) or not found or not all(isinstance(each, Gaussian) for each in found):
                raise InputError("gaussians must return a list of raybrake.Gaussian.")
            shape = next(iter(theta.values())).size, count
            return [Gaussian._make((*(np.broadcast_to(x, shape) for x in each[:-1]), each.group)) for each in found]

    def check(self, pulsars: Mapping[str, Floats], count: int) -> None:
        """Refuse a model that is no distribution for these pulsars. A pulsar for which it gives NaN is left out."""
        draws = max(_MOST_NUMBERS // count, _TRIAL_DRAWS + _CORNERS)
        many = self._tried(from_normal(self, self._normals[:draws]), pulsars, count)
        few = self._tried(self._trial, pulsars, count)
        faults = {
            "the shares of its Gaussians must sum to 1": [abs(sum(each.share for each in many) - 1) > 1e-6],
            "a share is negative": [each.share < -1e-12 for each in many],
            "a width is not above zero; give it a prior such as stats.lognorm(1)": [
                (each.width <= 0) | (each.anomaly < 0) | (each.recovery_width < 0) for each in few
            ],
        }
        for fault, where in faults.items():
            if any(map(np.any, where)):
                raise InputError(f"{self.code.name}: for draws from its priors, {fault}.")

    def fingerprint_for(self, pulsars: Mapping[str, Floats], count: int) -> list[float]:
        return fingerprint(lambda: self._tried(self._trial, pulsars, count))

    @functools.cached_property
    def record(self) -> dict[str, Any]:
        """All that a store keeps of it."""
        behaviour = {
            "priors": fingerprint(lambda: from_normal(self, self._normals[: _TRIAL_DRAWS + _CORNERS])),
            "made-up pulsars": self.fingerprint_for(MadeUpPulsars(), TRIAL_PULSARS),
        }
        return self.code.record | {"priors": spelt_priors(self.priors), "behaviour": behaviour}
