"""The data and the starting points of each Stan program, and each pulsar's draws from its output."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.inference.conditional import Conditional, PulsarDraws
from raybrake.inference.learned.engine import LearnedSolution
from raybrake.inference.model import Model
from raybrake.inference.posterior import SIGMAS_IN_90, Posterior
from raybrake.inference.quadrature.engine import Solution
from raybrake.inference.shape import Hyper, Shape
from raybrake.inference.stan.coordinates import fit_coordinates, fit_trend_coordinates
from raybrake.inference.stan.runners import Job
from raybrake.inference.trend import Trended
from raybrake.inputs.measurements import Measurements
from raybrake.probability.printed import ln_chi_from_rms

Output = dict[str, Floats]  # each variable of the program, shaped (chain, draw, ...)
_PILOT_DRAWS = 4000


class Program(NamedTuple):
    """`draw_pulsar` takes the output, the conditional and the hyperparameters of its draws, and a pulsar."""

    job: Job
    draw_pulsar: Callable[[Output, Conditional, Hyper, int], PulsarDraws]


def _prior_data(model: Model, pulsars: int) -> dict[str, Any]:
    data = model.priors.model_dump(include={"mu_min", "mu_max", "ln_sigma_mean", "ln_sigma_sd"})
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
    shape, priors = model.shape, model.priors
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

    def draw_pulsar(output: Output, conditional: Conditional, hyper: Hyper, m: int) -> PulsarDraws:
        ln_chi = output["ln_chi"][..., m].ravel()
        return PulsarDraws(output["n_pl"][..., m].ravel(), ln_chi, _n_variance(measurements, m, ln_chi), 1.0)

    data = _prior_data(model, len(measurements)) | _summary_data(measurements, model)
    return Program(Job("printed", data, inits, tuple(inits[0])), draw_pulsar)


def _paper(
    measurements: Measurements, model: Model, pilot: Posterior, starts: Hyper, rng: np.random.Generator
) -> Program:
    """Each ln χ is sampled in units of its posterior from the pilot."""
    job = _population_job("paper", model, pilot, starts, len(measurements), measurements["n_meas"])
    low, offset, high = np.log(pilot.pulsars.chi).T
    scale = (high - low) / SIGMAS_IN_90
    data = job.data | _summary_data(measurements, model) | {"ln_chi_offset": offset, "ln_chi_scale": scale}
    inits = [start | {"z_chi": rng.uniform(-1, 1, len(measurements))} for start in job.inits]

    def draw_pulsar(output: Output, conditional: Conditional, hyper: Hyper, m: int) -> PulsarDraws:
        ln_chi = offset[m] + scale[m] * output["z_chi"][..., m].ravel()
        return conditional.given_chi(measurements["n_meas"][m], ln_chi, _n_variance(measurements, m, ln_chi))

    return Program(Job("paper", data, inits, (*job.wanted, "z_chi")), draw_pulsar)


def _tabulated(solution: Solution, model: Model, pilot: Posterior, starts: Hyper) -> Job:
    components = solution.components
    job = _population_job("tabulated", model, pilot, starts, solution.nodes.pulsars, components.mean)
    data = {"C": components.mean.size, "start": components.start + 1, "centre": components.mean}
    return job._replace(data=job.data | data | {"log_weight": components.log_weight, "variance_n": components.variance})


def _learned(solution: LearnedSolution, model: Model, pilot: Posterior, starts: Hyper) -> Job:
    """η is sampled in coordinates that make the pilot's draws round."""
    cells = solution.cells
    law = solution.law
    eta = solution.law.unnamed(starts)
    job = _population_job("learned", model, pilot, starts, law.ln_nu.size, cells.mean)
    centre, root = eta.mean(axis=0), np.linalg.cholesky(np.cov(eta.T))
    owner = np.repeat(np.arange(law.ln_nu.size), np.diff(cells.start))
    data = {
        "C": cells.mean.size, "start": cells.start + 1, "owner": owner + 1,
        "centre": cells.mean, "log_weight": cells.log_weight, "variance_n": cells.variance,
        "ln_chi": cells.ln_chi, "spread": cells.spread, "is_open": cells.is_open.astype(float),
        "P": centre.size, "L": law.linear, "ln_nu": law.ln_nu, "covariates": law.covariates,
        "eta_mean": law.prior_mean, "eta_sd": law.prior_sd, "eta_centre": centre, "eta_root": root,
        "B": law.knots.size or 1, "slope_knot": law.knots if law.knots.size else np.zeros(1),
        "slope_profile": cells.profile if law.knots.size else np.ones((cells.mean.size, 1)),
    }  # fmt: skip
    inits = [start | {"z_eta": np.linalg.solve(root, eta[k] - centre)} for k, start in enumerate(job.inits)]
    return Job("learned", job.data | data, inits, (*job.wanted, "eta"))


def _with_trend(job: Job, shape: Shape, model: Model, starts: Hyper) -> Job:
    """The job with the data of its trend, or with those that stand for none."""
    counts = np.diff(job.data["start"])
    if not isinstance(shape, Trended):
        none = {"T": 0, "anomaly_soft": 1.0, "trend_shear": np.zeros((2, 3)), "trend_root": np.eye(2), "trend_sd": 1.0}
        inits: list[dict[str, Any]] = [start | {"z_trend": []} for start in job.inits]
        return job._replace(data=job.data | none | {"ln_x": np.zeros(counts.sum())}, inits=inits)
    constants, own_inits = fit_trend_coordinates(starts, model.method.chains)
    data = job.data | constants | {"ln_x": shape.ln_x.repeat(counts), "trend_sd": model.priors.trend_sd}
    inits = [start | own for start, own in zip(job.inits, own_inits, strict=True)]
    return Job(job.program, data, inits, (*job.wanted, "exponent"))


def choose_program(
    measurements: Measurements,
    model: Model,
    solution: Solution | LearnedSolution,
    pilot: Posterior,
    rng: np.random.Generator,
) -> Program:
    """`solution` and `pilot` are the answer without a sampler. It sets Stan's coordinates and starting points."""
    starts = solution.draw(_PILOT_DRAWS, rng)
    if model.method.stan_model == "printed":
        return _printed(measurements, model, pilot, starts)
    if model.method.likelihood == "paper" and not model.has_trend and measurements.has_summary.all():
        return _paper(measurements, model, pilot, starts, rng)
    job = (
        _learned(solution, model, pilot, starts)
        if isinstance(solution, LearnedSolution)
        else _tabulated(solution, model, pilot, starts)
    )
    job = _with_trend(job, model.shape_for(measurements), model, starts)
    return Program(job, lambda _, conditional, hyper, m: solution.draw_pulsar(conditional, hyper, m))
