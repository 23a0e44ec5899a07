"""Run the chains until they agree and the ends of n's interval are steady, or to a bound on the work."""

import math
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
from raybrake.pulsar_noise.state_space.sampler import Sweeps
from raybrake.pulsar_noise.state_space.warm_up import WarmUp

FEWEST_SWEEPS, MOST_SWEEPS = 44, 400  # after the warm-up. Fewer could miss a tail, and so look steady
STEADY = 0.033  # of the interval's width: the standard error of its ends at which the chains stop
PATIENCE = 120  # sweeps, after which that error may grow in proportion: an end in a long tail might never be steady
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
    # Each chain has its own estimate of the probability below each of those points.
    below = special.ndtr((points[:, None] - lines.mean) / np.sqrt(lines.variance)) * lines.weight
    of_chains = np.array([np.bincount(chain, each) for each in below]) / np.bincount(chain, lines.weight)
    errors: Floats = of_chains.std(axis=1, ddof=1) / np.sqrt(LANES)
    lower, upper = (mixture_quantiles(np.clip(levels + sign * errors, 1e-3, 1 - 1e-3), *mixture) for sign in (-1, 1))
    return float((upper - lower)[[0, -1]].max() / 2 / np.ptp(points)), float(errors.max())


def sample(model: Model, rng: np.random.Generator) -> Sample:
    warm_up = WarmUp(model, rng)
    while True:
        warm_up.run()
        if not np.isfinite(warm_up.chains.log_likelihood).all():
            raise InputError("no noise that the priors allow explains its residuals")
        if found := _until_steady(model, warm_up):
            return found


def _until_steady(model: Model, warm_up: WarmUp) -> Sample | None:
    """It runs in stretches, and tunes the moves to all the draws before each.

    If the chains climb again, it returns nothing, and its draws count as more of the warm-up.
    """
    fewest = max(FEWEST_SWEEPS, len(warm_up.history) * 2 // 3)  # chains that were slow to climb are slow to mix
    history, lines, lattice, spread = list[Draws](), list[Lines](), None, 0
    while True:
        sweeps = Sweeps(warm_up.chains, Draws.join([warm_up.past, *warm_up.scouts, *history]))
        more = len(history) // 3 if len(history) >= fewest else math.ceil(fewest / 4)
        stretch = sweeps.run(min(more, MOST_SWEEPS - len(history)))
        history += stretch.draws
        if warm_up.ended_too_soon(stretch):
            warm_up.add(history)
            return None
        if len(history) < min(fewest, MOST_SWEEPS):
            continue
        lattice = lattice or Lattice.suited_to(Draws.join(history), model.priors)
        lines.append(lines_through(model, Draws.join(history[spread:]), lattice, LANES * spread))
        every_line, spread = Lines.join(lines), len(history)
        nodes = merged(every_line, lattice, model.pulsar.nu, model.priors)
        error, disagreement = _errors(every_line, nodes, model)
        is_steady = error < STEADY * max(len(history) / PATIENCE, 1.0)
        if (is_steady and disagreement < AGREED) or len(history) >= MOST_SWEEPS:
            return Sample(Draws.join(history), every_line, nodes, lattice.step, error, disagreement < AGREED)
