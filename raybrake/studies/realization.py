"""What one realization of a PP study computes: draw the truths, simulate, measure, fit and compare."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from raybrake.compiled import Floats
from raybrake.inputs.measurements import Measurements
from raybrake.population.checks.misfit import check_fit
from raybrake.population.checks.warnings import convergence_warnings
from raybrake.population.fit_model import Model
from raybrake.population.infer import infer
from raybrake.population.posterior import Posterior, PulsarPosteriors
from raybrake.probability.densities import QUANTILES
from raybrake.probability.nodes import Nodes
from raybrake.pulsar_noise.best_likelihood import tabulate_mixed
from raybrake.simulation.inject import Simulated
from raybrake.store.fit import group_variable
from raybrake.studies.scoring import DATA_RANK, INFORMATIVE_RANK, count_pulsars, data_rank, rough_variance
from raybrake.studies.simulators import Simulator
from raybrake.studies.sweep import random_stream

MEASURED = (
    "nu_hz",
    "nudot_hz_s",
    "t_obs_days",
    "n_meas",
    "n_meas_err",
    "s_meas_s",
    "s_meas_err_s",
    "n_toa",
    "toa_err_s",
)
OF_THE_FIRST_PULSAR = ("n_pl_rank", "n_pl_err", "chi_rank", "chi_err")  # what keep = "population" leaves of them


def compared(name: str, truth: Any, quantiles: Any, rank: Any) -> dict[str, Any]:
    """The variables of a store that set one posterior beside its truth."""
    with np.errstate(divide="ignore", invalid="ignore"):
        error = abs(quantiles[..., 1] - truth) / abs(truth)
    return {f"{name}_true": truth, f"{name}_quantiles": quantiles, f"{name}_rank": rank, f"{name}_err": error}


class Prepared(NamedTuple):
    """The pulsars of a table that are fitted, their nodes, and the model that is fitted to them."""

    table: Measurements
    nodes: Nodes
    model: Model


class Inferred(NamedTuple):
    """The posterior has a row for every simulated pulsar. It is NaN for one that was left out."""

    posterior: Posterior
    model: Model

    def contraction(self, name: str, quantiles: Floats) -> float:
        """1 − (the posterior's width over the prior's)². It is near zero if the data say nothing."""
        return 1 - ((quantiles[-1] - quantiles[0]) / self.model.prior_widths.get(name, np.nan)) ** 2


def _for_every_pulsar(posterior: Posterior, is_fitted: NDArray[np.bool_]) -> Posterior:
    def spread_out(values: Floats) -> Floats:
        whole = np.full((is_fitted.size, *values.shape[1:]), np.nan)
        whole[is_fitted] = values
        return whole

    *arrays, groups = posterior.pulsars
    in_groups = {name: spread_out(values) for name, values in groups.items()}
    pulsars = PulsarPosteriors._make((*map(spread_out, arrays), in_groups))
    widths = None if posterior.own_sigma is None else spread_out(posterior.own_sigma)
    return replace(posterior, pulsars=pulsars, own_sigma=widths)


def against_the_data(table: Measurements, posterior: Posterior, mu_pl: float) -> dict[str, float]:
    """The ranks that test a method where the data matter: that of the fit to them, and that of the best pulsar's n."""
    variance, ranks = rough_variance(table), posterior.pulsars.n_pl_rank
    return {
        DATA_RANK: data_rank(table, variance, posterior.hyper["mu_pl"], mu_pl),
        INFORMATIVE_RANK: ranks[np.where(np.isnan(ranks), np.inf, variance).argmin()],
    }


@dataclass(frozen=True)
class Realizer:
    """Call it with the index of a realization. The data do not depend on the likelihood or the engine.

    With `as_analysed`, the pulsars and the model are chosen as `analyse` does it, and `model` is the widest choice.
    """

    simulator: Simulator
    model: Model
    seed: int
    keeps_pulsars: bool = True
    checks_fit: bool = False
    as_analysed: Callable[[Measurements], Prepared] | None = None

    def simulate(self, index: int) -> Simulated:
        return self.simulator.observe(random_stream(self.seed, index, 0))

    def fit_stream(self, index: int) -> np.random.Generator:
        return random_stream(self.seed, index, 1)

    def fit(self, index: int, simulated: Measurements) -> Inferred:
        if self.as_analysed is not None:
            table, nodes, model = self.as_analysed(simulated)
        else:
            table, model = simulated, self.model
            nodes = tabulate_mixed(table, model.method.likelihood, model.choices)
        posterior, solution, _ = infer(table, nodes, model, self.fit_stream(index))
        if self.checks_fit:
            is_measured = np.nan_to_num(table.get("n_limit", 0.0)) == 0
            failed = check_fit(solution, posterior.information, is_measured)["failed"]
            posterior.diagnostics["misfit"] = int(bool(failed))
        if len(table) < len(simulated):
            posterior = _for_every_pulsar(posterior, np.isin(simulated["name"], table["name"]))
        return Inferred(posterior, model)

    def __call__(self, index: int) -> dict[str, Any]:
        hyper, table, _ = self.simulate(index)
        posterior = (inferred := self.fit(index, table)).posterior
        each, information = posterior.pulsars, posterior.information
        scores: dict[str, tuple[Any, ...]] = {
            "n_pl": (table["n_pl_true"], each.n_pl, each.n_pl_rank),
            "chi": (table["chi_true"], each.chi, each.chi_rank),
        }
        for name, marginal in posterior.hyper.items():
            truth = np.float64(hyper.get(name, np.nan))
            scores[name] = truth, marginal.quantile(QUANTILES), marginal.rank(truth)
        row: dict[str, Any] = {name: table.get(name, np.nan) for name in MEASURED}
        for name, score in scores.items():
            row |= compared(name, *score)
        row |= {f"{name}_contraction": inferred.contraction(name, scores[name][1]) for name in posterior.hyper}
        row |= against_the_data(table, posterior, scores["mu_pl"][0])
        row |= {"information": information, "informative_pulsars": np.nansum(information), "p_secular": each.p_secular}
        if each.groups:
            row |= {group_variable(name): values for name, values in each.groups.items()}
            row["component_true"] = table.get("component_true", 1)
        diagnostics = {key: value for key, value in posterior.diagnostics.items() if key != "ess"}
        diagnostics["converged"] = int(not convergence_warnings(posterior.diagnostics))
        if not self.keeps_pulsars:
            row |= count_pulsars(row.__getitem__) | {name: row[name][:1] for name in OF_THE_FIRST_PULSAR}
        return row | diagnostics
