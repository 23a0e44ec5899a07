"""Repeat one realization of a study."""

import json
from typing import Any

import numpy as np
import threadpoolctl
import xarray as xr

from raybrake.errors import InputError
from raybrake.files.text import PathLike
from raybrake.pipeline.fit_plan import IN_THIS_PROCESS, Fit, fit_sample, stored_fit
from raybrake.pipeline.noise_fits import fit_each
from raybrake.pipeline.sample import tabulated
from raybrake.population.checks.warnings import convergence_warnings
from raybrake.population.engines.stan.engine import diagnose
from raybrake.population.engines.stan.runners import STATISTICS
from raybrake.probability.densities import QUANTILES
from raybrake.results.calibration.tally import read_constants
from raybrake.results.values import Interval, plain
from raybrake.store.format import header, read_header
from raybrake.store.migrations import refuse_old_noise_model
from raybrake.store.record import Record
from raybrake.store.storage import locate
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
) -> Fit:
    """Repeat one realization of a study in this process, and keep its draws. Cells count as `status` lists them.

    A study with code of your own, such as a `simulator`, needs it to be named again.
    """
    code = {"simulator": simulator, "stan_program": stan_program, "population": population}
    code |= {"injection": injection, "likelihood": likelihood, "part": part}
    code |= {"law": law, "injected_law": injected_law, "selection": selection}
    stored = read_header(store, "study")
    given = {name: plain_setting(value) for name, value in code.items()}
    plan = StudyPlan(named_again(stored["spec"], store, **given), str(store), read_constants, stored["inputs"])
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
    spec = {"study": str(store), "cell": cell, "realization": realization, "seed": stored["seed"]}
    inputs = {"study": plan.inputs} | realizer.model.inputs()
    record = Record.of("fit", spec | realizer.model.method.model_dump(), inputs)

    def compute() -> Fit:
        with threadpoolctl.threadpool_limits(1):  # as on a worker, so that long sums round alike
            if isinstance(setup, UserRealizer) and setup.program is not None:
                return _of_a_program(setup, realization, header(record, plan.stan))
            truths, measurements, _ = realizer.simulate(realization)
            truth = {name: float(value) for name, value in truths.items() if not np.ndim(value)}
            model, noise = realizer.model, None
            if model.method.likelihood == "spectral":
                noise = fit_each(measurements, model.priors, IN_THIS_PROCESS, model.code.get("part"))
            sample, rng = tabulated(measurements, model, noise), realizer.fit_stream(realization)
            return fit_sample(sample, model, rng, header(record, plan.stan), truth=truth)

    return stored_fit(out, record, compute)
