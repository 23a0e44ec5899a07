"""What may happen to a pulsar's phase in one gap between TOAs.

The state is the phase less the ephemeris's, its first three derivatives, and the corrections to the timing model.
The timing noise is a random walk in each derivative. Its strength is one of a ladder of levels, and so is the white
noise that is added to the TOAs' errors. In each gap either level may move by one rung, or the pulsar may glitch, or
the TOA may be an outlier. This is far coarser than the model that measures n. It only has to predict the next TOA.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints
from raybrake.physics.glitch import typical_nudot_step

PHASE, NU, NUDOT, NUDDOT, SPIN = range(5)  # the last is the number of those states
RED_LEVELS = 10.0 ** np.arange(-19, 0, 1.5)  # of the walk in ν̇, from that of a millisecond pulsar to a magnetar's
GLITCH_SIZES = 10.0 ** np.arange(-9, -3.5)  # Δν/ν
SAME_VISIT = 0.3  # days
_WALKS = {NU: 30.0**2, NUDOT: 1.0, NUDDOT: 1000.0**-2}  # each takes over from the last at 30 and 1,000 days
_CHANGE, _OUTLIER = 0.02, 0.005  # the chances of a move to each neighbouring level, and of an outlier
_GLITCHES_A_DAY = 0.3 / 365.25
_RECOVERING_SHARE, _RECOVERY_DAYS = 0.01, 30.0
_LEAST_WHITE, _MOST_WHITE, _EFAC = 1e-4, 0.2, 1.3
_LARGE_INDEX = 100.0


class Train(NamedTuple):
    """The TOAs in time order. `phase` is against the ephemeris, with any whole turns that the files state.

    `columns`, shaped (TOA, term), are the effects of corrections to the timing model of one standard deviation.
    `misstated` is the prior weight of each other count than the stated one, in the gap before each TOA. It is one
    where none is stated. `nu` and `nudot` are the ephemeris's.
    """

    days: Floats
    phase: Floats
    error: Floats
    columns: Floats
    misstated: Floats
    nu: float
    nudot: float

    @property
    def is_stated(self) -> np.ndarray:
        """For each gap, whether the files state its count."""
        return self.misstated[1:] < 1

    def reversed(self) -> "Train":
        """With time running backwards. A glitch then still raises ν, as ν has changed its sign."""
        return self._replace(
            days=-self.days[::-1],
            phase=self.phase[::-1],
            error=self.error[::-1],
            columns=self.columns[::-1],
            misstated=np.roll(self.misstated[::-1], 1),
        )


class Events(NamedTuple):
    """A row for each thing that may happen in a gap. A glitch with a recovery raises the red level to `least_red`."""

    red_move: Ints
    white_move: Ints
    least_red: Ints
    size: Floats  # Δν
    nudot_step: Floats
    is_outlier: np.ndarray
    chance: Floats  # for each day, if it is a glitch


def transition(gap: float, states: int) -> Floats:
    matrix = np.eye(states)
    for order in range(1, SPIN):
        matrix[range(SPIN - order), range(order, SPIN)] = gap**order / math.factorial(order)
    return matrix


def _walk_terms() -> tuple[Floats, Floats]:
    """A walk in derivative k adds gap^p / (p (k − i)! (k − j)!) to states i and j, where p = 2k − i − j + 1."""
    factors, powers = np.zeros((2, len(_WALKS), SPIN, SPIN))
    for walk, (k, strength) in enumerate(_WALKS.items()):
        for i, j in np.ndindex(k + 1, k + 1):
            powers[walk, i, j] = 2 * k - i - j + 1
            factors[walk, i, j] = strength / powers[walk, i, j] / math.factorial(k - i) / math.factorial(k - j)
    return factors, powers


_WALK_FACTORS, _WALK_POWERS = _walk_terms()


def red_noise(gap: float) -> Floats:
    """The covariance that the timing noise adds in a gap, at a level of one."""
    return np.asarray((_WALK_FACTORS * gap**_WALK_POWERS).sum(axis=0))


class Model:
    def __init__(self, train: Train) -> None:
        self.train, self.states = train, SPIN + train.columns.shape[1]
        least = min(max(float(np.median(train.error)) / 2, _LEAST_WHITE), _MOST_WHITE / 2)
        self.white_levels = np.exp(np.arange(math.log(least), math.log(_MOST_WHITE), 1.2))
        gaps = np.diff(train.days)
        self.horizon = 2 * math.exp(np.average(np.log(gaps + 1e-9), weights=np.sqrt(gaps)))  # a rather long gap

    @cached_property
    def distances(self) -> tuple[Floats, Floats]:
        """By how much ν, ν̇ and ν̈ may differ from the ephemeris's, and the chance of each row.

        It may hold well, or only just. Or it holds nowhere, since the pulsar has glitched.
        """
        train, horizon = self.train, self.horizon
        rows = [(turns / horizon, turns / horizon**2 / 10, 0.5) for turns in (0.03, 1.0)]
        rows += [
            (size * train.nu, 3 * float(typical_nudot_step(train.nudot, size)), 0.005) for size in GLITCH_SIZES[2:]
        ]
        nu, nudot, chances = np.transpose(rows)
        return np.column_stack([nu, nudot, np.full(nu.size, _LARGE_INDEX * train.nudot**2 / train.nu)]), chances

    def white_variances(self, toa: int) -> Floats:
        """At each level."""
        return np.asarray((_EFAC * self.train.error[toa]) ** 2 + self.white_levels**2)

    @cached_property
    def events(self) -> Events:
        rows = [(0, 0, 0, 0.0, 0.0, False, 1 - 4 * _CHANGE - _OUTLIER), (0, 0, 0, 0.0, 0.0, True, _OUTLIER)]
        rows += [(red, white, 0, 0.0, 0.0, False, _CHANGE) for red, white in ((1, 0), (-1, 0), (0, 1), (0, -1))]
        chance = _GLITCHES_A_DAY / (2 * GLITCH_SIZES.size)
        for share in GLITCH_SIZES:
            size, step = share * self.train.nu, float(typical_nudot_step(self.train.nudot, share))
            fading = _RECOVERING_SHARE * size / _RECOVERY_DAYS  # the recovery's ν̇
            level = min(int(np.searchsorted(RED_LEVELS, fading**2 / _RECOVERY_DAYS / 30)), RED_LEVELS.size - 1)
            rows += [(0, 0, 0, size, step, False, chance), (0, 0, level, size, math.hypot(step, fading), False, chance)]
        return Events._make(map(np.array, zip(*rows, strict=True)))

    def log_chances(self, gap: float) -> Floats:
        events = self.events
        return np.log(events.chance * np.where(events.size > 0, max(gap, 1e-9), 1.0))

    def kicks(self, gap: float) -> tuple[Floats, Floats]:
        """The mean and the covariance of what each event adds. Δν is N(size, size²), and comes anywhere in the gap."""
        size, step = self.events.size, self.events.nudot_step
        of_nu, of_nudot = np.array([gap / 2, 1, 0, 0]), np.array([gap**2 / 6, gap / 2, 1, 0])
        covariance = np.multiply.outer(size**2, np.outer(of_nu, of_nu))
        covariance += np.multiply.outer(step**2, np.outer(of_nudot, of_nudot))
        covariance[:, PHASE, PHASE] += (size * gap) ** 2 / 6
        covariance[:, NUDDOT, NUDDOT] += (step / 1000) ** 2
        return np.outer(size, of_nu), covariance
