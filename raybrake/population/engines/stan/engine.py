"""The Stan engine: sample a program until its chains can be trusted, and summarise the draws."""

import os

import numpy as np
from scipy import special

from raybrake.inputs.measurements import Measurements
from raybrake.population.engines.conditional import summarise_draws
from raybrake.population.engines.learned.engine import LearnedSolution
from raybrake.population.engines.solution import Solution
from raybrake.population.engines.stan import runners
from raybrake.population.engines.stan.laws import in_stans_order
from raybrake.population.engines.stan.programs import Output, added_priors, choose_program, shape_of
from raybrake.population.fit_model import Model
from raybrake.population.model import Hyper
from raybrake.population.population import from_normal, with_derived
from raybrake.population.posterior import EVIDENCE_KEYS, Diagnostics, Marginal, Posterior, chain_faults
from raybrake.population.recoveries import WithRecoveries
from raybrake.population.settings import Method

_FEW_VALUES = 2
_PER_PULSAR = {"z_chi", "ln_chi", "n_pl"}
_FEW_DIVERGENCES = 0.01  # of the draws
_SAME_PROBABILITY = 0.06  # about three Monte Carlo errors of the two engines together
_FINER_STEPS = 4  # after divergences, the target's shortfall from 1 is divided by this


def _hyperparameters(output: Output, model: Model, solution: Solution | LearnedSolution) -> Hyper:
    if model.has_law and isinstance(under_a_law := model.population, WithRecoveries):
        z, names = output["z"], in_stans_order(under_a_law)
        in_order = z.reshape(-1, len(names))[:, [names.index(name) for name in under_a_law.priors]]
        found = solution.population.completed(from_normal(under_a_law, in_order))
        return {name: values.reshape(z.shape[:2]) for name, values in found.items()}
    sigma = np.exp(output["ln_sigma"])
    shape = shape_of(model)
    centres = np.moveaxis(output["mu"].reshape(*sigma.shape, -1), -1, 0)
    theta = {"sigma_pl": sigma} | dict(zip(shape.centres, centres, strict=True))
    if "weight" in output:
        theta["weight_1"] = output["weight"].reshape(sigma.shape)
    for k, (name, prior) in enumerate(added_priors(model).items()):
        theta[name] = prior.ppf(special.ndtr(output["extra"][..., k]))
    hyper = with_derived(shape, theta)
    return hyper | solution.law.named(output["eta"]) if isinstance(solution, LearnedSolution) else hyper


def diagnose(hyper: Hyper, output: Output) -> Diagnostics:
    """Rank-normalised R-hat and bulk ESS of the hyperparameters, and plain split R-hat of the rest."""
    from arviz_stats.base import array_stats

    # A variable with few values, such as an indicator, may rightly be constant in a chain. R-hat is then undefined.
    varying = {name: draws for name, draws in hyper.items() if np.unique(draws).size > _FEW_VALUES}
    hyper = varying or {"lp__": output.get("lp__", next(iter(hyper.values())))}
    rhat = [float(array_stats.rhat(draws)) for draws in hyper.values()]
    for name in output.keys() & _PER_PULSAR:
        half = output[name].shape[1] // 2
        halves = np.concatenate([output[name][:, :half], output[name][:, -half:]])
        between = halves.mean(axis=1).var(axis=0, ddof=1) / halves.var(axis=1, ddof=1).mean(axis=0)
        rhat.append(float(np.sqrt(1 - 1 / half + between.max())))
    ess = {name: float(array_stats.ess(draws, method="bulk")) for name, draws in hyper.items()}
    divergences = int(output["divergent__"].sum())
    return {"divergences": divergences, "rhat_max": float(np.max(rhat)), "ess_min": min(ess.values()), "ess": ess}


def _extended(method: Method, diagnostics: Diagnostics) -> Method:
    """Finer steps against divergences, and twice the draws against chains that disagree or are too short."""
    faults, changes = chain_faults(diagnostics), {}
    if "divergences" in faults:
        changes["adapt_delta"] = 1 - (1 - method.adapt_delta) / _FINER_STEPS
    if faults - {"divergences"}:
        changes["draws"] = 2 * method.draws
    return method.model_copy(update=changes)


def _only_grazes(diagnostics: Diagnostics, hyper: Hyper, pilot: Posterior) -> bool:
    """Whether the only fault is a few divergences, and the engine without a sampler gives the same answer.

    A power of a very old pulsar's age is a wall in the posterior. Finer steps still touch it, at many times the cost.
    """
    if chain_faults(diagnostics) != {"divergences"}:
        return False
    gap = max(Marginal.of_draws(draws).distance(pilot.hyper[name]) for name, draws in hyper.items())
    return diagnostics["divergences"] < _FEW_DIVERGENCES * hyper["mu_pl"].size and gap < _SAME_PROBABILITY


def sample_posterior(
    measurements: Measurements,
    model: Model,
    solution: Solution | LearnedSolution,
    pilot: Posterior,
    rng: np.random.Generator,
    keep_draws: bool,
) -> Posterior:
    program = choose_program(measurements, model, solution, pilot, rng)
    method = model.method
    cores = (os.cpu_count() or 1) if keep_draws else 1  # a study keeps no draws, and its other fits use the other cores
    for _ in range(model.method.extensions + 1):
        output = runners.sample(program.job, method, int(rng.integers(1, 2**31 - 1)), cores)
        hyper = _hyperparameters(output, model, solution)
        diagnostics = diagnose(hyper, output)
        if not chain_faults(diagnostics) or (added_priors(model) and _only_grazes(diagnostics, hyper, pilot)):
            break
        method = _extended(method, diagnostics)

    flat = {name: draws.ravel() for name, draws in hyper.items()}
    pulsars, kept = summarise_draws(measurements, program.draw_pulsars(output, flat), keep_draws)
    diagnostics.update({key: value for key, value in pilot.diagnostics.items() if key in EVIDENCE_KEYS})  # type: ignore[typeddict-item]
    return Posterior(
        {name: Marginal.of_draws(draws) for name, draws in hyper.items()},
        pulsars,
        diagnostics,
        hyper | {name: values.reshape(*hyper["mu_pl"].shape, -1) for name, values in kept.items()},
        {name: output[column] for column, name in runners.STATISTICS.items()}
        | {"diverging": output["divergent__"] > 0},
    )
