"""What a fit found, in numbers."""

from typing import Any

import numpy as np

from raybrake.inference.advice import INFORMATIVE, fit_warnings
from raybrake.inference.model import Model
from raybrake.inference.posterior import QUANTILES, Marginal, Posterior
from raybrake.population.measurements import Measurements
from raybrake.summary.reduce import plain


def _interval(quantiles: Any) -> dict[str, float]:
    return dict(zip(("q05", "median", "q95"), quantiles, strict=True))


def summarise_fit(table: Measurements, posterior: Posterior, model: Model) -> dict[str, Any]:
    information, each, method = posterior.information, posterior.pulsars, model.method
    marginals = posterior.hyper | {"n_pl_population": Marginal.of_draws(posterior.draws["n_pl_population"])}
    evidence = {key: value for key, value in posterior.diagnostics.items() if key.startswith("log_")}
    per_pulsar = [
        {
            "name": table["name"][m],
            "n_pl": _interval(each.n_pl[m]),
            "chi": _interval(each.chi[m]),
            "information": information[m],
            "p_secular": each.p_secular[m],
        }
        | ({"p_first": each.p_first[m]} if model.is_mixture else {})
        for m in range(len(table))
    ]
    return plain(
        {
            "kind": "fit",
            **method.model_dump(include={"likelihood", "engine", "population"}),
            "pulsars": len(table),
            "informative_pulsars": information.sum(),
            "informative": [table["name"][m] for m in np.argsort(-information) if information[m] >= INFORMATIVE],
            **{name: _interval(marginal.quantile(QUANTILES)) for name, marginal in marginals.items()},
            **evidence,
            "diagnostics": {key: value for key, value in posterior.diagnostics.items() if key not in evidence},
            "warnings": fit_warnings(table, posterior, model),
            "per_pulsar": per_pulsar,
        }
    )
