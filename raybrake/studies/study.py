"""A PP study's cells, and the layout of its store."""

import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from raybrake.errors import InputError
from raybrake.inputs.catalogue import load_catalogue
from raybrake.population.covariates import AGE, Pulsars
from raybrake.population.engines.stan.runners import choose_runner
from raybrake.population.method import Model, own_model
from raybrake.population.trend import NO_TREND
from raybrake.probability.densities import QUANTILES
from raybrake.probability.nodes import Constants
from raybrake.probability.priors import ONE_POWER_LAW, PRESETS, Priors
from raybrake.simulation.inject import Survey
from raybrake.simulation.recipe import Recipe
from raybrake.store.fit import UNITS
from raybrake.store.layout import Layout, Variable
from raybrake.store.released import priors_for_store
from raybrake.studies.like import Likeness
from raybrake.studies.realization import MEASURED, OF_THE_FIRST_PULSAR, Realizer, StudyCell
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
    "log_evidence": Variable("natural log of the evidence"),
    "log_evidence_error": Variable("estimated error of log_evidence"),
    "rank_error": Variable("estimated quadrature error of the ranks"),
    "divergences": Variable("divergent transitions", dtype="int32"),
    "rhat_max": Variable("largest R-hat"),
    "ess_min": Variable("smallest bulk ESS of a hyperparameter"),
    "converged": Variable("1 if the diagnostics raise no warning", dtype="int8"),
    "failure": Variable("why the realization failed", dtype="str"),
}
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
    for key in sorted(values.keys() & {*Recipe.model_fields, "truth"}):
        if values[key] != own.get(key, StudyCell.model_fields[key].default):
            raise InputError(f"{source}: {key} cannot be set beside like, whose pulsars and truths are the fit's own.")
    return likeness.model.method.model_dump() | {"priors": _OF_THE_FIT, "runner": "auto"} | values | own


def _priors(names: list[str], stored: list[dict[str, Any]], likeness: Likeness | None) -> dict[str, Priors]:
    """Under each name. A store that was begun with one power law goes on with one."""
    found = {}
    for name, earlier in itertools.zip_longest(names, stored[: len(names)]):
        priors = likeness.model.priors if likeness and name == _OF_THE_FIT else priors_for_store(name, earlier)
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
    if not settings.like and settings.trend not in (NO_TREND, AGE, "nu_hz"):
        raise InputError(f"{source}: simulated pulsars can have a trend with age or nu_hz, not '{settings.trend}'.")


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
        if values.get("truth") == "prior" and values.get("likelihood") == "spectral":
            values = {"noise": "powerlaw"} | values  # the noise that this likelihood's prior describes
        likeness = Likeness.of(values["like"], plain_setting(values.get("population"))) if values.get("like") else None
        if likeness is not None:
            values = _settings_like(likeness, values, source)
        self.sweep = sweep = Sweep.parse(StudyCell, values, source, MAX_FITS)
        if "keep" in sweep.axes:
            raise InputError(f"{source}: keep decides the store's layout, so it cannot be swept.")
        stored = stored or {}
        priors = _priors(sweep.values("priors"), stored.get("priors", []), likeness)
        constants = {name: read_constants(name) if name else None for name in sweep.values("calibration")}
        runners = _runners(sweep, stored.get("runner", ()))
        self.stan = "; ".join(description for _, description in runners.values())
        catalogues = {name: load_catalogue(name) for name in sweep.values("catalogue")}

        named = {*sweep.values("population"), *sweep.values("injection")}
        own_models = {name: own_model(name) for name in named}
        surveys: dict[tuple[Any, ...], Survey] = {}
        cut_priors = functools.cache(priors_for_truths)
        self.setups = {}
        for cell, settings in sweep.cells.items():
            _check_cell(settings, source)
            key = tuple(getattr(settings, name) for name in _SURVEY_KEYS)
            if key not in surveys:
                surveys[key] = Survey.plan(settings, catalogues[settings.catalogue])
            from_prior = settings.truth == "prior"
            own = priors[settings.priors]
            if from_prior:
                own = cut_priors(own, settings, settings.noise_prior == "learned")
            # The driver's choice of runner binds the workers, so that it does not matter which one fits.
            method = settings.model_copy(update={"runner": runners[settings.runner][0]})
            model = Model(method, own, constants[settings.calibration], own_models[settings.population])
            stars = surveys[key].candidates
            columns = likeness.sample.columns if likeness else {"nu_hz": stars.nu, "nudot_hz_s": stars.nudot}
            for each in filter(None, (model.own, own_models[settings.injected_shape])):
                each.check(Pulsars(columns), columns["nu_hz"].size)
            of_truths = model.priors if from_prior else PRESETS["wide"]
            self.setups[cell] = Realizer(
                survey=likeness or dataclasses.replace(surveys[key], recipe=settings),
                model=model,
                injected=injected_model(settings, of_truths, settings.trend, own_models[settings.injected_shape]),
                from_prior=from_prior,
                seed=sweep.seed,
                keeps_pulsars=settings.keep == "pulsars",
            )

        epochs = {survey.recipe.epochs: _describe_epochs(survey) for survey in surveys.values()}
        self.inputs: dict[str, Any] = {
            "catalogue": [catalogue.digest() for catalogue in catalogues.values()],
            "epochs": list(epochs.values()),
            "priors": [each.model_dump() for each in priors.values()],
            "calibration": [None if each is None else each.model_dump() for each in constants.values()],
            "runner": [name for name, _ in runners.values()],
        }
        for setting in ("population", "injection"):
            if any(own_models[name] for name in sweep.values(setting)):
                self.inputs[setting] = [getattr(own_models[name], "record", name) for name in sweep.values(setting)]
        if likeness is not None:
            self.inputs["like"] = likeness.key

    def layout(self) -> Layout:
        models = [setup.model for setup in self.setups.values()]
        most = max(self.sweep.values("pulsars"))
        variables = _compared("n_pl", _EACH) | _compared("chi", _EACH) | _COMMON
        for name in dict.fromkeys(name for model in models for name in model.groups):
            variables[f"p_{name}"] = Variable(f"probability of the group '{name}'", dims=_EACH)
            variables["component_true"] = _COMPONENT
        variables |= {} if self.sweep.values("population") == ["gaussian"] else _AGAINST_ONE_GAUSSIAN
        if self.sweep.values("trend") != [NO_TREND]:
            variables |= _AGAINST_NO_TREND
        kinds = {
            (each.method.population, each.method.trend, each.learns_noise, each.method.likelihood): each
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


def _describe_epochs(survey: Survey) -> str:
    if survey.epochs is None:
        return survey.recipe.epochs
    both = np.append(survey.epochs, () if survey.errors is None else survey.errors)
    return hashlib.sha256(both.tobytes()).hexdigest()[:16]
