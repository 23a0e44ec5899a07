"""The linear model of one pulsar's phase, y = Σ_j θ_j X_j + noise.

X holds a cubic, the timing model's derivatives, each glitch's steps and listed recoveries, and the doubtful part of a
power law's higher terms.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints
from raybrake.errors import InputError
from raybrake.files.columns import YEAR
from raybrake.physics.curves import Curve, Epochs, beyond_cubic, decay, lasting_steps, monomial, ramp
from raybrake.physics.glitch import Glitch
from raybrake.pulsar_noise.spectral.observed import Observed
from raybrake.pulsar_noise.spectral.targets import Sums, build_targets

FLAT = math.inf
_STEEPEST_TORQUE = 7.0  # the braking index of r-modes
_SPARE_DATA = 2  # the position is marginalised only if that leaves this many degrees of freedom
_TIMESCALES = 2.0 ** np.array([-1.5, -0.75, 0, 0.75, 1.5])  # sums of these exponentials mimic any between them
SLOW = YEAR  # a listed recovery that takes longer is part of the cycle of glitches, and so counts towards both indices
MOST_GLITCHES = 100  # within the span: the work grows as the cube of their number
_FADED = 12.0  # timescales after which a recovery is gone
_RECOVERY_SD = 2.0  # times the listed recovery, for each of those exponentials
_LEAST_RECOVERY = 0.01  # of the step in ν, for a recovery that is listed without its size


class Step(NamedTuple):
    """A glitch within the span: the prior on its Δν̇, and what the timing model has taken out already.

    `size` is a first guess of an unlisted one's Δν/ν.
    """

    epoch: float
    nudot_sd: float
    listed: Glitch | None = None
    size: float = 0.0


class Spin(NamedTuple):
    """The latest estimates that the design depends on: the mean ν̇, and n, drawn towards 3 where it is mostly noise."""

    nudot: float
    n: float


class Term(NamedTuple):
    """A column of X, and the standard deviation of its θ. Only the secular terms count towards the targets.

    A term that `is_higher` is a power law's part beyond the cubic.
    """

    curve: Curve
    prior_sd: float = FLAT
    is_secular: bool = False
    is_higher: bool = False


class Design(NamedTuple):
    """`columns` is shaped (term, datum): first those of `terms`, then the timing model's, which do not move the spin.

    `effects`, shaped (target, term), is what one unit of each θ adds to the targets, and `offsets` are the targets at
    θ = 0. `step_rows`, shaped (glitch, 3), numbers each glitch's terms for its steps in phase, Δν/ν and Δν̇/ν.
    `known` is all that has been taken out of y. Of that, `known_secular` counts towards the targets, and
    `known_higher` is the power law beyond the cubic.
    """

    y: Floats
    terms: list[Term]
    columns: Floats
    prior_sd: Floats
    targets: Sums
    effects: Floats
    offsets: Floats
    step_rows: Ints
    known: Curve
    known_secular: Curve
    known_higher: Curve


def listed_steps(pulsar: Observed) -> list[Step]:
    """The listed glitches within the span. So wide a prior only keeps a step finite that has few data on one side."""
    inside = (glitch for glitch in pulsar.model.glitches if pulsar.t[0] < glitch.epoch <= pulsar.t[-1])
    steps = [Step(glitch.epoch, abs(pulsar.nudot), glitch) for glitch in inside]
    if len(steps) > MOST_GLITCHES:
        raise InputError(
            f"it has {len(steps)} listed glitches, and at most {MOST_GLITCHES} can be fitted. Split its data, or "
            "list only the larger ones"
        )
    return steps


def _step_terms(pulsar: Observed, step: Step) -> list[Term]:
    prior_sds = (FLAT, FLAT, step.nudot_sd / pulsar.nu)
    return [Term(partial(ramp, start=step.epoch, degree=k), sd, is_secular=True) for k, sd in enumerate(prior_sds)]


def _listed_terms(pulsar: Observed, glitch: Glitch) -> list[Term]:
    """A listed step in ν̈, and exponentials about each listed timescale, which marginalise it and the size."""
    after, terms = pulsar.t[pulsar.t >= glitch.epoch], []
    if glitch.nuddot_step and glitch.epoch > pulsar.t[0]:
        wide = abs(pulsar.nudot) / pulsar.span + abs(glitch.nuddot_step)
        terms.append(Term(partial(ramp, start=glitch.epoch, degree=3), wide / pulsar.nu, is_secular=True))
    for nu_step, listed_timescale in glitch.recoveries:
        size = max(abs(nu_step), _LEAST_RECOVERY * abs(glitch.nu_step)) * listed_timescale / pulsar.nu
        for timescale in listed_timescale * _TIMESCALES:
            if after[0] - glitch.epoch < _FADED * timescale:
                curve = partial(decay, start=glitch.epoch, timescale=timescale)
                terms.append(Term(curve, _RECOVERY_SD * size / timescale or FLAT, is_secular=listed_timescale > SLOW))
    return terms


def _lasts(pulsar: Observed, nudot: float, index: float) -> float:
    """The index, or zero, which has no higher terms, where such a law would end near the span."""
    return index if (abs(index) + 1) * abs(nudot) * pulsar.span / pulsar.nu < 0.5 else 0.0


def _higher_terms(pulsar: Observed, spin: Spin) -> tuple[Curve, list[Term]]:
    """Those that are taken off, and those that may or may not be there.

    A steady torque has the higher terms of its n. A recovery has none, nor has a published cubic, so the data decide.
    """
    steady = float(np.clip(spin.n, -_STEEPEST_TORQUE, _STEEPEST_TORQUE))
    of_torque, of_index = (
        partial(beyond_cubic, nu=pulsar.nu, nudot=spin.nudot, index=_lasts(pulsar, spin.nudot, index))
        for index in (steady, spin.n)
    )
    doubtful = [Term(of_torque, prior_sd=1.0, is_higher=True)]
    if steady != spin.n:
        doubtful.append(Term(of_index, prior_sd=1.0, is_higher=True))
    return of_torque, doubtful


def _timing_columns(pulsar: Observed, others: int) -> list[Floats]:
    """The timing model's, and the Earth's orbit as a circle where the TOAs may hold an error of position."""
    model = pulsar.model
    columns = list(model.design)
    has_room = pulsar.t.size >= others + len(columns) + 2 + _SPARE_DATA
    if pulsar.has_phase and has_room and not (model.has_position or model.is_barycentric):
        angle = 2 * math.pi * pulsar.t / YEAR
        columns += [(pulsar.epochs.order == 0) * wave(angle) for wave in (np.sin, np.cos)]
    return columns


def build_design(pulsar: Observed, steps: Sequence[Step], spin: Spin) -> Design:
    nu, epochs = pulsar.nu, pulsar.epochs
    glitches = [glitch for glitch in pulsar.model.glitches if glitch.epoch <= pulsar.t[-1]]
    terms = [Term(partial(monomial, degree=degree), is_secular=True) for degree in (3, 2, 1, 0)]
    step_rows = len(terms) + np.arange(3 * len(steps)).reshape(-1, 3)
    for step in steps:
        terms += _step_terms(pulsar, step)
    for glitch in glitches:
        terms += _listed_terms(pulsar, glitch)
    taken_off, doubtful = _higher_terms(pulsar, spin)
    terms += doubtful
    timing = _timing_columns(pulsar, others=4)

    def recoveries(when: Epochs, *, slow: bool) -> Floats | int:
        each = ((glitch.epoch, *recovery) for glitch in glitches for recovery in glitch.recoveries)
        return sum(size / nu * decay(when, start, time) for start, size, time in each if (time > SLOW) == slow)

    def secular(when: Epochs) -> Floats:
        cubic = (pulsar.nudot * monomial(when, 2) + pulsar.nuddot * monomial(when, 3)) / nu
        return cubic + sum(lasting_steps(when, glitch, nu) for glitch in glitches) + recoveries(when, slow=True)

    def known(when: Epochs) -> Floats:
        return secular(when) + taken_off(when) + recoveries(when, slow=False)

    targets = build_targets(pulsar, [step.epoch for step in steps])
    effects = np.zeros((len(targets.weights), len(terms) + len(timing)))
    for row, term in enumerate(terms):
        if term.is_secular:
            effects[:, row] = targets.of(term.curve)
    return Design(
        y=-pulsar.residuals.residual - taken_off(epochs),
        terms=terms,
        columns=np.array([*(term.curve(epochs) for term in terms), *timing]),
        prior_sd=np.array([term.prior_sd for term in terms] + [FLAT] * len(timing)),
        targets=targets,
        effects=effects,
        offsets=targets.of(secular),
        step_rows=step_rows,
        known=known,
        known_secular=secular,
        known_higher=taken_off,
    )
