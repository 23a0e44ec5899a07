"""The variables of a study's store."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raybrake.population.trend import NO_TREND
from raybrake.probability.densities import QUANTILES
from raybrake.store.fit import UNITS, group_variable
from raybrake.store.layout import Layout, Variable
from raybrake.studies.designs import CELLS
from raybrake.studies.realization import MEASURED, OF_THE_FIRST_PULSAR, Realizer
from raybrake.studies.scoring import DATA_RANK, INFORMATIVE_RANK, PULSAR_COUNTS
from raybrake.studies.settings import StudyCell
from raybrake.studies.sweep import Sweep

_LONGEST_SHARD = 8192
_CHANGE_THE_PARAMETERS = ("population", "law", "keep_secular", "trend", "noise_prior", "likelihood")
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
    DATA_RANK: Variable("posterior probability that mu_pl fits the data better than the injected one"),
    INFORMATIVE_RANK: Variable("posterior CDF at the injected n_pl, of the most precisely measured pulsar"),
    "cpu_seconds": Variable("CPU time of the simulation and the fit", "s"),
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


def _contraction(name: str) -> dict[str, Variable]:
    return {f"{name}_contraction": Variable("1 - (90% width of the posterior / that of the prior)^2")}


def _of_each_cell(sweep: Sweep[StudyCell]) -> dict[str, tuple[Variable, NDArray[Any]]]:
    """The numeric settings of a list of cells, so that xarray can plot against them."""
    found = {}
    for key in sweep.axes.get(CELLS, [{}])[0]:
        values = [getattr(cell, key) for cell in sweep.cells.values()]
        if all(isinstance(value, int | float) for value in values):
            shape = tuple(map(len, sweep.axes.values()))
            found[f"cell_{key}"] = Variable(f"the setting {key}"), np.reshape(values, shape).astype(float)
    return found


def study_layout(
    sweep: Sweep[StudyCell], realizers: Collection[Realizer], scored: Sequence[str] | None, metrics: Iterable[str]
) -> Layout:
    """With a user's simulator or Stan program, only the truths that are `scored` are kept."""
    diagnostics = _DIAGNOSTICS | (_MISFIT if any(each.checks_fit for each in realizers) else {})
    diagnostics |= {name: Variable("a metric of the user's") for name in metrics}
    kinds = {tuple(getattr(each.model.method, key) for key in _CHANGE_THE_PARAMETERS): each.model for each in realizers}
    for name in dict.fromkeys(name for model in kinds.values() for name in model.population.priors):
        diagnostics |= _contraction(name) if scored is None or name in scored else {}
    if scored is not None:
        variables = {key: each for name in scored for key, each in _compared(name, ()).items()}
        return Layout(
            sweep.axes, {"quantile": list(QUANTILES)}, variables | diagnostics, _LONGEST_SHARD, _of_each_cell(sweep)
        )
    variables = _compared("n_pl", _EACH) | _compared("chi", _EACH) | _COMMON | diagnostics
    for name in dict.fromkeys(name for model in kinds.values() for name in model.population.groups):
        variables[group_variable(name)] = Variable(f"probability of the group '{name}'", dims=_EACH)
        variables["component_true"] = _COMPONENT
    if sweep.values("population") != ["gaussian"]:
        variables |= _AGAINST_ONE_GAUSSIAN
    if sweep.values("trend") != [NO_TREND]:
        variables |= _AGAINST_NO_TREND
    for name in dict.fromkeys(name for model in kinds.values() for name in model.parameters):
        variables |= _compared(name, ())
    pulsars = max(sweep.values("pulsars"))
    if sweep.values("keep") == ["population"]:
        kept = {
            name: each for name, each in variables.items() if "pulsar" not in each.dims or name in OF_THE_FIRST_PULSAR
        }
        variables = kept | {name: Variable(text, dtype="int32") for name, text in PULSAR_COUNTS.items()}
        pulsars = 1
    return Layout(
        sweep.axes,
        {"pulsar": list(range(pulsars)), "quantile": list(QUANTILES)},
        variables,
        _LONGEST_SHARD,
        _of_each_cell(sweep),
    )
