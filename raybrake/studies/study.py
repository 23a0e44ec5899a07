"""A PP study's cells, and the layout of its store."""

import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from raybrake.errors import InputError
from raybrake.files.code_names import RUNS_CODE, names_code
from raybrake.files.own_code import OwnCode, load_code, load_part
from raybrake.inputs.catalogue import Catalogue, load_catalogue
from raybrake.population.covariates import AGE, Pulsars
from raybrake.population.engines.stan.own_program import OwnProgram
from raybrake.population.engines.stan.runners import choose_runner
from raybrake.population.law import named_law
from raybrake.population.method import Model, own_model
from raybrake.population.own_model import OwnModel
from raybrake.population.selection import NO_SELECTION, Rule, named_rule
from raybrake.population.trend import NO_TREND
from raybrake.probability.densities import QUANTILES
from raybrake.probability.nodes import Constants
from raybrake.probability.own_likelihood import load_own_likelihood
from raybrake.probability.priors import ONE_POWER_LAW, PRESETS, Priors, stored_priors
from raybrake.pulsar_noise.state_space.twin import Campaign
from raybrake.simulation.inject import Survey
from raybrake.simulation.recipe import Recipe
from raybrake.store.fit import UNITS, group_variable
from raybrake.store.format import NOISE_MODEL_SINCE
from raybrake.store.layout import Cell, Layout, Variable
from raybrake.store.released import priors_for_store
from raybrake.studies.like import Likeness
from raybrake.studies.own_realization import OwnRealizer, scored_truths
from raybrake.studies.own_simulator import OwnMethod, OwnSimulator, keyword_arguments, settings_for, simulator_behaviour
from raybrake.studies.realization import MEASURED, OF_THE_FIRST_PULSAR, Realizer, StudyCell
from raybrake.studies.scored_alone import ALONE
from raybrake.studies.scoring import PULSAR_COUNTS
from raybrake.studies.sweep import Sweep, plain_setting
from raybrake.studies.truths import injected_model, priors_for_truths

MAX_FITS, MAX_DRAWS = 10**8, 10**9
_LONGEST_SHARD = 8192
_SURVEY_KEYS = ("catalogue", "nu_min", "nu_max", "nudot_min", "nudot_max", "epochs")
_OF_THE_FIT = "those of the fit"
_EACH = ("pulsar",)
_COMMON = {
    **{name: Variable(name, UNITS.get(name, "1"), _EACH) for name in MEASURED},
    "information": Variable("sigma^2 / (sigma^2 + variance of the measured n)", dims=_EACH),
    "informative_pulsars": Variable("sum of information"),
    "p_secular": Variable("probability that the anomaly is mostly secular", dims=_EACH),
}
_DIAGNOSTICS = {
    "log_evidence": Variable("natural log of the evidence"),
    "log_evidence_error": Variable("estimated error of log_evidence"),
    "rank_error": Variable("estimated quadrature error of the ranks"),
    "divergences": Variable("divergent transitions", dtype="int32"),
    "rhat_max": Variable("largest R-hat"),
    "ess_min": Variable("smallest bulk ESS of a hyperparameter"),
    "converged": Variable("1 if the diagnostics raise no warning", dtype="int8"),
    "failure": Variable("why the realization failed", dtype="str"),
}
_MISFIT = {"misfit": Variable("1 if the check of fit fails", dtype="int8")}
_COMPONENT = Variable("injected component", dims=_EACH, dtype="int8")
_AGAINST_ONE_GAUSSIAN = {
    "log_bayes_factor": Variable("natural log of the Bayes factor, this shape against one Gaussian"),
    "log_bayes_factor_error": Variable("estimated error of log_bayes_factor"),
}
_AGAINST_NO_TREND = {
    "log_bayes_trend": Variable("natural log of the Bayes factor, the trend against none"),
    "log_bayes_trend_error": Variable("estimated error of log_bayes_trend"),
}


def _compared(name: str, dims: tuple[str, ...]) -> dict[str, Variable]:
    units = UNITS.get(name, "1")
    return {
        f"{name}_true": Variable(f"injected {name}", units, dims),
        f"{name}_quantiles": Variable(f"posterior quantiles of {name}", units, (*dims, "quantile")),
        f"{name}_rank": Variable("posterior CDF at the injected value", "1", dims),
        f"{name}_err": Variable("ERR: |median - injected| / |injected|", "1", dims),
    }


def _settings_like(likeness: Likeness, values: dict[str, Any], source: str) -> dict[str, Any]:
    """The settings of a study of a fit's own sample. Its method is the fit's, unless `values` change that."""
    own = {"pulsars": len(likeness.sample)}
    for key in sorted(values.keys() & {*Recipe.model_fields, "truth"} - {"physics"}):
        if values[key] != own.get(key, StudyCell.model_fields[key].default):
            raise InputError(f"{source}: {key} cannot be set beside like, whose pulsars and truths are the fit's own.")
    return likeness.model.method.model_dump() | {"priors": _OF_THE_FIT, "runner": "auto"} | values | own


def _priors(names: list[str], stored: list[dict[str, Any]], likeness: Likeness | None) -> dict[str, Priors]:
    """Under each name. A store that was begun with one power law, or with no secular mean, goes on so."""
    found = {}
    for name, earlier in itertools.zip_longest(names, stored[: len(names)]):
        priors = likeness.model.priors if likeness and name == _OF_THE_FIT else priors_for_store(name, earlier)
        is_default = priors.secular_mean_scale == Priors().secular_mean_scale
        if earlier and is_default and not stored_priors(earlier).secular_mean_scale:
            priors = priors.model_copy(update={"secular_mean_scale": 0.0})
        found[name] = priors.model_copy(update=ONE_POWER_LAW) if earlier and "p_shallow" not in earlier else priors
    return found


def _runners(sweep: Sweep[StudyCell], stored: Sequence[str]) -> dict[str, tuple[str, str]]:
    """The runner that each wish stands for, and its description."""
    wishes = sweep.values("runner")
    if "stan" not in sweep.values("engine"):
        return {name: (name, "none") for name in wishes}
    # Every worker has stanli, but the driver's CmdStan says nothing of theirs.
    earlier = dict(zip(wishes, stored, strict=False))
    return {name: choose_runner(earlier.get(name, "stanli") if name == "auto" else name) for name in wishes}


def _check_cell(settings: StudyCell, source: str) -> None:
    if settings.engine == "stan" and settings.pulsars * settings.chains * settings.draws > MAX_DRAWS:
        raise InputError(f"{source}: pulsars × chains × draws is past a study's limit of 10⁹. Use quadrature.")
    if settings.parts == "prior" and (settings.truth, settings.noise) != ("prior", "powerlaw"):
        raise InputError(f"{source}: parts = 'prior' needs truth = 'prior' and noise = 'powerlaw'.")
    if not settings.like and (settings.years or settings.cadence_days):
        raise InputError(f"{source}: years and cadence_days add to the data of a fit, and so need like.")
    if not settings.like and settings.trend not in (NO_TREND, AGE, "nu_hz"):
        raise InputError(f"{source}: simulated pulsars can have a trend with age or nu_hz, not '{settings.trend}'.")


def _simulator(values: dict[str, Any], source: str) -> OwnCode | None:
    name = plain_setting(values.get("simulator"))
    if isinstance(name, list):
        raise InputError(f"{source}: a study has one simulator. Give it a setting that chooses between your models.")
    if name and values.get("like"):
        raise InputError(f"{source}: like and simulator each make the data. Keep one.")
    return load_code(name) if name else None


def _with_defaults(values: dict[str, Any], source: str) -> dict[str, Any]:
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
        stored: Mapping[str, Any] | None = None,
    ) -> None:
        """`stored` are the inputs of an existing store, whose runners and older priors the plan then keeps to."""
        values, stored = _with_defaults(values, source), stored or {}
        self.simulator = _simulator(values, source)
        self.likeness = Likeness.of(values["like"], values) if values.get("like") else None
        if self.likeness is not None:
            values = _settings_like(self.likeness, values, source)
        kind: Any = StudyCell if self.simulator is None else settings_for(self.simulator)
        self.sweep = sweep = Sweep.parse(kind, values, source, MAX_FITS)
        if "keep" in sweep.axes:
            raise InputError(f"{source}: keep decides the store's layout, so it cannot be swept.")
        priors = _priors(sweep.values("priors"), stored.get("priors", []), self.likeness)
        constants = {name: read_constants(name) if name else None for name in sweep.values("calibration")}
        runners = _runners(sweep, stored.get("runner", ()))
        self.stan = "; ".join(description for _, description in runners.values())
        self.programs = {name: OwnProgram(load_code(name)) for name in sweep.values("stan_program") if name}
        self.catalogues, self.surveys = dict[str, Catalogue](), dict[tuple[Any, ...], Survey]()
        self.cut_priors = functools.cache(priors_for_truths)
        self.realizers = {}
        for cell, settings in sweep.cells.items():
            # The driver's choice of runner binds the workers, so that it does not matter which one fits.
            method = settings.model_copy(update={"runner": runners[settings.runner][0]})
            realizer = self._of_the_recipe if self.simulator is None else self._of_the_simulator
            self.realizers[cell] = realizer(method, priors[settings.priors], constants[settings.calibration], source)
        self.setups: dict[Cell, Any] = self._own_setups() if self.is_own else self.realizers
        self.inputs: dict[str, Any] = {
            "catalogue": [catalogue.digest() for catalogue in self.catalogues.values()],
            "epochs": list({each.recipe.epochs: _describe_epochs(each) for each in self.surveys.values()}.values()),
            "priors": [each.model_dump() for each in priors.values()],
            "calibration": [None if each is None else each.model_dump() for each in constants.values()],
            "runner": [name for name, _ in runners.values()],
        }
        if self.simulator is not None:  # its settings may have these names, and name no file
            del self.inputs["catalogue"], self.inputs["epochs"]
        for setting in (setting for setting in RUNS_CODE if setting in sweep.spec):
            if any(map(names_code, names := sweep.values(setting))):
                self.inputs[setting] = [_code_record(setting, name) for name in names]
        if self.simulator is not None:
            simulators: list[Any] = [each.survey for each in self.realizers.values()]
            self.inputs["simulator"][0]["behaviour"] = simulator_behaviour(simulators)
        if self.likeness is not None:
            self.inputs["like"] = self.likeness.key

    @property
    def is_own(self) -> bool:
        return bool(self.simulator or self.programs)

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
            or "spectral" in self.sweep.values("likelihood")
            or any(getattr(each, "noise", "") == "powerlaw" for each in from_prior)
            or any(f"{name}_rank" in self.layout().with_status for name in ALONE)
        )

    def refuse_other_method(self, place: object, stored: Mapping[str, Any]) -> None:
        """`stored` is the header of a study that this plan would add to, or replay."""
        if stored["raybrake_format"] < NOISE_MODEL_SINCE and self.uses_noise_model:
            raise InputError(
                f"{place}: was made with the noise model of raybrake {stored['versions']['raybrake']}, which has been "
                "replaced. It still opens, but one store cannot hold two methods. Choose another --out."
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
        model, injected = Model.of(settings, priors, constants), own_model(settings.injected_shape)
        stars, likeness = self.surveys[key].candidates, self.likeness
        columns = likeness.sample.columns if likeness else {"nu_hz": stars.nu, "nudot_hz_s": stars.nudot}
        if likeness is not None:
            likeness = dataclasses.replace(
                likeness, campaign=Campaign(settings.years, settings.cadence_days), physics=settings.physics
            )
        for each in (
            each
            for each in (*model.own_models.values(), injected, named_law(settings.true_law))
            if isinstance(each, OwnModel)
        ):
            each.check(Pulsars(columns), columns["nu_hz"].size)
        return Realizer(
            survey=likeness or dataclasses.replace(self.surveys[key], recipe=settings),
            model=model,
            injected=injected_model(
                settings,
                model.priors if from_prior else PRESETS["wide"],
                settings.trend,
                injected,
                settings.keep_secular,
            ),
            from_prior=from_prior,
            seed=self.sweep.seed,
            keeps_pulsars=settings.keep == "pulsars",
            draws_parts=settings.parts == "prior",
            chosen_by=self._chosen_by(settings, source),
            checks_fit=settings.check_fit,
        )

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
        method = OwnMethod(**settings.model_dump(include=OwnMethod.model_fields.keys() - settings.not_its_own))
        simulator = OwnSimulator(self.simulator, arguments, program)
        return Realizer(
            simulator,
            Model.of(method, priors, constants),
            None,
            from_prior=False,
            seed=self.sweep.seed,
            checks_fit=method.check_fit,
        )

    def _own_setups(self) -> dict[Cell, OwnRealizer]:
        cells = self.sweep.cells
        own = {
            cell: OwnRealizer(each, self.programs.get(cells[cell].stan_program))
            for cell, each in self.realizers.items()
        }
        self.scored = scored_truths(own.values())
        return {cell: dataclasses.replace(each, scored=self.scored) for cell, each in own.items()}

    def layout(self) -> Layout:
        diagnostics = _DIAGNOSTICS | (_MISFIT if any(each.checks_fit for each in self.realizers.values()) else {})
        if self.is_own:
            scored = {key: each for name in self.scored for key, each in _compared(name, ()).items()}
            return Layout(self.sweep.axes, {"quantile": list(QUANTILES)}, scored | diagnostics, _LONGEST_SHARD)
        models = [each.model for each in self.realizers.values()]
        most = max(self.sweep.values("pulsars"))
        variables = _compared("n_pl", _EACH) | _compared("chi", _EACH) | _COMMON | diagnostics
        for name in dict.fromkeys(name for model in models for name in model.groups):
            variables[group_variable(name)] = Variable(f"probability of the group '{name}'", dims=_EACH)
            variables["component_true"] = _COMPONENT
        variables |= {} if self.sweep.values("population") == ["gaussian"] else _AGAINST_ONE_GAUSSIAN
        if self.sweep.values("trend") != [NO_TREND]:
            variables |= _AGAINST_NO_TREND
        kinds = {
            (
                each.method.population,
                each.method.law,
                each.method.keep_secular,
                each.method.trend,
                each.learns_noise,
                each.method.likelihood,
            ): each
            for each in models
        }
        for name in dict.fromkeys(name for model in kinds.values() for name in model.parameters):
            variables |= _compared(name, ())
        if self.sweep.values("keep") == ["population"]:
            kept = {
                name: each
                for name, each in variables.items()
                if "pulsar" not in each.dims or name in OF_THE_FIRST_PULSAR
            }
            variables = kept | {name: Variable(text, dtype="int32") for name, text in PULSAR_COUNTS.items()}
            most = 1
        inner: dict[str, list[Any]] = {"pulsar": list(range(most)), "quantile": list(QUANTILES)}
        return Layout(self.sweep.axes, inner, variables, _LONGEST_SHARD)


def _code_record(setting: str, name: Any) -> Any:
    if not names_code(name):
        return name
    loaders: dict[str, Callable[[str], Any]] = {"part": load_part, "likelihood": load_own_likelihood}
    loaders |= {"population": own_model, "injection": own_model, "law": named_law, "injected_law": named_law}
    loaders |= {"selection": named_rule}
    return loaders.get(setting, load_code)(name).record


def _describe_epochs(survey: Survey) -> str:
    if survey.epochs is None:
        return survey.recipe.epochs
    both = np.append(survey.epochs, () if survey.errors is None else survey.errors)
    return hashlib.sha256(both.tobytes()).hexdigest()[:16]
