"""Fit one table, or replay one realization of a study."""

import json
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import threadpoolctl
from pydantic import Field

from raybrake.errors import InputError
from raybrake.files.own_code import named_again
from raybrake.files.text import PathLike
from raybrake.inputs.measurements import Measurements
from raybrake.inputs.selection import Selection
from raybrake.population.applied import prior_draws
from raybrake.population.checks.advice import some_names
from raybrake.population.engines.stan.runners import choose_runner
from raybrake.population.infer import infer
from raybrake.population.method import Method, Model, own_model
from raybrake.probability.priors import Priors, load_priors
from raybrake.store.claim import Claim
from raybrake.store.fit import draws_group, fit_tree, write_fit
from raybrake.store.format import FORMAT_VERSION, existing_header, header, open_store, read_header
from raybrake.store.record import Record, digest
from raybrake.store.released import KEEPS_ITS_PRIORS, released_priors
from raybrake.store.storage import locate
from raybrake.studies.study import StudyPlan
from raybrake.studies.sweep import plain_setting, random_stream
from raybrake.summary.calibration import read_constants
from raybrake.summary.fit import FitSummary, summarise_fit
from raybrake.workflows.outputs import output_store
from raybrake.workflows.progress import RayRun
from raybrake.workflows.result import Fit
from raybrake.workflows.sample import Sample, select, tabulated
from raybrake.workflows.torque import fit_torque, recovery_may_matter

MAX_STORED_DRAWS = 2 * 10**8  # pulsars × chains × draws
_WHOLE_DIGEST = 3  # the first format that knows a table by all its contents
_PRIOR_DRAWS = 20_000
_IN_THIS_PROCESS = RayRun(workers=1, address=None, progress=False, may_join=False)
Header = Mapping[str, Any]
log = logging.getLogger(__name__)


class FitSettings(Selection, Method):
    """A method, a seed, and the pulsars to leave out. `also_torque` fits the torque's model too, where it matters."""

    also_torque: bool = False
    seed: int = Field(0, ge=0, lt=2**63)


def _fitted(
    sample: Sample,
    model: Model,
    rng: np.random.Generator,
    attributes: dict[str, Any],
    extra: FitSummary,
    also_torque: bool = False,
) -> Fit:
    inference = infer(sample.measurements, sample.nodes, model, rng, keep_draws=True)
    summary, checks, noise = summarise_fit(sample.measurements, inference, model, sample.fits)
    if sample.left_out:
        named = some_names(f"{name} ({reason})" for name, reason in sample.left_out.items())
        summary["warnings"].insert(0, f"The likelihood could not use {named}. Check their rows, or widen the priors.")
    summary.update(extra)
    summary.update({"stan": attributes["stan"], "left_out": extra["left_out"] | sample.left_out})
    tree = fit_tree(sample.measurements, inference.posterior, checks, noise, attributes)
    if model.own is not None:  # a report cannot run it, to draw its prior
        draws = prior_draws(inference.solution.population, _PRIOR_DRAWS)
        tree["prior"] = draws_group({name: values[None] for name, values in draws.items()}, np.empty(0, object))
    if also_torque and recovery_may_matter(sample, model, inference.posterior):
        summary["torque"], tree["torque"] = fit_torque(sample, model, rng)
    tree.attrs.update(summary=json.dumps(summary), ready=1)
    return Fit(summary, tree)


def _stored(out: PathLike | None, record_for: Callable[[Header], Record], compute: Callable[[], Fit]) -> Fit:
    """Compute a fit and store it, unless the same one is stored already.

    `record_for` gives the fit's record in the terms of a store that is there.
    """
    if out is None:
        return compute()
    url = output_store(out)
    existing_header(url)
    with Claim(url):
        if stored := existing_header(url):
            record, earlier = record_for(stored), Record.in_header(stored)
            record.refuse_differences(url, earlier, FitSettings.defaults())
            if stored["ready"]:
                if maker := record.other_code(earlier):
                    log.warning("%s was made by %s. To fit it with this one, choose another --out.", url, maker)
                return Fit(stored["summary"], open_store(url))
        result = compute()
        write_fit(url, result.tree)
        return result


class Parsed(NamedTuple):
    """A fit's settings, the model that they name, and a description of the Stan that runs."""

    settings: FitSettings
    model: Model
    stan: str


def parse_settings(priors: PathLike | Priors, settings: Mapping[str, Any]) -> Parsed:
    values = {**settings, "priors": "given" if isinstance(priors, Priors) else priors}
    if isinstance(flags := values.get("exclude_flags"), Sequence) and not isinstance(flags, str):
        values["exclude_flags"] = ",".join(flags)
    chosen = FitSettings.parse({key: plain_setting(value) for key, value in values.items()}, "settings")
    constants = read_constants(chosen.calibration) if chosen.calibration else None
    runner, stan = choose_runner(chosen.runner) if chosen.engine == "stan" else (chosen.runner, "none")
    method = chosen.model_copy(update={"runner": runner})
    loaded = priors if isinstance(priors, Priors) else load_priors(priors)
    return Parsed(chosen, Model(method, loaded, constants, own_model(method.population)), stan)


class FitPlan:
    """A table and its settings, read and checked. `name` is what the store calls the table, if not its own path."""

    def __init__(self, table: PathLike | Measurements, parsed: Parsed, name: str | None = None) -> None:
        self.settings, self.model, self.stan = parsed
        self.name = name or ("given" if isinstance(table, Measurements) else str(table))
        self.whole, self.kept, self.left_out = select(table, self.settings, self.model)
        if len(self.kept) * self.settings.chains * self.settings.draws > MAX_STORED_DRAWS:
            raise InputError(
                f"pulsars × chains × draws is past a fit's limit of {MAX_STORED_DRAWS:,}. Set fewer draws."
            )
        if self.left_out:
            named = some_names(f"{name} ({reason})" for name, reason in self.left_out.items())
            total = len(self.kept) + len(self.left_out)
            log.warning("Left out %d of %d pulsars: %s.", len(self.left_out), total, named)

    def _record(self, model: Model, store_format: int) -> Record:
        residuals = self.whole.residuals if model.likelihood.needs_residuals else None
        used = Measurements(self.whole.columns, residuals, self.whole.models if residuals else None)
        if store_format < _WHOLE_DIGEST:
            table = replace(used, models=used.models if model.method.likelihood == "spectral" else None).digest()
        else:
            table = digest(used)
        spec = {"table": self.name} | self.settings.model_dump()
        return Record.of("fit", spec, {"table": table, "runner": model.method.runner} | model.inputs())

    @property
    def record(self) -> Record:
        return self._record(self.model, FORMAT_VERSION)

    def record_for(self, stored: Header) -> Record:
        """The record in a store's own terms. If that store is this fit under the older `real`, the plan keeps to it."""
        is_named = stored["kind"] == "fit" and self.settings.priors != "given"
        if is_named and (released := released_priors(self.settings.priors, stored["inputs"]["priors"])):
            older = replace(self.model, priors=released)
            record = self._record(older, stored["raybrake_format"])
            if not record.differences(Record.in_header(stored), FitSettings.defaults()):
                log.warning(KEEPS_ITS_PRIORS)
                self.model = older
        return self._record(self.model, stored["raybrake_format"])

    def compute(self, run: RayRun = _IN_THIS_PROCESS, **attributes: str) -> Fit:
        """The fit, which is not yet stored. `attributes` are more for its header."""
        sample = tabulated(self.kept, self.model, run)
        rng = random_stream(self.settings.seed)
        whole_header = header(self.record, self.stan) | attributes
        return _fitted(sample, self.model, rng, whole_header, {"left_out": self.left_out}, self.settings.also_torque)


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
    plan = FitPlan(table, parse_settings(priors, settings))
    return _stored(out, plan.record_for, plan.compute)


def replay(
    store: PathLike,
    realization: int,
    *,
    cell: int = 0,
    out: PathLike | None = None,
    population: Any = None,
    injection: Any = None,
) -> Fit:
    """Repeat one realization of a study in this process, and keep its draws. Cells count as `status` lists them.

    A study with code of your own needs that code to be named again.
    """
    stored = read_header(store, "study")
    given = {"population": plain_setting(population), "injection": plain_setting(injection)}
    plan = StudyPlan(named_again(stored["spec"], store, **given), str(store), read_constants, stored["inputs"])
    Record.of("study", plan.sweep.spec, plan.inputs).refuse_differences(
        locate(store), Record.in_header(stored), plan.defaults
    )
    if not (0 <= cell < len(plan.setups) and 0 <= realization < plan.sweep.realizations):
        raise InputError(
            f"{store}: has cells 0 to {len(plan.setups) - 1} and realizations 0 to {plan.sweep.realizations - 1}."
        )
    realizer = list(plan.setups.values())[cell]
    spec = {"study": str(store), "cell": cell, "realization": realization, "seed": stored["seed"]}
    inputs = {"study": plan.inputs} | realizer.model.inputs()
    record = Record.of("fit", spec | realizer.model.method.model_dump(), inputs)

    def compute() -> Fit:
        with threadpoolctl.threadpool_limits(1):  # as on a worker, so that long sums round alike
            truth, measurements, _ = realizer.simulate(realization)
            sample = tabulated(measurements, realizer.model, _IN_THIS_PROCESS)
            rng = realizer.fit_stream(realization)
            return _fitted(sample, realizer.model, rng, header(record, plan.stan), {"truth": truth, "left_out": {}})

    return _stored(out, lambda _: record, compute)
