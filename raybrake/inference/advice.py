"""Warnings in plain words, each with its remedy."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from raybrake.inference.model import Model
from raybrake.inference.posterior import Posterior
from raybrake.population.measurements import Measurements

INFORMATIVE = 0.1  # a pulsar is named as informative from this σ²/(σ² + v) up
_MORE_DATA = "Add pulsars with larger |ν̇|, lower noise or longer spans."
_WIDEN = "Use --priors wide, or a priors file with a wider range."


def some_names(names: Iterable[str], shown: int = 8) -> str:
    listed = list(names)
    return ", ".join(listed[:shown]) + (f" and {len(listed) - shown} more" if len(listed) > shown else "")


def convergence_warnings(diagnostics: Mapping[str, Any]) -> list[str]:
    if "rhat_max" not in diagnostics:
        error = diagnostics["rank_error"]
        return [] if error < 0.02 else [f"The grid leaves errors of {error:.0%} in probabilities. Use --engine stan."]
    found = []
    if count := diagnostics["divergences"]:
        found.append(
            f"{count} of Stan's transitions diverged, so part of the posterior may be missed. "
            "Use --set adapt_delta=0.98, or compare with --engine quadrature."
        )
    if not diagnostics["rhat_max"] <= 1.01:
        found.append(f"The chains disagree (R-hat {diagnostics['rhat_max']:.3f}). Run longer, with --set draws=4000.")
    if not diagnostics["ess_min"] >= 400:
        found.append(
            f"The draws are worth only {diagnostics['ess_min']:.0f} independent ones, too few for 90% intervals. "
            "Run longer, with --set draws=4000."
        )
    return found


def _prior_warnings(posterior: Posterior, model: Model) -> Iterable[str]:
    priors = model.priors
    width = priors.mu_max - priors.mu_min
    centres = {name: posterior.hyper[name] for name in (("mu_1", "mu_2") if model.is_mixture else ("mu_pl",))}
    # The 90% widths under the prior: of a uniform variate, and of the lesser of two.
    prior_width = width * (0.75 if model.is_mixture else 0.9)
    for name, marginal in centres.items():
        if np.ptp(marginal.quantile((0.05, 0.95))) > 0.8 * prior_width:
            yield f"The posterior of {name} is little more than its prior. {_MORE_DATA}"
        below, above = marginal.rank((priors.mu_min + width / 20, priors.mu_max - width / 20))
        for edge, mass in ((priors.mu_min, below), (priors.mu_max, 1 - above)):
            if mass > 0.15 * len(centres):
                yield f"The posterior of {name} presses against the prior's edge at {edge:g}. {_WIDEN}"
    low, median, high = np.log(posterior.hyper["sigma_pl"].quantile((0.05, 0.5, 0.95)))
    if high - low > 0.85 * 3.29 * priors.ln_sigma_sd:
        yield f"The posterior of sigma_pl is little more than its prior. {_MORE_DATA}"
    elif high - low > math.log(1000):
        yield f"The data allow sigma_pl = 0, so quote its upper limit: the rest depends on the prior. {_MORE_DATA}"
    if abs(median - priors.ln_sigma_mean) > 2.5 * priors.ln_sigma_sd or math.exp(median) > width:
        yield f"The posterior of sigma_pl lies at the edge of what the priors allow. {_WIDEN}"


def fit_warnings(table: Measurements, posterior: Posterior, model: Model) -> list[str]:
    found = [*convergence_warnings(posterior.diagnostics), *_prior_warnings(posterior, model)]
    names, priors, each = table["name"], model.priors, posterior.pulsars
    outside = np.maximum(priors.support[0] - table["n_meas"], table["n_meas"] - priors.support[1])
    if model.method.likelihood != "toa" and (far := outside > 4.5 * np.sqrt(each.n_variance)).any():
        found.append(f"The n_meas of {some_names(names[far])} lies far outside the priors' range. {_WIDEN}")
    if model.method.likelihood != "paper" and (loud := each.chi[:, 0] > priors.chi_max / 3).any():
        found.append(f"The χ of {some_names(names[loud])} presses against its prior. Raise chi_max in a priors file.")
    if model.method.likelihood == "calibrated" and "toa_err_s" not in table.columns:
        found.append("The white-noise floor was guessed from n_meas_err. Add the columns toa_err_s and n_toa.")
    flags = table.get("flags", "")
    if (flagged := flags != "").any():
        kept = some_names(f"{name} ({flag})" for name, flag in zip(names[flagged], flags[flagged], strict=True))
        found.append(
            f"The model has no glitches, orbits or spin-up, but flagged pulsars were kept: {kept}. "
            "Leave them out with --exclude-flags all."
        )
    return found
