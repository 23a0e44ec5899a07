"""Fit one table, or replay one realization of a study."""

import json
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import threadpoolctl
import xarray as xr
from pydantic import Field

from raybrake.errors import InputError
from raybrake.files.text import PathLike
from raybrake.inference.advice import some_names
from raybrake.inference.infer import infer
from raybrake.inference.model import Method, Model
from raybrake.inference.posterior import Posterior
from raybrake.inference.priors import Priors, load_priors
from raybrake.inference.stan.runners import choose_runner
from raybrake.population.measurements import Measurements, read_rows, with_residuals
from raybrake.population.selection import Selection
from raybrake.store.claim import Claim
from raybrake.store.fit import fit_tree, write_fit
from raybrake.store.format import decode, existing_header, header, locate, open_store, read_header, refuse_differences
from raybrake.studies.study import StudyPlan
from raybrake.studies.sweep import plain_setting, random_stream
from raybrake.summary.calibration import read_constants
from raybrake.summary.fit import summarise_fit
from raybrake.workflows.outputs import output_store

MAX_STORED_DRAWS = 2 * 10**8  # pulsars × chains × draws
log = logging.getLogger(__name__)


class FitSettings(Selection, Method):
    """A method, a seed, and the pulsars to leave out."""

    seed: int = Field(0, ge=0, lt=2**63)


@dataclass(frozen=True)
class Fit:
    """`summary` is what `raybrake fit --json` prints. `tree` holds the draws, in ArviZ's groups."""

    summary: dict[str, Any]
    tree: xr.DataTree


def _load(table: PathLike | Measurements, chosen: FitSettings) -> tuple[Measurements, dict[str, str], str]:
    """The pulsars to fit, why each other one is left out, and a digest of all that the likelihood could use."""
    whole, faults = (table, {}) if isinstance(table, Measurements) else read_rows(table)
    kept, left_out = chosen.select(whole, faults)
    needs_residuals = chosen.likelihood == "toa"
    if not isinstance(table, Measurements):
        try:
            whole = with_residuals(whole, table)
            kept = chosen.select(whole, faults)[0]
        except InputError:  # the fault may lie with a pulsar that is left out
            if needs_residuals:
                whole = kept = with_residuals(kept, table)
    return kept, left_out, Measurements(whole.columns, whole.residuals if needs_residuals else None).digest()


def _stored(out: PathLike | None, attributes: dict[str, Any], compute: Callable[[], Fit]) -> Fit:
    """Compute a fit and store it, unless the same one is stored already."""
    if out is None:
        return compute()
    url = output_store(out)
    existing_header(url)
    with Claim(url):
        if found := existing_header(url):
            refuse_differences(url, found, decode(attributes), FitSettings.defaults())
            if found["ready"]:
                return Fit(found["summary"], open_store(url))
        result = compute()
        write_fit(url, result.tree)
        return result


def _assemble(table: Measurements, posterior: Posterior, model: Model, attributes: dict[str, Any], **extra: Any) -> Fit:
    summary = summarise_fit(table, posterior, model) | {"stan": attributes["stan"]} | extra
    return Fit(summary, fit_tree(table, posterior, attributes | {"summary": json.dumps(summary), "ready": 1}))


def fit(
    table: PathLike | Measurements,
    *,
    out: PathLike | None = None,
    priors: PathLike | Priors = "standard",
    **settings: Any,
) -> Fit:
    """Infer the population's braking indices from a measurement table, and store the result if `out` is given.

    `settings` are those of docs/specs.md, such as likelihood, engine, population and seed.
    """
    if isinstance(flags := settings.get("exclude_flags"), Sequence) and not isinstance(flags, str):
        settings["exclude_flags"] = ",".join(flags)
    settings["priors"] = "given" if isinstance(priors, Priors) else priors
    chosen = FitSettings.parse({key: plain_setting(value) for key, value in settings.items()}, "settings")
    constants = read_constants(chosen.calibration) if chosen.calibration else None
    model = Model(chosen, priors if isinstance(priors, Priors) else load_priors(priors), constants)
    runner, stan = choose_runner(chosen.runner) if chosen.engine == "stan" else (chosen.runner, "none")
    kept, left_out, digest = _load(table, chosen)
    if len(kept) * chosen.chains * chosen.draws > MAX_STORED_DRAWS:
        raise InputError(f"pulsars × chains × draws is past the limit of {MAX_STORED_DRAWS:,}. Set fewer draws.")
    if left_out:
        named = some_names(f"{name} ({reason})" for name, reason in left_out.items())
        log.warning("Left out %d of %d pulsars: %s.", len(left_out), len(kept) + len(left_out), named)

    spec = {"table": "given" if isinstance(table, Measurements) else str(table)} | chosen.model_dump()
    attributes = header("fit", spec, {"table": digest, "runner": runner} | model.inputs(), stan)

    def compute() -> Fit:
        posterior = infer(kept, model, random_stream(chosen.seed), keep_draws=True)
        return _assemble(kept, posterior, model, attributes, left_out=left_out)

    return _stored(out, attributes, compute)


def replay(store: PathLike, realization: int, *, cell: int = 0, out: PathLike | None = None) -> Fit:
    """Repeat one realization of a study in this process, and keep its draws. Cells count as `status` lists them."""
    found = read_header(store, "study")
    plan = StudyPlan(found["spec"], str(store), read_constants)
    refuse_differences(
        locate(store), found, decode(header("study", plan.sweep.spec, plan.inputs, plan.stan)), plan.defaults
    )
    if not (0 <= cell < len(plan.setups) and 0 <= realization < plan.sweep.realizations):
        raise InputError(
            f"{store}: has cells 0 to {len(plan.setups) - 1} and realizations 0 to {plan.sweep.realizations - 1}."
        )
    realizer = list(plan.setups.values())[cell]
    spec = {"study": str(store), "cell": cell, "realization": realization, "seed": found["seed"]}
    inputs = {"study": plan.inputs} | realizer.model.inputs()
    attributes = header("fit", spec | realizer.model.method.model_dump(), inputs, plan.stan)

    def compute() -> Fit:
        with threadpoolctl.threadpool_limits(1):  # as on a worker, so that long sums round alike
            truth, table, _ = realizer.simulate(realization)
            posterior = realizer.fit(realization, table, keep_draws=True)
        return _assemble(table, posterior, realizer.model, attributes, truth=truth, left_out={})

    return _stored(out, attributes, compute)
