"""Simulation-based calibration of one pulsar's fit: are the ranks of truths from its own prior uniform?

    python -m analysis.prior_ranks [--truths 500] [--workers 2]

Each truth has every component with its prior probability, and glitches and outliers. A third of the pulsars have single
TOAs, a third have two bands at each visit, and a third are spin series.
"""

import argparse
import dataclasses
import multiprocessing

import numpy as np
from scipy import special

from raybrake.physics.units import YEAR
from raybrake.probability.priors import PRESETS
from raybrake.probability.uniformity import uniformity_p
from raybrake.pulsar_noise.state_space import simulate
from raybrake.pulsar_noise.state_space.converge import sample
from raybrake.pulsar_noise.state_space.findings import with_fourth_derivative_free
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.pulsar_noise.state_space.parts.red import LN_CHI
from raybrake.pulsar_noise.state_space.system import NU, SPIN
from raybrake.timing.fit import Residuals
from raybrake.timing.model import TimingModel

PRIORS = PRESETS["real"].model_copy(update={"glitch_rate": 0.1})
QUANTITIES = ("n", "m", "χ", "Glitches")
DATA = 90


def without_data(kind, rng):
    t = rng.uniform(5, 20) * YEAR * (np.sort(np.append([0, 1], rng.random(DATA - 2))) - 0.5)
    model, errors = TimingModel.bare(DATA)._replace(is_barycentric=True), np.full(DATA, 1e-4)
    if kind == 1:
        t, model = t[::2].repeat(2), model._replace(frequency=np.resize([700.0, 1400.0], DATA))
    elif kind == 2:
        model, errors = model._replace(order=np.full(DATA, NU)), np.full(DATA, 1e-10)
    return Observed(5.0, -1e-13, 0.0, Residuals(t, np.zeros(DATA), errors * rng.uniform(0.7, 1.4, DATA)), model)


def from_the_prior(empty, rng):
    """The pulsar, its true draw, and the true means of the phase's third and fourth derivatives."""
    model = Model(empty, PRIORS)
    truth = model.from_prior(rng)
    model.fill(truth.take(np.zeros(LANES, int)))
    hidden, rows = simulate.from_prior(model, rng), model.variances.has_glitch
    hidden.amplitudes[:, NU] += model.variances.glitch_mean[rows]
    hidden.theta[model.design.flat_columns] = 0.0
    *y, third = simulate.data_of(model, hidden)[:, 0]
    third += rng.normal(0, rng.choice(model.red.slow_variance(truth)[:, 0]) ** 0.5)
    to_fourth = Model(empty, PRIORS, wanted=SPIN + 1).system.glitch_kicks[rows, :, model.spin.total]
    pulsar = dataclasses.replace(empty, residuals=empty.residuals._replace(residual=-np.array(y)))
    return pulsar, truth, third, np.sum(to_fourth * hidden.amplitudes[..., 0])


@np.errstate(all="ignore")
def ranks(seed):
    """Of the QUANTITIES, and whether the fit converged. Ties are broken at random."""
    rng = np.random.default_rng(seed)
    pulsar, truth, third, fourth = from_the_prior(without_data(seed % 3, rng), rng)
    found = sample(model := Model(pulsar, PRIORS), rng)
    lines, draws = found.lines, found.draws
    of_fourth = with_fourth_derivative_free(model, draws, rng)
    chi_weights = special.softmax(found.nodes.log_posterior(PRIORS))
    excess = np.count_nonzero(draws.glitches, axis=0) - np.count_nonzero(truth.glitches)
    return (
        np.average(special.ndtr((third - lines.mean) / lines.variance**0.5), weights=lines.weight),
        special.ndtr((fourth - of_fourth.mean) / of_fourth.variance**0.5).mean(),
        chi_weights @ np.clip((truth.values[LN_CHI] - found.nodes.ln_chi) / found.step + 0.5, 0, 1),
        np.mean(excess < 0) + rng.random() * np.mean(excess == 0),
        found.converged,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--truths", type=int, default=500)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(options.workers) as pool:
        *each, converged = np.transpose(pool.map(ranks, range(options.truths), chunksize=1))
    print(f"{options.truths} truths, of which {converged.sum():.0f} converged\n")
    print("| Quantity | 90% covers | 50% covers | p of uniform ranks |\n|---|---|---|---|")
    for name, own in zip(QUANTITIES, each, strict=True):
        wide, narrow = (np.mean(abs(own - 0.5) < half) for half in (0.45, 0.25))
        print(f"| {name} | {wide:.0%} | {narrow:.0%} | {uniformity_p(np.histogram(own, 100, (0, 1))[0]):.2g} |")
