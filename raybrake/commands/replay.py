"""Repeat one realization of a study."""

import json
from typing import Any

import numpy as np
import threadpoolctl
import xarray as xr

from raybrake.errors import InputError
from raybrake.files.text import PathLike
from raybrake.inputs.measurements import Measurements
from raybrake.pipeline.fit_plan import IN_THIS_PROCESS, Fit, as_analysed, fit_sample, stored_fit
from raybrake.pipeline.noise_fits import fit_each
from raybrake.pipeline.sample import Sample, tabulated, without_doubtful_indices
from raybrake.population.checks.warnings import convergence_warnings
from raybrake.population.engines.stan.engine import diagnose
from raybrake.population.engines.stan.runners import STATISTICS
from raybrake.population.fit_model import Model
from raybrake.probability.densities import QUANTILES
from raybrake.pulsar_noise.state_space.fit import sharing_fits
from raybrake.results.calibration.tally import read_constants
from raybrake.results.values import Interval, plain
from raybrake.store.format import header, read_header
from raybrake.store.migrations import refuse_old_noise_model
from raybrake.store.record import Record
from raybrake.store.storage import locate
from raybrake.studies.metrics import WithMetrics
from raybrake.studies.study import StudyPlan
from raybrake.studies.sweep import plain_setting
from raybrake.studies.user_realization import UserRealizer, truths_of
from raybrake.user_code.loading import named_again, one_command


def _of_a_program(own: UserRealizer, realization: int, attributes: dict[str, Any]) -> Fit:
    """All the draws of a user's Stan program, and the interval of each variable that is one number."""
    simulated = own.realizer.simulate(realization)
    output = own.sample(realization, simulated.measurements)
    variables = [name for name in output if name not in STATISTICS]
    scalars = {name: output[name] for name in variables if output[name].ndim == 2}
    diagnostics = diagnose(scalars or {"lp__": output["lp__"]}, {name: output[name] for name in STATISTICS})
    summary = {name: Interval.of(np.quantile(draws, QUANTILES)).to_json() for name, draws in scalars.items()}
    facts = {"kind": "draws", "truth": truths_of(simulated), "diagnostics": diagnostics}
    shown = plain(summary | facts | {"warnings": convergence_warnings(diagnostics)})

    def group(draws: dict[str, Any]) -> xr.Dataset:
        axes = {name: ("chain", "draw", *(f"{name}_{k}" for k in range(each.ndim - 2))) for name, each in draws.items()}
        return xr.Dataset({name: (axes[name], each) for name, each in draws.items()})

    groups = {
        "/": xr.Dataset(attrs=attributes | {"summary": json.dumps(shown), "ready": 1}),
        "posterior": group({name: output[name] for name in variables}),
        "sample_stats": group({name: output[column] for column, name in STATISTICS.items()}),
    }
    return Fit(shown, xr.DataTree.from_dict(groups))


def _tabulated(table: Measurements, model: Model) -> Sample:
    is_spectral = model.method.likelihood == "spectral"
    noise = fit_each(table, model.priors, IN_THIS_PROCESS, model.code.get("part")) if is_spectral else None
    return tabulated(table, model, noise)


@one_command()
def replay(
    store: PathLike,
    realization: int,
    *,
    cell: int = 0,
    out: PathLike | None = None,
    simulator: Any = None,
    stan_program: Any = None,
    population: Any = None,
    injection: Any = None,
    likelihood: Any = None,
    part: Any = None,
    law: Any = None,
    injected_law: Any = None,
    selection: Any = None,
    metrics: Any = None,
) -> Fit:
    """Repeat one realization of a study in this process, and keep its draws. Cells count as `status` lists them.

    A study with code of your own, such as a `simulator`, needs it to be named again.
    """
    code = {"simulator": simulator, "stan_program": stan_program, "population": population}
    code |= {"injection": injection, "likelihood": likelihood, "part": part}
    code |= {"law": law, "injected_law": injected_law, "selection": selection, "metrics": metrics}
    stored = read_header(store, "study")
    given = {name: plain_setting(value) for name, value in code.items()}
    plan = StudyPlan(named_again(stored["spec"], store, **given), str(store), read_constants, stored, as_analysed)
    if plan.uses_noise_model:
        refuse_old_noise_model(store, stored)
    Record.of("study", plan.sweep.spec, plan.inputs).refuse_differences(
        locate(store), Record.in_header(stored), plan.defaults
    )
    if not (0 <= cell < len(plan.setups) and 0 <= realization < plan.sweep.realizations):
        raise InputError(
            f"{store}: has cells 0 to {len(plan.setups) - 1} and realizations 0 to {plan.sweep.realizations - 1}."
        )
    setup, realizer = list(plan.setups.values())[cell], list(plan.realizers.values())[cell]
    setup = setup.realize if isinstance(setup, WithMetrics) else setup
    spec = {"study": str(store), "cell": cell, "realization": realization, "seed": stored["seed"]}

    def record_of(model: Model) -> Record:
        return Record.of("fit", spec | model.method.model_dump(), {"study": plan.inputs} | model.inputs())

    def compute() -> Fit:
        attributes = header(record_of(model), plan.stan)
        if isinstance(setup, UserRealizer) and setup.program is not None:
            return _of_a_program(setup, realization, attributes)
        sample = _tabulated(table, model)
        sample = sample if realizer.as_analysed is None else without_doubtful_indices(sample)
        truth = {name: float(value) for name, value in simulated.hyper.items() if not np.ndim(value)}
        return fit_sample(sample, model, realizer.fit_stream(realization), attributes, truth=truth)

    with threadpoolctl.threadpool_limits(1), sharing_fits():  # as on a worker, so that long sums round alike
        model, simulated = realizer.model, realizer.simulate(realization)
        table = simulated.measurements
        if realizer.as_analysed is not None:
            table, _, model = realizer.as_analysed(table)
        return stored_fit(out, record_of(model), compute)
