"""Draws of everything that the filter marginalises: the noise, the glitches' steps, θ and the white noise.

A draw from the prior makes new data. A draw from the posterior is one from the prior, plus the smoother's estimate from
what that leaves of the real data (Durbin & Koopman 2002, Biometrika 89, 603).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, bare_kernel
from raybrake.pulsar_noise.state_space import lanes
from raybrake.pulsar_noise.state_space.kalman import ROUNDING, Filtered
from raybrake.pulsar_noise.state_space.lanes import LANES, larger, root, spread, view
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.part import Draws
from raybrake.pulsar_noise.state_space.smoother import DATUM
from raybrake.pulsar_noise.state_space.system import LOADING, NU, SPIN, UNSEEN, System, Variances
from raybrake.pulsar_noise.state_space.transition import add_noise, advance, count_states, load_step


class Hidden(NamedTuple):
    """For the draws that the model was filled with last. Each has a last axis of lanes."""

    kicks: Floats  # (datum, state): those of the noise
    amplitudes: Floats  # (gap with a glitch in any lane, kind of kick)
    theta: Floats  # (column)
    white: Floats  # (datum)


@bare_kernel
def _draw_kicks(system: System, variances: Variances, work: Filtered, normals: Floats) -> None:
    """Turn unit normals into draws of N(0, Q_t), by Cholesky's factor."""
    noise, step, kicks = view(work.covariance), view(work.step), view(normals)
    states = count_states(system, variances)
    for t in range(system.gaps.size):
        work.covariance[:] = 0.0
        load_step(step, system, variances, t, states)
        add_noise(noise, system, variances, step, t, states)
        for i in range(states):
            least = 10 * ROUNDING * noise[i, i] + 1e-300  # Q is often singular
            for j in range(i + 1):
                left = noise[i, j]
                for k in range(j):
                    left -= noise[i, k] * noise[j, k]
                noise[i, j] = left / noise[j, j] if j < i else root(larger(left + least, least))
        for i in range(states - 1, -1, -1):
            total = spread(0.0)
            for j in range(i + 1):
                total += noise[i, j] * kicks[t, j]
            kicks[t, i] = total


@bare_kernel
def _smoothed_kicks(system: System, variances: Variances, work: Filtered, pulls: Floats, out: Floats) -> None:
    """Q_t · pull."""
    noise, step, states = view(work.covariance), view(work.step), count_states(system, variances)
    for t in range(system.gaps.size):
        work.covariance[:] = 0.0
        load_step(step, system, variances, t, states)
        add_noise(noise, system, variances, step, t, states)
        for i in range(states):
            for j in range(states):
                view(out)[t, i] += noise[max(i, j), min(i, j)] * view(pulls)[t, j]


@bare_kernel
def _follow(system: System, variances: Variances, work: Filtered, kicks: Floats, seen: Floats) -> None:
    """Turn the kicks into the path of the state, and note what each datum sees of it."""
    now, step, path, states = view(work.means), view(work.step), view(kicks), count_states(system, variances)
    work.means[:] = 0.0
    for t in range(system.gaps.size):
        load_step(step, system, variances, t, states)
        advance(now[0], path[t], spread(0.0), step, system.gaps[t], states)
        for i in range(states):
            path[t, i] = now[0, i] = now[0, i] + path[t, i]
            view(seen)[t] += step[i, LOADING] * now[0, i]


def follow(model: Model, kicks: Floats) -> tuple[Floats, Floats]:
    """The path of the state under these kicks, and what each datum sees of it."""
    path, seen = kicks.copy(), np.zeros((len(kicks), LANES))
    _follow(model.system, model.variances, model.filtered, path, seen)
    return path, seen


def data_of(model: Model, hidden: Hidden) -> Floats:
    """Shaped (datum, lane). The last datum is the wanted quantity."""
    kicks, rows = hidden.kicks.copy(), model.variances.has_glitch
    kicks[rows, : model.system.steps.shape[1]] += model.system.glitch_kicks[rows].transpose(0, 2, 1) @ hidden.amplitudes
    return np.asarray(follow(model, kicks)[1] + model.system.columns @ hidden.theta + hidden.white)


def from_prior(model: Model, rng: np.random.Generator) -> Hidden:
    """About zero, and so without the glitches' mean steps."""
    variances, kicks = model.variances, rng.standard_normal(model.filtered.gains.shape)
    _draw_kicks(model.system, variances, model.filtered, kicks)
    theta_sd = variances.precision**-0.5
    theta_sd[model.design.flat_columns] *= model.design.NARROWED
    others = variances.glitch[variances.has_glitch] ** 0.5, theta_sd, (variances.white < UNSEEN) * variances.white**0.5
    return Hidden(kicks, *(sd * rng.standard_normal(sd.shape) for sd in others))


def smoothed(model: Model, data: Floats) -> Hidden:
    """The posterior mean, given `data` shaped (datum, lane)."""
    system, variances, rows = model.system, model.variances, model.variances.has_glitch
    model.filter(np.ascontiguousarray(data[:, None]))
    found, overlaps, kicks = model.smooth(), model.filtered.overlaps, lanes.zeros(*model.filtered.gains.shape[:2])
    _smoothed_kicks(system, variances, model.filtered, found.pull, kicks)
    amplitudes = variances.glitch[rows] * (system.glitch_kicks[rows] @ found.pull[rows, : system.steps.shape[1]])
    amplitudes[:, NU] += variances.glitch_mean[rows]
    theta = overlaps[:, -1].copy()
    for column in range(len(theta) - 1, 0, -1):
        theta[:column] -= overlaps[:column, column] * theta[column]
    return Hidden(kicks, amplitudes, theta, (variances.white < UNSEEN) * variances.white * found.own_pull[DATUM])


def from_posterior(model: Model, data: Floats, rng: np.random.Generator) -> Iterator[Hidden]:
    """Two draws, which mirror each other about the mean."""
    drawn = from_prior(model, rng)
    its_data = data_of(model, drawn)
    yield Hidden._make(map(np.add, smoothed(model, data - its_data), drawn))
    yield Hidden._make(map(np.subtract, smoothed(model, data + its_data), drawn))


def noise_alone(
    model: Model, draw: Draws, rng: np.random.Generator, *, counted: bool = True, white: bool = True
) -> tuple[Floats, float]:
    """New noise for one draw: its phase at each datum, and what it adds to the mean y‴ that n is taken from.

    It has the glitches' recoveries but not their lasting steps, and none that are `counted` in n unless that is set.
    """
    model.fill(draw.take(np.zeros(LANES, int)))
    variances, glitches = model.variances, model.glitches
    variances.glitch[variances.has_glitch] -= glitches.sizes.listed[variances.has_glitch[:-1], :, None]
    variances.glitch[:, :SPIN] = 0.0
    variances.glitch[:, glitches.is_counted] *= counted
    variances.white[:-1] *= white
    variances.jitter[:] *= white
    hidden = from_prior(model, rng)
    hidden.theta[: model.design.timing_columns.stop] = 0.0
    *phase, total = data_of(model, hidden)[:, 0]
    return np.array(phase), total - rng.normal(0, rng.choice(model.red.slow_variance(draw)[:, 0]) ** 0.5)
