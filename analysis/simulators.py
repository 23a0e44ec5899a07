"""The generators that share no code with raybrake, in the form of a user's simulators, and one wrong likelihood."""

import numpy as np

from analysis.generators import cycles, decades, independent, young

INDEX = 3.0
SECOND_INDEX = INDEX * (2 * INDEX - 1)
POWER_LAWS = ("slope 2", "slope 4", "slope 6", "outliers", "an unlisted glitch")


def _alone(table):
    """Without the truth of a pulsar in its population, which would cost a second fit."""
    del table.columns["n_pl_true"]
    return table


def power_law(rng, *, kind="slope 4"):
    """The last two kinds have slopes of 3 to 6, and 3% of the TOAs off by 30σ or a Δν/ν of up to 10⁻⁹."""
    slope = float(kind.split()[1]) if kind.startswith("slope") else rng.uniform(3, 6)
    size = 10 ** rng.uniform(-10.5, -9) * (kind == "an unlisted glitch")
    made = independent.pulsar(rng, slope, outliers=0.03 * (kind == "outliers"), glitch_size=size)
    return _alone(independent.table([made])), {"n_between": INDEX, "m_between": SECOND_INDEX}


def young_pulsar(rng, *, kind="nothing"):
    return _alone(young.table([young.pulsar(rng, kind)])), {"n_between": INDEX}


def long_series(rng, *, kind="loud"):
    return _alone(decades.table([decades.KINDS[kind](rng)])), {"n_long_term": INDEX}


def glitching_pulsar(rng, *, kind="creep"):
    series, glitches, indices = cycles.sample(rng, kind, 1, glitches=4)
    return (series, glitches), {"n_long_term": indices}


def population(rng, *, kind="creep", pulsars=10):
    if kind == "noisy sawtooth":
        table = _alone(decades.table(decades.population(rng, "rising", loud=True, count=pulsars, toas=80)))
        return table, {"mu_pl": 2.5, "sigma_pl": 0.5}
    _, mean, spread, _ = cycles.KINDS[kind]
    return cycles.sample(rng, kind, pulsars)[:2], {"mu_pl": mean, "sigma_pl": spread}


def significant_indices(rng, *, pulsars=30):
    """Quoted indices from N(1.5, 1.5²), of which only those that are over twice their errors are published."""
    errors = 10 ** rng.uniform(-0.7, 0.3, 20 * pulsars)
    indices = rng.normal(1.5, np.hypot(1.5, errors))
    rows = np.flatnonzero(indices > 2 * errors)[:pulsars]
    table = {"name": [f"P{row}" for row in rows], "n_meas": indices[rows], "n_meas_err": errors[rows]}
    return table, {"mu_pl": 1.5, "sigma_pl": 1.5}


def blind(table, chi):
    """A likelihood that ignores the data. Its ranks are uniform, and the validation must still fail it."""
    return 0.0, 5.0, 1e8
