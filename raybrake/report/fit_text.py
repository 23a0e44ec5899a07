"""A fit in words: the answer, how far to trust it, and the methods."""

from collections.abc import Mapping
from typing import Any

from raybrake.population.checks.advice import convergence_warnings, some_names
from raybrake.population.checks.misfit import describe_misfit
from raybrake.population.checks.old_pulsars import FEWEST_OLD, describe_old_pulsars
from raybrake.population.covariates import AGE
from raybrake.population.models.torque import Torque
from raybrake.population.noise_law import REFERENCE_NU
from raybrake.population.posterior import DIPOLE_INDEX
from raybrake.population.trend import EXPONENTS
from raybrake.registry import LIKELIHOODS, load_likelihood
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
_INDEX_FITTED = {
    "between": "n is the index between glitches. For a glitching pulsar it holds the recovery, and can be far above 3.",
    "long_term": "n is the long-term index. For a glitching pulsar it includes the glitches' steps in ν̇.",
}
_REFERENCES = {
    "Carpenter": "Carpenter, B., et al. 2017, Journal of Statistical Software, 76, 1",
    "Hoffman": "Hoffman, M. D., & Gelman, A. 2014, Journal of Machine Learning Research, 15, 1593",
    "Luo": "Luo, J., et al. 2021, ApJ, 911, 45",
    "Vargas": "Vargas, A. F., Carlin, J. B., & Melatos, A. 2025, arXiv:2502.15211",
}


def _trend_variable(trend: Mapping[str, Any]) -> tuple[str, str]:
    """What the trend follows, and the value of it to which μ_pl and σ_pl refer."""
    if trend["column"] == AGE:
        return "the characteristic age", f"{trend['reference']:,.0f} years"
    return trend["column"], as_text(trend["reference"])


def _trend_sentences(trend: Mapping[str, Any]) -> list[str]:
    variable, reference = _trend_variable(trend)
    centre, spread = (trend[name].values() for name in EXPONENTS)
    return [
        f"Those values hold where {variable} is {reference}. The centre of n − 3 goes as it to the power "
        f"{interval_text(centre)}, and the spread to the power {interval_text(spread)}.",
        f"ln(Bayes factor) = {trend['log_bayes_factor']:.1f} ± {trend['log_bayes_factor_error']:.1f} for the trend "
        "against none. Above 3 is strong evidence.",
    ]


def answer(fit: StoredFit) -> list[str]:
    summary, mu = fit.summary, fit.summary["mu_pl"]
    spread = f"Their spread is σ_pl = {spread_text(summary, fit.sigma_is_limit)}."
    if fit.sigma_is_limit:
        spread = (
            f"Their spread σ_pl is {spread_text(summary, fit.sigma_is_limit)} with 95% probability, and may be zero."
        )
    centre = f"The braking indices of these {summary['pulsars']} pulsars centre on μ_pl = {interval_text(mu.values())}."
    sentences = [*describe_misfit(summary.get("misfit")), f"{centre} {spread}"]
    if "trend" in summary:
        sentences += _trend_sentences(summary["trend"])
    sentences += summary.get("leans_on", [])
    if fit.noise is not None:
        sentences.append(_INDEX_FITTED[summary["index"]])
    dipole = "inside" if mu["q05"] <= DIPOLE_INDEX <= mu["q95"] else "outside"
    sentences.append(
        f"Ranges are 90% intervals. A rotating magnetic dipole has n = 3, which lies {dipole} the range of μ_pl."
    )
    if "log_bayes_factor" in summary:
        sentences.append(
            f"ln(Bayes factor) = {summary['log_bayes_factor']:.2f} ± {summary['log_bayes_factor_error']:.2f} for the "
            f"{summary['population']} population against one Gaussian. Above 3 is strong evidence."
        )
    return sentences


def as_measured(fit: StoredFit) -> str:
    which = "long-term indices" if fit.summary["index"] == "long_term" else "indices between glitches"
    mu = interval_text(fit.summary["mu_pl"].values())
    return f"As they are measured, with any recovery in them, the {which} of these pulsars centre on {mu}."


def trust(fit: StoredFit, left_out: int) -> list[str]:
    """Of the answer that leads the page."""
    summary = fit.summary | fit.summary.get("torque", {})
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
    if (misfit := summary.get("misfit")) and not misfit["failed"]:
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


def _data_sentences(fit: StoredFit) -> list[str]:
    sentences = []
    used = fit.summary.get("likelihoods") or {fit.summary["likelihood"]: fit.summary["pulsars"]}
    if "mid_mjd" in fit.pulsars and "n_pl_true" not in fit.pulsars and fit.with_toas.size:
        sentences.append("The TOAs were barycentred with PINT (Luo et al. 2021).")
    for name, count in used.items():
        who = "Each pulsar" if len(used) == 1 else f"Of the pulsars, {count}"
        source = load_likelihood(name).description if name in LIKELIHOODS else f"the function {name}"
        sentences.append(f"{who} entered through the likelihood of {source}.")
    if fit.noise is not None and fit.summary["population"] != "torque":
        sentences.append(_INDEX_FITTED[fit.summary["index"]])
    if "noise_population" in fit.summary:
        sentences.append(
            "The noise amplitudes were taken to scatter log-normally about a power law in ν and |ν̇|, whose level, "
            "exponents and scatter were inferred together with the population."
        )
    elif list(used) != ["quoted"]:
        sentences.append("The prior on each pulsar's noise amplitude was fixed.")
    return sentences


def _population_sentences(fit: StoredFit) -> list[str]:
    summary, priors = fit.summary, fit.priors
    if fit.shape is None:
        own = fit.header["inputs"]["population"]
        stated = ", ".join(f"{name} ~ {prior}" for name, prior in own["priors"])
        return [
            f"The indices were taken to follow the model {own['name']}, with the priors {stated}.",
            "The posterior was computed by sequential Monte Carlo and importance sampling.",
        ]
    of_mu = f"uniform between {priors.mu_min:g} and {priors.mu_max:g}"
    of_torque = f"normal with mean {priors.torque_mean:g} and standard deviation {priors.torque_sd:g}"
    sentences = [
        f"The indices were taken to follow {fit.shape.description}, with μ_pl "
        f"{of_torque if summary['population'] == 'torque' else of_mu}, "
        f"and ln σ_pl normal with mean {priors.ln_sigma_mean:g} and standard deviation {priors.ln_sigma_sd:g}."
    ]
    if "trend" in summary:
        variable, reference = _trend_variable(summary["trend"])
        sentences.append(
            f"The centre and the spread of n − 3 were each a power of {variable}, referred to {reference}. Each "
            f"exponent had a normal prior with mean 0 and standard deviation {priors.trend_sd:g}."
        )
    if summary["engine"] == "stan":
        engine = "sampled with the No-U-Turn sampler (Hoffman & Gelman 2014) of Stan (Carpenter et al. 2017)"
    elif "trend" in summary or summary["population"] in ("mixture", "torque"):
        engine = "computed by sequential Monte Carlo and importance sampling"
    elif "noise_population" in summary:
        engine = "computed by quadrature and importance sampling"
    else:
        engine = "computed by quadrature"
    sentences.append(f"The posterior was {engine}.")
    if "torque" in summary:
        sentences.append(
            f"To find the torque, each index was also taken to be {Torque.description}, with μ_pl {of_torque}. "
            "A glitching pulsar's two "
            "indices entered with their covariance, and that posterior was computed by sequential Monte Carlo."
        )
    return sentences


def methods(fit: StoredFit, left_out: Mapping[str, str]) -> list[str]:
    """The model, the priors, the versions and the pulsars left out, as paragraphs, and then the references."""
    versions = fit.header["versions"]
    opening = (
        f"We inferred the braking indices of {fit.summary['pulsars']} pulsars with raybrake {versions['raybrake']}, "
        "which follows the hierarchical Bayesian method of Vargas, Carlin & Melatos (2025)."
    )
    model = " ".join([opening, *_data_sentences(fit), *_population_sentences(fit)])
    names = some_names((name.rpartition("/")[2] for name in left_out), 30)
    sample = f"We left out {names}." if left_out else "No pulsar was left out."
    packages = ", ".join(f"{name} {version}" for name, version in versions.items() if name not in ("raybrake", "code"))
    references = (reference for name, reference in _REFERENCES.items() if name in model)
    return [model, f"{sample} The other software was {packages}.", *references]
