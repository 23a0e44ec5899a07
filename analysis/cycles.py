"""How often the long-term index and the torque are covered, with every pulsar's noise fitted from its own data.

    python -m analysis.cycles pulsars COUNT [KIND ...]        each pulsar has at least four glitches
    python -m analysis.cycles populations COUNT [KIND ...]    each population has 20 pulsars

The generator, tests/cycles.py, shares no code with raybrake.
"""

import logging
import sys

import numpy as np

import raybrake
from raybrake.probability.priors import PRESETS
from tests import cycles

QUICK = {"engine": "quadrature", "draws": 100, "chains": 2}
NO_SECULAR_MEAN = PRESETS["real"].model_copy(update={"secular_mean_scale": 0.0})


def _noise(kind, seed, count, **options):
    series, glitches, indices = cycles.sample(np.random.default_rng([seed, *kind.encode()]), kind, count, **options)
    return raybrake.noise(series, glitches=glitches, workers=1, progress=False), indices


def pulsars(kind, count):
    rows = []
    for seed in range(count):
        found, (index,) = _noise(kind, seed, 1, glitches=4)
        draws = found.draws("P0", 4000, index="long_term")
        rows.append((np.mean(draws < index), np.ptp(np.quantile(draws, (0.05, 0.95)))))
    ranks, widths = np.transpose(rows)
    covered = [np.mean(abs(ranks - 0.5) < level / 2) for level in (0.9, 0.5)]
    print(f"| {kind} | {count} | {covered[0]:.0%} | {covered[1]:.0%} | {np.median(widths):.1f} |", flush=True)


def populations(kind, count):
    (_, mu, sigma, _), rows = cycles.KINDS[kind], []
    for seed in range(count):
        found = _noise(kind, seed, 20)[0]
        torque = raybrake.fit(found, population="torque", **QUICK).summary
        plain = raybrake.fit(found, index="long_term", **QUICK).summary
        own = [
            torque[name]["q05"] < truth < torque[name]["q95"] for name, truth in (("mu_pl", mu), ("sigma_pl", sigma))
        ]
        width = torque["mu_pl"]["q95"] - torque["mu_pl"]["q05"]
        rows.append([*own, bool(torque["misfit"]["failed"]), bool(plain["misfit"]["failed"]), width])
        if kind == "steady":
            other = raybrake.fit(found, population="torque", priors=NO_SECULAR_MEAN, **QUICK).summary["mu_pl"]
            print(f"The secular mean widens μ by {width / (other['q95'] - other['q05']):.2f}.", flush=True)
    *counts, widths = np.transpose(rows)
    print(
        f"| {kind} | {count} | {' | '.join(f'{each.sum():.0f}' for each in counts)} | {np.median(widths):.1f} |",
        flush=True,
    )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for name in sys.argv[3:] or cycles.KINDS:
        {"pulsars": pulsars, "populations": populations}[sys.argv[1]](name, int(sys.argv[2]))
