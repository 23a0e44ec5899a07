"""The share Q of a glitch that recovers, and its timescale τ, as papers quote them: from one exponential,

    Δν(s) = Δν [1 − Q + Q exp(−s/τ)],    at the time s since the glitch.

The sampler's recoveries are sums over fixed rates, which have no single τ. So each glitch is fitted again, under draws
of the noise and of the other glitches. Its step in ν and the exponential pass through the filter as more sets of data.
For each τ the two amplitudes then have a Gaussian likelihood. Q is either zero or of any decade, at even odds.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from raybrake.compiled import Floats
from raybrake.physics.curves import decay, ramp, whole_glitch
from raybrake.physics.units import DAY
from raybrake.probability.densities import QUANTILES
from raybrake.pulsar_noise.state_space.design import without_quick_recoveries
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.part import Draws
from raybrake.pulsar_noise.state_space.parts.glitches import SLOW
from raybrake.pulsar_noise.state_space.system import NU, PHASE
from raybrake.pulsar_noise.state_space.whitening import whitened

_SHARES = np.append(0.0, np.logspace(-4, 0, 9))  # the levels of Q, each with a width of half of itself
_LN_TIMESCALES = np.log([2 * DAY, SLOW])
_NODES = chebyshev.chebpts1(16)  # the exponentials at these τ give those at any other, by interpolation
_GRID = np.linspace(-1, 1, 400)
_TO_THE_GRID = chebyshev.chebvander(_GRID, _NODES.size - 1) @ np.linalg.inv(
    chebyshev.chebvander(_NODES, _NODES.size - 1)
)
_DRAWS = 1000
_DETECTED = 0.99  # the probability of a recovery, from which it has a timescale
_MISFIT = 5.0  # in ln L: if the sampler's own recoveries fit better by more than this, the errors grow in proportion


class QuickRecovery(NamedTuple):
    """Medians, with the errors for which ±1.645 of them reach both ends of the 90% interval."""

    whole_size: float = np.nan
    whole_size_error: float = np.nan
    share: float = np.nan
    share_error: float = np.nan
    timescale: float = np.nan
    timescale_error: float = np.nan


def _timescales(places: Floats) -> Floats:
    return np.exp(np.interp(places, (-1, 1), _LN_TIMESCALES))


def _median_and_error(draws: Floats) -> tuple[float, float]:
    low, median, high = np.quantile(draws, QUANTILES)
    return float(median), float(max(median - low, high - median) / special.ndtri(QUANTILES[-1]))


def _without_its_steps(model: Model, draws: Draws, row: int, size: float) -> tuple[Floats, Floats]:
    """With this glitch's step in ν and its quick recoveries taken out of the model: ln L, and the whitened data.

    They are shaped (lane, row, set), and θ is projected out. The sets are the step, the exponentials, and the data.
    """
    pulsar, glitches, variances = model.pulsar, model.glitches, model.variances
    data, epoch = model.design.y, pulsar.t[row]
    if listed := glitches.listed.get(row):
        data = data + whole_glitch(pulsar.epochs, listed, pulsar.nu)
        data -= whole_glitch(pulsar.epochs, without_quick_recoveries(listed)._replace(nu_step=0.0), pulsar.nu)
    curves = [ramp(pulsar.epochs, epoch, NU), *decay(pulsar.epochs, epoch, _timescales(_NODES)[:, None])]
    model.fill(draws)
    variances.glitch[row, ~glitches.is_counted] = variances.glitch[row, NU] = variances.glitch_mean[row] = 0.0
    variances.glitch[row, PHASE] += (3 * size * (epoch - pulsar.t[row - 1])) ** 2  # the curves start only after the gap
    log_likelihood, sets = whitened(model, np.array(curves)[..., None], data)
    return log_likelihood, np.asarray(np.linalg.qr(sets, mode="r"))


def quick_recovery(
    model: Model, draws: Draws, row: int, size: float, epochs: Floats, rng: np.random.Generator
) -> QuickRecovery:
    """For the glitch in the gap `row`, under LANES draws. `size` is about its Δν/ν, and `epochs` are its draws."""
    without, sets = _without_its_steps(model, draws, row, size)
    if sets.shape[1] < 3 or not (abs(sets[:, 0, 0]) * abs(size) > 1).all():  # not even the step is measured
        return QuickRecovery()
    of_step, of_fading, data = sets[:, 0, 0], sets[:, :, 1:-1] @ _TO_THE_GRID.T, sets[:, :, -1]
    information = (of_fading[:, 1:] ** 2).sum(axis=1)  # (lane, τ), with the step free
    pull = np.einsum("lrt,lr->lt", of_fading[:, 1:], data[:, 1:])
    gain = data[:, 0] ** 2 + (pull**2 / information).max(axis=1)
    misfit = np.median(model.evaluate(draws).log_likelihood - without - gain / 2)
    information, pull = (each[..., None] / max(misfit / _MISFIT, 1.0) for each in (information, pull))

    # Some of the exponential has gone by the first datum after the glitch.
    timescales = _timescales(_GRID)
    since = abs(model.pulsar.t[row] - rng.choice(epochs, (LANES, timescales.size)))
    fall = np.exp(-np.minimum(since / timescales, 50))[..., None]
    mean, variance = size * _SHARES * fall, (size * _SHARES * fall / 2) ** 2
    growth, left = 1 + variance * information, pull - information * mean
    log_weights = mean * pull - information * mean**2 / 2 + variance * left**2 / growth / 2 - np.log(growth) / 2
    log_weights[..., 0] += np.log(_SHARES.size - 1)
    weights = special.softmax(log_weights.reshape(LANES, -1), axis=1).ravel() / LANES
    cells = np.unravel_index(rng.choice(weights.size, _DRAWS, p=weights), log_weights.shape)
    lane, place, level = cells
    fading = rng.normal((mean + variance * left / growth)[cells], np.sqrt(variance / growth)[cells])
    step = (data[lane, 0] - of_fading[lane, 0, place] * fading + rng.standard_normal(_DRAWS)) / of_step[lane]
    fading /= fall[lane, place, 0]
    found = QuickRecovery(*_median_and_error(step + fading), *_median_and_error(fading / (step + fading)))
    if found.share_error > 1:  # the step itself may be zero
        return QuickRecovery()
    if np.mean(level > 0) < _DETECTED:
        return found
    timescale, error = _median_and_error(_timescales(_GRID[place] + rng.uniform(-1, 1, _DRAWS) / _GRID.size))
    return found._replace(timescale=timescale, timescale_error=error)
