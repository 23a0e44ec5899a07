"""A user's population model: loaded, checked before any work is done, and blamed for its own exceptions."""

import inspect
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.files.own_code import OwnCode, blaming
from raybrake.population.applied import from_normal
from raybrake.population.model import Gaussian, Hyper, PopulationModel

MOST_PARAMETERS = 20  # importance sampling loses its efficiency beyond about fifteen
_TRIAL_DRAWS, _TRIAL_PULSARS = 16, 5  # unequal, so that a row in the place of a column is caught
# A result has these already.
_TAKEN = (
    "n_pl chi kind likelihood likelihoods engine population index stan pulsars pulsar informative trend truth torque "
    "diagnostics warnings failures report chain draw noise_prior noise_level nu_exponent nudot_exponent scatter_dex "
    "recycled_offset slope_centre slope_spread n_pl_population per_pulsar left_out log_evidence component"
)


def _check_priors(priors: Any) -> None:
    if not isinstance(priors, Mapping) or not 0 < len(priors) <= MOST_PARAMETERS:
        raise InputError(f"its priors must be a dict of 1 to {MOST_PARAMETERS} parameters.")
    for name, prior in priors.items():
        if not isinstance(getattr(prior, "dist", None), stats.rv_continuous):
            raise InputError(f"the prior of {name} must be a frozen distribution of SciPy, such as stats.norm(0, 1).")
        if np.shape(prior.median()) or not np.isfinite(prior.median()):
            raise InputError(f"the prior of {name} must be that of one number, with arguments that SciPy allows.")


class OwnModel(PopulationModel):
    def __init__(self, code: OwnCode) -> None:
        self.code = code
        with blaming(code.name):
            self.model: Any = code.value() if inspect.isclass(code.value) else code.value
            if not isinstance(self.model, PopulationModel):
                raise InputError("a population model must be a subclass of raybrake.PopulationModel.")
            self.priors = getattr(self.model, "priors", {})
            _check_priors(self.priors)
        self._trial = from_normal(self, np.random.default_rng(0).standard_normal((_TRIAL_DRAWS, len(self.priors))))
        for name in self._trial:
            if not (isinstance(name, str) and name.isascii() and name.isidentifier()) or name in _TAKEN.split():
                raise InputError(f"{code.name}: '{name}' cannot name a parameter. Choose another plain name.")
        found = self._trial_gaussians(defaultdict(lambda: np.arange(1.0, _TRIAL_PULSARS + 1)), _TRIAL_PULSARS)
        self.groups = tuple(dict.fromkeys(each.group for each in found if each.group))

    def __reduce__(self) -> tuple[Any, ...]:
        return OwnModel, (self.code,)

    def gaussians(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> list[Gaussian]:
        with blaming(self.code.name):
            return self.model.gaussians(theta, pulsars)

    def derived(self, theta: Mapping[str, Floats]) -> Hyper:
        with blaming(self.code.name):
            return dict(self.model.derived(theta))

    def _trial_gaussians(self, pulsars: Mapping[str, Floats], count: int) -> list[Gaussian]:
        """For some draws of the prior, with every number shaped (draw, pulsar)."""
        with np.errstate(all="ignore"):
            found = self.gaussians({name: values[:, None] for name, values in self._trial.items()}, pulsars)
        with blaming(self.code.name):
            if type(found) not in (list, tuple) or not found or not all(isinstance(each, Gaussian) for each in found):
                raise InputError("gaussians must return a list of raybrake.Gaussian.")
            shape = _TRIAL_DRAWS, count
            return [Gaussian._make((*(np.broadcast_to(x, shape) for x in each[:-1]), each.group)) for each in found]

    def check(self, pulsars: Mapping[str, Floats], count: int) -> None:
        """Refuse a model that is no distribution for these pulsars. A pulsar for which it gives NaN is left out."""
        found = self._trial_gaussians(pulsars, count)
        faults = {
            "the shares of its Gaussians must sum to 1": abs(sum(each.share for each in found) - 1) > 1e-6,
            "a share is negative": np.array([each.share < 0 for each in found]),
            "a width is not above zero; give it a prior such as stats.lognorm(1)": np.array(
                [(each.width <= 0) | (each.anomaly < 0) | (each.recovery_width < 0) for each in found]
            ),
        }
        for fault in (fault for fault, is_met in faults.items() if is_met.any()):
            raise InputError(f"{self.code.name}: for draws from its priors, {fault}.")

    @property
    def record(self) -> dict[str, Any]:
        """All that a store keeps of it."""
        priors = {}
        for name, prior in self.priors.items():
            arguments = [*map(str, prior.args), *(f"{key}={value}" for key, value in prior.kwds.items())]
            priors[name] = f"{prior.dist.name}({', '.join(arguments)})"
        return self.code.record | {"priors": list(map(list, priors.items()))}
