"""From a fit's posterior to its summary."""

import collections
from typing import Any

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.inputs.measurements import Measurements
from raybrake.physics.spindown import true_age
from raybrake.physics.units import YEAR
from raybrake.population.bayes_factors import WIDER, change_with_wider_priors
from raybrake.population.checks import old_pulsars as checks
from raybrake.population.checks.actions import Action, Concern, in_summary
from raybrake.population.checks.misfit import check_fit
from raybrake.population.checks.sensitivity import log_bayes_for_trend
from raybrake.population.checks.warnings import INFORMATIVE, fit_warnings
from raybrake.population.covariates import AGE, covariate
from raybrake.population.fit_model import Model
from raybrake.population.flat_prior import each_alone
from raybrake.population.infer import Inference
from raybrake.population.noise_law import PARAMETERS
from raybrake.population.population import SUMMARIES, with_derived
from raybrake.population.posterior import EVIDENCE_KEYS, STRONG_EVIDENCE, Marginal
from raybrake.population.recoveries import RECOVERY, SECULAR, without_recoveries
from raybrake.population.trend import EXPONENTS
from raybrake.population.user_model import spelt_priors
from raybrake.probability.densities import QUANTILES
from raybrake.pulsar_noise.best_likelihood import likelihood_of_each
from raybrake.results.fit.sensitivity import sensitivity
from raybrake.results.fit.summary import FitSummary, Law, PulsarSummary, WiderPriors
from raybrake.results.noise.columns import has_glitch
from raybrake.results.noise.warnings import noise_warnings
from raybrake.results.values import Interval, Limit, points_of
from raybrake.store.fit import FittedNoise
from raybrake.tables.table import Columns

_DRAWS = 2000  # of a rival's posterior
_FEWEST_FOR_A_TREND = 5  # pulsars: a trend has four parameters
_OPEN_TAIL = 6.5  # the 10% point over the 1% point. A density that reaches zero gives 10
_SECTIONS = {"noise_population": PARAMETERS, "recovery": RECOVERY, "secular": SECULAR, "trend": EXPONENTS}


def limit_of(draws: Floats) -> Limit | None:
    """Which end is all that the draws say of a size, if just one of their tails runs on to zero or to infinity."""
    draws = draws[np.isfinite(draws)]
    if not draws.size or draws.min() < 0 or not np.ptp(draws):
        return None
    lowest, low, high, highest = np.quantile(draws, (0.01, 0.1, 0.9, 0.99))
    reaches_zero, has_no_end = low >= _OPEN_TAIL * lowest, highest >= _OPEN_TAIL * high
    if reaches_zero == has_no_end:
        return "upper" if low == 0 else None
    return "upper" if reaches_zero else "lower"


def _noise_prior_warnings(measurements: Measurements, inference: Inference, model: Model) -> list[str]:
    if model.learns_noise or model.likelihood.own_chi_prior or model.method.likelihood == "quoted":
        return []
    if not inference.solution.population.is_shared:  # one Gaussian for all is then no guide
        return []
    if (limits := checks.depends_on_noise_prior(inference.solution, model.noise_law(measurements))) is None:
        return []
    return [
        f"The answer depends on the fixed prior on χ: the 95% point of sigma_pl is {limits[0]:.3g} with it, and about "
        f"{limits[1]:.3g} with one that is learned from these pulsars. Use --noise-prior learned."
    ]


def _trend(inference: Inference, model: Model) -> dict[str, Any]:
    posterior = inference.posterior
    return {
        "column": model.method.trend,
        "reference": covariate(inference.solution.population.pulsars, model.method.trend).reference,
        "log_bayes_factor": posterior.diagnostics["log_bayes_trend"],
        "log_bayes_factor_error": posterior.diagnostics["log_bayes_trend_error"],
    }


def _trend_warnings(measurements: Measurements, inference: Inference, model: Model) -> list[str]:
    """Whether a sample that was fitted as one population asks for a trend with age."""
    population = inference.solution.population
    if not population.fits_a_grid or model.priors.truncate:
        return []
    if len(measurements) < _FEWEST_FOR_A_TREND or not np.isfinite(covariate(population.pulsars, AGE).ln_x).all():
        return []
    if (log_bayes := log_bayes_for_trend(inference.solution)) < STRONG_EVIDENCE:
        return []
    return [
        f"One population does not describe pulsars of all ages: a trend gains ln B = {log_bayes:.0f}. Use --trend age."
    ]


def pulsar_checks(
    measurements: Measurements, inference: Inference, noise: FittedNoise | None, model: Model, is_counted: np.ndarray
) -> Columns:
    """Each pulsar's n under a flat prior, and its part in the test on old pulsars."""
    alone = each_alone(inference.solution.nodes)
    glitching = measurements.has_flag("glitch")
    if noise is not None:
        glitching[noise.rows] = has_glitch(measurements.take(noise.rows), noise.columns)
    likelihood = likelihood_of_each(measurements, model.method.likelihood)
    age = measurements.ages
    is_old = checks.is_old(np.ptp(alone.quantiles, axis=1), age, glitching) & (likelihood != "quoted")
    alone.quantiles[np.nan_to_num(measurements.get("n_limit", 0.0)) != 0] = np.nan  # a limit has no quantiles
    if noise is not None:  # a pulsar that is not counted has a flat likelihood, and keeps its own interval
        fitted = np.column_stack([noise.columns[column] for column in points_of("n")])
        alone.quantiles[~is_counted] = fitted[~is_counted[noise.rows]]
    return {
        "n_alone_quantiles": alone.quantiles,
        "rank_of_three": alone.rank_of_three,
        "is_old": (is_old & is_counted).astype(np.int8),
        "likelihood": likelihood,
    }


def _implied(inference: Inference, model: Model) -> dict[str, Floats]:
    """Draws of what each pulsar's torque implies: its age, and any law's own quantities."""
    n, pulsars = inference.posterior.draws["n_pl"], inference.solution.population.pulsars
    n = n.reshape(-1, n.shape[-1])
    age = true_age(n, pulsars["nu_hz"], pulsars["nudot_hz_s"], model.method.birth_period_ms / 1e3)
    own = {}
    if law := model.law:
        theta = {name: inference.posterior.draws[name].reshape(-1, 1) for name in law.priors}
        own = law.each_pulsar(law.without_scatter(theta, n, pulsars, np.random.default_rng(0)), pulsars)
    if taken := sorted(own.keys() & {*PulsarSummary.model_fields, "age_kyr", "p_first"}):
        raise InputError(f"law: each pulsar has a result called {taken[0]} already. Choose another name.")
    return {"age_kyr": age / YEAR / 1e3, **own}


def _with_wider_priors(inference: Inference) -> WiderPriors:
    """The changes in the ln evidence, and in the ln Bayes factor against its rival, if every prior were wider."""
    solution, rng = inference.solution, np.random.default_rng(0)
    own = change_with_wider_priors(solution.population.model, inference.posterior.draws)
    found = WiderPriors(factor=WIDER, log_evidence_change=own)
    if inference.rival is not None:
        other = change_with_wider_priors(inference.rival.population.model, inference.rival.found.draw(_DRAWS, rng))
    elif "log_bayes_factor" in inference.posterior.diagnostics:
        other = change_with_wider_priors(solution.population.plain.model, solution.one_gaussian.draw(_DRAWS, rng))
    else:
        return found
    found.log_bayes_factor_change = own - other
    return found


def _per_pulsar(names: np.ndarray, likelihoods: np.ndarray, inference: Inference, model: Model) -> list[PulsarSummary]:
    posterior, each, rows = inference.posterior, inference.posterior.pulsars, []
    implied = _implied(inference, model) if model.choices.takes_both else {}
    for m, information in enumerate(posterior.information):
        further: dict[str, Any] = {f"p_{group}": values[m] for group, values in each.groups.items()}
        further |= {name: Interval.of(np.quantile(draws[:, m], QUANTILES)) for name, draws in implied.items()}
        if limits := {name: limit for name, draws in implied.items() if (limit := limit_of(draws[:, m]))}:
            further["limits"] = limits
        row = PulsarSummary(
            name=names[m],
            n_pl=Interval.of(each.n_pl[m]),
            chi=Interval.of(each.chi[m]),
            information=information,
            p_secular=each.p_secular[m],
            likelihood=likelihoods[m],
            **further,
        )
        rows.append(row)
    return rows


def _parameters(inference: Inference, model: Model) -> dict[str, Any]:
    """The keys of the summary that depend on the population's model."""
    draws = inference.posterior.draws
    marginals = inference.posterior.hyper | {"n_pl_population": Marginal.of_draws(draws["n_pl_population"])}
    found: dict[str, Any] = {
        name: Interval.of(marginal.quantile(QUANTILES))
        for name, marginal in marginals.items()
        if np.isfinite(draws[name]).any()
    }
    sections = _SECTIONS if model.user_model is None else {"noise_population": PARAMETERS}
    for section, names in sections.items():
        if (section != "trend" or model.has_trend) and found.keys() & names:
            found[section] = {name: found.pop(name) for name in names if name in found}
    sizes = sorted(found.keys() & marginals.keys() - {"mu_pl", "sigma_pl", "n_pl_population"})
    found["limits"] = {name: limit for name in sizes if (limit := limit_of(draws[name]))}
    if model.has_trend:
        found["trend"] |= _trend(inference, model)
    if model.choices.takes_both:
        found["birth_period_ms"] = model.method.birth_period_ms
    if model.has_law:
        law = without_recoveries(model.population)
        found["torque_law"] = Law(
            name=model.method.law if model.law else f"a trend with {model.method.trend}",
            parameters=list(with_derived(law, {name: draws[name] for name in law.priors})),
            priors=spelt_priors(law.priors),
        )
    if model.rule is not None:
        found["selection_rule"] = model.rule.name
    return found


def refuse_taken_names(model: Model) -> None:
    """A user's parameter stands in the summary under its own name."""
    for setting, user_model in model.user_models.items():
        if taken := sorted(set(user_model.parameters) & FitSummary.model_fields.keys() - set(SUMMARIES)):
            raise InputError(
                f"{getattr(model.method, setting)}: '{taken[0]}' cannot name a parameter. Choose another plain name."
            )


def summarise_fit(
    measurements: Measurements,
    inference: Inference,
    model: Model,
    noise: FittedNoise | None,
    not_counted: dict[str, str],
) -> tuple[FitSummary, Columns]:
    """With more variables for each pulsar. Those that are `not_counted` have a flat likelihood in the population."""
    posterior, information, names = inference.posterior, inference.posterior.information, measurements["name"]
    is_counted = ~np.isin(names, list(not_counted))
    each = pulsar_checks(measurements, inference, noise, model, is_counted)
    posterior.pulsars.chi[each["likelihood"] == "quoted"] = np.nan  # it would only be the prior
    old = checks.check_old_pulsars(each["rank_of_three"][each["is_old"] > 0])
    informative = [int(m) for m in np.argsort(-information) if information[m] >= INFORMATIVE]
    undefined = {name: np.mean(~np.isfinite(posterior.draws[name])) for name in sorted(posterior.hyper)}
    of_settings = [
        f"{name} is not a finite number in {share:.1%} of the draws, which its summary leaves out."
        for name, share in undefined.items()
        if share
    ]
    of_settings += _trend_warnings(measurements, inference, model)
    of_settings += _noise_prior_warnings(measurements, inference, model)
    concerns = [Concern(Action.REFIT, text) for text in of_settings]
    concerns += noise_warnings(measurements, noise, old) if noise else ()
    concerns += fit_warnings(measurements, posterior, model)
    variants, each["log_score"] = sensitivity(names, inference.solution, model, informative)
    diagnostics: dict[str, Any] = dict(posterior.diagnostics)
    summary = FitSummary(
        kind="fit",
        **model.method.model_dump(
            include={"likelihood", "engine", "population", "noise_prior", "quoted_noise", "index"}
        ),
        pulsars=len(measurements),
        likelihoods=collections.Counter(each["likelihood"]),
        informative_pulsars=information.sum(),
        informative=list(names[informative]),
        **_parameters(inference, model),
        **{key: value for key, value in diagnostics.items() if key in EVIDENCE_KEYS and "trend" not in key},
        diagnostics={key: value for key, value in diagnostics.items() if key not in EVIDENCE_KEYS},
        old_pulsars=old,
        misfit=check_fit(inference.solution, information, is_counted & (measurements.filled("n_limit", 0.0) == 0)),
        wider_priors=_with_wider_priors(inference),
        **variants._asdict(),
        **in_summary(concerns),
        not_counted=not_counted,
        per_pulsar=_per_pulsar(names, each["likelihood"], inference, model),
    )
    return summary, each
