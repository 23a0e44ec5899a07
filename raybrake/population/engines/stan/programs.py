"""The data and the starting points of each Stan program, and each pulsar's draws from its output."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.inputs.measurements import Measurements
from raybrake.population.covariates import covariate
from raybrake.population.engines.conditional import PulsarDraws, given_chi
from raybrake.population.engines.learned.engine import LearnedSolution
from raybrake.population.engines.solution import Solution
from raybrake.population.engines.stan.coordinates import fit_coordinates, fit_extra_coordinates
from raybrake.population.engines.stan.laws import law_job
from raybrake.population.engines.stan.runners import Job
from raybrake.population.fit_model import Model
from raybrake.population.model import Distribution, Hyper, Wrapper, innermost
from raybrake.population.posterior import SIGMAS_IN_90, Posterior
from raybrake.population.recoveries import WithRecoveries, recovery_data
from raybrake.probability.nodes import BETWEEN_ONLY
from raybrake.probability.paper_rms import ln_chi_from_rms
from raybrake.probability.priors import Priors

Output = dict[str, Floats]  # each variable of the program, shaped (chain, draw, ...)
_PILOT_DRAWS = 4000  # the coordinates use their 99.8% point
_TORQUE_SIGMAS = 12.0


class Program(NamedTuple):
    """`draw_pulsars` takes the output, and the parameters of its draws."""

    job: Job
    draw_pulsars: Callable[[Output, Hyper], Iterator[PulsarDraws]]


def shape_of(model: Model) -> Distribution:
    """Only the built-in models have Stan programs."""
    shape = innermost(model.population)
    assert isinstance(shape, Distribution)
    return shape


def added_priors(model: Model) -> Mapping[str, Any]:
    """Those of a trend, or of the torque's recoveries."""
    return model.population.added if isinstance(model.population, Wrapper) else {}


def _stans_priors(model: Model) -> Priors:
    """Stan's coordinates need a range of μ_pl. The torque's is so wide that it cuts nothing."""
    priors = model.priors
    if not model.choices.takes_both:
        return priors
    reach = _TORQUE_SIGMAS * priors.torque_sd
    return priors.model_copy(update={"mu_min": priors.torque_mean - reach, "mu_max": priors.torque_mean + reach})


def _prior_data(model: Model, pulsars: int) -> dict[str, Any]:
    data = _stans_priors(model).model_dump(include={"mu_min", "mu_max", "ln_sigma_mean", "ln_sigma_sd"})
    return data | {"truncated": int(model.priors.truncate), "M": pulsars}


def _summary_data(measurements: Measurements, model: Model) -> dict[str, Any]:
    implied, scatter = ln_chi_from_rms(measurements, model.constants)
    mean, sd = model.priors.ln_chi_normal(natural=True)
    data = {"n_meas": measurements["n_meas"], "n_meas_err": measurements["n_meas_err"], "s": measurements.index_scale}
    return data | {"ln_chi_implied": implied, "ln_chi_scatter": scatter, "ln_chi_mean": mean, "ln_chi_sd": sd}


def _n_variance(measurements: Measurements, m: int, ln_chi: Floats) -> Floats:
    """χ² s² + Δn²."""
    return np.exp(2 * ln_chi) * measurements.index_scale[m] ** 2 + measurements["n_meas_err"][m] ** 2


def _population_job(name: str, model: Model, pilot: Posterior, starts: Hyper, pulsars: int, means: Floats) -> Job:
    """What all the working programs share. `means` are those of the Gaussians in n that the population meets."""
    shape, priors = shape_of(model), _stans_priors(model)
    constants, inits = fit_coordinates(pilot.hyper["sigma_pl"], starts, shape, priors, model.method.chains)
    data = _prior_data(model, pulsars) | constants
    data |= {"H": shape.shares.size, "width_factor": shape.width_factors, "width_share": shape.shares}
    data["side"] = np.where(means > (priors.mu_min + priors.mu_max) / 2, 1.0, -1.0)
    wanted = ("mu", "ln_sigma", "weight") if len(shape.centres) > 1 else ("mu", "ln_sigma")
    return Job(name, data, inits, wanted)


def _printed(measurements: Measurements, model: Model, pilot: Posterior, starts: Hyper) -> Program:
    medians = {"n_pl": pilot.pulsars.n_pl[:, 1], "ln_chi": np.log(pilot.pulsars.chi[:, 1])}
    inits = [
        {"mu": starts["mu_pl"][k], "ln_sigma": np.log(starts["sigma_pl"][k])} | medians
        for k in range(model.method.chains)
    ]

    def draw_pulsars(output: Output, hyper: Hyper) -> Iterator[PulsarDraws]:
        for m in range(len(measurements)):
            ln_chi = output["ln_chi"][..., m].ravel()
            yield PulsarDraws(output["n_pl"][..., m].ravel(), ln_chi, _n_variance(measurements, m, ln_chi), {})

    data = _prior_data(model, len(measurements)) | _summary_data(measurements, model)
    return Program(Job("printed", data, inits, tuple(inits[0])), draw_pulsars)


def _paper(
    measurements: Measurements, model: Model, pilot: Posterior, starts: Hyper, rng: np.random.Generator
) -> Program:
    """Each ln χ is sampled in units of its posterior from the pilot."""
    job = _population_job("paper", model, pilot, starts, len(measurements), measurements["n_meas"])
    low, offset, high = np.log(pilot.pulsars.chi).T
    scale = (high - low) / SIGMAS_IN_90
    data = job.data | _summary_data(measurements, model) | {"ln_chi_offset": offset, "ln_chi_scale": scale}
    inits = [start | {"z_chi": rng.uniform(-1, 1, len(measurements))} for start in job.inits]

    def draw_pulsars(output: Output, hyper: Hyper) -> Iterator[PulsarDraws]:
        gaussians = model.applied_to(measurements).gaussians(hyper)
        for m, n_meas in enumerate(measurements["n_meas"]):
            ln_chi = offset[m] + scale[m] * output["z_chi"][..., m].ravel()
            yield given_chi(n_meas, ln_chi, _n_variance(measurements, m, ln_chi), gaussians, model.priors, rng)

    return Program(Job("paper", data, inits, (*job.wanted, "z_chi")), draw_pulsars)


def _components_data(solution: Solution) -> dict[str, Any]:
    components = solution.components
    data = {"M": solution.nodes.pulsars, "C": components.mean.size, "start": components.start + 1}
    return data | {"centre": components.mean, "log_weight": components.log_weight, "variance_n": components.variance}


def _tabulated(solution: Solution, model: Model, pilot: Posterior, starts: Hyper) -> Job:
    job = _population_job("tabulated", model, pilot, starts, solution.nodes.pulsars, solution.components.mean)
    return job._replace(data=job.data | _components_data(solution))


def _learned(solution: LearnedSolution, model: Model, pilot: Posterior, starts: Hyper) -> Job:
    """η is sampled in coordinates that make the pilot's draws round."""
    patches = solution.patches
    law = solution.law
    eta = solution.law.unnamed(starts)
    job = _population_job("learned", model, pilot, starts, law.ln_nu.size, patches.mean)
    centre, root = eta.mean(axis=0), np.linalg.cholesky(np.cov(eta.T))
    data = {
        "C": patches.mean.size, "start": patches.start + 1,
        "centre": patches.mean, "log_weight": patches.log_weight, "variance_n": patches.variance,
        "ln_chi": patches.ln_chi, "spread": patches.spread, "is_open": patches.is_open.astype(float),
        "P": centre.size, "L": law.linear, "ln_nu": law.ln_nu, "covariates": law.covariates,
        "eta_mean": law.prior_mean, "eta_sd": law.prior_sd, "eta_centre": centre, "eta_root": root,
        "B": law.knots.size or 1, "slope_knot": law.knots if law.knots.size else np.zeros(1),
        "slope_profile": patches.profile if law.knots.size else np.ones((patches.mean.size, 1)),
    }  # fmt: skip
    inits = [start | {"z_eta": np.linalg.solve(root, eta[k] - centre)} for k, start in enumerate(job.inits)]
    return Job("learned", job.data | data, inits, (*job.wanted, "eta"))


def _with_owners(data: dict[str, Any], solution: Solution | LearnedSolution, model: Model) -> dict[str, Any]:
    """With the pulsar of each Gaussian and, for the torque's model, what it sees of the recovery."""
    counts = np.diff(data["start"])
    data = data | {"owner": np.repeat(np.arange(counts.size), counts) + 1}
    if model.choices.takes_both:
        recovery = (solution.patches if isinstance(solution, LearnedSolution) else solution.components).recovery
        rows = recovery if recovery.size else np.tile(BETWEEN_ONLY, (counts.sum(), 1))
        loading, repaid, error2 = rows.T.copy()
        data |= {"loading": loading, "repaid": repaid, "repaid_precision": 1 / error2}
        data["is_single"] = np.isinf(error2).astype(float)
        data["log_weight"] = data["log_weight"] + np.where(error2 < np.inf, -np.log(2 * np.pi * error2) / 2, 0.0)
    return data


def _with_model(job: Job, solution: Solution | LearnedSolution, model: Model, starts: Hyper) -> Job:
    """The job with the model's own density, its data, and the coordinates of its further parameters."""
    population, pulsars, priors = model.population, solution.population.pulsars, model.priors
    constants, inits = fit_extra_coordinates(starts, added_priors(model), model.method.chains)
    data = _with_owners(job.data, solution, model) | constants
    if isinstance(population, WithRecoveries):
        normals, density = population.normals.values(), "torque"
        data |= priors.model_dump(include={"secular_mean_scale", "torque_mean", "torque_sd"}) | recovery_data(pulsars)
        data["extra_mean"], data["extra_sd"] = np.array([(each.mean, each.sd) for each in normals]).T.copy()
    else:
        density = "trend"
        data["ln_x"] = covariate(pulsars, model.method.trend).ln_x if model.has_trend else np.zeros(pulsars.count)
        data["trend_sd"] = priors.trend_sd
    inits = [start | more for start, more in zip(job.inits, inits, strict=True)]
    return Job(f"{job.program}-{density}", data, inits, (*job.wanted, "extra") if added_priors(model) else job.wanted)


def choose_program(
    measurements: Measurements,
    model: Model,
    solution: Solution | LearnedSolution,
    pilot: Posterior,
    rng: np.random.Generator,
) -> Program:
    """`solution` and `pilot` are the answer without a sampler. It sets Stan's coordinates and starting points."""
    starts = solution.found.draw(_PILOT_DRAWS, rng)
    if model.has_law and isinstance(model.population, WithRecoveries) and isinstance(solution, Solution):
        terms, pulsars = _with_owners(_components_data(solution), solution, model), solution.population.pulsars
        job = law_job(model.method.law, model.population, pulsars, terms, starts, model.method.chains)
        return Program(job, lambda _, hyper: solution.draw_pulsars(hyper, rng))
    if model.method.stan_model == "printed":
        return _printed(measurements, model, pilot, starts)
    if model.method.likelihood == "paper" and not added_priors(model) and measurements.has_summary.all():
        return _paper(measurements, model, pilot, starts, rng)
    job = (
        _learned(solution, model, pilot, starts)
        if isinstance(solution, LearnedSolution)
        else _tabulated(solution, model, pilot, starts)
    )
    return Program(_with_model(job, solution, model, starts), lambda _, hyper: solution.draw_pulsars(hyper, rng))
