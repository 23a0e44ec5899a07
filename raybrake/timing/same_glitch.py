"""Which glitch is this? The data see all the glitches within one of their gaps as a single step."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.glitch import Glitch, Recovery
from raybrake.physics.units import DAY

TWO_SOURCES = 30 * DAY  # two sources that put glitches this close mean the same one


def _gap(epoch: float, t: Floats) -> float:
    """A number that the epochs of one gap share. Outside the data, only equal epochs do."""
    return float(t[np.searchsorted(t, epoch)]) if t[0] < epoch <= t[-1] else epoch


def _restated(glitch: Glitch, epoch: float) -> Glitch:
    """The glitch at a later epoch that gives the same phase from then on."""
    left = [math.exp((glitch.epoch - epoch) / timescale) * size for size, timescale in glitch.recoveries]
    recoveries = tuple(Recovery(size, each.timescale) for size, each in zip(left, glitch.recoveries, strict=True))
    return Glitch(epoch, float(glitch.phase(np.array(epoch))), *glitch.lasting_spin(epoch), recoveries)


def _sum(glitches: list[Glitch]) -> Glitch:
    if len(glitches) == 1:
        return glitches[0]
    sized = [glitch for glitch in glitches if any(glitch[1:])] or glitches[:1]
    parts = [_restated(glitch, sized[-1].epoch) for glitch in sized]
    steps = np.sum([part[1:-1] for part in parts], axis=0).tolist()
    recoveries = tuple(each for part in parts for each in part.recoveries)
    return Glitch(sized[-1].epoch, *steps)._replace(recoveries=recoveries)


def as_steps(glitches: Iterable[Glitch], t: Floats) -> tuple[Glitch, ...]:
    """One source's glitches, with those in each gap of the data at `t` added up."""
    return tuple(_sum(list(own)) for _, own in itertools.groupby(sorted(glitches), lambda each: _gap(each.epoch, t)))


def is_among(epoch: float, known: Iterable[Glitch], t: Floats, leeway: float = TWO_SOURCES) -> bool:
    """Whether a glitch that another source dates to `epoch` is one of those that are known."""
    return any(abs(each.epoch - epoch) <= leeway or _gap(each.epoch, t) == _gap(epoch, t) for each in known)
