"""A stored fit as the start of something new: its pulsars, its model, and draws of its posterior."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from raybrake.errors import InputError
from raybrake.inputs.measurements import Measurements
from raybrake.population.fit_model import Model
from raybrake.population.model import Hyper
from raybrake.population.noise_law import NoiseLaw
from raybrake.population.settings import Method
from raybrake.probability.priors import PRESETS, Priors
from raybrake.pulsar_noise.state_space.posterior import NoisePosterior
from raybrake.pulsar_noise.state_space.twin import LearnedPrior
from raybrake.store.format import decode
from raybrake.store.migrations import priors_of_fit
from raybrake.store.posteriors import read_posteriors
from raybrake.store.record import holds_the_same
from raybrake.store.sample import read_sample
from raybrake.studies.sweep import plain_setting
from raybrake.user_code.loading import named_again
from raybrake.user_code.names import RUNS_CODE


class Origin(NamedTuple):
    sample: Measurements
    model: Model
    hyper: Hyper
    posteriors: dict[str, NoisePosterior]

    @classmethod
    def of(cls, tree: xr.DataTree, place: object, given: Mapping[str, Any]) -> "Origin":
        """A fit with a user's code needs that code to be `given` again, under its setting."""
        header = decode(tree.attrs)
        of_the_method = {key: value for key, value in header["spec"].items() if key in Method.model_fields}
        spec = named_again(of_the_method, place, **{key: plain_setting(given.get(key)) for key in RUNS_CODE})
        model = Model.of(Method(**spec), priors_of_fit(header))
        for setting, record in model.code_records.items():
            if not holds_the_same(header["inputs"][setting], record):
                raise InputError(f"{place}: was fitted with another {setting} than {spec[setting]} now holds.")
        draws = tree["posterior"].to_dataset().data_vars
        hyper = {str(name): each.values.ravel() for name, each in draws.items() if each.ndim == 2}
        return cls(read_sample(tree), model, hyper, read_posteriors(tree))

    @property
    def noise_priors(self) -> Priors:
        """For the full model of the noise, whatever likelihood the fit used."""
        return self.model.priors if self.model.method.likelihood == "spectral" else PRESETS["real"]


def learned_priors(law: NoiseLaw, hyper: Hyper) -> list[LearnedPrior]:
    """For each pulsar of the law, at one draw of its parameters."""
    eta = law.unnamed({name: hyper.get(name, np.zeros(1)) for name in law.names})
    density = law.slope_density(eta)[:, 0] if law.knots.size else law.knots
    return [
        LearnedPrior(centre, law.ln_chi_scatter(eta)[0], law.knots, density) for centre in law.ln_chi_centre(eta)[:, 0]
    ]
