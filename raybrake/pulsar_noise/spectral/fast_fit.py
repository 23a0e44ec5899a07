"""The fast red noise that the data call for, with the slow components and the linear model marginalised.

Hundreds of modes measure it, so it is fixed at its most probable values, as the white noise is. It trades against the
white noise and the jitter, so a factor on each is fitted with it. Where it is faint, many shapes are about equally
likely. A weak prior on the shape then keeps the fit from ending at a different one after each small change of the data.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from raybrake.compiled import Floats
from raybrake.pulsar_noise.spectral.design import Design
from raybrake.pulsar_noise.spectral.fast_noise import FastNoise, slow_share
from raybrake.pulsar_noise.spectral.noise_sum import Ties
from raybrake.pulsar_noise.spectral.observed import Observed
from raybrake.pulsar_noise.spectral.white import White

# The parameters are logs: of the power, the zero, the first pole, the poles' ratio, and the two factors.
_SHAPE = slice(1, 4)
_USUAL_SHAPE, _SHAPE_SD = np.log([4.0, 1.0, 10.0]), 2.0  # a slope of about 5, with 2 to 8 within two deviations
_LOWEST = np.array([-np.inf, math.log(0.1), math.log(0.3), math.log(1.3), -np.inf, -np.inf])  # poles stay apart
_REACH = 2.0  # in each log: the longest step, which also damps the steps in what the data do not measure
_DIFFERENCE = 1e-4  # in each log, for derivatives
_MOST_STEPS, _ENOUGH = 20, 0.005  # the fit ends when a step gains less than this in ln L
_AS_FLAT = 100.0  # times the data: the prior that stands for a flat one on a term of the design
_PROBES = 16  # draws that stand for the posterior of the slow parts
_TIED_AT = np.array([2.0, 6.0])  # times the split: where the fast noise has most of the power, and well beyond
_BEND = 0.5  # the rms change in a spectrum's slope, from below the split to above it
_FREQUENCIES, _QR_BLOCK = 64, 32  # these change only the speed


def white_power(pulsar: Observed, white: White, frequency: Floats) -> Floats:
    """The one-sided spectrum (s²/Hz) of the phase that the white noise and the jitter amount to."""
    of_means = 1 / (1 / np.bincount(pulsar.observation, 1 / white.variance) + white.jitter)
    weights = np.bincount(pulsar.observation_epochs.order, of_means, minlength=3)
    return 2 * pulsar.span / np.polyval(weights[::-1], (2 * math.pi * frequency) ** 2)


def ties_to(pulsar: Observed, white: White, glitches: int) -> Ties:
    """What the fast noise says of the parts' spectra: they may bend on the way to it, but not by much.

    Each glitch adds as much doubt again, as fainter ones and misfitted recoveries make fast noise of their own.
    """
    if white.fast is None:
        return Ties()
    above_split = _TIED_AT[_TIED_AT * white.fast.split * pulsar.span < pulsar.visits / 2]
    frequency = above_split * white.fast.split
    power = white.fast.spectrum(frequency) / (1 - slow_share(frequency, white.fast.split))
    leeway = _BEND * math.sqrt(1 + glitches) * np.log(above_split)
    return Ties(frequency, power, white_power(pulsar, white, frequency), leeway)


class Held(NamedTuple):
    """What is marginalised, for e = 1: the design, and the slow noise as `columns` with unit priors and a spectrum."""

    design: Design
    columns: Floats
    power: Callable[[Floats], Floats]
    ln_e: float
    split: float


class _Point(NamedTuple):
    logs: Floats
    level: float
    root: Floats


class _Likelihood:
    def __init__(self, pulsar: Observed, held: Held, white: White) -> None:
        self.pulsar, self.held, self.white, self.split = pulsar, held, white, held.split
        design, weights = held.design, white.variance**-0.5
        y = design.y * math.exp(-held.ln_e)
        flat_sd = _AS_FLAT * np.linalg.norm(y * weights) / (np.linalg.norm(design.columns * weights, axis=1) + 1e-100)
        self.rows = np.vstack([design.columns * np.minimum(design.prior_sd, flat_sd)[:, None], held.columns, y])

    def noise(self, logs: Floats) -> White:
        power, zero, pole, ratio, own, shared = np.exp(logs).tolist()
        return self.white.scaled(own, shared)._replace(fast=FastNoise(self.split, power, zero, (pole, pole * ratio)))

    def at(self, logs: Floats) -> _Point:
        """The log posterior, from the QR factors of the whitened columns and data. Amplitudes have unit priors."""
        whitener = self.noise(logs).whitener(self.pulsar)
        prior = np.eye(len(self.rows), order="F")
        prior[-1, -1] = 0.0
        block = min(_QR_BLOCK, len(prior))
        root = lapack.dtpqrt(0, block, prior, whitener.whiten(self.rows).T, overwrite_a=1, overwrite_b=1)[0]
        *pivots, misfit = abs(root.diagonal())
        oddness = (((logs[_SHAPE] - _USUAL_SHAPE) / _SHAPE_SD) ** 2).sum()
        return _Point(logs, float(-whitener.log_det - np.log(pivots).sum() - (misfit**2 + oddness) / 2), root)

    def gradient(self, point: _Point, is_free: np.ndarray) -> Floats:
        """It is that of the mean ln L of what the columns leave, over their posterior (Fisher's identity)."""
        amplitudes, pull = point.root[:-1, :-1], point.root[:-1, -1]
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (pull.size, _PROBES)) / math.sqrt(_PROBES)
        left = linalg.solve_triangular(amplitudes, np.column_stack([pull, signs])).T @ self.rows[:-1]
        left[0] -= self.rows[-1]

        def mean_level(logs: Floats) -> float:
            whitener = self.noise(logs).whitener(self.pulsar)
            return float(-whitener.log_det - (whitener.whiten(left) ** 2).sum() / 2)

        gradient, level = np.zeros(is_free.size), mean_level(point.logs)
        for k in np.flatnonzero(is_free):
            gradient[k] = (mean_level(point.logs + _DIFFERENCE * np.eye(is_free.size)[k]) - level) / _DIFFERENCE
        gradient[_SHAPE] -= (point.logs[_SHAPE] - _USUAL_SHAPE) / _SHAPE_SD**2
        return gradient

    def curvature(self, logs: Floats) -> Floats:
        """Whittle's information, which is only a guide for uneven epochs, plus the damping."""
        pulsar = self.pulsar
        cycles = np.geomspace(1, pulsar.observation_epochs.t.size / 2, _FREQUENCIES)
        frequency = cycles / pulsar.span
        slow = self.held.power(frequency) * slow_share(frequency, self.split)

        def ln_power(at: Floats) -> Floats:
            noise = self.noise(at)
            assert noise.fast is not None
            return np.log(slow + noise.fast.spectrum(frequency) + white_power(pulsar, noise, frequency))

        slopes = np.array([ln_power(logs + step) - ln_power(logs) for step in _DIFFERENCE * np.eye(logs.size)])
        information = slopes * np.gradient(cycles) @ slopes.T / _DIFFERENCE**2
        information[-2, -2] += (pulsar.t.size - pulsar.observation_epochs.t.size) / 2  # from within observations
        return information + np.eye(logs.size) / _REACH**2


def _start(held: Held, white: White, errors: Floats) -> Floats:
    if white.fast is not None:
        _, power, zero, (pole, second) = white.fast
        return np.log([power, zero, pole, second / pole, 1.0, 1.0])
    # Until now the white noise and the jitter have stood in for the fast noise.
    stated = np.median(errors**2) * math.exp(-2 * held.ln_e)
    factors = np.minimum(stated / np.array([np.median(white.usual_variance), white.usual_jitter.max() + 1e-300]), 1.0)
    return np.concatenate([np.log(held.power(np.array([2 * held.split]))), _USUAL_SHAPE, np.log(factors)])


def fit_fast_noise(pulsar: Observed, held: Held, white: White, errors: Floats) -> tuple[White, float]:
    """The white noise with its fast noise, for e = 1, and what they gain in ln L."""
    likelihood = _Likelihood(pulsar, held, white)
    first = point = likelihood.at(_start(held, white, errors))
    highest = np.where(np.isfinite(_LOWEST), math.log(pulsar.t.size), np.inf)  # far beyond what the data see
    is_free = np.append(np.ones(_LOWEST.size - 1, bool), white.usual_jitter.any())
    for _ in range(_MOST_STEPS):
        logs, gradient = point.logs, likelihood.gradient(point, is_free)
        moves = is_free & np.where(gradient < 0, logs > _LOWEST + _DIFFERENCE, logs < highest - _DIFFERENCE)
        step = np.zeros(logs.size)
        step[moves] = np.linalg.solve(likelihood.curvature(logs)[np.ix_(moves, moves)], gradient[moves])
        if step @ gradient < 2 * _ENOUGH:
            break
        step /= max(abs(step).max() / _REACH, 1.0)
        trials = (likelihood.at(np.clip(logs + stretch * step, _LOWEST, highest)) for stretch in (1.0, 0.4, 0.1))
        last, point = point, next((trial for trial in trials if trial.level > point.level), point)
        if point.level - last.level < _ENOUGH:
            break
    return likelihood.noise(point.logs), point.level - first.level
