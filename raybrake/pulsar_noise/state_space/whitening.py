"""Curves that pass through the filter beside the data. Fitting them under the whole noise is then least squares."""

import numpy as np

from raybrake.compiled import Floats
from raybrake.pulsar_noise.state_space import lanes
from raybrake.pulsar_noise.state_space.kalman import Filtered, run_filter
from raybrake.pulsar_noise.state_space.model import Model


def whitened(model: Model, curves: Floats, data: Floats) -> tuple[Floats, Floats]:
    """Under the variances that were filled last: ln L of the `data`, and the `curves` and then the data, whitened.

    The curves are shaped (set, datum, lane or 1). The whitened sets are shaped (lane, row, set), without θ.
    """
    sets, precision = lanes.zeros(data.size + 1, len(curves) + 2), model.variances.precision
    sets[:-1, :-2], sets[:-1, -2] = curves.transpose(1, 0, 2), data[:, None]
    found, columns = Filtered.of(model.system, sets.shape[1]), len(precision)
    log_likelihood = run_filter(model.system, model.variances, sets, found).log_likelihood[-2]

    misses = found.misses[:-1, :-1]
    misses[:, columns:-1] -= found.misses[:-1, -1:]  # the empty set shows what the glitches' mean steps add
    of_data = (misses * np.sqrt(found.weights[:-1, None])).transpose(2, 0, 1)
    rows = np.concatenate([of_data, np.sqrt(precision).T[:, :, None] * np.eye(columns, misses.shape[1])], axis=1)
    basis, rest = np.linalg.qr(rows[:, :, :columns]).Q, rows[:, :, columns:]
    return log_likelihood, rest - basis @ (basis.mT @ rest)
