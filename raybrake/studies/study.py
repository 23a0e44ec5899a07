"""A study's plan: for each of its cells, a simulator and the model that is fitted."""

import functools
import hashlib
import itertools
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from raybrake.errors import InputError
from raybrake.inputs.catalogue import Catalogue, load_catalogue
from raybrake.population.covariates import AGE, Pulsars
from raybrake.population.engines.stan.runners import choose_runner
from raybrake.population.engines.stan.user_program import UserProgram
from raybrake.population.fit_model import Model, named_model
from raybrake.population.law import named_law
from raybrake.population.selection import NO_SELECTION, Rule, named_rule
from raybrake.population.settings import Method
from raybrake.population.trend import NO_TREND
from raybrake.population.user_model import UserModel
from raybrake.probability.nodes import Constants
from raybrake.probability.priors import PRESETS, Priors
from raybrake.probability.user_likelihood import load_user_likelihood
from raybrake.pulsar_noise.state_space.twin import SHORTEST_CADENCE, Campaign
from raybrake.simulation.inject import Survey
from raybrake.simulation.recipe import Recipe
from raybrake.store.layout import Cell, Layout
from raybrake.store.migrations import priors_for_store
from raybrake.studies.like_a_fit import Likeness
from raybrake.studies.metrics import METRIC, WithMetrics
from raybrake.studies.realization import Prepared, Realizer
from raybrake.studies.scored_alone import ALONE
from raybrake.studies.settings import AUTO, StudyCell, StudyMethod
from raybrake.studies.simulators import RecipeSimulator, SelectingSimulator, Simulator
from raybrake.studies.sweep import Sweep, plain_setting
from raybrake.studies.truths import injected_model, priors_for_truths
from raybrake.studies.user_realization import UserRealizer, scored_truths, try_one
from raybrake.studies.user_simulator import (
    UserSimulator,
    keyword_arguments,
    settings_for,
    simulator_behaviour,
)
from raybrake.studies.variables import study_layout
from raybrake.user_code.loading import UserCode, load_code, load_part
from raybrake.user_code.names import RUNS_CODE, names_code

MAX_FITS, MAX_DRAWS = 10**8, 10**9
_SURVEY_KEYS = ("catalogue", "nu_min", "nu_max", "nudot_min", "nudot_max", "epochs")
_OF_THE_FIT = "those of the fit"


def _settings_like(likeness: Likeness, values: dict[str, Any], source: str) -> dict[str, Any]:
    """The settings of a study of a fit's own sample. Its method is the fit's, unless `values` change that."""
    own = {"pulsars": len(likeness.sample)}
    for key in sorted(values.keys() & {*Recipe.model_fields, "truth"} - {"physics", "cadence_days"}):
        if values[key] != own.get(key, StudyCell.model_fields[key].default):
            raise InputError(f"{source}: {key} cannot be set beside like, whose pulsars and truths are the fit's own.")
    return likeness.model.method.model_dump() | {"priors": _OF_THE_FIT, "runner": "auto"} | values | own


def _priors(names: list[str], stored: list[dict[str, Any]], likeness: Likeness | None) -> dict[str, Priors]:
    """Under each name. An existing store keeps what its names meant when it was made."""
    found = {}
    for name, earlier in itertools.zip_longest(names, stored[: len(names)]):
        found[name] = likeness.model.priors if likeness and name == _OF_THE_FIT else priors_for_store(name, earlier)
    return found


def _runners(sweep: Sweep[StudyCell], stored: Sequence[str]) -> dict[str, tuple[str, str]]:
    """The runner that each wish stands for, and its description."""
    wishes = sweep.values("runner")
    if not {"stan", AUTO} & set(sweep.values("engine")):
        return {name: (name, "none") for name in wishes}
    # Every worker has stanli, but the driver's CmdStan says nothing of theirs.
    earlier = dict(zip(wishes, stored, strict=False))
    return {name: choose_runner(earlier.get(name, "stanli") if name == "auto" else name) for name in wishes}


def _check_cell(settings: StudyCell, source: str) -> None:
    if settings.engine == "stan" and settings.pulsars * settings.chains * settings.draws > MAX_DRAWS:
        raise InputError(f"{source}: pulsars × chains × draws is past a study's limit of 10⁹. Use quadrature.")
    if settings.parts == "prior" and (settings.truth, settings.noise) != ("prior", "powerlaw"):
        raise InputError(f"{source}: parts = 'prior' needs truth = 'prior' and noise = 'powerlaw'.")
    if not settings.like and settings.years:
        raise InputError(f"{source}: years adds to the data of a fit, and so needs like.")
    if settings.like and (settings.cadence_days or SHORTEST_CADENCE) < SHORTEST_CADENCE:
        raise InputError(f"{source}: with like, cadence_days must be at least {SHORTEST_CADENCE:g}.")
    if not settings.like and settings.trend not in (NO_TREND, AGE, "nu_hz"):
        raise InputError(f"{source}: simulated pulsars can have a trend with age or nu_hz, not '{settings.trend}'.")


def _simulator(values: dict[str, Any], source: str) -> UserCode | None:
    name = plain_setting(values.get("simulator"))
    if isinstance(name, list):
        raise InputError(f"{source}: a study has one simulator. Give it a setting that chooses between your models.")
    if name and values.get("like"):
        raise InputError(f"{source}: like and simulator each make the data. Keep one.")
    return load_code(name) if name else None


def _with_defaults(values: dict[str, Any], source: str, header: Mapping[str, Any] | None) -> dict[str, Any]:
    if values.get("like"):
        values = {"pipeline": header["spec"].get("pipeline", "plain") if header else "analyse"} | values
    if values.get("stan_program"):
        if values.get("engine", "stan") != "stan":
            raise InputError(f"{source}: a Stan program needs the stan engine.")
        values = values | {"engine": "stan"}
    if values.get("truth") == "prior" and values.get("likelihood") == "spectral":
        return {"noise": "powerlaw"} | values  # the noise that this likelihood's prior describes
    return values


class StudyPlan:
    kind, unit, defaults = "study", "fits", StudyCell.defaults()

    def __init__(
        self,
        values: dict[str, Any],
        source: str,
        read_constants: Callable[[str], Constants],
        header: Mapping[str, Any] | None = None,
        as_analysed: Callable[..., Prepared] | None = None,
    ) -> None:
        """The plan keeps to the runners, the older priors and the pipeline in the `header` of an existing store.

        `read_constants` and `as_analysed` come from the layers above this one.
        """
        values, stored = _with_defaults(values, source, header), header["inputs"] if header else {}
        self.source, self.as_analysed = source, as_analysed
        self.simulator = _simulator(values, source)
        self.likeness = Likeness.of(values["like"], values) if values.get("like") else None
        if self.likeness is not None:
            values = _settings_like(self.likeness, values, source)
        kind: Any = StudyCell if self.simulator is None else settings_for(self.simulator)
        self.sweep = sweep = Sweep.parse(kind, values, source, MAX_FITS, takes_cells=True)
        if fixed := sweep.axes.keys() & {"keep", "metrics"}:
            raise InputError(f"{source}: {min(fixed)} decides the store's layout, so it cannot be swept.")
        priors = _priors(sweep.values("priors"), stored.get("priors", []), self.likeness)
        constants = {name: read_constants(name) if name else None for name in sweep.values("calibration")}
        runners = _runners(sweep, stored.get("runner", ()))
        self.stan = "; ".join(description for _, description in runners.values())
        self.programs = {name: UserProgram(load_code(name)) for name in sweep.values("stan_program") if name}
        self.catalogues, self.surveys = dict[str, Catalogue](), dict[tuple[Any, ...], Survey]()
        self.cut_priors = functools.cache(priors_for_truths)
        self.realizers = {}
        for cell, settings in sweep.cells.items():
            # The driver's choice of runner binds the workers, so that it does not matter which one fits.
            method = settings.model_copy(update={"runner": runners[settings.runner][0]})
            realizer = self._of_the_recipe if self.simulator is None else self._of_the_simulator
            self.realizers[cell] = realizer(method, priors[settings.priors], constants[settings.calibration], source)
        self.scored: tuple[str, ...] | None = None
        self.setups: dict[Cell, Any] = self._scoring_truths() if self.simulator or self.programs else self.realizers
        self.metrics: list[str] = []
        if sweep.spec["metrics"]:
            code = load_code(sweep.spec["metrics"])
            self.setups = {cell: WithMetrics(setup, code) for cell, setup in self.setups.items()}
            self.metrics = [name for name in try_one(self.setups.values()) if name.startswith(METRIC)]
        self.inputs: dict[str, Any] = {
            "catalogue": [catalogue.digest() for catalogue in self.catalogues.values()],
            "epochs": list({each.recipe.epochs: _describe_epochs(each) for each in self.surveys.values()}.values()),
            "priors": [each.model_dump() for each in priors.values()],
            "calibration": [None if each is None else each.model_dump() for each in constants.values()],
            "runner": [name for name, _ in runners.values()],
        }
        if self.simulator is not None:  # its settings may have these names, and name no file
            del self.inputs["catalogue"], self.inputs["epochs"]
        for setting in RUNS_CODE:
            if setting in sweep.spec and any(map(names_code, names := sweep.values(setting))):
                self.inputs[setting] = [_code_record(setting, name) for name in names]
        if self.simulator is not None:
            simulators: list[Any] = [each.simulator for each in self.realizers.values()]
            self.inputs["simulator"][0]["behaviour"] = simulator_behaviour(simulators)
        if self.likeness is not None:
            self.inputs["like"] = self.likeness.key

    @property
    def runs_code(self) -> bool:
        return any(setting in self.inputs for setting in RUNS_CODE)

    @property
    def uses_noise_model(self) -> bool:
        """Whether its data or its fits come from the model of one pulsar's noise, or from that model's priors."""
        is_like_timed = self.likeness is not None and self.likeness.sample.has_residuals.any()
        from_prior = (each for each in self.sweep.cells.values() if getattr(each, "truth", "") == "prior")
        return bool(
            is_like_timed
            or {"spectral", AUTO} & set(self.sweep.values("likelihood"))
            or any(getattr(each, "noise", "") == "powerlaw" for each in from_prior)
            or set(ALONE) & set(self.scored or ())
        )

    def _of_the_recipe(self, settings: StudyCell, priors: Priors, constants: Constants | None, source: str) -> Realizer:
        _check_cell(settings, source)
        if settings.catalogue not in self.catalogues:
            self.catalogues[settings.catalogue] = load_catalogue(settings.catalogue)
        key = tuple(getattr(settings, name) for name in _SURVEY_KEYS)
        if key not in self.surveys:
            self.surveys[key] = Survey.plan(settings, self.catalogues[settings.catalogue])
        if from_prior := settings.truth == "prior":
            priors = self.cut_priors(priors, settings, settings.noise_prior == "learned", settings.parts == "prior")
        model, stars = Model.of(settings, priors, constants), self.surveys[key].candidates
        columns = self.likeness.sample.columns if self.likeness else {"nu_hz": stars.nu, "nudot_hz_s": stars.nudot}
        for each in (*model.user_models.values(), named_model(settings.injected_shape), named_law(settings.true_law)):
            if isinstance(each, UserModel):
                each.check(Pulsars(columns), columns["nu_hz"].size)
        rule = self._chosen_by(settings, source)
        simulator: Simulator
        if self.likeness:
            campaign = Campaign(settings.years, settings.cadence_days)
            simulator = replace(self.likeness, campaign=campaign, physics=settings.physics)
        else:
            of_the_truths = model.priors if from_prior else PRESETS["wide"]
            injected = injected_model(settings, of_the_truths, settings.trend, settings.keep_secular)
            survey = replace(self.surveys[key], recipe=settings)
            recipe = RecipeSimulator(survey, injected, model if from_prior else None, settings.parts == "prior")
            simulator = recipe if rule is None else SelectingSimulator(recipe, rule, model)
        return self._realizer(simulator, settings, priors, model, keeps_pulsars=settings.keep == "pulsars")

    def _realizer(
        self, simulator: Simulator, method: StudyMethod, priors: Priors, model: Model, *, keeps_pulsars: bool = True
    ) -> Realizer:
        prepare = None
        if method.pipeline == "analyse" and self.as_analysed is not None:
            # Priors that the truths are drawn from must not grow with the sample, as the preset `real` does.
            named = method.named | ({"priors": "given"} if getattr(method, "truth", "") == "prior" else {})
            prepare = functools.partial(self.as_analysed, named=named, priors=priors, loaded=model)
        return Realizer(simulator, model, self.sweep.seed, keeps_pulsars, method.check_fit, prepare)

    def _chosen_by(self, settings: StudyCell, source: str) -> Rule | None:
        """The rule that chooses the simulated pulsars. Cells that are fitted with and without it see the same ones."""
        rules = [name for name in self.sweep.values("selection") if name != NO_SELECTION]
        name = settings.chosen_by
        if name == "auto":
            name = rules[0] if len(rules) == 1 else settings.selection
        if name != NO_SELECTION and (settings.like or (settings.truth, settings.noise_prior) == ("prior", "learned")):
            raise InputError(
                f"{source}: pulsars cannot be chosen by a rule with like, or from a prior on the noise law."
            )
        return named_rule(name)

    def _of_the_simulator(self, settings: Any, priors: Priors, constants: Constants | None, source: str) -> Realizer:
        assert self.simulator is not None
        arguments = {each.name: getattr(settings, name) for name, each in keyword_arguments(self.simulator).items()}
        program = self.programs.get(settings.stan_program)
        method = StudyMethod.parse(settings.model_dump(include=set(StudyMethod.model_fields)), source)
        simulator = UserSimulator(self.simulator, arguments, program)
        return self._realizer(simulator, method, priors, Model.of(method, priors, constants))

    def _scoring_truths(self) -> dict[Cell, UserRealizer]:
        programs = {cell: self.programs.get(settings.stan_program) for cell, settings in self.sweep.cells.items()}
        realizers = {cell: UserRealizer(each, programs[cell]) for cell, each in self.realizers.items()}
        self.scored = scored_truths(realizers.values())
        return {cell: replace(each, scored=self.scored) for cell, each in realizers.items()}

    def families(self) -> list[list[Cell]]:
        """The cells, grouped where they differ only in what comes after the fit of each pulsar's noise."""
        found: dict[Any, list[Cell]] = {}
        for cell, settings in self.sweep.cells.items():
            of_the_data = settings.model_dump(exclude={*Method.model_fields, "check_fit", "pipeline"} - {"part"})
            key = json.dumps(of_the_data) if settings.likelihood == "spectral" else cell
            found.setdefault(key, []).append(cell)
        return list(found.values())

    def layout(self) -> Layout:
        return study_layout(self.sweep, self.realizers.values(), self.scored, self.metrics)


def _code_record(setting: str, name: Any) -> Any:
    if not names_code(name):
        return name
    loaders: dict[str, Callable[[str], Any]] = {"part": load_part, "likelihood": load_user_likelihood}
    loaders |= {"population": named_model, "injection": named_model, "law": named_law, "injected_law": named_law}
    loaders |= {"selection": named_rule}
    return loaders.get(setting, load_code)(name).record


def _describe_epochs(survey: Survey) -> str:
    if survey.epochs is None:
        return survey.recipe.epochs
    both = np.append(survey.epochs, () if survey.errors is None else survey.errors)
    return hashlib.sha256(both.tobytes()).hexdigest()[:16]
