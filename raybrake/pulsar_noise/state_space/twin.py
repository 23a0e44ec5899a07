"""A real pulsar's twin: its epochs, errors and glitches, and the posterior of its noise. It can be timed for longer.

`study --like` draws whole new data from a twin, and `forecast` draws only the years to come.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints
from raybrake.errors import InputError
from raybrake.physics.glitch import Glitch, glitch_after
from raybrake.physics.units import DAY, YEAR
from raybrake.probability.densities import TINY, log_normal_density
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.state_space.fit import fit_noise
from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.pulsar_noise.state_space.parts.red import LN_CHI, SLOPE
from raybrake.pulsar_noise.state_space.posterior import NoisePosterior
from raybrake.timing.fit import Residuals
from raybrake.timing.model import TimingModel
from raybrake.timing.toas import MAX_TOAS

MOST_YEARS, SHORTEST_CADENCE = 100.0, 0.1  # of a campaign, and in days
_REGULARITY = 4.0  # the shape of the gamma distribution of waits between glitches: they scatter by half
_JEFFREYS = 0.5  # glitches, which that prior on a rate adds to those that are seen
_MOST_NEW_GLITCHES = 30  # bounds the work of a long campaign


class Campaign(NamedTuple):
    """More years of timing, with a visit every so many days, or else at the pulsar's own recent cadence."""

    years: float
    cadence_days: float | None = None


class LearnedPrior(NamedTuple):
    """What a population's noise law says of one pulsar's ln χ, and the density of slopes at some knots."""

    centre: float
    scatter: float
    knots: Floats
    density: Floats

    def log_ratio(self, posterior: NoisePosterior, priors: Priors) -> Floats:
        """To the fixed prior, for each draw."""
        ln_chi, slope = posterior.parts["main"][[LN_CHI, SLOPE]]
        ratio = log_normal_density(ln_chi, self.centre, self.scatter) - priors.log_chi_density(ln_chi)
        if self.knots.size:
            ratio += np.log(np.interp(slope, self.knots, self.density) + TINY) - priors.log_slope_density(slope)
        return ratio


class Twin(NamedTuple):
    """Only the first `timed` data are real."""

    pulsar: Observed
    priors: Priors
    posterior: NoisePosterior
    timed: int

    @classmethod
    def of(cls, pulsar: Observed, priors: Priors, posterior: NoisePosterior | None = None) -> "Twin":
        """The noise is fitted only if no `posterior` was stored, as before format 6, or under another likelihood."""
        return cls(pulsar, priors, posterior or fit_noise(pulsar, priors).posterior, pulsar.t.size)

    @classmethod
    def untimed(cls, nu: float, nudot: float, error: float, gap: float, priors: Priors, red: Floats) -> "Twin":
        """A pulsar whose first two TOAs, `gap` seconds apart, are still to come. `red` has draws of ln χ and β."""
        residuals = Residuals(np.array([0.0, gap]), np.zeros(2), np.full(2, error))
        parts = {"main": red, "white_0": np.zeros((1, red.shape[1]))}
        posterior = NoisePosterior(parts, np.empty((3, 0)), np.empty((4, 0)), [], nudot)
        return cls(Observed(nu, nudot, 0.0, residuals, TimingModel.bare(2)), priors, posterior, 0)

    @property
    def glitches(self) -> list[Glitch]:
        return self.posterior.glitches

    @property
    def to_index(self) -> float:
        return self.pulsar.nu / self.posterior.nudot**2

    def visits_in(self, campaign: Campaign) -> int:
        gap = campaign.cadence_days * DAY if campaign.cadence_days else self.pulsar.recent_gap
        return max(round(campaign.years * YEAR / gap), 1)

    def _schedule(self, campaign: Campaign) -> tuple[Floats, Ints]:
        """The epochs of all the data, and the real datum that each is like. New visits copy the later real ones."""
        t, visits, count = self.pulsar.t, self.pulsar.visit_times, self.visits_in(campaign)
        recent = np.split(np.arange(t.size), np.searchsorted(t, visits[1:]))[visits.size // 2 :]
        if count * np.mean(list(map(len, recent))) > MAX_TOAS:
            raise InputError(f"the campaign would add more than the limit of {MAX_TOAS:,} TOAs")
        copied = [recent[k % len(recent)] for k in range(count)]
        starts = t[-1] + campaign.years * YEAR * np.arange(1, count + 1) / count
        epochs = np.concatenate([start + t[rows] - t[rows[0]] for start, rows in zip(starts, copied, strict=True)])
        order = np.argsort(epochs, kind="stable")
        return np.append(t, epochs[order]), np.append(np.arange(t.size), np.concatenate(copied)[order])

    def next_glitches(self, years: float, climb: float, rng: np.random.Generator) -> list[Glitch]:
        """At about the rate so far. Each takes back the `climb`, a ν̈, since the one before."""
        pulsar, coming = self.pulsar, list[Glitch]()
        mean_wait = pulsar.span / rng.gamma(len(self.glitches) + _JEFFREYS)
        last = max((glitch.epoch for glitch in self.glitches), default=pulsar.t[0] - rng.random() * pulsar.span)
        epoch = pulsar.t[-1] + rng.random() * mean_wait * rng.gamma(_REGULARITY + 1) / _REGULARITY
        if not self.glitches:  # the cycle is longer than the data, and as likely to be past half way as not
            epoch = pulsar.t[-1] + pulsar.span * (1 / rng.random() - 1)
            mean_wait = epoch - last
        while epoch < pulsar.t[-1] + years * YEAR and len(coming) < _MOST_NEW_GLITCHES:
            coming.append(glitch_after(epoch - last, epoch, climb, pulsar.nudot))
            if self.glitches:
                coming[-1] = coming[-1]._replace(nu_step=self.glitches[rng.integers(len(self.glitches))].nu_step)
            last, epoch = epoch, epoch + mean_wait * rng.gamma(_REGULARITY) / _REGULARITY
        return coming

    @property
    def repaid(self) -> float:
        """The ν̈ that its glitches have taken back so far."""
        return self.posterior.cycle.repaid if self.posterior.cycle else 0.0

    def continued(self, campaign: Campaign, coming: Sequence[Glitch] = ()) -> "Twin":
        """The twin after more timing. The `coming` glitches count as listed."""
        if not campaign.years:
            return self
        pulsar, (t, source) = self.pulsar, self._schedule(campaign)
        in_the_past = tuple(glitch for glitch in pulsar.model.glitches if glitch.epoch <= pulsar.t[-1])
        residual = np.pad(pulsar.residuals.residual, (0, t.size - pulsar.t.size))
        longer = replace(
            pulsar,
            residuals=Residuals(t, residual, pulsar.residuals.error[source]),
            model=pulsar.model.take(source)._replace(glitches=(*in_the_past, *coming)),
        )
        return self._replace(pulsar=longer, posterior=self.posterior._replace(glitches=[*self.glitches, *coming]))
