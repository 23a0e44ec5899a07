"""What a fit found, in numbers."""

import collections
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.files.columns import YEAR
from raybrake.files.table import Columns
from raybrake.inputs.measurements import Measurements
from raybrake.physics.spindown import true_age
from raybrake.population import noise_law as law
from raybrake.population.alone import each_alone
from raybrake.population.applied import with_derived
from raybrake.population.checks import old_pulsars as checks
from raybrake.population.checks.advice import INFORMATIVE, fit_warnings
from raybrake.population.checks.concerns import Action, Concern, in_summary
from raybrake.population.checks.leaning import log_bayes_for_trend
from raybrake.population.checks.misfit import Misfit, check_fit
from raybrake.population.covariates import AGE, covariate
from raybrake.population.infer import Inference
from raybrake.population.law import UnderALaw
from raybrake.population.method import Model
from raybrake.population.own_model import priors_in_words
from raybrake.population.posterior import EVIDENCE_KEYS, STRONG_EVIDENCE, Marginal, Posterior
from raybrake.population.rivals import WIDER, change_with_wider_priors
from raybrake.population.shape import Shape
from raybrake.probability.densities import QUANTILES
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.mixed import likelihood_of_each
from raybrake.pulsar_noise.state_space.fit import NoiseFit
from raybrake.store.fit import FittedNoise
from raybrake.summary.intervals import Limit, limit_of
from raybrake.summary.leaning import Interval, UnderPrior, WithoutOne, interval, intervals, summarise_leaning
from raybrake.summary.noise import has_glitch, noise_columns
from raybrake.summary.noise_warnings import noise_warnings
from raybrake.summary.reduce import plain
from raybrake.summary.spin import glitch_columns, nudot_columns, stretch_columns

_DRAWS = 2000  # of a rival's posterior
_FEWEST_FOR_A_TREND = 5  # pulsars: a trend has four parameters


class PulsarSummary(TypedDict):
    name: str
    n_pl: Interval
    chi: Interval
    information: float
    p_secular: float
    likelihood: str
    p_first: NotRequired[float]
    p_recovering: NotRequired[float]
    age_kyr: NotRequired[Interval]
    limits: NotRequired[dict[str, Limit]]


class FitSummary(TypedDict, total=False):
    """What `raybrake fit --json` prints. A shape with more hyperparameters adds an Interval under each one's name."""

    kind: str
    likelihood: str
    engine: str
    population: str
    noise_prior: str
    quoted_noise: str
    index: str
    stan: str
    pulsars: int
    informative_pulsars: float
    informative: list[str]
    mu_pl: Interval
    sigma_pl: Interval
    n_pl_population: Interval
    noise_population: dict[str, Interval]
    log_evidence: float
    log_evidence_error: float
    log_bayes_factor: float
    log_bayes_factor_error: float
    diagnostics: dict[str, Any]
    old_pulsars: checks.OldPulsars | None
    misfit: Misfit
    leave_one_out: list[WithoutOne]
    other_priors: list[UnderPrior]
    sigma_is_limit: bool
    limits: dict[str, Limit]
    leans_on: list[str]
    likelihoods: dict[str, int]
    trend: dict[str, Any]
    torque_law: dict[str, Any]
    selection_rule: str
    birth_period_ms: float
    wider_priors: dict[str, float]
    recovery: dict[str, Interval]
    secular: dict[str, Interval]
    comparison: dict[str, Any]
    warnings: list[str]
    concerns: list[dict[str, str]]
    overrides: dict[str, dict[str, Any]]
    per_pulsar: list[PulsarSummary]
    left_out: dict[str, str]
    not_counted: dict[str, str]
    truth: dict[str, float]
    failures: dict[str, str]
    notes: list[str]
    report: str


class Findings(NamedTuple):
    """`checks` holds each pulsar's n alone, and its part in the tests of the fit. `noise` is for `spectral`."""

    summary: FitSummary
    checks: Columns
    noise: FittedNoise | None


def _per_pulsar(measurements: Measurements, posterior: Posterior, model: Model) -> list[Any]:
    each, rows = posterior.pulsars, []
    likelihoods = likelihood_of_each(measurements, model.method.likelihood)
    for m, (name, information) in enumerate(zip(measurements["name"], posterior.information, strict=True)):
        row = PulsarSummary(
            name=name,
            n_pl=interval(each.n_pl[m]),
            chi=interval(each.chi[m]),
            information=information,
            p_secular=each.p_secular[m],
            likelihood=likelihoods[m],
        )
        rows.append(row | {f"p_{group}": values[m] for group, values in each.groups.items()})
    return rows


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


def fitted_noise(measurements: Measurements, fits: Sequence[NoiseFit], priors: Priors) -> FittedNoise:
    """`fits` are those of the pulsars that have residuals."""
    rows = np.flatnonzero(measurements.has_residuals)
    own = measurements.take(rows)
    columns = noise_columns(own, fits, priors)
    beside = glitch_columns(own, fits), nudot_columns(own, fits), stretch_columns(own, fits, columns)
    return FittedNoise(rows, columns, *beside, fits)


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
    if not (population.fits_a_grid and isinstance(population.model, Shape)) or model.priors.truncate:
        return []
    if len(measurements) < _FEWEST_FOR_A_TREND or not np.isfinite(covariate(population.pulsars, AGE).ln_x).all():
        return []
    if (log_bayes := log_bayes_for_trend(inference.solution, population.model)) < STRONG_EVIDENCE:
        return []
    return [
        f"One population does not describe pulsars of all ages: a trend gains ln B = {log_bayes:.0f}. Use --trend age."
    ]


def _each_alone(measurements: Measurements, inference: Inference, noise: FittedNoise | None, model: Model) -> Columns:
    """Each pulsar's n under a flat prior, and its part in the test on old pulsars."""
    alone = each_alone(inference.solution.nodes)
    glitching = measurements.has_flag("glitch")
    if noise is not None:
        glitching[noise.rows] = has_glitch(measurements.take(noise.rows), noise.columns)
    likelihood = likelihood_of_each(measurements, model.method.likelihood)
    age = measurements.ages
    is_old = checks.is_old(np.ptp(alone.quantiles, axis=1), age, glitching) & (likelihood != "quoted")
    alone.quantiles[np.nan_to_num(measurements.get("n_limit", 0.0)) != 0] = np.nan  # a limit has no quantiles
    return {
        "n_alone_quantiles": alone.quantiles,
        "rank_of_three": alone.rank_of_three,
        "is_old": is_old.astype(np.int8),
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
    if taken := sorted(own.keys() & PulsarSummary.__annotations__):
        raise InputError(f"law: each pulsar has a result called {taken[0]} already. Choose another name.")
    return {"age_kyr": age / YEAR / 1e3, **own}


def _with_wider_priors(inference: Inference) -> dict[str, float]:
    """The changes in the ln evidence, and in the ln Bayes factor against its rival, if every prior were wider."""
    solution, rng = inference.solution, np.random.default_rng(0)
    own = change_with_wider_priors(solution.population.model, inference.posterior.draws)
    found = {"factor": WIDER, "log_evidence_change": own}
    if inference.rival is not None:
        other = change_with_wider_priors(inference.rival.population.model, inference.rival.found.draw(_DRAWS, rng))
    elif "log_bayes_factor" in inference.posterior.diagnostics:
        other = change_with_wider_priors(solution.population.plain.model, solution.one_gaussian.draw(_DRAWS, rng))
    else:
        return found
    return found | {"log_bayes_factor_change": own - other}


def summarise_fit(
    measurements: Measurements,
    inference: Inference,
    model: Model,
    fits: Sequence[NoiseFit] | None,
    not_counted: Collection[str],
) -> Findings:
    """The pulsars that are `not_counted` have a flat likelihood in the population, and keep their own intervals."""
    posterior, information = inference.posterior, inference.posterior.information
    noise = fitted_noise(measurements, fits, model.priors) if fits else None
    each = _each_alone(measurements, inference, noise, model)
    is_counted = ~np.isin(measurements["name"], list(not_counted))
    if noise is not None:
        alone = np.column_stack([noise.columns[f"n_{point}"] for point in Interval.__annotations__])
        each["n_alone_quantiles"][~is_counted] = alone[~is_counted[noise.rows]]
        each["is_old"][~is_counted] = 0
    posterior.pulsars.chi[each["likelihood"] == "quoted"] = np.nan  # it would only be the prior
    old = checks.check_old_pulsars(each["rank_of_three"][each["is_old"] > 0])
    informative = [int(m) for m in np.argsort(-information) if information[m] >= INFORMATIVE]
    marginals = posterior.hyper | {"n_pl_population": Marginal.of_draws(posterior.draws["n_pl_population"])}
    undefined = {
        name: np.mean(~np.isfinite(posterior.draws[name])) for name in marginals.keys() & posterior.draws.keys()
    }
    marginals = {name: own for name, own in marginals.items() if undefined.get(name) != 1}
    sections = {"noise_population": law.PARAMETERS} | getattr(model.population, "sections", {})
    in_sections = {name for names in sections.values() for name in names}
    of_settings = [
        f"{name} is not a finite number in {share:.1%} of the draws, which its summary leaves out."
        for name, share in sorted(undefined.items())
        if share
    ]
    of_settings += _trend_warnings(measurements, inference, model)
    of_settings += _noise_prior_warnings(measurements, inference, model)
    concerns = [Concern(Action.REFIT, text) for text in of_settings]
    concerns += noise_warnings(measurements, noise, old) if noise else ()
    concerns += fit_warnings(measurements, posterior, model)
    leaning, each["log_score"] = summarise_leaning(measurements, inference.solution, model, informative)
    summary: dict[str, Any] = {
        "kind": "fit",
        **model.method.model_dump(
            include={"likelihood", "engine", "population", "noise_prior", "quoted_noise", "index"}
        ),
        "pulsars": len(measurements),
        "likelihoods": collections.Counter(each["likelihood"]),
        "informative_pulsars": information.sum(),
        "informative": measurements["name"][informative],
        **intervals({name: own for name, own in marginals.items() if name not in in_sections}),
        **{key: value for key, value in posterior.diagnostics.items() if key in EVIDENCE_KEYS and "trend" not in key},
        "diagnostics": {key: value for key, value in posterior.diagnostics.items() if key not in EVIDENCE_KEYS},
        "old_pulsars": old,
        "misfit": check_fit(inference.solution, information, is_counted & (measurements.filled("n_limit", 0.0) == 0)),
        "wider_priors": _with_wider_priors(inference),
        **leaning,
        **in_summary(concerns),
        "per_pulsar": _per_pulsar(measurements, posterior, model),
    }
    for section, names in sections.items():
        if own := {name: marginals[name] for name in names if name in marginals}:
            summary[section] = intervals(own)
    sizes = (marginals.keys() & posterior.draws.keys()) - in_sections - {"mu_pl", "sigma_pl", "n_pl_population"}
    summary["limits"] = {name: limit for name in sorted(sizes) if (limit := limit_of(posterior.draws[name]))}
    if model.choices.takes_both:
        summary["birth_period_ms"] = model.method.birth_period_ms
        for name, draws in _implied(inference, model).items():
            for row, own_draws in zip(summary["per_pulsar"], draws.T, strict=True):
                row[name] = interval(np.quantile(own_draws, QUANTILES))
                if limit := limit_of(own_draws):
                    row.setdefault("limits", {})[name] = limit
    if isinstance(law_model := model.population, UnderALaw):
        own_parameters = with_derived(law_model.law, {name: posterior.draws[name] for name in law_model.law.priors})
        summary["torque_law"] = {
            "name": model.method.law if model.law else f"a trend with {model.method.trend}",
            "parameters": list(own_parameters),
            "priors": priors_in_words(law_model.law.priors),
        }
    if model.rule is not None:
        summary["selection_rule"] = model.rule.name
    if model.has_trend:
        summary["trend"] |= _trend(inference, model)
    return Findings(plain(summary), each, noise)
