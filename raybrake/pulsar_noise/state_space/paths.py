"""Posterior draws of a pulsar's whole spin history. Every quantity that is reported beside n is read off them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.curves import Epochs, whole_glitch
from raybrake.pulsar_noise.state_space import simulate
from raybrake.pulsar_noise.state_space.design import without_quick_recoveries
from raybrake.pulsar_noise.state_space.lanes import EACH_LANE, LANES
from raybrake.pulsar_noise.state_space.model import Model, batches
from raybrake.pulsar_noise.state_space.part import Draws
from raybrake.pulsar_noise.state_space.system import NUDOT, PHASE, RECOVERY_STATE

PATH_DRAWS = 64  # each gives two paths, which place a mean far better than its error, and that error to a tenth
_MOST_KNOTS = 200


def _knots(model: Model) -> np.ndarray:
    """The data between which the noise's ν̇ is taken: about every other visit, or fewer."""
    pulsar = model.pulsar
    count = min(pulsar.visits // 2 if pulsar.has_phase else pulsar.visits, _MOST_KNOTS)
    visits, spacing, times = pulsar.visit_times, pulsar.span / max(count, 4), [pulsar.t[0]]
    for time in visits[visits < visits[-1] - spacing / 2]:
        if time > times[-1] + 0.75 * spacing:
            times.append(time)
    return np.searchsorted(pulsar.t, [*times, visits[-1]])


def _second_derivative(t: Floats, phase: Floats) -> tuple[Floats, Floats]:
    """Of the parabola through each three points in a row, and the mean time of those."""
    slopes = np.diff(phase, axis=0) / np.diff(t)[:, None]
    return (t[:-2] + t[1:-1] + t[2:]) / 3, 2 * np.diff(slopes, axis=0) / (t[2:] - t[:-2])[:, None]


class Paths:
    """Two for each of some draws. Every array, and every curve, has a last axis of those.

    `amplitudes` are those of the kicks in each gap that has a glitch in any draw. `slow_noise` is what the noise adds
    to the mean y‴ without the data being able to tell.
    """

    def __init__(self, model: Model, draws: Draws, rng: np.random.Generator) -> None:
        self.model, self.pulsar, knots = model, model.pulsar, _knots(model)
        rows = [0, *np.flatnonzero(draws.glitches.any(axis=1)).tolist()]
        phases, totals, amplitudes, thetas, recoveries = [], [], [], [], []
        for batch in batches(draws):
            model.fill(batch)
            has_recovery = model.own_draws(model.recovery, batch).present[0]
            slow = model.red.slow_variance(batch)
            unseen = rng.normal(0, np.sqrt(slow[rng.integers(len(slow), size=LANES), EACH_LANE]))
            for sign, hidden in zip((1, -1), simulate.from_posterior(model, model.data[:, 0], rng), strict=True):
                path, _ = simulate.follow(model, hidden.kicks)
                phases.append(path[knots, PHASE])
                totals.append(path[-1, model.spin.total] + sign * unseen)
                amplitudes.append(np.zeros((len(rows), *hidden.amplitudes.shape[1:])))
                amplitudes[-1][model.variances.has_glitch[rows]] = hidden.amplitudes
                thetas.append(hidden.theta)
                recoveries.append(path[0, model.system.steps.shape[1] + RECOVERY_STATE] * has_recovery)
        self.theta, self.slow_noise = np.hstack(thetas), np.hstack(totals)
        self._recovery_sizes = np.hstack(recoveries)
        self._recovery = model.own_draws(
            model.recovery, Draws.join([each for batch in batches(draws) for each in (batch, batch)])
        )
        self.amplitudes = dict(zip(rows, np.concatenate(amplitudes, axis=-1), strict=True))
        self._noise_epochs, self._noise = _second_derivative(self.pulsar.t[knots], np.hstack(phases))

    @property
    def timing(self) -> Floats:
        """The mean of what the timing model's corrections add to each datum."""
        return np.asarray(self.theta[self.model.design.timing_columns].mean(axis=1) @ self.model.design.timing)

    def of_glitch(self, row: int, when: Epochs, kinds: Any = slice(None)) -> Floats:
        """What the fitted kicks in one gap add, beyond any that are listed."""
        return self.model.glitches.curves(row, when)[kinds].T @ self.amplitudes[row][kinds]

    def nudot(self, t: Floats) -> Floats:
        """ν̇ (Hz/s), with its noise smoothed to what the cadence resolves."""
        model, design = self.model, self.model.design
        when = Epochs.of(t, NUDOT, blur=self.pulsar.span / self.pulsar.visits)
        total = design.known(when)[:, None] + sum(self.of_glitch(row, when) for row in self.amplitudes)
        total += np.array([term.curve(when) for term in design.terms]).T @ self.theta[design.spin_columns]
        total += model.recovery.nudot(self._recovery, t) * self._recovery_sizes
        if model.user_part is not None and model.user_part.own.is_spin:
            total += model.user_part.curves(when).T @ self.theta[model.user_part.columns]
        if self._noise.size:
            shares = [np.interp(t, self._noise_epochs, unit) for unit in np.eye(len(self._noise))]
            total += np.transpose(shares) @ self._noise
        return np.asarray(self.pulsar.nu * total)

    def climb(self, t: Floats) -> Floats:
        """The integral of the y‴ that counts towards n: y″ without its jumps, its noise and its quick recoveries."""
        pulsar, glitches = self.pulsar, self.model.glitches

        def without_jump(curve: Callable[[Epochs], Floats], epoch: float) -> Floats:
            values = curve(Epochs.of(np.append(epoch, np.maximum(t, epoch)), NUDOT))
            return np.asarray(values[1:] - values[0])

        total = np.outer(t, pulsar.nuddot / pulsar.nu + self.theta[0] + self.slow_noise)
        for row in self.amplitudes:
            total += without_jump(partial(self.of_glitch, row, kinds=glitches.is_counted), glitches.epochs[row])
        for glitch in map(without_quick_recoveries, pulsar.model.glitches):
            total += without_jump(partial(whole_glitch, glitch=glitch, nu=pulsar.nu), glitch.epoch)[:, None]
        return total
