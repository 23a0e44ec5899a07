"""Each glitch's epoch and steps, and the index in each stretch between glitches."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.curves import Epochs, monomial, pseudo_inverse, whole_glitch
from raybrake.physics.glitch import Glitch
from raybrake.physics.units import YEAR
from raybrake.probability.densities import QUANTILES
from raybrake.pulsar_noise.state_space.design import without_quick_recoveries
from raybrake.pulsar_noise.state_space.evidence import Seen
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.pulsar_noise.state_space.part import Draws
from raybrake.pulsar_noise.state_space.parts.glitches import LASTING
from raybrake.pulsar_noise.state_space.paths import Paths
from raybrake.pulsar_noise.state_space.quick_recovery import QuickRecovery, fit_recovery, quick_recoveries
from raybrake.pulsar_noise.state_space.system import NU, NUDOT, PHASE, SPIN

_MEASURED = 2.0  # sigmas, from which a recovery has a timescale
_DETECTED = 3.0  # and from which a glitch counts
_EARLY_AND_LATE = np.array([0.3, 2.3]) * YEAR  # after a glitch, where its slow recovery's ν̈ is compared
_MEASURED_NUDOT = 0.1  # the relative error up to which a local ν̇ serves better than the span's mean
_UNMEASURED = 0.2  # of the prior's width: a listed glitch's Δν̇ with a larger error is not given
_FAR_LARGER = 8.0
_FEWEST_VISITS = (5, 4, 3, 1)  # between two glitches, to measure ν̈ there from TOAs, and from values of ν, ν̇ and ν̈


class FoundGlitch(NamedTuple):
    """Δν/ν, Δν̇/ν̇, and the part of that which comes back over years, with their standard deviations.

    Recoveries of under a year are only in the `whole_size`. `log_bayes` is NaN for a listed glitch, and so is the
    `epoch_error`. The step in ν̈ (Hz/s²) is that between the means of the stretches on either side.
    It `is_detected` if the data show a step in ν or ν̇, and is in the model whether they do or not.
    """

    epoch: float
    log_bayes: float
    probability: float = 1.0
    is_detected: bool = False
    size: float = math.nan
    size_error: float = math.nan
    nudot_size: float = math.nan
    nudot_size_error: float = math.nan
    slow_size: float = math.nan
    slow_size_error: float = math.nan
    slow_timescale: float = math.nan
    whole_size: float = math.nan
    whole_size_error: float = math.nan
    epoch_error: float = math.nan
    nuddot_step: float = math.nan
    nuddot_step_error: float = math.nan
    recovered_share: float = math.nan
    recovered_share_error: float = math.nan
    timescale: float = math.nan
    timescale_error: float = math.nan

    @property
    def is_listed(self) -> bool:
        return math.isnan(self.log_bayes)


class Stretches(NamedTuple):
    """`edges` count from mid-span. `n`, shaped (stretch, quantile), is empty where the span is one stretch.

    `observed`, shaped (stretch, 2), is the n of a plain cubic fit, with its formal error. `steps` are the
    mean and the standard deviation of the change in ν̈ from each stretch to the next.
    """

    edges: Floats
    n: Floats
    observed: Floats
    steps: Floats = np.empty((0, 2))


class Jumps(NamedTuple):
    """Draws of what a glitch adds at once to y and its three derivatives, shaped (derivative, draw).

    `lasting` is with the recoveries of years, and `slow` is the fitted ones of those alone.
    """

    lasting: Floats
    quick: Floats
    slow: Floats


def jumps(paths: Paths, row: int) -> Jumps:
    glitches, nu = paths.model.glitches, paths.pulsar.nu
    listed = glitches.listed.get(row, Glitch(glitches.epochs[row]))
    at_once = Epochs(np.full(LASTING, listed.epoch), np.arange(LASTING))
    of_lasting = whole_glitch(at_once, without_quick_recoveries(listed), nu)[:, None]
    return Jumps(
        lasting=of_lasting + paths.of_glitch(row, at_once, glitches.is_counted),
        quick=whole_glitch(at_once, listed, nu)[:, None]
        - of_lasting
        + paths.of_glitch(row, at_once, ~glitches.is_counted),
        slow=paths.of_glitch(row, at_once, glitches.is_slow_recovery),
    )


def slow_timescale(paths: Paths, rows: list[int]) -> float:
    """That of an exponential whose ν̈ fades as that of these glitches' slow recoveries does, if it surely fades.

    The steps in ν̇ would tell less, since a step that comes back very slowly cannot be told from one that lasts.
    """
    glitches = paths.model.glitches
    each = [
        paths.of_glitch(row, Epochs.of(glitches.epochs[row] + _EARLY_AND_LATE, SPIN), glitches.is_slow_recovery)
        for row in rows
    ]
    early, late = np.sum(each, axis=0)
    fall = early - late
    if abs(fall.mean()) <= _MEASURED * fall.std() or early.mean() / late.mean() <= 1:
        return math.nan
    return float(np.ptp(_EARLY_AND_LATE) / np.log(early.mean() / late.mean()))


def _epochs(paths: Paths, glitch: Seen, steps: Jumps) -> tuple[float, Floats]:
    """Its epoch, and that in each path. An unlisted glitch's is where the phases before and after it meet."""
    t, glitches, row = paths.pulsar.t, paths.model.glitches, glitch.row
    (lasting, quick, _), middle = steps, glitches.epochs[row]
    if glitches.is_listed[row]:
        return middle, np.full(lasting.shape[1], middle)
    if glitch.ends is not None:
        return float(glitch.ends.mean()), np.linspace(glitch.ends[0], glitch.ends[1], lasting.shape[1])
    phase, size, ends = lasting[PHASE], lasting[NU] + quick[NU], (t[row - 1] + 1.0, t[row])
    shifts = glitch.shifts[np.linspace(0, glitch.shifts.size - 1, size.size).astype(int)]
    return float(np.clip(middle - phase.mean() / size.mean(), *ends)), np.clip(middle - phase / size, *ends) + shifts


def _measured(paths: Paths, glitch: Seen, nudot: float, has_slow_recovery: bool) -> FoundGlitch:
    """The steps are those at its epoch, and their errors allow for that epoch's own."""
    pulsar, glitches, row = paths.pulsar, paths.model.glitches, glitch.row
    lasting, quick, slow = its_jumps = jumps(paths, row)
    (epoch, epochs), middle = _epochs(paths, glitch, its_jumps), glitches.epochs[row]

    def at_its_epoch(steps: Floats, order: int) -> tuple[float, float]:
        value = (steps[order] + steps[order + 1] * (epoch - middle)).mean()
        return value, math.sqrt(np.mean((steps[order] + steps[order + 1] * (epochs - middle) - value) ** 2))

    (size, size_error), (whole, whole_error) = at_its_epoch(lasting, NU), at_its_epoch(lasting + quick, NU)
    found = FoundGlitch(
        epoch=epoch,
        epoch_error=math.nan if glitches.is_listed[row] else math.sqrt(np.mean((epochs - epoch) ** 2)),
        log_bayes=glitch.log_bayes,
        probability=glitch.probability,
        size=size,
        size_error=size_error,
        whole_size=whole,
        whole_size_error=whole_error,
    )
    is_as_its_prior = lasting[NUDOT].var() > _UNMEASURED**2 * glitches.sizes.variance[row, -1, NUDOT]
    if not (glitches.is_listed[row] and is_as_its_prior):
        step, error = at_its_epoch(lasting * pulsar.nu / nudot, NUDOT)
        found = found._replace(nudot_size=step, nudot_size_error=error)
    if has_slow_recovery:
        share, timescale = slow[NUDOT] * pulsar.nu / nudot, slow_timescale(paths, [row])
        found = found._replace(slow_size=share.mean(), slow_size_error=share.std(), slow_timescale=timescale)
    steps = (whole, whole_error), (size, size_error), (found.nudot_size, found.nudot_size_error)
    if not any(abs(step) > _DETECTED * error for step, error in steps):
        return found
    return found._replace(is_detected=True, probability=1.0 if found.is_listed else found.probability)


def with_recoveries(
    paths: Paths, draws: Draws, seen: list[Seen], glitches: list[FoundGlitch], steps: Floats, rng: np.random.Generator
) -> Iterator[FoundGlitch]:
    """The glitches with their `steps` in ν̈, and with the quick recoveries of those that are detected."""
    fits = {}
    for own, glitch in zip(seen, glitches, strict=True):
        if glitch.is_detected:
            _, epochs = _epochs(paths, own, jumps(paths, own.row))
            fits[own.row] = fit_recovery(paths.model, draws.evenly(LANES), own.row, glitch.whole_size, epochs, rng)
    recoveries = quick_recoveries({row: fit for row, fit in fits.items() if fit}, rng)
    for own, glitch, (step, step_error) in zip(seen, glitches, steps, strict=True):
        recovery = recoveries.get(own.row, QuickRecovery())
        if math.isfinite(recovery.whole_size):  # that allows for what may have gone before the first datum
            error = math.hypot(recovery.whole_size_error, glitch.whole_size_error)
            glitch = glitch._replace(whole_size=recovery.whole_size, whole_size_error=error)
        yield glitch._replace(
            nuddot_step=step,
            nuddot_step_error=step_error,
            recovered_share=recovery.share,
            recovered_share_error=recovery.share_error,
            timescale=recovery.timescale,
            timescale_error=recovery.timescale_error,
        )


def measured_glitches(paths: Paths, seen: list[Seen], mean_nudot: float, has_slow_recovery: bool) -> list[FoundGlitch]:
    """Δν̇ is a share of the ν̇ just before the glitch, where that is measured."""
    epochs, found = paths.model.glitches.epochs[[each.row for each in seen]], []
    for glitch, before in zip(seen, paths.nudot(epochs - 1.0), strict=True):
        nudot = before.mean() if before.std() < _MEASURED_NUDOT * abs(before.mean()) else mean_nudot
        found.append(_measured(paths, glitch, nudot, has_slow_recovery))
    return found


def is_recovery(glitch: FoundGlitch, others: list[FoundGlitch], transient: float) -> bool:
    """An unlisted step soon after a far larger glitch cannot be told from the shape of that one's recovery."""
    recent = [abs(each.whole_size) for each in others if 0 < glitch.epoch - each.epoch < transient]
    return not glitch.is_listed and max(recent, default=0.0) > _FAR_LARGER * abs(glitch.whole_size)


def is_measured(pulsar: Observed, edges: Floats) -> np.ndarray:
    """Whether each stretch between two edges has the data to measure its ν̈."""
    return np.asarray(np.histogram(pulsar.visit_times, edges)[0] >= _FEWEST_VISITS[pulsar.epochs.order.max()])


def _observed_index(pulsar: Observed, y: Floats, variance: Floats, start: float, end: float) -> tuple[float, float]:
    """From a cubic fit to one stretch, under white noise alone."""
    rows = (start <= pulsar.t) & ((pulsar.t < end) | (end == pulsar.t[-1]))
    epochs, weights = Epochs(pulsar.t[rows] - (start + end) / 2, pulsar.epochs.order[rows]), variance[rows] ** -0.5
    if rows.sum() < 2:
        return np.nan, np.nan
    inverse, is_determined = pseudo_inverse(np.array([monomial(epochs, k) * weights for k in (3, 2, 1, 0)]))
    if not is_determined[:2].all():
        return np.nan, np.nan
    cubic, quadratic, linear = inverse[:3] @ (y[rows] * weights)
    to_index = (1 + linear) / quadratic**2
    return cubic * to_index, np.linalg.norm(inverse[0]) * to_index


def _with_free_stretches(model: Model, draws: Draws, rows: list[int], rng: np.random.Generator) -> Paths:
    """With a step in ν̈ at each of these glitches that is as good as free."""
    pulsar, sizes = model.pulsar, model.glitches.sizes
    model.glitches.sizes = sizes._replace(listed=sizes.listed.copy())
    model.glitches.sizes.listed[rows, SPIN] += (pulsar.nudot / pulsar.nu * (len(rows) + 1) / pulsar.span) ** 2
    paths = Paths(model, draws, rng)
    model.glitches.sizes = sizes
    return paths


def stretches(
    model: Model, draws: Draws, seen: list[Seen], y: Floats, variance: Floats, rng: np.random.Generator
) -> Stretches:
    """n in each stretch, from its own ν, ν̇ and ν̈. The others tell it only the noise. With too few data it is NaN.

    `y` is the star's whole phase, and `variance` its white noise.
    """
    pulsar, rows = model.pulsar, [glitch.row for glitch in seen]
    edges = np.array([pulsar.t[0], *model.glitches.epochs[rows], pulsar.t[-1]])
    observed = np.array([_observed_index(pulsar, y, variance, *ends) for ends in itertools.pairwise(edges)])
    if not seen:
        return Stretches(edges, np.empty((0, len(QUANTILES))), observed)
    measured, middles = is_measured(pulsar, edges), (edges[1:] + edges[:-1]) / 2
    paths = _with_free_stretches(model, draws, [row for row, each in zip(rows, measured[1:], strict=True) if each], rng)
    nuddot = pulsar.nu * np.diff(paths.climb(edges), axis=0) / np.maximum(np.diff(edges), 1.0)[:, None]
    to_index = (pulsar.nu + pulsar.nudot * middles) / paths.nudot(middles).mean(axis=1) ** 2
    n = np.quantile(nuddot, QUANTILES, axis=1).T * to_index[:, None]
    steps = np.diff(np.where(measured[:, None], nuddot, np.nan), axis=0)
    return Stretches(
        edges,
        np.where(measured[:, None], n, np.nan),
        observed,
        np.column_stack([steps.mean(axis=1), steps.std(axis=1)]),
    )
