"""A fit in words: the answer, how far to trust it, and the methods."""

from raybrake.inference.advice import ALLOWS_ZERO, convergence_warnings, some_names
from raybrake.inference.checks import FEWEST_OLD, describe_old_pulsars
from raybrake.inference.learned.law import REFERENCE_NU
from raybrake.inference.posterior import DIPOLE_INDEX
from raybrake.registry import load_likelihood
from raybrake.report.pulsar_pages import interval_text
from raybrake.report.tables import as_text
from raybrake.summary.stored_fit import StoredFit

_FEW_INFORMATIVE = 10
_STEEPEST_TORQUE = 7  # the braking index of r-modes
_STRONG_PULL = 0.3  # of the 90% interval's width: about one standard deviation


def answer(fit: StoredFit) -> list[str]:
    summary = fit.summary
    mu, sigma = summary["mu_pl"], summary["sigma_pl"]
    spread = f"Their spread is σ_pl = {interval_text(sigma.values())}."
    if sigma["q95"] > ALLOWS_ZERO * sigma["q05"]:
        spread = f"Their spread σ_pl is below {as_text(sigma['q95'])} with 95% probability, and may be zero."
    dipole = "inside" if mu["q05"] <= DIPOLE_INDEX <= mu["q95"] else "outside"
    sentences = [
        (
            f"The braking indices of these {summary['pulsars']} pulsars centre on μ_pl = "
            f"{interval_text(mu.values())}. {spread}"
        ),
        f"Ranges are 90% intervals. A rotating magnetic dipole has n = 3, which lies {dipole} the range of μ_pl.",
    ]
    if "log_bayes_factor" in summary:
        sentences.append(
            f"ln(Bayes factor) = {summary['log_bayes_factor']:.2f} ± {summary['log_bayes_factor_error']:.2f} for the "
            f"{summary['population']} population against one Gaussian. Above 3 is strong evidence."
        )
    return sentences


def _strongest_pull(fit: StoredFit) -> str | None:
    whole, *others = fit.summary.get("leave_one_out") or [None]
    if not others:
        return None
    most = max(others, key=lambda each: abs(each["mu_pl"]["median"] - whole["mu_pl"]["median"]))
    pull = abs(most["mu_pl"]["median"] - whole["mu_pl"]["median"]) / (whole["mu_pl"]["q95"] - whole["mu_pl"]["q05"])
    verdict = "The answer leans on one pulsar" if pull > _STRONG_PULL else "No single pulsar decides the centre"
    return f"{verdict}: leaving out {most['name']} moves it most, to μ_pl = {interval_text(most['mu_pl'].values())}."


def trust(fit: StoredFit, left_out: int) -> list[str]:
    summary = fit.summary
    count, named = summary["informative_pulsars"], some_names(summary["informative"], 12)
    points = [
        f"Timing noise hides the index of most pulsars. The equivalent of {count:.1f} are informative"
        + (f": {named}." if named else ".")
        + " That is few, so the answer speaks for those, and hardly for pulsars at large." * (count < _FEW_INFORMATIVE)
    ]
    points += filter(None, [_strongest_pull(fit)])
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
    used = "long-term index" if fit.summary["index"] == "long_term" else "index between glitches"
    other = "between" if fit.summary["index"] == "long_term" else "long_term"
    return [
        f"This fit uses the {used}; --index {other} picks the other. A glitch makes ν̇ more negative, and ν̇ then climbs "
        "back until the next one. That climb is a large ν̈, so n between glitches can be tens or hundreds. "
        "The long-term "
        "index adds the steps in ν̇ to it, and so says how ν̇ changed from the first TOA to the last. The two agree for "
        "a pulsar that did not glitch."
    ]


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


def methods(fit: StoredFit) -> list[str]:
    summary, priors = fit.summary, fit.priors
    noise_prior = "The prior on each pulsar's noise amplitude was fixed."
    if "noise_population" in summary:
        noise_prior = (
            "The noise amplitudes were taken to scatter log-normally about a power law in ν and |ν̇|, whose level, "
            "exponents and scatter were inferred together with the population."
        )
    engine = "computed by quadrature" + " and importance sampling" * ("noise_population" in summary)
    if summary["engine"] == "stan":
        engine = "sampled with the No-U-Turn sampler (Hoffman & Gelman 2014) of Stan (Carpenter et al. 2017)"
    index = {
        "between": " For pulsars that glitch, n is the index between glitches.",
        "long_term": " For pulsars that glitch, n is the long-term index, which includes the steps in ν̇.",
    }
    is_measured = "mid_mjd" in fit.pulsars and "n_pl_true" not in fit.pulsars
    paragraph = (
        f"We inferred the braking indices of {summary['pulsars']} pulsars with raybrake "
        f"{fit.header['versions']['raybrake']}, "
        "which follows the hierarchical Bayesian method of Vargas, Carlin & Melatos (2025). "
        + "The TOAs were barycentred with PINT (Luo et al. 2021). " * is_measured
        + f"Each pulsar entered through the likelihood of {load_likelihood(summary['likelihood']).description}."
        + (index[summary["index"]] if fit.noise is not None else "")
        + f" {noise_prior} The indices were taken to follow {fit.shape.description}, with μ_pl uniform between "
        f"{priors.mu_min:g} and {priors.mu_max:g}, and ln σ_pl normal with mean {priors.ln_sigma_mean:g} and standard "
        f"deviation {priors.ln_sigma_sd:g}. The posterior was {engine}."
    )
    references = {
        "Carpenter": "Carpenter, B., et al. 2017, Journal of Statistical Software, 76, 1",
        "Hoffman": "Hoffman, M. D., & Gelman, A. 2014, Journal of Machine Learning Research, 15, 1593",
        "Luo": "Luo, J., et al. 2021, ApJ, 911, 45",
        "Vargas": "Vargas, A. F., Carlin, J. B., & Melatos, A. 2025, arXiv:2502.15211",
    }
    return [paragraph, *(reference for name, reference in references.items() if name in paragraph)]
