"""Glitches. Each gap between two data may hold one, whose size is one of a few levels s of Δν/ν.

A glitch is a set of kicks with Gaussian amplitudes: lasting steps in phase, ν, ν̇ and ν̈, and at each relaxation's
rate a step in ν and one in ν̇ that fade. Their variances follow from s, and from three parts that all glitches share:

    relaxation      a share of Δν that fades within months. It does not count towards n
    slow_recovery   a step in ν̇ that comes back over years. That is most of the climb between glitches, and counts
    nuddot_steps    a step in ν̈, so that n between glitches is the mean over the span

A listed glitch must be there. A pulsar's rate of the others has a gamma prior of shape a and mean a/b. With that rate
marginalised, k of them in the span T have the prior probability ∝ Γ(a + k) (b + T)^(−k) Π gap.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats, kernel
from raybrake.errors import InputError
from raybrake.physics.curves import Epochs
from raybrake.physics.glitch import Glitch, typical_nudot_step
from raybrake.physics.units import DAY, YEAR
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.state_space.kicks import Fading, Spin, share_about
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.pulsar_noise.state_space.part import Draws, Flags, Levels, Parameter, Part
from raybrake.pulsar_noise.state_space.system import NU, NUDOT, PHASE, SPIN, Variances

SLOW = YEAR  # a listed recovery that takes longer is part of the cycle of glitches, and so counts towards n
LASTING = SPIN + 1  # kinds of kick. The fading steps in ν follow them, and then those in ν̇
MOST_GLITCHES = 100  # listed within the span
RELAXATION, SLOW_RECOVERY, NUDDOT_STEPS = range(3)
_DEX_APART = 0.6  # the levels of size, whose Gaussians then overlap
_RATE_SHAPE = 0.5  # most pulsars hardly glitch, and a few do so often
_LISTED_NUDOT = 0.3  # of ν̇. A listed glitch needs no proof, so its step can be as good as free
_LISTED_RECOVERY = 2.0  # times its listed size: the doubt in it
_LEAST_RECOVERY = 0.01  # of Δν, for a recovery that is listed without its size
_LARGE = 1e-6  # Δν/ν, at which the steps in ν̈ are given


class Sizes(NamedTuple):
    """The priors of a glitch of each level in each gap. Level 0 is none."""

    size: Floats  # (level): s
    nudot_variance: Floats  # (level): of the typical Δν̇/ν
    mean: Floats  # (datum, level): of Δν/ν, less what is listed
    variance: Floats  # (datum, level, 3): of the lasting steps in phase, Δν/ν and Δν̇/ν
    listed: Floats  # (datum, kind of kick): the doubt in listed recoveries and steps in ν̈


def _parts(pulsar: Observed, priors: Priors) -> list[Part]:
    """Vela's quick recoveries are about 0.01 of Δν, and the Crab's several times what lasts. Vela's cycles differ by
    about 20 in n."""
    even = 0.5 * (priors.p_recovery > 0)
    quick = Parameter.log_uniform("share", 1e-4, 3.0), Parameter.log_uniform("timescale", 5 * DAY, 640 * DAY)
    slow = Parameter.log_uniform("share", 0.003, 10.0), Parameter.log_uniform("timescale", 0.7 * YEAR, 10 * YEAR)
    is_long = pulsar.span > 2 * YEAR
    parts = [
        Part("relaxation", quick, even, effort=2.0),
        Part("slow_recovery", slow, even * is_long, effort=3.0, is_rival=True),
        Part("nuddot_steps", (Parameter.log_uniform("step", 0.1, 300.0),), even, effort=2.0, is_rival=True),
    ]
    return [part._replace(needs_glitches=True, starts_loud=1) for part in parts]


@kernel
def _fill(
    own: Draws, sizes: Sizes, rates: Floats, unit_index: float, has: Flags, variance: Floats, mean: Floats
) -> None:
    """The first datum has no gap before it. Its kicks are what is left of the glitches before the data."""
    fading = rates.size - 1
    quick, slow = np.zeros((2, LANES, rates.size))
    steps, largest = np.zeros(LANES), np.zeros(LANES, np.int8)
    for lane in range(LANES):
        values, present = np.exp(own.values[:, lane]), own.present[:, lane]
        for part, shares, first in ((RELAXATION, quick, 0), (SLOW_RECOVERY, slow, 2)):
            if present[part]:
                share_about(rates, values[first + 1], shares[lane])
                shares[lane] *= values[first] ** 2
        steps[lane] = present[NUDDOT_STEPS] * (values[4] * unit_index) ** 2 / _LARGE
    for t in range(len(own.glitches) - 1, -1, -1):
        has[t] = t == 0
        for lane in range(LANES):
            has[t] |= own.glitches[t, lane] > 0
        if not has[t]:
            continue
        for lane in range(LANES):
            level = own.glitches[t, lane]
            largest[lane] = max(largest[lane], level)
            mean[t, lane] = sizes.mean[t, level]
            for order in range(SPIN):
                variance[t, order, lane] = sizes.variance[t, level, order]
            variance[t, SPIN, lane] = steps[lane] * sizes.size[level]
            for j in range(fading):
                variance[t, LASTING + j, lane] = quick[lane, j + 1] * sizes.size[level] ** 2
                variance[t, LASTING + fading + j, lane] = (
                    slow[lane, j + 1] * sizes.nudot_variance[level if t else largest[lane]]
                )
            for kind in range(variance.shape[1]):
                variance[t, kind, lane] += sizes.listed[t, kind]


class Glitches:
    """`epochs` has that of a glitch in the gap before each datum. `kinds` are each kick's order and rate.

    An unlisted glitch is put in the middle of its gap, and its step in phase stands for where it really was.
    """

    def __init__(self, pulsar: Observed, priors: Priors, spin: Spin) -> None:
        self.pulsar, self.rates, self.parts = pulsar, spin.rates, _parts(pulsar, priors)
        t, gaps = pulsar.t, spin.gaps
        self.listed = {
            int(np.searchsorted(t, each.epoch)): each for each in pulsar.model.glitches if t[0] < each.epoch <= t[-1]
        }
        if len(self.listed) > MOST_GLITCHES:
            raise InputError(
                f"it has {len(self.listed)} listed glitches, and at most {MOST_GLITCHES} can be fitted. Split its "
                "data, or list only the larger ones"
            )
        self.is_listed = np.isin(np.arange(t.size), list(self.listed))
        self.epochs = t - gaps / 2
        self.epochs[list(self.listed)] = [each.epoch for each in self.listed.values()]
        fading = range(1, self.rates.size)
        self.kinds = [*((order, 0) for order in range(LASTING)), *((order, j) for order in (NU, NUDOT) for j in fading)]
        self.is_counted = np.array([order != NU or j == 0 for order, j in self.kinds])
        self.is_slow_recovery = np.array([order == NUDOT and j > 0 for order, j in self.kinds])
        for (order, j), is_counted in zip(self.kinds, self.is_counted, strict=True):
            spin.add_glitch_kick(order, j, self.epochs, is_counted)

        count = round((priors.log10_glitch_max - priors.log10_glitch_min) / _DEX_APART) + 1
        size = np.logspace(priors.log10_glitch_min, priors.log10_glitch_max, count)
        self.sizes = self._sizes(np.append(0.0, size), gaps, priors)
        # Each level's share of the gap's prior. A glitch within a visit could not be told from one beside it, nor
        # one in the first or the last gap from an outlier.
        is_open = pulsar.may_glitch(t - gaps, t) & np.isin(t, pulsar.visit_times[2:-1]) & (priors.glitch_rate > 0)
        self.exposure = np.where(self.is_listed, 1.0, gaps * is_open) / count
        self._prior_time = _RATE_SHAPE / priors.glitch_rate * YEAR if priors.glitch_rate else pulsar.span

    def _sizes(self, size: Floats, gaps: Floats, priors: Priors) -> Sizes:
        """Δν/ν ~ N(s, (s/κ)²), where κ is such that the `anti_glitch_share` is negative."""
        pulsar, kappa = self.pulsar, -special.ndtri(max(priors.anti_glitch_share, 0.01))
        centre, width = size * min(kappa, 1.0), size / max(kappa, 1.0)
        nudot_variance = (typical_nudot_step(pulsar.nudot, size) / pulsar.nu) ** 2
        mean, variance = np.tile(centre, (gaps.size, 1)), np.zeros((gaps.size, size.size, SPIN))
        variance[:, :, PHASE] = np.outer(gaps**2 / 12, centre**2 + width**2)
        variance[:, :, NU], variance[:, :, NUDOT] = width**2, nudot_variance
        for row, glitch in self.listed.items():
            mean[row, 1:] -= glitch.nu_step / pulsar.nu
            variance[row, 1:, PHASE] += (10 / pulsar.nu) ** 2  # the count of pulses may have been lost across it
            variance[row, 1:, NUDOT] = ((_LISTED_NUDOT * pulsar.nudot) ** 2 + glitch.nudot_step**2) / pulsar.nu**2
        listed = np.zeros((gaps.size, len(self.kinds)))
        for glitch in pulsar.model.glitches:
            if glitch.epoch <= pulsar.t[-1]:
                listed[np.searchsorted(pulsar.t, glitch.epoch)] += self._doubt(glitch)
        return Sizes(size, nudot_variance, mean, variance, listed)

    def _doubt(self, glitch: Glitch) -> Floats:
        """The variances of the kicks that would mend a listed glitch's recoveries, and its step in ν̈."""
        pulsar, fading, shares = self.pulsar, self.rates.size - 1, np.empty(self.rates.size)
        doubt, before = np.zeros(len(self.kinds)), max(pulsar.t[0] - glitch.epoch, 0.0)
        if glitch.nuddot_step and not before:
            doubt[SPIN] = ((abs(pulsar.nudot) / pulsar.span + abs(glitch.nuddot_step)) / pulsar.nu) ** 2
        for nu_step, timescale in glitch.recoveries:
            size = _LISTED_RECOVERY * max(abs(nu_step), _LEAST_RECOVERY * abs(glitch.nu_step)) / pulsar.nu
            share_about(self.rates, timescale, shares)
            left = shares[1:] * size**2 * np.exp(-2 * before * self.rates[1:])
            if timescale > SLOW:
                doubt[LASTING + fading :] += left / timescale**2
            else:
                doubt[LASTING : LASTING + fading] += left
        return doubt

    def fill(self, own: Draws, out: Variances) -> None:
        unit_index = (self.pulsar.nudot / self.pulsar.nu) ** 2
        _fill(own, self.sizes, self.rates, unit_index, out.has_glitch, out.glitch, out.glitch_mean)

    def listed_levels(self) -> Levels:
        """Those nearest the listed sizes. One without a size gets the largest, from which a chain comes down safely."""
        levels, size = np.zeros(self.is_listed.size, np.int8), self.sizes.size
        for row, glitch in self.listed.items():
            listed = abs(glitch.nu_step) / self.pulsar.nu or size[-1]
            levels[row] = 1 + abs(np.log(size[1:] / listed)).argmin()
        return levels

    def rate(self, levels: Levels) -> Floats:
        """The expected rate (1/s), given each draw's glitches. Times a gap, it is the prior odds of one more there."""
        return np.asarray(
            (_RATE_SHAPE + (levels > 0).sum(axis=0, where=~self.is_listed[:, None]))
            / (self._prior_time + self.pulsar.span)
        )

    def log_prior(self, levels: Levels) -> Floats:
        count = (levels > 0).sum(axis=0) - len(self.listed)
        of_gaps = np.log(np.where(levels > 0, self.exposure[:, None], 1.0)).sum(axis=0)
        return special.gammaln(_RATE_SHAPE + count) - count * math.log(self._prior_time + self.pulsar.span) + of_gaps

    def redrawn(self, levels: Levels, highest: int, rng: np.random.Generator) -> tuple[Levels, Flags]:
        """With the unlisted glitches up to the `highest` level drawn afresh from their prior, given the others.

        It also flags the draws that failed, because two glitches fell into one gap.
        """
        is_unlisted = ~self.is_listed[:, None]
        kept, time = levels * ~(is_unlisted & (levels <= highest)), highest * self.exposure[:, None] * is_unlisted
        shape = _RATE_SHAPE + np.count_nonzero(kept * is_unlisted, axis=0)
        counts = rng.poisson(time * rng.gamma(shape) / (self._prior_time + self.pulsar.span - time.sum()))
        new = counts * rng.integers(1, highest + 1, counts.shape)
        return (kept + new).astype(np.int8), (counts + (kept > 0) > 1).any(axis=0)

    def from_prior(self, rng: np.random.Generator) -> Levels:
        """One draw."""
        highest = self.sizes.size.size - 1
        while True:
            listed = self.is_listed * rng.integers(1, highest + 1, self.is_listed.size, np.int8)
            levels, has_failed = self.redrawn(listed[:, None], highest, rng)
            if not has_failed.any():
                return levels[:, 0]

    def curves(self, row: int, when: Epochs) -> Floats:
        """What each kind of kick in one gap adds, shaped (kind, epoch)."""
        since = when.t - self.epochs[row]
        fadings = [Fading(rate, np.maximum(since, 0.0)) for rate in self.rates]
        each = [np.choose(when.order, [fadings[j].phase(order, k) for k in range(LASTING)]) for order, j in self.kinds]
        return np.array(each) * (since >= 0)
