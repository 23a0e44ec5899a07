"""What one realization of a PP study computes: draw the truths, simulate, measure, fit and compare."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from raybrake.inputs.measurements import Measurements
from raybrake.population.checks.misfit import check_fit
from raybrake.population.checks.warnings import convergence_warnings
from raybrake.population.fit_model import Model
from raybrake.population.infer import infer
from raybrake.population.posterior import Posterior
from raybrake.probability.densities import QUANTILES
from raybrake.pulsar_noise.best_likelihood import tabulate_mixed
from raybrake.simulation.inject import Simulated
from raybrake.store.fit import group_variable
from raybrake.studies.scoring import count_pulsars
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


@dataclass(frozen=True)
class Realizer:
    """Call it with the index of a realization. The data do not depend on the likelihood or the engine."""

    simulator: Simulator
    model: Model
    seed: int
    keeps_pulsars: bool = True
    checks_fit: bool = False

    def simulate(self, index: int) -> Simulated:
        return self.simulator.observe(random_stream(self.seed, index, 0))

    def fit_stream(self, index: int) -> np.random.Generator:
        return random_stream(self.seed, index, 1)

    def fit(self, index: int, table: Measurements) -> Posterior:
        nodes = tabulate_mixed(table, self.model.method.likelihood, self.model.choices)
        posterior, solution, _ = infer(table, nodes, self.model, self.fit_stream(index))
        if self.checks_fit:
            is_measured = np.nan_to_num(table.get("n_limit", 0.0)) == 0
            posterior.diagnostics["misfit"] = int(
                bool(check_fit(solution, posterior.information, is_measured)["failed"])
            )
        return posterior

    def __call__(self, index: int) -> dict[str, Any]:
        hyper, table, _ = self.simulate(index)
        posterior = self.fit(index, table)
        each, information = posterior.pulsars, posterior.information
        scores: dict[str, tuple[Any, ...]] = {
            "n_pl": (table["n_pl_true"], each.n_pl, each.n_pl_rank),
            "chi": (table["chi_true"], each.chi, each.chi_rank),
        }
        for name, marginal in posterior.hyper.items():
            truth = np.float64(hyper.get(name, np.nan))
            scores[name] = truth, marginal.quantile(QUANTILES), marginal.rank(truth)
        row = {name: table.get(name, np.nan) for name in MEASURED}
        for name, score in scores.items():
            row |= compared(name, *score)
        row |= {"information": information, "informative_pulsars": information.sum(), "p_secular": each.p_secular}
        if each.groups:
            row |= {group_variable(name): values for name, values in each.groups.items()}
            row["component_true"] = table.get("component_true", 1)
        diagnostics = {key: value for key, value in posterior.diagnostics.items() if key != "ess"}
        diagnostics["converged"] = int(not convergence_warnings(posterior.diagnostics))
        if not self.keeps_pulsars:
            row |= count_pulsars(row.__getitem__) | {name: row[name][:1] for name in OF_THE_FIRST_PULSAR}
        return row | diagnostics
