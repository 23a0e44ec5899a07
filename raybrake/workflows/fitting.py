"""Fit one table."""

import copy
import json
import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from raybrake.errors import InputError
from raybrake.files.in_memory import takes_objects
from raybrake.files.text import PathLike
from raybrake.inputs.measurements import Measurements
from raybrake.inputs.overrides import applied_overrides
from raybrake.population.applied import prior_draws
from raybrake.population.checks.concerns import some_names
from raybrake.population.engines.stan.runners import choose_runner
from raybrake.population.infer import infer
from raybrake.population.method import Model
from raybrake.population.shape import Shape
from raybrake.probability.priors import PRESETS, Priors
from raybrake.store.cache import Cache
from raybrake.store.claim import Claim
from raybrake.store.fit import draws_group, fit_tree, write_fit
from raybrake.store.folder import set_aside
from raybrake.store.format import existing_header, header, open_store
from raybrake.store.record import Record, digest, holds_the_same
from raybrake.studies.sweep import random_stream
from raybrake.summary.calibration import read_constants
from raybrake.summary.comparison import PRIOR_QUANTILES, prior_quantiles
from raybrake.summary.fit import FitSummary, summarise_fit
from raybrake.workflows.defaults import Asked, FitSettings, priors_for, settings_for
from raybrake.workflows.noise import Noise, fitted_in
from raybrake.workflows.noise_fits import Fitted
from raybrake.workflows.outputs import output_store
from raybrake.workflows.progress import RayRun
from raybrake.workflows.result import Fit
from raybrake.workflows.sample import Sample, select, suited_to, tabulated, without_doubtful_indices

MAX_STORED_DRAWS = 2 * 10**8  # pulsars × chains × draws
_PRIOR_DRAWS = 20_000
IN_THIS_PROCESS = RayRun(workers=1, address=None, progress=False, may_join=False)
log = logging.getLogger(__name__)


def fit_sample(
    sample: Sample, model: Model, rng: np.random.Generator, attributes: dict[str, Any], extra: FitSummary
) -> Fit:
    inference = infer(sample.measurements, sample.nodes, model, rng, keep_draws=True)
    summary, checks, noise = summarise_fit(
        sample.measurements, inference, model, sample.fits, extra.get("not_counted", {})
    )
    if sample.left_out:
        named = some_names(f"{name} ({reason})" for name, reason in sample.left_out.items())
        summary["warnings"].insert(0, f"These pulsars could not be used: {named}.")
    summary.update(extra)
    summary.update({"stan": attributes["stan"], "left_out": extra["left_out"] | sample.left_out})
    tree = fit_tree(sample.measurements, inference.posterior, checks, noise, attributes)
    tree.attrs[PRIOR_QUANTILES] = json.dumps(prior_quantiles(model.population))
    if not isinstance(model.population, Shape):  # a report runs no code of the user's, to draw its prior
        draws = prior_draws(inference.solution.population, _PRIOR_DRAWS)
        tree["prior"] = draws_group({name: values[None] for name, values in draws.items()}, np.empty(0, object))
    tree.attrs.update(summary=json.dumps(summary), ready=1)
    return Fit(summary, tree)


def stored_fit(out: PathLike | None, record: Record, compute: Callable[[], Fit]) -> Fit:
    """Compute a fit and store it, unless this code has stored the same one already. One by other code is set aside."""
    if out is None:
        return compute()
    url = output_store(out)
    existing_header(url)
    with Claim(url):
        maker = None
        if stored := existing_header(url):
            earlier = Record.in_header(stored)
            maker = record.other_code(earlier) if stored["ready"] and earlier.kind == record.kind else None
            if maker and ("://" in url or record.differences(earlier, FitSettings.defaults())):
                raise InputError(f"{url}: was made by {maker}, and still opens. For a new fit, choose another --out.")
            record.refuse_differences(url, earlier, FitSettings.defaults())
            if stored["ready"] and not maker:
                return Fit(stored["summary"], open_store(url))
        result = compute()
        if maker:
            set_aside(Path(url))
        write_fit(url, result.tree)
        return result


def model_of(settings: FitSettings, priors: Priors) -> tuple[Model, str]:
    """The model that the settings name, and a description of the Stan that runs."""
    constants = read_constants(settings.calibration) if settings.calibration else None
    runner, stan = choose_runner(settings.runner) if settings.engine == "stan" else (settings.runner, "none")
    return Model.of(settings.model_copy(update={"runner": runner}), priors, constants), stan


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
        asked: Asked,
        name: str | None = None,
        failures: Iterable[str] = (),
    ) -> None:
        self.earlier = None
        if isinstance(table, Noise):
            self.earlier = fitted_in(table)
            table = self.earlier.measurements
        self.name = name or ("given" if isinstance(table, Measurements) else str(table))
        self.selected = select(table, asked.selection, asked.named.get("likelihood"), failures)
        if self.earlier and any(override.concerns_the_data for override in self.selected.overrides.values()):
            raise InputError("The noise is fitted already. Give overrides that change it to raybrake.noise.")
        self.overrides = {name: override.given for name, override in self.selected.overrides.items()}
        settings = settings_for(self.selected.kept, asked)
        self._take(settings, priors_for(self.selected.kept, asked, settings))
        if len(self.kept) * settings.chains * settings.draws > MAX_STORED_DRAWS:
            raise InputError(
                f"pulsars × chains × draws is past a fit's limit of {MAX_STORED_DRAWS:,}. Set fewer draws."
            )
        if self.left_out:
            named = some_names(f"{name} ({reason})" for name, reason in self.left_out.items())
            total = len(self.kept) + len(self.left_out)
            log.warning("Left out %d of %d pulsars: %s.", len(self.left_out), total, named)

    def _take(self, settings: FitSettings, priors: Priors) -> None:
        self.settings, (self.model, self.stan) = settings, model_of(settings, priors)
        if self.earlier:
            self.model = _under_that_noise(self.model, self.earlier)
        _, self.kept, self.left_out, _ = suited_to(self.model, self.selected)

    def under_law(self, law: str) -> "FitPlan":
        """The same pulsars and settings, with this law for the torque."""
        plan = copy.copy(self)
        plan._take(FitSettings.parse(self.settings.model_dump() | {"law": law}, "settings"), self.model.priors)
        return plan

    @property
    def record(self) -> Record:
        whole, model = self.selected.whole, self.model
        residuals = whole.residuals if model.likelihood.needs_residuals else None
        used = Measurements(whole.columns, residuals, whole.models if residuals else None)
        inputs = {"table": digest(used), "runner": model.method.runner} | model.inputs(self.kept)
        inputs |= {"overrides": digest(self.overrides)} if self.overrides else {}
        return Record.of("fit", {"table": self.name} | self.settings.model_dump(), inputs)

    def compute(self, run: RayRun = IN_THIS_PROCESS, **attributes: str) -> Fit:
        """The fit, which is not yet stored. `attributes` are more for its header."""
        sample, not_counted = without_doubtful_indices(tabulated(self.kept, self.model, run, self.earlier))
        rng = random_stream(self.settings.seed)
        whole_header = header(self.record, self.stan) | attributes
        applied = zip(self.kept["name"], applied_overrides(self.kept), strict=True)  # with those of a finished Noise
        overrides = {name: each.given for name, each in applied if each.given} | self.overrides
        extra: FitSummary = {"left_out": self.left_out, "not_counted": not_counted, "overrides": overrides}
        return fit_sample(sample, self.model, rng, whole_header, extra)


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
    plan = FitPlan(table, asked_of(table, priors, {"paper": paper} | settings))
    return stored_fit(out, plan.record, lambda: plan.compute(run))
