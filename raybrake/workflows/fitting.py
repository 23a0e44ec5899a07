"""Fit one table."""

import json
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from raybrake.errors import InputError
from raybrake.files.in_memory import takes_objects
from raybrake.files.text import PathLike
from raybrake.inputs.measurements import Measurements
from raybrake.inputs.overrides import applied_overrides
from raybrake.inputs.selection import Selection
from raybrake.population.applied import prior_draws
from raybrake.population.checks.concerns import some_names
from raybrake.population.engines.stan.runners import choose_runner
from raybrake.population.infer import infer
from raybrake.population.method import Method, Model
from raybrake.population.shape import Shape
from raybrake.probability.priors import Priors, load_priors
from raybrake.store.cache import Cache
from raybrake.store.claim import Claim
from raybrake.store.fit import draws_group, fit_tree, write_fit
from raybrake.store.format import FORMAT_VERSION, existing_header, header, open_store
from raybrake.store.record import Record, digest, holds_the_same
from raybrake.store.released import KEEPS_ITS_PRIORS, released_priors
from raybrake.studies.sweep import plain_setting, random_stream
from raybrake.summary.calibration import read_constants
from raybrake.summary.comparison import PRIOR_QUANTILES, prior_quantiles
from raybrake.summary.fit import FitSummary, summarise_fit
from raybrake.workflows.noise import Noise, fitted_in
from raybrake.workflows.noise_fits import Fitted
from raybrake.workflows.outputs import output_store
from raybrake.workflows.progress import RayRun
from raybrake.workflows.result import Fit
from raybrake.workflows.sample import Sample, select, tabulated
from raybrake.workflows.torque import fit_torque, recovery_may_matter

MAX_STORED_DRAWS = 2 * 10**8  # pulsars × chains × draws
_WHOLE_DIGEST = 3  # the first format that knows a table by all its contents
_PRIOR_DRAWS = 20_000
IN_THIS_PROCESS = RayRun(workers=1, address=None, progress=False, may_join=False)
Header = Mapping[str, Any]
log = logging.getLogger(__name__)


class FitSettings(Selection, Method):
    """A method, a seed, and the pulsars to leave out. `also_torque` fits the torque's model too, where it matters."""

    also_torque: bool = False
    seed: int = Field(0, ge=0, lt=2**63)


def fit_sample(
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
        summary["warnings"].insert(0, f"The likelihood could not use {named}. Check their rows and the settings.")
    summary.update(extra)
    summary.update({"stan": attributes["stan"], "left_out": extra["left_out"] | sample.left_out})
    tree = fit_tree(sample.measurements, inference.posterior, checks, noise, attributes)
    tree.attrs[PRIOR_QUANTILES] = json.dumps(prior_quantiles(model.population))
    if not isinstance(model.population, Shape):  # a report runs no code of the user's, to draw its prior
        draws = prior_draws(inference.solution.population, _PRIOR_DRAWS)
        tree["prior"] = draws_group({name: values[None] for name, values in draws.items()}, np.empty(0, object))
    if also_torque and recovery_may_matter(sample, model, inference.posterior):
        summary["torque"], tree["torque"] = fit_torque(sample, model, rng)
    tree.attrs.update(summary=json.dumps(summary), ready=1)
    return Fit(summary, tree)


def stored_fit(out: PathLike | None, record_for: Callable[[Header], Record], compute: Callable[[], Fit]) -> Fit:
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
    return Parsed(chosen, Model.of(method, loaded, constants), stan)


def _under_that_noise(model: Model, earlier: Fitted) -> Model:
    """The model with the part that a finished fit of the noise had. Its priors on the noise must be that fit's."""
    if model.method.likelihood != "spectral":
        return model
    wanted, had = model.priors.of_the_noise, earlier.priors.of_the_noise
    other = [name for name in wanted if wanted[name] != had[name]]
    if "part" in model.code and not holds_the_same(getattr(earlier.part, "record", None), model.code["part"].record):
        other.append("part")
    if other:
        raise InputError(f"The noise was fitted with another {other[0]}. Keep to that, or fit the table afresh.")
    return replace(model, code={"part": earlier.part} if earlier.part else {})


class FitPlan:
    """A table and its settings, read and checked. `name` is what the store calls the table, if not its own path."""

    def __init__(
        self,
        table: PathLike | Measurements | Noise,
        parsed: Parsed,
        name: str | None = None,
        failures: Iterable[str] = (),
    ) -> None:
        self.settings, self.model, self.stan = parsed
        self.earlier = None
        if isinstance(table, Noise):
            self.earlier = fitted_in(table)
            self.model, table = _under_that_noise(self.model, self.earlier), self.earlier.measurements
        self.name = name or ("given" if isinstance(table, Measurements) else str(table))
        self.whole, self.kept, self.left_out, overrides = select(table, self.settings, self.model, failures)
        self.overrides = {name: override.given for name, override in overrides.items()}
        if self.earlier and any(override.concerns_the_data for override in overrides.values()):
            raise InputError("The noise is fitted already. Give overrides that change it to raybrake.noise.")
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
        inputs = {"table": table, "runner": model.method.runner} | model.inputs(self.kept)
        return Record.of("fit", spec, inputs | ({"overrides": digest(self.overrides)} if self.overrides else {}))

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

    def compute(self, run: RayRun = IN_THIS_PROCESS, **attributes: str) -> Fit:
        """The fit, which is not yet stored. `attributes` are more for its header."""
        sample = tabulated(self.kept, self.model, run, self.earlier)
        rng = random_stream(self.settings.seed)
        whole_header = header(self.record, self.stan) | attributes
        applied = zip(self.kept["name"], applied_overrides(self.kept), strict=True)  # with those of a finished Noise
        overrides = {name: each.given for name, each in applied if each.given} | self.overrides
        extra: FitSummary = {"left_out": self.left_out, "overrides": overrides}
        return fit_sample(sample, self.model, rng, whole_header, extra, self.settings.also_torque)


@takes_objects
def fit(
    table: PathLike | Measurements | Noise,
    *,
    out: PathLike | None = None,
    priors: PathLike | Priors = "standard",
    **settings: Any,
) -> Fit:
    """Infer the population's braking indices from a measurement table, and store the result if `out` is given.

    `settings` are those of docs/specs.md, such as likelihood, engine, population and seed. A finished `Noise`
    is not fitted again, and its likelihood and priors are then the defaults.
    """
    run = IN_THIS_PROCESS
    if isinstance(table, Noise):
        priors = fitted_in(table).priors if priors == "standard" else priors
        settings = {"likelihood": "spectral"} | settings
    elif not isinstance(table, Measurements) and (work := Path(table).parent / "work").joinpath("noise").is_dir():
        run = replace(run, cache=Cache(work, is_read_only=True))  # of the analysis that wrote this table
    plan = FitPlan(table, parse_settings(priors, settings))
    return stored_fit(out, plan.record_for, lambda: plan.compute(run))
