"""The Stan engine: prepare a program's data, sample, and summarise the draws."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from raybrake.compiled import Floats
from raybrake.inference.conditional import Conditional
from raybrake.inference.likelihoods.paper import ln_chi_from_rms
from raybrake.inference.model import Model
from raybrake.inference.posterior import (
    DIPOLE_INDEX,
    QUANTILES,
    Marginal,
    Posterior,
    PulsarPosteriors,
    secular_probability,
)
from raybrake.inference.priors import mixture_hyperparameters
from raybrake.inference.quadrature.engine import Solution
from raybrake.inference.stan import runners
from raybrake.inference.stan.coordinates import fit_coordinates
from raybrake.population.measurements import Measurements

PulsarDraws = tuple[Floats, Floats, Floats, float]


def _summary_data(table: Measurements, model: Model) -> dict[str, Any]:
    implied, scatter = ln_chi_from_rms(table, model.constants)
    mean, sd = model.priors.ln_chi_normal(natural=True)
    return {
        "n_meas": table["n_meas"],
        "n_meas_err": table["n_meas_err"],
        "s": table.index_scale,
        "ln_chi_implied": implied,
        "ln_chi_scatter": scatter,
        "ln_chi_mean": mean,
        "ln_chi_sd": sd,
    }


def _job(table: Measurements, model: Model, pilot: Solution, rng: np.random.Generator) -> runners.Job:
    priors, method, count = model.priors, model.method, len(table)
    data = priors.model_dump(include={"mu_min", "mu_max", "ln_sigma_mean", "ln_sigma_sd"})
    data |= {"truncated": int(priors.truncate), "M": count}
    starts, pulsars = pilot.grid.draw(4000, rng), pilot.posterior.pulsars
    low, ln_chi, high = np.log(pulsars.chi).T
    if method.stan_model == "printed":
        inits = [
            {"mu": mu, "ln_sigma": np.log(sigma), "n_pl": pulsars.n_pl[:, 1], "ln_chi": ln_chi}
            for mu, sigma in zip(starts["mu_pl"][: method.chains], starts["sigma_pl"], strict=False)
        ]
        return runners.Job("printed", data | _summary_data(table, model), inits, tuple(inits[0]))

    constants, inits = fit_coordinates(pilot.posterior.hyper["sigma_pl"], starts, priors, method.chains)
    data |= constants
    wanted = ("mu", "ln_sigma", "weight") if model.is_mixture else ("mu", "ln_sigma")
    centres = table["n_meas"] if method.likelihood == "paper" else pilot.parts.mean
    data["side"] = np.where(centres > (priors.mu_min + priors.mu_max) / 2, 1.0, -1.0)
    if method.likelihood == "paper":
        data |= _summary_data(table, model) | {"ln_chi_offset": ln_chi, "ln_chi_scale": (high - low) / 3.29}
        inits = [start | {"z_chi": rng.uniform(-1, 1, count)} for start in inits]
        return runners.Job("paper", data, inits, (*wanted, "z_chi"))
    parts = pilot.parts
    data |= {"C": centres.size, "start": parts.start + 1, "centre": centres}
    data |= {"log_weight": parts.log_weight, "variance_n": parts.variance}
    return runners.Job("tabulated", data, inits, wanted)


def _pulsar_draws(
    table: Measurements, job: runners.Job, raw: dict[str, Floats], pilot: Solution, conditional: Conditional
) -> Iterator[PulsarDraws]:
    scale = table.index_scale
    for m in range(len(table)):
        if job.program == "tabulated":
            yield conditional.from_table(pilot.nodes, pilot.parts, m)
            continue
        if job.program == "paper":
            ln_chi = job.data["ln_chi_offset"][m] + job.data["ln_chi_scale"][m] * raw["z_chi"][..., m].ravel()
        else:
            ln_chi = raw["ln_chi"][..., m].ravel()
        variance = np.exp(2 * ln_chi) * scale[m] ** 2 + table["n_meas_err"][m] ** 2
        if job.program == "paper":
            yield conditional.given_chi(table["n_meas"][m], ln_chi, variance)
        else:
            yield raw["n_pl"][..., m].ravel(), ln_chi, variance, 1.0


def _diagnose(hyper: dict[str, Floats], raw: dict[str, Floats]) -> dict[str, Any]:
    """Rank-normalised R-hat and bulk ESS of the hyperparameters, and plain split R-hat of the rest."""
    from arviz_stats.base import array_stats

    rhat = [float(array_stats.rhat(draws)) for draws in hyper.values()]
    for name in raw.keys() & {"z_chi", "ln_chi", "n_pl"}:
        half = raw[name].shape[1] // 2
        halves = np.concatenate([raw[name][:, :half], raw[name][:, -half:]])
        between = halves.mean(axis=1).var(axis=0, ddof=1) / halves.var(axis=1, ddof=1).mean(axis=0)
        rhat.append(float(np.sqrt(1 - 1 / half + between.max())))
    ess = {name: float(array_stats.ess(draws, method="bulk")) for name, draws in hyper.items()}
    divergences = int(raw["divergent__"].sum())
    return {"divergences": divergences, "rhat_max": float(np.max(rhat)), "ess_min": min(ess.values()), "ess": ess}


def sample_posterior(
    table: Measurements, model: Model, pilot: Solution, rng: np.random.Generator, keep_draws: bool
) -> Posterior:
    job = _job(table, model, pilot, rng)
    raw = runners.sample(job, model.method, int(rng.integers(1, 2**31 - 1)))
    sigma = np.exp(raw["ln_sigma"])
    mu = raw["mu"].reshape(*sigma.shape, -1)
    hyper = {"mu_pl": mu[..., 0], "sigma_pl": sigma}
    if model.is_mixture:
        hyper = mixture_hyperparameters(mu[..., 0], mu[..., 1], raw["weight"][..., 0], sigma)

    conditional = Conditional({name: draws.ravel() for name, draws in hyper.items()}, model.priors, rng)
    truths = np.column_stack([table.get("n_pl_true", np.nan), table.get("chi_true", np.nan)])
    positions = np.rint(np.array(QUANTILES) * (sigma.size - 1)).astype(int)
    rows, kept = [], []
    for m, (n, ln_chi, variance, p_first) in enumerate(_pulsar_draws(table, job, raw, pilot, conditional)):
        both = np.array([n, np.exp(ln_chi)])
        ranks = np.where(np.isnan(truths[m]), np.nan, (both < truths[m][:, None]).mean(axis=1))
        secular = secular_probability(table["n_meas"][m], np.mean(n < (DIPOLE_INDEX + table["n_meas"][m]) / 2))
        rows.append((*np.sort(both)[:, positions], *ranks, secular, np.exp(np.log(variance).mean()), p_first))
        if keep_draws:
            kept.append(both.reshape(2, *sigma.shape))

    evidence = {key: value for key, value in pilot.posterior.diagnostics.items() if key.startswith("log_")}
    return Posterior(
        {name: Marginal.of_draws(draws) for name, draws in hyper.items()},
        PulsarPosteriors(*map(np.array, zip(*rows, strict=True))),
        _diagnose(hyper, raw) | evidence,
        hyper | (dict(zip(("n_pl", "chi"), np.stack(kept, axis=-1), strict=True)) if keep_draws else {}),
        {name: raw[column] for column, name in runners.STATISTICS.items()} | {"diverging": raw["divergent__"] > 0},
    )
