"""Spin series of young pulsars under many kinds of physics, from a generator that shares no code with raybrake.

ν̇(t) is stepped along a fine grid and summed once. Each kind is a function that gives the interior's part of ν̇/|ν̇| and
the glitches, from the mean rate at which that part climbs between them.
"""

import itertools

import numpy as np
from scipy.integrate import cumulative_trapezoid

YEAR = 365.25 * 86400


def _regular(t, wait, rng, shape=7):
    epochs = t[0] - 12 * wait + np.cumsum(wait * rng.gamma(shape, 1 / shape, 90))
    return epochs[epochs < t[-1] + 4 * wait]


def creep(t, climb, wait, rng):
    """ν̇ restarts from one level, climbs at each cycle's own rate, and stops when all has recoupled."""
    epochs = _regular(t, wait, rng)
    cycle = np.searchsorted(epochs, t) - 1
    rate, full = climb * rng.lognormal(0, 0.2, epochs.size), wait * rng.uniform(0.9, 2, epochs.size)
    return rate[cycle] * np.minimum(t - epochs[cycle], full[cycle]), epochs, 2e-6 * rng.lognormal(0, 0.3, epochs.size)


def two_fluid(t, climb, wait, rng, years=(0.7, 5)):
    """Sizes from a power law at random times. Each response is in proportion to its size, and fades."""
    timescale = YEAR * np.exp(rng.uniform(*np.log(years)))
    epochs = np.sort(rng.uniform(t[0] - 8 * timescale, t[-1], rng.poisson((np.ptp(t) + 8 * timescale) / wait)))
    sizes = (1 - rng.random(epochs.size) * (1 - 200**-0.3)) ** (-1 / 0.3) / 25
    since = t - epochs[:, None]
    return -climb * wait * sizes @ ((since > 0) * np.exp(-abs(since) / timescale)), epochs, 5e-7 * sizes


def sawtooth(t, climb, wait, rng):
    """Each step is set by the wait that follows it, so every cycle ends at one level."""
    epochs = _regular(t, wait, rng)
    return climb * (t - epochs[np.searchsorted(epochs, t)]), epochs, np.full(epochs.size, 1e-6)


def giant(t, climb, wait, rng, in_view=True):
    """A cycle of 40 to 150 years, among small glitches that do not touch ν̇."""
    length = YEAR * rng.uniform(40, 150)
    epoch = t[0] + (np.ptp(t) * rng.uniform(0.1, 0.9) if in_view else length * rng.random())
    small = rng.uniform(t[0], t[-1], rng.poisson(1.5))
    return (
        climb * ((t - epoch) % length),
        np.append(small, epoch),
        np.append(10 ** rng.uniform(-9, -7.7, small.size), 2e-5),
    )


def avalanche(t, climb, wait, rng):
    """Each glitch releases a random share of a reservoir that fills at a slowing rate. No family was made for this."""
    epochs, level, sizes, found = _regular(t, wait, rng, shape=3), 0.0, [], np.zeros(t.size)
    full = 3 * climb * wait
    for start, end in itertools.pairwise(epochs):
        inside = (start <= t) & (t < end)
        found[inside] = full - (full - level) * np.exp(-(t[inside] - start) / (2 * wait))
        level = full - (full - level) * np.exp(-(end - start) / (2 * wait))
        released = level * rng.uniform(0.3, 1)
        level -= released
        sizes.append(1e-6 * released / (climb * wait) * rng.lognormal(0, 0.3))
    return found, epochs[1:], np.array(sizes)


def steady(t, climb, wait, rng):
    return 0 * t, np.empty(0), np.empty(0)


KINDS = {  # the interior, the torque's mean, its spread, and what a changing field adds to n for each kyr of age
    "creep": (creep, 3, 0.3, 0),
    "two-fluid": (two_fluid, 3, 0.3, 0),
    "sawtooth": (sawtooth, 3, 0.3, 0),
    "avalanche": (avalanche, 3, 0.3, 0),
    "giant": (giant, 3, 0.3, 0),
    "giant at any phase": (lambda *given: giant(*given, in_view=False), 3, 0.3, 0),
    "decades": (lambda *given: two_fluid(*given, years=(15, 60)), 3, 0.3, 0),
    "growing field": (steady, 3, 0.3, -0.4),
    "decaying field": (steady, 3, 0.3, 0.1),
    "steep torque": (steady, 7, 0.3, 0),
    "steady": (steady, 3, 0.3, 0),
    "wide": (creep, 3, 1, 0),
}


def pulsar(rng, kind, name="P", glitches=0, index=None):
    """Its series, its glitches' epochs, and its long-term index. It has at least so many `glitches`."""
    interior, mean, spread, per_kyr = KINDS[kind]
    kyr, nu, span = np.exp(rng.uniform(*np.log((3, 60)))), rng.uniform(3, 15), YEAR * rng.uniform(15, 25)
    nudot, t = -nu / (2e3 * kyr * YEAR), span * np.linspace(-0.5, 0.5, 20_001)
    index = rng.normal(mean, spread) + per_kyr * kyr if index is None else index
    recovery = 15 * (min(kyr, 20) / 10) ** 0.8 * rng.lognormal(0, 0.6) / (3 if "giant" in kind else 1)
    while True:
        wait = YEAR * rng.uniform(2.5, 9)
        departure, epochs, sizes = interior(t, recovery * abs(nudot) / nu, wait, rng)
        inside = (t[0] < epochs) & (epochs < t[-1])
        if inside.sum() >= glitches:
            break
    walk = 10 ** rng.uniform(-5.3, -4.3) * np.cumsum(rng.standard_normal(t.size)) * np.sqrt((t[1] - t[0]) / YEAR)
    change = cumulative_trapezoid(abs(nudot) * (departure - departure.mean() + walk), t, initial=0)
    rows = np.sort(np.append(rng.choice(t.size - 2, 98, replace=False) + 1, [0, t.size - 1]))
    torque = nu * (1 - (index - 1) * nudot / nu * t[rows]) ** (-1 / (index - 1))
    series = (
        torque + change[rows] + nu * sizes[inside] @ (t[rows] > epochs[inside, None]) + rng.normal(0, 2e-9, rows.size)
    )
    return (
        {"name": [name] * rows.size, "mjd": 55000 + t[rows] / 86400, "nu_hz": series, "nu_err_hz": [2e-9] * rows.size},
        {"name": [name] * inside.sum(), "mjd": 55000 + epochs[inside] / 86400},
        index,
    )


def sample(rng, kind, count, **options):
    """The table of all the series, the list of glitches or None, and each long-term index."""
    series, glitches, indices = zip(*(pulsar(rng, kind, f"P{m}", **options) for m in range(count)), strict=True)
    series, glitches = (
        {key: np.concatenate([each[key] for each in own]) for key in own[0]} for own in (series, glitches)
    )
    return series, glitches if glitches["mjd"].size else None, np.array(indices)
