"""The spectral likelihood on pulsars from the tests' generator, which shares no code with it.

python -m analysis.real_noise [slopes] [false_alarms] [glitches] [populations]
"""

import dataclasses
import sys

import numpy as np
from scipy import special

import raybrake
from raybrake.population.infer import tabulate
from raybrake.population.method import Method, Model
from raybrake.probability.densities import mixture_quantiles
from raybrake.probability.priors import PRESETS
from raybrake.timing.model import TimingModel
from tests import independent

PULSARS, INDEX = 200, 3.0
GLITCHING, SIZES = 0.4, (np.log10(3e-11), -9)
POPULATIONS, MEMBERS, MU, SIGMA = 200, 40, 4.0, 1.0
REAL = PRESETS["real"]


def spectral(table, priors=REAL):
    columns = raybrake.noise(table, priors=priors, workers=1, progress=False).columns
    return columns["n_q05"], columns["n_q95"], columns


def toa(table):
    nodes = tabulate(table, Model(Method(likelihood="toa"), PRESETS["wide"]))
    own = (nodes.owner == m for m in range(len(table)))
    terms = ((special.softmax(nodes.log_weight[rows]), nodes.mean[rows], nodes.variance[rows] ** 0.5) for rows in own)
    return np.array([mixture_quantiles(np.array([0.05, 0.95]), *each) for each in terms]).T


def score(low, high, *_):
    """The share of 90% intervals that hold n, and their geometric mean width."""
    return np.mean((low < INDEX) & (high > INDEX)), np.exp(np.log(high - low).mean())


def slopes():
    for number, (name, slope, outliers) in enumerate(
        [("2", 2, 0), ("4", 4, 0), ("6", 6, 0), ("3-6, outliers", 0, 0.03)]
    ):
        rng = np.random.default_rng([1, number])
        pulsars = [independent.pulsar(rng, slope or rng.uniform(3, 6), outliers=outliers) for _ in range(PULSARS)]
        table = independent.table(pulsars)
        (held, width), (held_by_toa, width_of_toa) = score(*spectral(table)), score(*toa(table))
        print(f"slope {name}: holds {held:.0%} (toa {held_by_toa:.0%}), {width / width_of_toa:.3f} of toa's width")


def false_alarms():
    rng = np.random.default_rng(2)
    table = independent.table([independent.pulsar(rng, rng.uniform(2, 8)) for _ in range(500)])
    low, high, columns = spectral(table)
    print(
        f"No glitches: {np.sum(columns['log_bayes_glitch'] > 5)} of 500 reach ln B > 5; holds {score(low, high)[0]:.0%}"
    )


def glitching(rng, **options):
    size = 10 ** rng.uniform(*SIZES) * (rng.random() < GLITCHING)
    return independent.pulsar(rng, rng.uniform(3, 6), glitch_size=size, **options), size


def told_of(pulsar, size):
    """Free steps in phase and ν at the true epoch."""
    since = pulsar[1].t - pulsar[2]
    steps = np.array([since > 0, np.maximum(since, 0)])[: 2 * bool(size)]
    return TimingModel(("step",) * len(steps), steps)


def glitches():
    rng = np.random.default_rng(3)
    made = [glitching(rng) for _ in range(PULSARS)]
    table = independent.table([pulsar for pulsar, _ in made])
    told = dataclasses.replace(table, models=[told_of(*each) for each in made])
    held, width = score(*spectral(table))
    held_if_told, width_if_told = score(*spectral(told, REAL.model_copy(update={"glitch_rate": 0})))
    print(
        f"Unlisted glitches: holds {held:.0%} ({held_if_told:.0%} if told), {width / width_if_told:.2f} times as wide"
    )


def populations():
    held = []
    for number in range(POPULATIONS):
        rng = np.random.default_rng([4, number])
        table = independent.table([glitching(rng, index=rng.normal(MU, SIGMA))[0] for _ in range(MEMBERS)])
        summary = raybrake.fit(table, likelihood="spectral", engine="quadrature", draws=100).summary
        held.append(
            [summary[key]["q05"] < true < summary[key]["q95"] for key, true in (("mu_pl", MU), ("sigma_pl", SIGMA))]
        )
        if len(held) % 50 == 0:
            print(
                "{} populations: mu_pl is held in {:.1%}, sigma_pl in {:.1%}".format(len(held), *np.mean(held, axis=0)),
                flush=True,
            )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (slopes, false_alarms, glitches, populations)}
    for name in sys.argv[1:] or parts:
        parts[name]()
