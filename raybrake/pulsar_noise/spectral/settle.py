"""Fit the parts and the white noise in turn until they agree. That fixes the weights, the basis and the parts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.spectral.choice import Choice, Sizes, columns_of, offered_again, sum_of, weigh_parts
from raybrake.pulsar_noise.spectral.design import Design, Spin, Step, build_design
from raybrake.pulsar_noise.spectral.fast_fit import Held, fit_fast_noise, ties_to, white_power
from raybrake.pulsar_noise.spectral.main_law import MAIN, main_law
from raybrake.pulsar_noise.spectral.noise_sum import SINUSOIDS, NoiseSum, Stage, Values, part_power, part_variances
from raybrake.pulsar_noise.spectral.observed import Observed
from raybrake.pulsar_noise.spectral.part import Part, Sinusoids, cycle_range
from raybrake.pulsar_noise.spectral.peak import Peak, find_peak
from raybrake.pulsar_noise.spectral.predictions import (
    Estimate,
    LeftOut,
    estimate,
    estimate_secular,
    leave_one_out,
    probe,
)
from raybrake.pulsar_noise.spectral.projection import Projection
from raybrake.pulsar_noise.spectral.targets import MEAN_NUDOT, NUDDOT, jumps
from raybrake.pulsar_noise.spectral.white import White, change_in_weights, update_white
from raybrake.pulsar_noise.spectral.white_factor import WhiteFactor

_FAINT = 0.05  # the basis reaches the frequency at which the red power is this share of the white
_HEADROOM = 1.25  # on the cycles that seem to be needed
# A basis has fewer directions than the data have visits. Where those are many, it ends at _MOST_CYCLES in a span, and
# the fast noise takes over from the share _SPLIT of that. Its shape is free, and only loosely tied to the slow noise's
# slope. A higher split would be slower, and a little less wary.
_FEW_VISITS, _MOST_CYCLES, _SPLIT = 150, 36.0, 0.6
_SETTLED_GAIN = 2.0  # in ln L, from fitting the fast noise again
_ROUNDS, _ROUGH_ROUNDS, _MOST_CHOICES = 12, 7, 6  # most fits settle in three rounds, and one or two choices
_SETTLED_RMS, _SETTLED_MEAN, _SETTLED_RANGE = 0.05, 0.3, 1.5  # changes in ln variance at which the rounds end
_SETTLED_OUTLIERS = 0.05  # the share of them that a round may still clear, besides one
_SETTLED_PHASE = 0.3  # standard deviations by which the power law's higher terms may still move
_OPEN_WHITE_SD = 3.0  # of ln e, until the added variance is known
_NEAR_A_GLITCH = 5  # visits on each side, whose outliers a new glitch may explain
_LEAST_ERROR = 1e-6  # of the residuals' rms: a double cannot resolve fainter white noise


class Settled(NamedTuple):
    """`errors` are the data's own, raised where they are out of a double's reach.

    The red noise is followed up to so many `cycles` in the span.
    """

    steps: list[Step]
    spin: Spin
    white: White
    errors: Floats
    left_out: LeftOut
    choice: Choice
    cycles: float
    converged: bool

    @property
    def peak(self) -> Peak:
        return self.choice.chosen

    @property
    def epochs(self) -> Floats:
        return np.array([step.epoch for step in self.steps], float)


def estimate_steps(peak: Peak) -> Estimate:
    """What is added to each glitch's listed steps in phase (s), Δν/ν and Δν̇/ν, shaped (glitch, 3)."""
    design = peak.noise.projection.design
    mean, variance = estimate(peak, np.eye(len(design.columns))[design.step_rows.ravel()])
    return Estimate(mean.reshape(-1, 3), variance.reshape(-1, 3))


def whole_steps(pulsar: Observed, steps: Sequence[Step], added: Floats) -> Floats:
    """Each glitch's lasting Δν/ν and Δν̇ (Hz/s), shaped (glitch, 2), from what `estimate_steps` adds."""
    listed = [(step.listed.nu_step, step.listed.nudot_step) if step.listed else (0.0, 0.0) for step in steps]
    return np.reshape(listed, (-1, 2)) / (pulsar.nu, 1.0) + added[:, 1:] * (1.0, pulsar.nu)


def estimate_nudot_steps(pulsar: Observed, steps: Sequence[Step], peak: Peak) -> Estimate:
    """Each glitch's Δν̇ (Hz/s): what lasts of it, and what takes years to recover."""
    return estimate_secular(peak, jumps(np.array([step.epoch for step in steps]), 2, pulsar.nu))


def glitch_sizes(pulsar: Observed, steps: Sequence[Step], peak: Peak) -> Sizes:
    sizes = whole_steps(pulsar, steps, estimate_steps(peak).mean)[:, 0].tolist() if steps else []
    return [(step.epoch, size) for step, size in zip(steps, sizes, strict=True)]


def _steady_index(index: float, priors: Priors) -> float:
    return float(np.clip(index, -priors.steady_index_max, priors.steady_index_max))


def _next_spin(pulsar: Observed, peak: Peak, priors: Priors) -> Spin:
    mean, variance = estimate_secular(peak, peak.noise.projection.design.targets)
    nudot = float(mean[MEAN_NUDOT]) or pulsar.nudot
    to_index = pulsar.nu / nudot**2
    anomaly = mean[NUDDOT] * to_index - 3
    noise = variance[NUDDOT] * to_index**2
    return Spin(nudot, _steady_index(3 + anomaly * anomaly**2 / (anomaly**2 + noise), priors))


def _usable_errors(pulsar: Observed, design: Design) -> Floats:
    errors = pulsar.residuals.error
    columns = design.columns / errors
    columns /= abs(columns).max(axis=1, keepdims=True) + 1e-300
    unfitted = design.y - errors * (np.linalg.lstsq(columns.T, design.y / errors)[0] @ columns)
    usable = errors.copy()
    for order in np.unique(pulsar.epochs.order):
        rows = pulsar.epochs.order == order
        usable[rows] = np.maximum(errors[rows], _LEAST_ERROR * unfitted[rows].std())
    return usable


def _cycles_needed(pulsar: Observed, peak: Peak, white: White) -> float:
    """Where the power of the parts that have a spectrum is faint beside the white noise."""
    fewest, most = cycle_range(pulsar)
    cycles = np.geomspace(fewest, most, 24).clip(fewest, most)  # rounding would ask for more than the most, for ever
    frequency = cycles / pulsar.span
    red = part_power(peak.noise.parts, peak.absolute, frequency)[0] * math.exp(-2 * peak.ln_e)
    return float(cycles[red > _FAINT * white_power(pulsar, white, frequency)].max(initial=fewest))


def _has_faint_fast_noise(pulsar: Observed, white: White) -> bool:
    """Then it stood in for a part that was not yet chosen, such as dispersion, and sinusoids can take its place."""
    if white.fast is None:
        return False
    at_the_split = np.array([white.fast.split])
    return bool(white.fast.spectrum(at_the_split) < white_power(pulsar, white, at_the_split))


def _weights_have_settled(change: Floats) -> bool:
    return bool(change.std() < _SETTLED_RMS and abs(change.mean()) < _SETTLED_MEAN and np.ptp(change) < _SETTLED_RANGE)


def _outliers_are_clearing(before: White, after: White) -> bool:
    """Data that a poor start made outliers of return a few at a time, and each round then changes little else."""
    return bool(after.p_outlier.sum() + 1 < (1 - _SETTLED_OUTLIERS) * before.p_outlier.sum())


def _phase_has_settled(peak: Peak, design: Design) -> bool:
    moved = design.y - peak.noise.projection.design.y
    return bool(probe(peak, moved[None]).information[0] < _SETTLED_PHASE**2)


class _Rounds:
    """The state that one round hands to the next."""

    def __init__(self, pulsar: Observed, steps: Sequence[Step], priors: Priors) -> None:
        self.pulsar, self.steps, self.priors = pulsar, list(steps), priors
        self.spin = Spin(pulsar.nudot, _steady_index(pulsar.nuddot * pulsar.nu / pulsar.nudot**2, priors))
        self.design = build_design(pulsar, steps, self.spin)
        self.errors = _usable_errors(pulsar, self.design)
        self.white = White.as_stated(pulsar, self.errors)
        self.ln_e = 0.0
        self.is_first = True
        self.split: float | None = None
        self.use({MAIN: main_law(pulsar, priors)}, {})
        self.reach(cycle_range(pulsar)[0])

    def go_on_from(self, earlier: Settled) -> None:
        """Start from a fit with nearly the same glitches. Outliers near a new glitch are weighed afresh."""
        pulsar, peak = self.pulsar, earlier.peak
        sizes = dict(glitch_sizes(pulsar, earlier.steps, peak))
        new = np.searchsorted(pulsar.visit_times, [step.epoch for step in self.steps if step.epoch not in sizes])
        visit = np.searchsorted(pulsar.visit_times, pulsar.t, "right")
        is_near = abs(visit - new[:, None]).min(axis=0, initial=pulsar.t.size) <= _NEAR_A_GLITCH
        self.white = earlier.white.with_inliers(pulsar, is_near)
        self.spin, self.ln_e, self.is_first = earlier.spin, peak.ln_e, False
        self.design = build_design(pulsar, self.steps, self.spin)
        glitches = [(step.epoch, sizes.get(step.epoch, step.size)) for step in self.steps]
        parts = offered_again(
            pulsar, {name: part.place for name, part in peak.noise.parts.items()}, glitches, self.priors
        )
        self.use(parts, {name: peak.absolute[name] for name in parts})
        self.reach(earlier.cycles)

    def use(self, parts: dict[str, Part], values: Values) -> None:
        self.parts, self.values = parts, values
        self.columns = {name: columns_of(self.pulsar, part) for name, part in parts.items()}

    def reach(self, cycles: float) -> None:
        """Let the model follow red noise up to so many cycles in the span."""
        if cycles > _HEADROOM * _MOST_CYCLES and self.pulsar.visits > _FEW_VISITS:
            self.split = _SPLIT * _MOST_CYCLES / self.pulsar.span
        elif _has_faint_fast_noise(self.pulsar, self.white):
            self.split = None
            self.white = self.white._replace(fast=None)
        most = cycle_range(self.pulsar)[1]
        self.cycles = most if self.split else min(cycles, most)
        self.sinusoids = Sinusoids.up_to(
            _MOST_CYCLES if self.split else self.cycles, self.pulsar.span, self.priors.corner_min
        )
        if self.split:
            self.sinusoids = self.sinusoids.below(self.split)
        self.waves = self.sinusoids.curves(self.pulsar.epochs)

    def _noise(self) -> NoiseSum:
        projection = Projection(self.design, self.white.whitener(self.pulsar)).extended(SINUSOIDS, self.waves)
        if self.is_first:  # the stated errors may be far too small
            self.ln_e = max(math.log((projection.data.outside**2).sum() / projection.dof + 1e-300) / 2, 0.0)
        factor = WhiteFactor(projection.dof, _OPEN_WHITE_SD if self.is_first else self.priors.ln_white_sd)
        stage = Stage(projection, self.sinusoids, factor, self.ln_e, ties_to(self.pulsar, self.white, len(self.steps)))
        return sum_of(stage, self.parts, self.columns)

    def fit_fast_noise(self, split: float) -> float:
        """Given the latest parts. It returns the gain in ln L."""
        sd = np.sqrt(part_variances(self.parts, self.values, self.sinusoids)[0]) * math.exp(-self.ln_e)
        columns = np.vstack([self.waves, *(own for own in self.columns.values() if own is not None)]) * sd[:, None]

        def slow(frequency: Floats) -> Floats:
            return part_power(self.parts, self.values, frequency)[0] * math.exp(-2 * self.ln_e)

        held = Held(self.design, columns, slow, self.ln_e, split)
        self.white, gain = fit_fast_noise(self.pulsar, held, self.white, self.errors)
        # The white noise may have fallen a long way, and its prior is about the stated errors.
        shift = min(max(-self.ln_e, math.log(np.median(self.white.usual_variance / self.errors**2)) / 2), 0.0)
        self.white, self.ln_e = self.white.in_units_of(math.exp(2 * shift)), self.ln_e + shift
        return gain

    def run(self) -> tuple[Peak, White, LeftOut, bool]:
        """Rounds until nothing moves.

        It returns the last fit of the parts, the white noise that it used, its predictions, and whether they settled.
        """
        pulsar, priors, has_settled, used = self.pulsar, self.priors, False, None
        for number in range(_ROUNDS):
            gain = self.fit_fast_noise(self.split) if self.split else 0.0
            peak = find_peak(self._noise(), self.values)
            used_before, used = used, self.white
            was_first = self.is_first
            left_out = leave_one_out(peak)
            self.white, self.ln_e = update_white(
                pulsar, used, left_out, peak.ln_e, self.errors, priors, is_rough=number < _ROUGH_ROUNDS
            )
            self.spin = _next_spin(pulsar, peak, priors)
            self.design = build_design(pulsar, self.steps, self.spin)
            self.values = peak.absolute
            self.is_first = False
            # Until jitter and bad backends have their own weights, they pass for fast red noise.
            may_grow = not was_first or (pulsar.backend.max() == 0 and pulsar.visits == pulsar.t.size)
            if may_grow and (needed := _cycles_needed(pulsar, peak, used)) > self.cycles:
                self.reach(_HEADROOM * needed)
                continue
            predicted = left_out.data.variance * math.exp(-2 * peak.ln_e) if self.split else np.zeros(1)
            # The fits of the fast and the white noise may undo each other's small changes for ever.
            others = [self.white, used_before] if self.split and used_before else [self.white]
            changes = (change_in_weights(pulsar, used, other, predicted) for other in others)
            is_steady = not was_first and any(map(_weights_have_settled, changes))
            is_steady = is_steady and not _outliers_are_clearing(used, self.white)
            if has_settled := is_steady and gain < _SETTLED_GAIN and _phase_has_settled(peak, self.design):
                break
        assert used is not None
        return peak, used._replace(p_outlier=self.white.p_outlier), left_out, has_settled


def settle(pulsar: Observed, steps: Sequence[Step], priors: Priors, earlier: Settled | None = None) -> Settled:
    """The noise that goes with these glitches. Parts are added or dropped one at a time, the clearest case first."""
    rounds = _Rounds(pulsar, steps, priors)
    if earlier is not None:
        rounds.go_on_from(earlier)
    for _ in range(_MOST_CHOICES):
        peak, white, left_out, has_settled = rounds.run()
        choice = weigh_parts(pulsar, peak, glitch_sizes(pulsar, steps, peak), priors)
        if (better := choice.better) is None:
            break
        rounds.use(better.noise.parts, better.absolute)
        rounds.reach(_HEADROOM * _cycles_needed(pulsar, better, white))
    return Settled(
        steps=list(steps),
        spin=rounds.spin,
        white=white,
        errors=rounds.errors,
        left_out=left_out,
        choice=choice,
        cycles=rounds.cycles,
        converged=has_settled and better is None,
    )
