"""From a table and its settings to a stored fit."""

import copy
import json
import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from raybrake.cluster.runner import RayRun
from raybrake.errors import InputError, some_names
from raybrake.files.text import PathLike
from raybrake.inputs.measurements import Measurements
from raybrake.inputs.overrides import applied_overrides
from raybrake.notes import quietly
from raybrake.pipeline.defaults import Asked, FitSettings, priors_for, settings_for
from raybrake.pipeline.noise_fits import Fitted, fit_each
from raybrake.pipeline.outputs import output_store
from raybrake.pipeline.sample import Sample, select, suited_to, tabulated, without_doubtful_indices
from raybrake.population.engines.stan.runners import choose_runner
from raybrake.population.fit_model import Model
from raybrake.population.infer import infer
from raybrake.population.population import prior_draws
from raybrake.probability.priors import Priors
from raybrake.results.calibration.tally import read_constants
from raybrake.results.comparison.ranking import PRIOR_QUANTILES, prior_quantiles
from raybrake.results.fit.summarise import refuse_taken_names, summarise_fit
from raybrake.results.noise.columns import fitted_noise
from raybrake.store.claim import Claim
from raybrake.store.damage import Damaged
from raybrake.store.fit import draws_group, fit_tree, write_fit
from raybrake.store.folder import set_aside
from raybrake.store.format import existing_header, header, open_store
from raybrake.store.record import Record, digest, holds_the_same
from raybrake.studies.realization import Prepared
from raybrake.studies.sweep import random_stream

MAX_STORED_DRAWS = 2 * 10**8  # pulsars × chains × draws
_PRIOR_DRAWS = 20_000
IN_THIS_PROCESS = RayRun(workers=1, address=None, progress=False, may_join=False)
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fit:
    """`summary` is what `raybrake fit --json` prints. `tree` holds the draws, in ArviZ's groups."""

    summary: dict[str, Any]
    tree: xr.DataTree


def fit_sample(sample: Sample, model: Model, rng: np.random.Generator, attributes: dict[str, Any], **more: Any) -> Fit:
    """`attributes` are the store's header, and `more` are further keys of the summary."""
    table = sample.measurements
    inference = infer(table, sample.nodes, model, rng, keep_draws=True)
    noise = fitted_noise(table, sample.fits, model.priors) if sample.fits else None
    summary, checks = summarise_fit(table, inference, model, noise, sample.not_counted)
    if sample.left_out:
        named = some_names(f"{name} ({reason})" for name, reason in sample.left_out.items())
        summary.warnings.insert(0, f"These pulsars could not be used: {named}.")
    more |= {"stan": attributes["stan"], "left_out": more.get("left_out", {}) | sample.left_out}
    printed = summary.model_copy(update=more).to_json()
    tree = fit_tree(table, inference.posterior, checks, noise, attributes)
    if model.user_model or model.has_law:  # a report runs no such model, to draw its prior
        draws = prior_draws(inference.solution.population, _PRIOR_DRAWS)
        tree["prior"] = draws_group({name: values[None] for name, values in draws.items()}, np.empty(0, object))
    tree.attrs[PRIOR_QUANTILES] = json.dumps(prior_quantiles(model.population))
    tree.attrs.update(summary=json.dumps(printed), ready=1)
    return Fit(printed, tree)


def finished_fit(url: str, record: Record) -> Fit | None:
    """The fit that is stored there, if it is whole and was made by this very record."""
    stored = existing_header(url)
    if not (stored and stored["ready"] and Record.in_header(stored).key == record.key):
        return None
    try:
        return Fit(stored["summary"], open_store(url))
    except Damaged as damage:
        log.warning("%s is damaged, so the fit is made again.", damage.file)
        return None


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
    model = Model.of(settings.model_copy(update={"runner": runner}), priors, constants)
    refuse_taken_names(model)
    return model, stan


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
    """A table and its settings, read and checked. `name` is what the store calls the table, if not its own path.

    A study gives a `loaded` model, which has the user's code and constants, as its workers have none of those files.
    """

    def __init__(
        self,
        table: PathLike | Measurements | Fitted,
        asked: Asked,
        name: str | None = None,
        failures: Iterable[str] = (),
        loaded: Model | None = None,
    ) -> None:
        self.loaded = loaded
        self.noise = table if isinstance(table, Fitted) else None
        if isinstance(table, Fitted):
            table = table.measurements
        self.name = name or ("given" if isinstance(table, Measurements) else str(table))
        self.selected = select(table, asked.selection, asked.named.get("likelihood"), failures)
        if self.noise and any(override.concerns_the_data for override in self.selected.overrides.values()):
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
        self.settings = settings
        if self.loaded is None:
            self.model, self.stan = model_of(settings, priors)
        else:
            self.model, self.stan = replace(self.loaded, method=settings, priors=priors), "none"
        if self.noise:
            self.model = _under_that_noise(self.model, self.noise)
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

    def fit_noise(self, run: RayRun) -> Fitted | None:
        """Once, for every fit under this plan. It is None unless the likelihood is `spectral`."""
        if self.model.method.likelihood != "spectral":
            return None
        self.noise = self.noise or fit_each(self.kept, self.model.priors, run, self.model.code.get("part"))
        return self.noise

    def sample(self, run: RayRun = IN_THIS_PROCESS) -> Sample:
        return without_doubtful_indices(tabulated(self.kept, self.model, self.fit_noise(run)))

    def compute(self, run: RayRun = IN_THIS_PROCESS, **attributes: str) -> Fit:
        """The fit, which is not yet stored. `attributes` are more for its header."""
        sample = self.sample(run)
        applied = zip(self.kept["name"], applied_overrides(self.kept), strict=True)  # with those of a finished Noise
        overrides = {name: each.given for name, each in applied if each.given} | self.overrides
        rng, attributes = random_stream(self.settings.seed), header(self.record, self.stan) | attributes
        return fit_sample(sample, self.model, rng, attributes, left_out=self.left_out, overrides=overrides)


def as_analysed(table: Measurements, named: dict[str, Any], priors: Priors, loaded: Model) -> Prepared:
    """For a study: a simulated table as `analyse` prepares a real one, with the settings that are `named`."""
    with quietly():
        plan = FitPlan(table, Asked(named, priors), loaded=loaded)
        sample = plan.sample()
    return Prepared(sample.measurements, sample.nodes, plan.model)
