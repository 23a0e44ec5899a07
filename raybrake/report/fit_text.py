"""A fit in words: the answer, how far to trust it, and the methods."""

from collections.abc import Mapping
from typing import Any

from raybrake.population.checks.advice import convergence_warnings
from raybrake.population.checks.concerns import some_names
from raybrake.population.checks.old_pulsars import FEWEST_OLD, describe_old_pulsars
from raybrake.population.covariates import AGE
from raybrake.population.noise_law import REFERENCE_NU
from raybrake.population.posterior import DIPOLE_INDEX
from raybrake.population.trend import EXPONENTS
from raybrake.report.common import spread_text
from raybrake.report.tables import as_text, interval_text
from raybrake.summary.leaning import strongest_pull
from raybrake.summary.stored_fit import StoredFit

_FEW_INFORMATIVE = 10
_STEEPEST_TORQUE = 7  # the braking index of r-modes
_ASSUMED = (
    "Timing cannot tell steps in ν̇ that last for ever from a lower torque, so such steps count towards the torque. Nor "
    "can it tell a recovery that is far slower than the data from a decaying field: only their trends with age differ."
)
TWO_INDICES = (
    "A glitch makes ν̇ more negative, and ν̇ then climbs back until the next one. That climb is a large ν̈, so n between "
    "glitches can be tens or hundreds. The long-term index is the trend that is left once the cycle of glitches is "
    "modelled, and its interval allows for how regular that cycle is. The two agree for a pulsar that did not glitch."
)
INDEX_FITTED = {
    "between": "n is the index between glitches. It includes any recovery from them, and so can be far above 3.",
    "long_term": "n is the long-term index. For a glitching pulsar it includes the glitches' steps in ν̇.",
}


def trend_variable(trend: Mapping[str, Any]) -> tuple[str, str]:
    """What the trend follows, and the value of it to which μ_pl and σ_pl refer."""
    if trend["column"] == AGE:
        return "the characteristic age", f"{trend['reference']:,.0f} years"
    return trend["column"], as_text(trend["reference"])


def trend_sentences(summary: Mapping[str, Any]) -> list[str]:
    trend = summary["trend"]
    variable, reference = trend_variable(trend)
    centre, spread = (trend[name].values() for name in EXPONENTS)
    return [
        f"Those values hold where {variable} is {reference}. The centre of n − 3 goes as it to the power "
        f"{interval_text(centre)}, and the spread to the power {interval_text(spread)}.",
        f"ln(Bayes factor) = {trend['log_bayes_factor']:.1f} ± {trend['log_bayes_factor_error']:.1f} for the trend "
        f"against none.{_how_firm(summary)}",
    ]


def _how_firm(summary: Mapping[str, Any]) -> str:
    wider, text = summary.get("wider_priors", {}), ""
    if "log_bayes_factor_change" in wider:
        change = wider["log_bayes_factor_change"]
        text = f" With priors {wider['factor']:g} times as wide, it would change by {change:+.1f}."
    return f"{text} raybrake compare tests whether one pulsar decides it."


def answer(fit: StoredFit) -> list[str]:
    summary, mu = fit.summary, fit.summary["mu_pl"]
    spread = f"Their spread is σ_pl = {spread_text(summary, fit.sigma_is_limit)}."
    if fit.sigma_is_limit:
        spread = (
            f"Their spread σ_pl is {spread_text(summary, fit.sigma_is_limit)} with 95% probability, and may be zero."
        )
    centre = f"The braking indices of these {summary['pulsars']} pulsars centre on μ_pl = {interval_text(mu.values())}."
    sentences = [f"{centre} {spread}"]
    if "trend" in summary:
        sentences += trend_sentences(summary)
    sentences += summary.get("leans_on", [])
    if fit.noise is not None:
        sentences.append(INDEX_FITTED[summary["index"]])
    dipole = "inside" if mu["q05"] <= DIPOLE_INDEX <= mu["q95"] else "outside"
    sentences.append(
        f"Ranges are 90% intervals. A rotating magnetic dipole has n = 3, which lies {dipole} the range of μ_pl."
    )
    if "log_bayes_factor" in summary:
        sentences.append(
            f"ln(Bayes factor) = {summary['log_bayes_factor']:.2f} ± {summary['log_bayes_factor_error']:.2f} for the "
            f"{summary['population']} population against one Gaussian.{_how_firm(summary)}"
        )
    return sentences + selection_sentences(summary)


def selection_sentences(summary: Mapping[str, Any]) -> list[str]:
    if "selection_rule" not in summary:
        return []
    return [f"The fit allows for the selection {summary['selection_rule']}, and describes all such pulsars."]


def trust(fit: StoredFit, left_out: int) -> list[str]:
    summary = fit.summary
    count = summary["informative_pulsars"]
    named = some_names(summary["informative"], 12)
    informative = f"The equivalent of {count:.1f} of the {summary['pulsars']} pulsars are informative"
    informative += f": {named}." if named else "."
    if count < _FEW_INFORMATIVE:
        informative += " That is few, so the answer speaks for those, and hardly for pulsars at large."
    points = [informative]
    if (pull := strongest_pull(summary)) and not pull.decides:  # otherwise the answer has said so
        symbol = "μ_pl" if pull.parameter == "mu_pl" else "σ_pl"
        points.append(
            f"No single pulsar decides μ_pl, σ_pl or the ends of their intervals. Leaving out {pull.name} changes "
            f"most, and gives {symbol} = {interval_text(pull.interval.values())}."
        )
    if (misfit := summary.get("misfit")) and misfit["z"] and not misfit["failed"]:
        points.append("The pulsars agree with what the model predicts for them, by sign, by age and by glitches.")
    if summary["population"] == "torque":
        points.append(_ASSUMED)
    if summary["mu_pl"]["q05"] > _STEEPEST_TORQUE:
        points.append(
            "No steady torque gives so large an index. Young pulsars show one while they recover from a glitch, "
            "even from a glitch before the first TOA, so it need not tell what slows them in the long run."
        )
    if check := summary.get("old_pulsars"):
        points.append(describe_old_pulsars(check))
    elif "old_pulsars" in summary:
        points.append(f"The intervals could not be tested on old pulsars, as there are fewer than {FEWEST_OLD}.")
    converged = not convergence_warnings(summary["diagnostics"])
    points.append(
        "The computation passes its checks of convergence."
        if converged
        else "The computation has not converged; see the warnings."
    )
    if not_counted := summary.get("not_counted"):
        points.append(f"These pulsars have no weight in the fit, as the warnings explain: {some_names(not_counted)}.")
    if left_out:
        points.append(f"Pulsars left out: {left_out}. They are listed below, with the reasons.")
    return points


def which_index(fit: StoredFit) -> list[str]:
    if fit.noise is None:
        return []
    if fit.summary["population"] == "torque":
        return [f"This fit uses both indices. {TWO_INDICES}"]
    used = "long-term index" if fit.summary["index"] == "long_term" else "index between glitches"
    other = "between" if fit.summary["index"] == "long_term" else "long_term"
    return [f"This fit uses the {used}; --index {other} picks the other. {TWO_INDICES}"]


def noise_law(fit: StoredFit) -> list[str]:
    law = fit.summary.get("noise_population")
    if law is None:
        return []
    a, b, scatter = (interval_text(law[name].values()) for name in ("nu_exponent", "nudot_exponent", "scatter_dex"))
    text = (
        f"The residuals' amplitude χ/ν goes as ν to the power {a} and |ν̇| to the power {b}, with a scatter of "
        f"{scatter} dex."
    )
    if "slope_centre" in law:
        text += f" The spectral slopes centre on β = {interval_text(law['slope_centre'].values())}."
    return [f"{text} The level refers to ν = {REFERENCE_NU:g} Hz and |ν̇| = 10⁻¹⁴ Hz/s."]
