"""Samples chosen by their measured indices. Each pulsar's likelihood is divided by its chance of being chosen:

    P(θ) = ∫ S(x) p(x | θ) dx,

where S is the chance for a measured index x. S is written as a sum of steps, and p is a sum of Gaussians, so P is a sum
of normal CDFs. The measured index and its error are the median and the width of the pulsar's own likelihood.

About Σ 1/P pulsars must have been timed to find the sample. That number gets an exponential prior, whose mean is the
sample's size times `timed_for_each_chosen`. Without it, the sample could be the far tail of any population.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats, Ints
from raybrake.errors import InputError
from raybrake.population.covariates import TRIAL_PULSARS, MadeUpPulsars
from raybrake.population.model import Gaussian
from raybrake.user_code.loading import UserCode, blaming, load_code, once_per_command
from raybrake.user_code.names import names_code
from raybrake.user_code.trials import fingerprint, spread

NO_SELECTION = "none"
_SIGNIFICANT = re.compile(r"significant\s*:\s*(\d+\.?\d*|\.\d+)", re.IGNORECASE)
_MOST_STEPS = 16
_TRIED = np.sinh(np.linspace(-12, 12, 4001))  # errors from a pulsar's measured index, at which a user's S is evaluated
_LEAST_CHANCE = 1e-200


def selection_name(name: str) -> str:
    if names_code(name := name.strip()):
        return name
    if found := _SIGNIFICANT.fullmatch(name):
        return f"significant:{float(found[1]):g}"
    if name.lower() != NO_SELECTION:
        raise ValueError("it must be none, significant:K with K a number of errors, or FILE.py:NAME")
    return NO_SELECTION


class Steps(NamedTuple):
    """S(x) = floor + Σ height [x > place], shaped (pulsar, step). `loading` is 1 if x holds any recovery, or else 0."""

    floor: Floats
    place: Floats
    height: Floats
    error: Floats
    loading: Floats

    def take(self, rows: Ints) -> "Steps":
        return Steps._make(values[rows] for values in self)

    def chance(self, gaussians: list[Gaussian]) -> Floats:
        """Shaped (pulsar, draw)."""
        total, error, loading = self.floor[:, None], self.error[:, None], self.loading[:, None]
        for each in gaussians:
            centre = each.centre + loading * each.recovery
            sd = np.sqrt(error**2 + each.width**2 + each.anomaly**2 + (loading * each.recovery_width) ** 2)
            for place, height in zip(self.place.T[:, :, None], self.height.T[:, :, None], strict=True):
                # A falling step is written as its other side, so that a small chance is no difference of large ones.
                total = total + each.share * abs(height) * special.ndtr(np.sign(height) * (centre - place) / sd)
        return np.maximum(total + np.minimum(self.height, 0).sum(axis=1, keepdims=True), _LEAST_CHANCE)

    def likelihood_factor(self, gaussians: list[Gaussian], pool: float) -> Floats:
        looked_at = 1 / self.chance(gaussians)
        return looked_at * np.exp(-looked_at / pool)


@dataclass(frozen=True)
class Rule:
    """`significant:K`, or the user's `code`: a function of (n, error, pulsars) that gives the chance of each."""

    name: str
    code: UserCode | None = None

    @property
    def sigmas(self) -> float:
        return float(self.name.partition(":")[2])

    def chance(self, n: Floats, error: Floats, pulsars: Mapping[str, Floats]) -> Floats:
        """For measured indices shaped (trial, pulsar)."""
        if self.code is None:
            return (n > self.sigmas * error).astype(float)
        with blaming(self.code.name):
            found = np.broadcast_to(self.code.value(n.copy(), error.copy(), pulsars), n.shape).astype(float)
            if not ((found >= 0) & (found <= 1)).all():
                raise InputError("a selection must return chances from 0 to 1.")
        return found

    def steps(self, n: Floats, error: Floats, loading: Floats, pulsars: Mapping[str, Floats]) -> Steps:
        """A user's function becomes a few steps, each of an equal share of all its rises, or of all its falls."""
        if self.code is None:
            return Steps(0 * error, self.sigmas * error[:, None], np.ones((error.size, 1)), error, loading)
        x = n + _TRIED[:, None] * error
        chances, middles, places, heights = self.chance(x, error, pulsars), (x[1:] + x[:-1]) / 2, [], []
        for sign in (1, -1):
            change = np.maximum(sign * np.diff(chances, axis=0), 0.0)
            passed = change.cumsum(axis=0)
            for level in (np.arange(_MOST_STEPS) + 0.5) / _MOST_STEPS if change.any() else ():
                places.append(middles[(passed >= level * passed[-1]).argmax(axis=0), np.arange(n.size)])
                heights.append(sign * passed[-1] / _MOST_STEPS)
        place, height = np.reshape([places, heights], (2, -1, n.size)).transpose(0, 2, 1)
        return Steps(chances[0], place, height, error, loading)

    @property
    def record(self) -> dict[str, Any]:
        """Of a user's function, with what it does for some made-up pulsars."""
        assert self.code is not None
        error = 10 ** spread(-3, 3, TRIAL_PULSARS, "error")
        n = error * spread(-10, 10, TRIAL_PULSARS, "n")[None]
        return self.code.record | {
            "behaviour": {"made-up pulsars": fingerprint(lambda: self.chance(n, error, MadeUpPulsars()))}
        }


@once_per_command
def named_rule(name: str) -> Rule | None:
    """This runs any file of the user's."""
    return None if name == NO_SELECTION else Rule(name, load_code(name) if names_code(name) else None)
