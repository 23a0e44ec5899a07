"""Run the chains until they agree and the ends of n's interval are steady, or to a bound on the work."""

from typing import NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.probability.densities import QUANTILES, mixture_quantiles
from raybrake.pulsar_noise.indices import BETWEEN, NoiseNodes
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.nodes import Lattice, Lines, lines_through, merged
from raybrake.pulsar_noise.state_space.part import Draws
from raybrake.pulsar_noise.state_space.sampler import Sweeps, warmed_up

FEWEST_SWEEPS, MOST_SWEEPS = 16, 400  # after the warm-up
MOST_FOR_STEADINESS = 80  # chains that agree stop here, even if an end lies in so long a tail that it is not steady
STEADY = 0.035  # of the interval's width: the standard error of its ends at which the chains stop
AGREED = 0.05  # the largest standard error of a probability, at the ends and the median, for a fit to have converged


class Sample(NamedTuple):
    """`draws` go sweep by sweep. `error` is that of the interval's ends, as a share of its width."""

    draws: Draws
    lines: Lines
    nodes: NoiseNodes
    step: float
    error: float
    converged: bool


def _errors(lines: Lines, nodes: NoiseNodes, model: Model) -> tuple[float, float]:
    """The largest standard errors of the interval's ends and of a probability, from the chains' scatter."""
    weights = special.softmax(nodes.log_posterior(model.priors))
    mixture = weights, nodes.nuddot[:, BETWEEN] / model.pulsar.nu, np.sqrt(nodes.variance[:, BETWEEN]) / model.pulsar.nu
    levels, chain = np.array(QUANTILES), lines.draw % LANES
    points = mixture_quantiles(levels, *mixture)
    below = special.ndtr((points[:, None] - lines.mean) / np.sqrt(lines.variance)) * lines.weight
    of_chains = np.array([np.bincount(chain, each, LANES) for each in below]) / np.bincount(chain, lines.weight, LANES)
    errors: Floats = of_chains.std(axis=1, ddof=1) / np.sqrt(LANES)
    lower, upper = (mixture_quantiles(np.clip(levels + sign * errors, 1e-3, 1 - 1e-3), *mixture) for sign in (-1, 1))
    return float((upper - lower)[[0, -1]].max() / 2 / np.ptp(points)), float(errors.max())


def sample(model: Model, rng: np.random.Generator) -> Sample:
    sweeps = warmed_up(model, rng)
    if not np.isfinite(sweeps.chains.log_likelihood).all():
        raise InputError("no noise that the priors allow explains its residuals")
    history = [sweeps() for _ in range(FEWEST_SWEEPS)]
    lattice, lines = Lattice.suited_to(Draws.join(history), model.priors), list[Lines]()
    while True:
        for draws in history[len(lines) :]:
            lines.append(lines_through(model, draws, lattice, LANES * len(lines)))
        nodes = merged(Lines.join(lines), lattice, model.pulsar.nu, model.priors)
        error, disagreement = _errors(Lines.join(lines), nodes, model)
        is_steady = error < STEADY or len(history) >= MOST_FOR_STEADINESS
        if (is_steady and disagreement < AGREED) or len(history) >= MOST_SWEEPS:
            return Sample(Draws.join(history), Lines.join(lines), nodes, lattice.step, error, disagreement < AGREED)
        sweeps = Sweeps(sweeps.chains, Draws.join(history))
        history += [sweeps() for _ in range(min(len(history) // 3, MOST_SWEEPS - len(history)))]
