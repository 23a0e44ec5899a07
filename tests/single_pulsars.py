"""Fit the noise of pulsars from the independent generator, and spoil them."""

import dataclasses

import numpy as np

import raybrake
from analysis.generators import ONE_POWER_LAW, independent
from raybrake.probability.priors import PRESETS

PLAIN_WHITE = {"outlier_share": 0, "ln_equad_sd": 0, "glitch_rate": 0}
GAUSSIAN = PRESETS["real"].model_copy(update=PLAIN_WHITE | ONE_POWER_LAW)
# The filter's own noise has no corner, so only a low one gives the model of a dense covariance matrix.
LOW_CORNER = GAUSSIAN.model_copy(update={"corner_min": 0.015, "corner_max": 0.02})


def noise(pulsars, priors="real", models=None, seed=0):
    table = dataclasses.replace(independent.table(pulsars), models=models)
    return raybrake.noise(table, priors=priors, seed=seed, workers=1, progress=False).columns


def width(columns):
    return columns["n_q95"] - columns["n_q05"]


def with_added(pulsar, seconds):
    """As a cubic fit would report it."""
    (row, left, epoch), span = pulsar, np.ptp(pulsar[1].t)
    cubic = np.polyfit(left.t / span, seconds, 3, w=1 / left.error)
    shift = cubic[0] * 6 * row["nu_hz"] ** 2 / span**3 / row["nudot_hz_s"] ** 2
    residual = left.residual - seconds + np.polyval(cubic, left.t / span)
    changed = {"n_meas": row["n_meas"] + shift, "s_meas_s": np.mean(residual**2) ** 0.5}
    return row | changed, left._replace(residual=residual), epoch
