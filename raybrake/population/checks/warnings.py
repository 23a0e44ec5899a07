"""Warnings in plain words. One names another setting only where the user has chosen the present one."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from raybrake.errors import some_names
from raybrake.inputs.measurement_columns import INCLUDES_NOISE
from raybrake.inputs.measurements import Measurements
from raybrake.population.checks.actions import Action, Concern, leaving_out
from raybrake.population.fit_model import Model
from raybrake.population.model import Distribution, innermost
from raybrake.population.population import to_normal
from raybrake.population.posterior import SIGMAS_IN_90, Diagnostics, Posterior, chain_faults
from raybrake.population.recoveries import without_recoveries
from raybrake.probability.densities import QUANTILES

INFORMATIVE = 0.1  # a pulsar is named as informative from this σ²/(σ² + v) up

_RANK_ERROR = 0.02  # a larger error could turn a 90% interval into an 86% one
_LIKE_MU_PRIOR, _LIKE_SIGMA_PRIOR = 0.8, 0.85  # of the prior's 90% width
_EDGE, _AT_THE_EDGE = 0.05, 0.15  # the outer share of μ's range, and three times the mass that the prior puts there
_FAR_IN_PRIOR, _FAR_OUTSIDE = 2.5, 4.5  # standard deviations
_SUSPECT = ("tres_excess", "clock_gap")  # the flags that no noise model answers
_SOME_RECOVERY, _SEPARATED = 0.1, 3.0  # a share of pulsars, and a width of μ_pl that cannot tell n = 3 from 1 or 5
_MORE_DATA = "Add pulsars with larger |ν̇|, lower noise or longer spans."
_WIDEN = "Check the table, or widen that prior in a priors file."


def convergence_warnings(diagnostics: Diagnostics) -> list[str]:
    if "rhat_max" not in diagnostics:
        error = diagnostics["rank_error"]
        return (
            []
            if error < _RANK_ERROR
            else [f"The computation leaves errors of {error:.0%} in probabilities. Compare with --engine stan."]
        )
    longer = "Allow more extensions or draws."
    messages = {
        "divergences": f"{diagnostics['divergences']} of Stan's transitions diverged, so part of the posterior may be "
        "missed. Compare with --engine quadrature.",
        "rhat_max": f"The chains disagree (R-hat {diagnostics['rhat_max']:.3f}). {longer}",
        "ess_min": (
            f"The draws are worth only {diagnostics['ess_min']:.0f} independent ones, too few for 90% "
            f"intervals. {longer}"
        ),
    }
    return [message for name, message in messages.items() if name in chain_faults(diagnostics)]


def _parameter_warnings(posterior: Posterior, priors: Mapping[str, Any]) -> Iterable[Concern]:
    for name, prior in priors.items():
        low, median, high = to_normal(prior, posterior.hyper[name].quantile(QUANTILES))
        if high - low > _LIKE_SIGMA_PRIOR * SIGMAS_IN_90:
            yield Concern(Action.MORE_DATA, f"The posterior of {name} is little more than its prior. {_MORE_DATA}")
        if abs(median) > _FAR_IN_PRIOR:
            yield Concern(
                Action.REFIT, f"The posterior of {name} lies at the edge of what its prior allows. Widen that prior."
            )


def _separation_warnings(posterior: Posterior) -> Iterable[Concern]:
    """For a model in which pulsars may be recovering."""
    if (recovering := posterior.pulsars.groups.get("recovering")) is None:
        return
    share = np.average(recovering, weights=posterior.information)
    if share > _SOME_RECOVERY and np.ptp(posterior.hyper["mu_pl"].quantile((0.05, 0.95))) > _SEPARATED:
        yield Concern(
            Action.MORE_DATA,
            "These data cannot separate the torque from the recovery, so the torque's interval is wide. It takes "
            "pulsars that have been timed across large glitches, or quoted long-term indices.",
        )


def _prior_warnings(posterior: Posterior, model: Model) -> Iterable[Concern]:
    priors, shape = model.priors, innermost(model.population)
    if model.has_law or not isinstance(shape, Distribution):
        yield from _parameter_warnings(posterior, without_recoveries(model.population).priors)
        return
    width = priors.mu_max - priors.mu_min
    prior_width = 0.9 if len(shape.centres) == 1 else 0.75  # of one uniform variate, or of the lesser of two
    if model.choices.takes_both:
        yield from _parameter_warnings(posterior, {"mu_pl": shape.priors["mu_pl"]})
    for name in () if model.choices.takes_both else shape.centres:
        marginal = posterior.hyper[name]
        if np.ptp(marginal.quantile((0.05, 0.95))) > _LIKE_MU_PRIOR * prior_width * width:
            yield Concern(Action.MORE_DATA, f"The posterior of {name} is little more than its prior. {_MORE_DATA}")
        below, above = marginal.rank((priors.mu_min + _EDGE * width, priors.mu_max - _EDGE * width))
        for edge, mass in ((priors.mu_min, below), (priors.mu_max, 1 - above)):
            if mass > _AT_THE_EDGE * len(shape.centres):
                yield Concern(
                    Action.REFIT, f"The posterior of {name} presses against the prior's edge at {edge:g}. {_WIDEN}"
                )
    low, median, high = np.log(posterior.hyper["sigma_pl"].quantile(QUANTILES))
    if high - low > _LIKE_SIGMA_PRIOR * SIGMAS_IN_90 * priors.ln_sigma_sd:
        yield Concern(Action.MORE_DATA, f"The posterior of sigma_pl is little more than its prior. {_MORE_DATA}")
    if abs(median - priors.ln_sigma_mean) > _FAR_IN_PRIOR * priors.ln_sigma_sd or math.exp(median) > width:
        yield Concern(Action.REFIT, f"The posterior of sigma_pl lies at the edge of what the priors allow. {_WIDEN}")


def _pulsar_warnings(measurements: Measurements, posterior: Posterior, model: Model) -> Iterable[Concern]:
    names = measurements["name"]
    priors = model.priors
    each = posterior.pulsars
    likelihood = model.likelihood
    is_quoted = ~measurements.has_summary | (model.method.likelihood == "quoted")
    is_bare = is_quoted & (measurements.filled(INCLUDES_NOISE, 0.0) == 0)
    if model.method.quoted_noise != "none":
        is_bare &= np.isnan(measurements["nu_hz"] * measurements["nudot_hz_s"])
    if is_bare.any():
        remedy = "Leave quoted_noise at its default" if model.method.quoted_noise == "none" else "Give their ν and ν̇"
        yield Concern(
            Action.CHECK,
            f"The quoted errors of {some_names(names[is_bare])} are taken on trust, though formal errors are often far "
            f"too small. {remedy}, so that timing noise can be added.",
        )
    outside = np.maximum(priors.support[0] - measurements["n_meas"], measurements["n_meas"] - priors.support[1])
    far = (outside > _FAR_OUTSIDE * np.sqrt(each.n_variance)) & (np.nan_to_num(measurements.get("n_limit", 0)) == 0)
    if not likelihood.needs_residuals and far.any():
        yield Concern(
            Action.REFIT, f"The n_meas of {some_names(names[far])} lies far outside the priors' range. {_WIDEN}"
        )
    if not likelihood.own_chi_prior and (loud := (each.chi[:, 0] > priors.chi_max / 3) & ~is_quoted).any():
        yield Concern(
            Action.REFIT,
            f"The χ of {some_names(names[loud])} presses against chi_max. Check their units, or else raise that.",
        )
    is_spectral = model.method.likelihood == "spectral"
    is_calibrated = ~is_quoted & (
        (model.method.likelihood == "calibrated") | (is_spectral & ~measurements.has_residuals)
    )
    if np.isnan(measurements.get("toa_err_s", np.nan)[is_calibrated]).any():
        yield Concern(
            Action.CHECK, "The white-noise floor was guessed from n_meas_err. Add the columns toa_err_s and n_toa."
        )
    if not is_spectral and measurements.has_residuals.any() and "n_pl_true" not in measurements.columns:
        yield Concern(
            Action.REFIT,
            "This likelihood assumes the paper's noise, which real pulsars seldom have. These have residuals, so use "
            "--likelihood spectral, whose intervals are more honest and often several times narrower.",
        )
    flags = measurements.get("flags", "")
    suspect = _SUSPECT if is_spectral else (*_SUSPECT, "over_half_turn")  # only it frees the phase in a doubtful gap
    if (flagged := np.any([measurements.has_flag(flag) for flag in suspect], axis=0) & ~is_quoted).any():
        kept = some_names(f"{name} ({flag})" for name, flag in zip(names[flagged], flags[flagged], strict=True))
        yield Concern(
            Action.CHECK,
            f"The timing of {kept} is suspect. Look at the residuals. If it is wrong, mend it, or use these overrides:",
            leaving_out(names[flagged]),
        )


def fit_warnings(measurements: Measurements, posterior: Posterior, model: Model) -> list[Concern]:
    return [
        *(Concern(Action.REFIT, text) for text in convergence_warnings(posterior.diagnostics)),
        *_separation_warnings(posterior),
        *_prior_warnings(posterior, model),
        *_pulsar_warnings(measurements, posterior, model),
    ]
