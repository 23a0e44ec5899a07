"""The Kalman filter, for LANES sets of parameters at once, in time linear in the data.

The columns of X pass through it beside the data (de Jong 1991, Annals of Statistics 19, 1073). That whitens them all
alike, and least squares on the whitened rows then marginalises θ exactly.
"""

import math
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, bare_kernel
from raybrake.pulsar_noise.state_space import lanes
from raybrake.pulsar_noise.state_space.lanes import LANES, Lanes, spread, upto, view
from raybrake.pulsar_noise.state_space.system import (
    DECAY,
    LOADING,
    NU,
    NUDOT,
    PHASE,
    SPIN,
    VARYING_STATES,
    System,
    Variances,
)
from raybrake.pulsar_noise.state_space.transition import add_noise, advance, coasted, count_states, fed, load_step

ROUNDING = 1e-15  # of each variance is added to it, so that rounding can only add noise


class Filtered(NamedTuple):
    """What the filter leaves, with a last axis of lanes. A *series* is a column of X or, after those, a set of data."""

    weights: Floats  # (datum): one over the variance of its prediction's error
    gains: Floats  # (datum, state)
    misses: Floats  # (datum, series): by how much the prediction misses
    norms: Floats  # (series): the weighted sum of its squared misses, less what the columns before it explain
    overlaps: Floats  # (column, series): how much of that column each later series holds
    left: Floats  # (series): the last datum's misses, less what the columns explain
    unexplained: Floats  # (1): the variance of the last datum's state
    covariance: Floats  # (state, state): P
    means: Floats  # (series, state)
    step: Floats  # (state, 5)

    @classmethod
    def of(cls, system: System, sets_of_data: int = 1) -> "Filtered":
        (count, columns), states = system.columns.shape, system.steps.shape[1] + VARYING_STATES
        series = columns + sets_of_data
        shapes = (count,), (count, states), (count, series), (series,), (columns, series), (series,), (1,)
        work = (states, states), (series, states), (states, LOADING + 1)
        return cls(*(lanes.zeros(*shape) for shape in (*shapes, *work)))


class Result(NamedTuple):
    """ln L with θ marginalised, less a constant, and the wanted quantity's Gaussian. Shaped (set of data, lane)."""

    log_likelihood: Floats
    mean: Floats
    variance: Floats


@bare_kernel
def _predict(covariance: Lanes, step: Lanes, gap: float, states: int) -> None:
    """P ← F P Fᵀ, in the lower triangle. Split after the first three states, with D diagonal,

    P = [A Bᵀ]    F = [T R]    so that    A ← T A Tᵀ + R (B Tᵀ) + Gᵀ Rᵀ,    B ← D G,    C ← D C D,
        [B C ],       [0 D],              where G = B Tᵀ + C Rᵀ.
    """
    p = covariance
    t00, t01, _ = coasted(p[0, 0], p[1, 0], p[2, 0], gap)
    t10, t11, _ = coasted(p[1, 0], p[1, 1], p[2, 1], gap)
    t20, t21, a22 = coasted(p[2, 0], p[2, 1], p[2, 2], gap)
    a00, a10, a20 = coasted(t00, t10, t20, gap)
    _, a11, a21 = coasted(t01, t11, t21, gap)
    for i in upto(SPIN, states):
        r0, r1, r2, decay = step[i, PHASE], step[i, NU], step[i, NUDOT], step[i, DECAY]
        g = b0, b1, b2 = coasted(p[i, 0], p[i, 1], p[i, 2], gap)
        for j in upto(SPIN, i + 1):
            g, p[i, j] = fed(g, step, j, p[i, j]), p[i, j] * decay * step[j, DECAY]
        for j in upto(i + 1, states):
            g = fed(g, step, j, p[j, i])
        g0, g1, g2 = g
        p[i, 0], p[i, 1], p[i, 2] = decay * g0, decay * g1, decay * g2
        a00, a11, a22 = a00 + r0 * (b0 + g0), a11 + r1 * (b1 + g1), a22 + r2 * (b2 + g2)
        a10, a20, a21 = a10 + r1 * b0 + g1 * r0, a20 + r2 * b0 + g2 * r0, a21 + r2 * b1 + g2 * r1
    p[0, 0], p[1, 0], p[1, 1], p[2, 0], p[2, 1], p[2, 2] = a00, a10, a11, a20, a21, a22


@bare_kernel
def _add_glitch(covariance: Lanes, means: Lanes, system: System, variances: Variances, t: int) -> None:
    """P ← P + Σ variance · kick kickᵀ. The mean step in ν moves the data's state, and not the columns'."""
    kicks, strengths = system.glitch_kicks, view(variances.glitch)
    for kind in range(kicks.shape[1]):
        for i in range(kicks.shape[2]):
            if kicks[t, kind, i]:
                scaled = strengths[t, kind] * kicks[t, kind, i]
                for j in upto(0, i + 1):
                    covariance[i, j] += scaled * kicks[t, kind, j]
    for series in range(system.columns.shape[1], len(means)):
        for i in range(SPIN):
            means[series, i] += view(variances.glitch_mean)[t] * kicks[t, NU, i]


@bare_kernel
def _seen_of(x: Lanes, system: System, step: Lanes, t: int, states: int) -> Lanes:
    """h · x."""
    total = spread(0.0)
    for j in system.seen[t]:
        if j < states:
            total += step[j, LOADING] * x[j]
    return total


@bare_kernel
def _condition(system: System, variances: Variances, found: Filtered, t: int, states: int) -> None:
    """weight = 1/(hᵀ P h + white),    gain = weight · P h,    P ← P − gain gainᵀ/weight."""
    covariance, step, gains = view(found.covariance), view(found.step), view(found.gains)
    for i in upto(0, states):
        covariance[i, i] *= 1.0 + ROUNDING
        gains[t, i] = spread(0.0)
    for j in system.seen[t]:
        if j < states:
            loading = step[j, LOADING]
            for i in upto(0, states):
                gains[t, i] += covariance[max(i, j), min(i, j)] * loading
    unexplained = _seen_of(gains[t], system, step, t, states)
    weight = 1.0 / (unexplained + view(variances.white)[t])
    for i in upto(0, states):
        tie = gains[t, i]
        gains[t, i] = weight * tie
        for j in upto(0, i + 1):
            covariance[i, j] -= tie * gains[t, j]
    view(found.weights)[t], view(found.unexplained)[0] = weight, unexplained


@bare_kernel
def _compare(system: System, data: Lanes, found: Filtered, t: int, states: int) -> None:
    """miss = y − h · mean, for each series."""
    means, step, columns = view(found.means), view(found.step), system.columns.shape[1]
    for series in upto(0, len(means)):
        value = spread(system.columns[t, series]) if series < columns else data[t, series - columns]
        miss = value - _seen_of(means[series], system, step, t, states)
        view(found.misses)[t, series] = view(found.left)[series] = miss


@bare_kernel
def _regress(found: Filtered, t: int) -> None:
    """Add one row to the least squares, by rotations without square roots (Gentleman 1973, IMA J. Appl. Math. 12, 329).

    Normal equations would square the data, and so lose all their digits where the noise is 10⁸ times the errors.
    """
    left, norms, overlaps, weight = view(found.left), view(found.norms), view(found.overlaps), view(found.weights)[t]
    for column in upto(0, len(overlaps)):
        own, before = left[column], norms[column]
        norms[column] = before + weight * own * own
        share = weight / norms[column]
        weight = share * before
        for series in upto(column + 1, len(left)):
            left[series] -= own * overlaps[column, series]
            overlaps[column, series] += share * own * left[series]
    for series in upto(len(overlaps), len(left)):
        norms[series] += weight * left[series] * left[series]


@bare_kernel
def _filter(system: System, variances: Variances, data: Floats, found: Filtered) -> None:
    covariance, means, step = view(found.covariance), view(found.means), view(found.step)
    gains, misses, states = view(found.gains), view(found.misses), count_states(system, variances)
    found.covariance[:], found.means[:], found.overlaps[:], found.norms[:] = 0.0, 0.0, 0.0, 0.0
    for column in range(len(variances.precision)):
        view(found.norms)[column] = view(variances.precision)[column]
    for t in range(system.gaps.size):
        load_step(step, system, variances, t, states)
        _predict(covariance, step, system.gaps[t], states)
        for series in upto(0, len(means) if t else 0):  # mean ← F (mean + gain · miss)
            advance(means[series], gains[t - 1], misses[t - 1, series], step, system.gaps[t], states)
        add_noise(covariance, system, variances, step, t, states)
        if variances.has_glitch[t]:
            _add_glitch(covariance, means, system, variances, t)
        _condition(system, variances, found, t, states)
        _compare(system, view(data), found, t, states)
        _regress(found, t)


@bare_kernel
def _sum_of_logs(values: Floats) -> float:
    """Logarithms are slow, so one is taken only of a product that nears the limits of a double."""
    total, product = 0.0, 1.0
    for value in values:
        product *= value
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@bare_kernel
def _sum_up(found: Filtered, precision: Floats, out: Floats) -> None:
    columns = len(precision)
    for lane in range(LANES):
        volume = _sum_of_logs(found.weights[:-1, lane])
        volume += _sum_of_logs(precision[:, lane]) - _sum_of_logs(found.norms[:columns, lane])
        variance = found.unexplained[0, lane]
        for column in range(columns):
            variance += found.left[column, lane] ** 2 / found.norms[column, lane]
        for k in range(out.shape[1]):
            log_likelihood = (volume - found.norms[columns + k, lane]) / 2
            out[0, k, lane] = -math.inf if math.isnan(log_likelihood) else log_likelihood
            out[1, k, lane], out[2, k, lane] = -found.left[columns + k, lane], variance


def run_filter(system: System, variances: Variances, data: Floats, found: Filtered) -> Result:
    """For `data` shaped (datum, set, lane). With each column's prior precision p, and its norm d,

    2 ln L = Σ ln weight + Σ ln(p/d) − misfit.
    """
    out = np.empty((len(Result._fields), *data.shape[1:]))
    _filter(system, variances, data, found)
    _sum_up(found, variances.precision, out)
    return Result(out[0], out[1], out[2, 0])
