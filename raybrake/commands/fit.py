"""`fit`: the population of one table."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from raybrake.commands.noise import Noise, fitted_in
from raybrake.files.text import PathLike
from raybrake.inputs.measurements import Measurements
from raybrake.inputs.objects import takes_objects
from raybrake.pipeline.defaults import Asked
from raybrake.pipeline.fit_plan import IN_THIS_PROCESS, Fit, FitPlan, stored_fit
from raybrake.probability.priors import PRESETS, Priors
from raybrake.store.cache import Cache


def asked_of(table: object, priors: PathLike | Priors | None, settings: Mapping[str, Any]) -> Asked:
    """The priors of a finished `Noise` are the default ones."""
    if priors is None and isinstance(table, Noise) and (own := fitted_in(table).priors) != PRESETS["real"]:
        priors = own
    return Asked.of(priors, settings)


@takes_objects
def fit(
    table: PathLike | Measurements | Noise,
    *,
    out: PathLike | None = None,
    priors: PathLike | Priors | None = None,
    paper: bool = False,
    **settings: Any,
) -> Fit:
    """Infer the population's braking indices from a table, and store the result if `out` is given.

    `settings` are those of docs/specs.md, such as likelihood, engine, population and seed. Their defaults are chosen
    for these pulsars, or are the `paper`'s. A finished `Noise` is not fitted again.
    """
    run = IN_THIS_PROCESS
    if not isinstance(table, Measurements | Noise) and (work := Path(table).parent / "work").joinpath("noise").is_dir():
        run = replace(run, cache=Cache(work, is_read_only=True))  # of the analysis that wrote this table
    plan = FitPlan(
        fitted_in(table) if isinstance(table, Noise) else table, asked_of(table, priors, {"paper": paper} | settings)
    )
    return stored_fit(out, plan.record, lambda: plan.compute(run))
