"""The columns X of one pulsar's linear model, and what has been taken out of its data already.

X holds a cubic, the doubtful part of a power law's higher terms, the timing model, the position and the proper motion.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.curves import Curve, Epochs, beyond_cubic, monomial, pseudo_inverse, waves, whole_glitch
from raybrake.physics.glitch import Glitch
from raybrake.physics.units import YEAR
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.pulsar_noise.state_space.part import Draws, Parameter, Part
from raybrake.pulsar_noise.state_space.parts.glitches import SLOW
from raybrake.pulsar_noise.state_space.system import SPIN, Layout, Variances
from raybrake.timing.model import POSITION, PROPER_MOTION

FLAT = math.inf
_AS_FLAT = 1e7  # times the data: the width of the prior that stands for a flat one
_NEGLIGIBLE = 0.1  # sigmas: a column that its prior keeps fainter than this is left out
_STEEPEST_TORQUE = 7.0  # the braking index of r-modes
_REWEIGHTINGS = 20
_ARCSECOND = 2.4e-3  # s: the yearly delay from that error of position


class Term(NamedTuple):
    """A column of X that is part of the spin, and the standard deviation of its θ."""

    curve: Curve
    prior_sd: float = FLAT


def without_quick_recoveries(glitch: Glitch) -> Glitch:
    return glitch._replace(recoveries=tuple(each for each in glitch.recoveries if each.timescale > SLOW))


def mean_between_glitches(pulsar: Observed, glitch: Glitch, derivative: int) -> float:
    """What a glitch adds to the mean of a derivative of the phase, without its jumps and its quick recoveries."""
    slow = without_quick_recoveries(glitch)
    ends = np.array([min(max(glitch.epoch, pulsar.t[0]), pulsar.t[-1]), pulsar.t[-1]])
    return float(np.diff(whole_glitch(Epochs.of(ends, derivative - 1), slow, pulsar.nu))[0]) / pulsar.span


def _mean_over_span(pulsar: Observed, curve: Curve, derivative: int) -> float:
    ends = Epochs.of(pulsar.t[[0, -1]], derivative - 1)
    return float(np.diff(curve(ends))[0]) / pulsar.span


def _robust_nuddot(pulsar: Observed) -> float:
    """That of the cubic with the least absolute residuals, which a typo cannot spoil."""
    errors = pulsar.residuals.error
    cubic = np.array([monomial(pulsar.epochs, degree) for degree in range(SPIN, -1, -1)]) / errors
    left = y = -pulsar.residuals.residual / errors
    for _ in range(_REWEIGHTINGS):
        weights = np.maximum(abs(left), 1.0) ** -0.5
        terms = pseudo_inverse(cubic * weights)[0] @ (y * weights)
        left = y - terms @ cubic
    return float(pulsar.nuddot + pulsar.nu * terms[0])


def _higher_terms(pulsar: Observed, priors: Priors) -> list[Curve]:
    """A steady torque has the terms beyond the cubic that go with its n. A recovery or a published cubic has none.

    So those of the nearest plausible torque are taken off. The data decide on them, and on those of the cubic's n.
    """
    nudot = pulsar.nudot + pulsar.nu * sum(mean_between_glitches(pulsar, each, 2) for each in pulsar.model.glitches)
    nudot, curves = nudot or pulsar.nudot, []
    measured = _robust_nuddot(pulsar) * pulsar.nu / nudot**2
    for index in dict.fromkeys(np.clip(measured, -most, most) for most in (_STEEPEST_TORQUE, priors.steady_index_max)):
        share_of_life = (abs(index) + 1) * abs(nudot) * pulsar.span / pulsar.nu  # that law ends where this is one
        curves.append(partial(beyond_cubic, nu=pulsar.nu, nudot=nudot, index=index if share_of_life < 0.5 else 0.0))
    return list(curves)


def _astrometry(pulsar: Observed) -> tuple[list[Floats], list[Floats]]:
    """Columns for the position and the proper motion, where the timing model lacks them: the free, and the doubtful.

    Without the timing model's own columns the Earth's orbit is taken as a circle. Data that were barycentred for us
    may be too short to measure a position, so theirs is only doubtful.
    """
    model, t = pulsar.model, pulsar.t
    position = [
        each for name, each in zip(model.parameters, model.design, strict=True) if name in POSITION and each.any()
    ]
    if position:
        is_free = sum(name in PROPER_MOTION for name in model.parameters) >= len(position)
        return [], [] if is_free else [column / abs(column).max() * t / YEAR for column in position]
    yearly = np.array([1 / YEAR])
    circle = waves(pulsar.epochs, yearly)
    moving = (t * circle + pulsar.epochs.order * waves(Epochs(t, pulsar.epochs.order - 1), yearly)) / YEAR
    return ([], [*circle, *moving]) if model.is_barycentric or not pulsar.has_phase else ([*circle], [*moving])


class Design:
    """`y` is the data. `known` is the curve that was taken out of them, and `offset` its part in the wanted quantity.

    `spin_columns` are those of the `terms`, and `timing_columns` start with the timing model's own.
    """

    NARROWED = 1e-3  # of a flat prior's width, for a draw from it: that is still huge, and costs fewer digits

    def __init__(self, pulsar: Observed, priors: Priors, layout: Layout, wanted: int) -> None:
        self.pulsar, higher = pulsar, _higher_terms(pulsar, priors)
        self.taken_off = higher[0]
        self.y = -pulsar.residuals.residual - self.taken_off(pulsar.epochs)
        of_the_spin = self._add_spin(layout, higher, wanted)
        timing_sd = self._add_timing(layout)

        # A flat prior is a Gaussian so wide that the data cannot tell.
        errors = pulsar.residuals.error
        sizes = np.linalg.norm(np.vstack([of_the_spin, self.timing]) / errors, axis=1)
        widest = _AS_FLAT * (1 + np.linalg.norm(self.y / errors)) / np.where(sizes > 0, sizes, 1.0)
        prior_sd = np.array([term.prior_sd for term in self.terms] + timing_sd)
        self.flat_columns, self.is_flat_timing = np.flatnonzero(prior_sd == FLAT), np.array(timing_sd) == FLAT
        self._precision = np.where(prior_sd == FLAT, widest, prior_sd)[:, None] ** -2.0

    def _add_spin(self, layout: Layout, higher: list[Curve], wanted: int) -> Floats:
        """It returns the columns: the polynomial from its highest degree down, and any higher terms that show."""
        pulsar, epochs, errors = self.pulsar, self.pulsar.epochs, self.pulsar.residuals.error
        polynomial = [Term(partial(monomial, degree=degree)) for degree in range(wanted, epochs.order.min() - 1, -1)]
        doubtful = [Term(curve, 1.0) for curve in higher if np.linalg.norm(curve(epochs) / errors) > _NEGLIGIBLE]
        self.terms = polynomial + doubtful

        in_wanted = np.zeros(len(self.terms))
        in_wanted[0] = 1.0
        if wanted == SPIN:  # n is that of the cubic at mid-span, so the higher terms do not count
            self.offset = pulsar.nuddot / pulsar.nu
        else:
            self.offset = _mean_over_span(pulsar, self.taken_off, wanted)
            in_wanted[len(polynomial) :] = [_mean_over_span(pulsar, term.curve, wanted) for term in doubtful]
        self.offset += sum(mean_between_glitches(pulsar, each, wanted) for each in pulsar.model.glitches)
        columns = np.array([term.curve(epochs) for term in self.terms])
        self.spin_columns = layout.add_columns(columns, in_wanted)
        return columns

    def _add_timing(self, layout: Layout) -> list[float]:
        """The timing model, and the astrometry that it lacks. It returns the standard deviation of each θ."""
        free, self._doubtful = _astrometry(self.pulsar)
        free = [*self.pulsar.model.design, *free]
        self.timing = np.reshape([*free, *self._doubtful], (-1, self.y.size))
        self.timing_columns = layout.add_columns(self.timing)
        # A typical pulsar moves by 20 mas a year, but a par file may be wrong by arcseconds. So the scale is inferred.
        scale = Parameter.log_normal("scale", math.log(0.02 * _ARCSECOND), 2.0)
        self.parts = [Part("astrometry", (scale,), float(bool(self._doubtful)), effort=0.7)]
        return [FLAT] * len(free) + [1.0] * len(self._doubtful)

    def known(self, when: Epochs) -> Floats:
        """The cubic fit, the listed glitches and the higher terms."""
        pulsar = self.pulsar
        cubic = (pulsar.nudot * monomial(when, 2) + pulsar.nuddot * monomial(when, 3)) / pulsar.nu
        return cubic + self.taken_off(when) + sum(whole_glitch(when, each, pulsar.nu) for each in pulsar.model.glitches)

    def fill(self, own: Draws, out: Variances) -> None:
        precision = out.precision[self.spin_columns.start : self.timing_columns.stop]
        precision[:] = self._precision
        precision[len(precision) - len(self._doubtful) :] = np.exp(-2 * own.values[0])
