"""The torque's model, fitted beside another where the recovery from glitches may be most of the answer."""

from dataclasses import replace

import numpy as np
import xarray as xr

from raybrake.population.infer import infer
from raybrake.population.method import Model
from raybrake.population.posterior import Posterior
from raybrake.population.trend import NO_TREND
from raybrake.store.fit import draws_group
from raybrake.summary.fit import FitSummary, summarise_fit
from raybrake.workflows.sample import Sample, under_another_model

_YOUNG_YEARS = 1e6  # nearly all large glitches are those of younger pulsars
_CARRIED = 0.5  # the share of the information that such pulsars must hold
_FEWEST = 3  # pulsars of known age


def recovery_may_matter(sample: Sample, model: Model, posterior: Posterior) -> bool:
    """Whether glitching or young pulsars carry the answer of a built-in model that has no recovery."""
    if model.own is not None or model.choices.takes_both or model.method.stan_model == "printed":
        return False
    pulsars = model.applied_to(sample.measurements).pulsars
    has_age = np.isfinite(pulsars["age_years"])
    may_recover = has_age & ((pulsars["age_years"] < _YOUNG_YEARS) | (pulsars["has_glitch"] > 0))
    carried = np.average(may_recover, weights=posterior.information + 1e-12)
    return bool(has_age.sum() >= _FEWEST and carried > _CARRIED)


def fit_torque(sample: Sample, model: Model, rng: np.random.Generator) -> tuple[FitSummary, xr.Dataset]:
    """Its summary and its draws."""
    changes = {"population": "torque", "trend": NO_TREND, "engine": "quadrature"}
    model = replace(model, method=model.method.model_copy(update=changes))
    sample = under_another_model(sample, model)
    inference = infer(sample.measurements, sample.nodes, model, rng, keep_draws=True)
    summary = summarise_fit(sample.measurements, inference, model, fits=None).summary
    summary["left_out"] = sample.left_out
    del summary["old_pulsars"]  # the other fit has that test
    return summary, draws_group(inference.posterior.draws, sample.measurements["name"])
