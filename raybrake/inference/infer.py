"""From a measurement table to a posterior, with either engine."""

import numpy as np

from raybrake.inference.conditional import Conditional
from raybrake.inference.model import Model
from raybrake.inference.posterior import Posterior
from raybrake.inference.priors import draw_population
from raybrake.inference.quadrature.engine import solve
from raybrake.inference.stan.engine import sample_posterior
from raybrake.population.measurements import Measurements


def infer(table: Measurements, model: Model, rng: np.random.Generator, *, keep_draws: bool = False) -> Posterior:
    """With `keep_draws`, the result also holds draws of each pulsar, and of the population's n_pl."""
    solution = solve(table, model)
    posterior, shape = solution.posterior, (model.method.chains, model.method.draws)
    if model.method.engine == "stan":
        posterior = sample_posterior(table, model, solution, rng, keep_draws)
    elif keep_draws:
        hyper = solution.grid.draw(shape[0] * shape[1], rng)
        conditional = Conditional(hyper, model.priors, rng)
        pulsars = [conditional.from_table(solution.nodes, solution.parts, m)[:2] for m in range(len(table))]
        n, ln_chi = np.stack(pulsars, axis=-1).reshape(2, *shape, -1)
        posterior.draws = {name: draws.reshape(shape) for name, draws in hyper.items()}
        posterior.draws |= {"n_pl": n, "chi": np.exp(ln_chi)}
    if keep_draws:
        posterior.draws["n_pl_population"] = draw_population(posterior.draws, model.priors, rng)[0]
    return posterior
