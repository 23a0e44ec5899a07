"""A realization with a user's simulator or Stan program. Only its truths are scored, each under its own name.

A truth with several values, such as each pulsar's index, is scored at one of them: the next one in each realization.
Its ranks are then independent, as the test of their uniformity needs.
"""

import logging
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from raybrake.cluster.worker import Failure, attempt
from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.inputs.measurements import Measurements
from raybrake.population.checks.warnings import convergence_warnings
from raybrake.population.covariates import Pulsars
from raybrake.population.engines.components import compress
from raybrake.population.engines.stan.engine import diagnose
from raybrake.population.engines.stan.runners import STATISTICS
from raybrake.population.engines.stan.user_program import COMPONENTS, UserProgram, with_components
from raybrake.population.posterior import Marginal
from raybrake.probability.densities import QUANTILES
from raybrake.pulsar_noise.best_likelihood import tabulate_mixed
from raybrake.simulation.inject import Simulated
from raybrake.store.record import digest
from raybrake.studies.realization import Realizer, against_the_data, compared
from raybrake.studies.scored_alone import ALONE, Score, scored_alone
from raybrake.studies.scoring import DATA_RANK, data_rank, rough_variance
from raybrake.user_code.loading import blaming

_OF_EACH_PULSAR = ("n_pl", "chi")
_TRIES = 5  # realizations, of which one must work before a study starts

log = logging.getLogger(__name__)


def truths_of(simulated: Simulated) -> dict[str, Floats]:
    """Those that were returned, and those in the table's own columns."""
    table = simulated.measurements
    in_table = {name: table[f"{name}_true"] for name in _OF_EACH_PULSAR if f"{name}_true" in table.columns}
    return {name: np.asarray(values, float) for name, values in (in_table | simulated.hyper).items()}


@dataclass(frozen=True)
class UserRealizer:
    """`scored` are the truths that the store has room for."""

    realizer: Realizer
    program: UserProgram | None
    scored: tuple[str, ...] = ()

    def _data(self, program: UserProgram, table: Measurements) -> dict[str, Any]:
        """Components cost time, so they are worked out only for a program that asks for them."""
        columns = Pulsars(dict.fromkeys(("nu_hz", "nudot_hz_s"), np.full(len(table), np.nan)) | table.columns)
        known: Any = ChainMap({"M": len(table)}, columns)  # type: ignore[arg-type]
        with blaming(program.code.name):
            if program.is_content_with(known) or not set(program.declared) & set(COMPONENTS):
                return program.data_from(known)
        model = self.realizer.model
        choices = model.choices._replace(priors=model.priors.uncut)
        components = compress(tabulate_mixed(table, model.method.likelihood, choices), choices.priors)
        with blaming(program.code.name):
            return program.data_from(known.new_child(with_components(components)))

    def inferred(self, table: Measurements) -> tuple[str, ...]:
        if self.program is None:
            return *self.realizer.model.parameters, *_OF_EACH_PULSAR, *ALONE
        data = self._data(self.program, table)
        with blaming(self.program.code.name):
            return self.program.variables(data)

    def sample(self, index: int, table: Measurements) -> dict[str, Floats]:
        """The user's program's draws, shaped (chain, draw, ...), and the sampler's statistics."""
        assert self.program is not None
        data = self._data(self.program, table)
        return self.program.sample(data, self.realizer.model.method, self.realizer.fit_stream(index))

    def _by_the_program(
        self, index: int, table: Measurements, truths: dict[str, Floats]
    ) -> tuple[dict[str, Score], dict[str, Any]]:
        output, scores, chosen = self.sample(index, table), {}, {}
        ties = self.realizer.fit_stream(index).spawn(1)[0]
        for name, truth in truths.items():
            if name not in output or np.isnan(output[name]).any():
                raise InputError(f"{name} is NaN in some draws, or the generated quantities threw an error in them.")
            if output[name].shape[2:] != truth.shape:
                raise InputError(f"{name} has the shape {output[name].shape[2:]} in Stan, and its truth {truth.shape}.")
            place = index % truth.size
            truth = truth.ravel()
            draws = chosen[name] = output[name].reshape(*output[name].shape[:2], -1)[..., place]
            rank = np.mean(draws < truth[place]) + ties.random() * np.mean(draws == truth[place])
            scores[name] = Score(truth[place], np.quantile(draws, QUANTILES), float(rank))
        further: dict[str, Any] = dict(diagnose(chosen, {name: output[name] for name in STATISTICS}))
        if "mu_pl" in chosen and "n_meas" in table.columns:
            mu_pl = Marginal.of_draws(chosen["mu_pl"])
            further[DATA_RANK] = data_rank(table, rough_variance(table), mu_pl, scores["mu_pl"].truth)
        return scores, further

    def _by_the_model(
        self, index: int, table: Measurements, truths: dict[str, Floats]
    ) -> tuple[dict[str, Score], dict[str, Any]]:
        for name, truth in truths.items():
            if truth.shape != (shape := (len(table),) if name in _OF_EACH_PULSAR else ()):
                raise InputError(f"{name} has the shape {shape} in the model, and its truth {truth.shape}.")
        of_each = {f"{name}_true": truths[name] for name in _OF_EACH_PULSAR if name in truths}
        inferred = self.realizer.fit(index, Measurements(table.columns | of_each, table.residuals, table.models))
        posterior = inferred.posterior
        scores, each, m = {}, posterior.pulsars, index % len(table)
        for name, truth in truths.items():
            if name in _OF_EACH_PULSAR:
                scores[name] = Score(truth[m], getattr(each, name)[m], getattr(each, f"{name}_rank")[m])
            elif (marginal := posterior.hyper.get(name)) is not None:
                scores[name] = Score(float(truth), marginal.quantile(QUANTILES), float(marginal.rank(truth)))
        further = {f"{name}_contraction": inferred.contraction(name, each.quantiles) for name, each in scores.items()}
        further |= against_the_data(table, posterior, float(truths.get("mu_pl", np.nan)))
        return scores, further | dict(posterior.diagnostics)

    def __call__(self, index: int) -> dict[str, Any]:
        simulated = self.realizer.simulate(index)
        inferred = self.inferred(simulated.measurements)
        truths = {name: truth for name, truth in truths_of(simulated).items() if name in inferred}
        if new := truths.keys() - set(self.scored):
            raise InputError(f"the simulator returns the truth {min(new)} only at times. Return it always.")
        table, of_the_fit = simulated.measurements, dict(truths)
        scores, is_converged = dict[str, Score](), True
        diagnostics: Any = {}
        if self.program is None:
            alone = {
                name: of_the_fit.pop(name) for name in ALONE if name in truths.keys() - self.realizer.model.parameters
            }
            if alone:
                scores, is_converged = scored_alone(table, index % len(table), alone, self.realizer.model)
        if of_the_fit or not scores:
            more, diagnostics = (self._by_the_model if self.program is None else self._by_the_program)(
                index, table, of_the_fit
            )
            scores, is_converged = scores | more, is_converged and not convergence_warnings(diagnostics)
        row = {key: value for name, each in scores.items() for key, value in compared(name, *each).items()}
        return row | dict(diagnostics) | {"converged": int(is_converged)}


def scored_truths(realizers: Iterable[UserRealizer]) -> tuple[str, ...]:
    """The truths that some cell's fit infers, from a trial of each cell."""
    returned, scored, inferred, failures = dict[str, None](), dict[str, None](), dict[str, None](), []
    for own in realizers:
        for index in range(_TRIES):
            if isinstance(trial := attempt(partial(own.realizer.simulate, index)), Failure):
                failures.append(trial.reason)
                continue
            if not returned and digest(trial[:2]) != digest(attempt(partial(own.realizer.simulate, index))[:2]):
                log.warning("The simulator draws from another stream than rng, so its study cannot be repeated.")
            returned |= dict.fromkeys(trial.hyper) or {"": None}
            if isinstance(names := attempt(partial(own.inferred, trial.measurements)), Failure):
                failures.append(names.reason)
                continue
            scored |= dict.fromkeys(name for name in truths_of(trial) if name in names)
            inferred |= dict.fromkeys(names)
            break
    if not inferred:
        raise InputError(failures[0])
    if not scored:
        raise InputError(
            f"No truth can be scored: they are {', '.join(returned)}, and the fit has {', '.join(inferred)}."
        )
    if unscored := [name for name in returned if name and name not in scored]:
        log.warning("Not scored, as the fit has no such parameter: %s.", ", ".join(unscored))
    return tuple(scored)


def try_one(setups: Iterable[Any]) -> Mapping[str, Any]:
    """One realization's row. A study of which none works is refused, before any work is handed out."""
    listed, failures = list(setups), []
    for index in range(_TRIES):
        setup = listed[index * len(listed) // _TRIES]
        if not isinstance(result := attempt(partial(setup, index)), Failure):
            return dict(result)
        failures.append(result.reason)
    raise InputError(failures[0])
