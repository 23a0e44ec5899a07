"""A real pulsar's twin: its epochs, errors and glitches, and the posterior of its noise. It can be timed for longer.

`study --like` draws whole new data from a twin, and `forecast` draws only the years to come.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints
from raybrake.errors import InputError
from raybrake.files.columns import DAY, YEAR
from raybrake.physics.glitch import Glitch, glitch_after
from raybrake.probability.densities import TINY, log_normal_density
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.spectral.choice import offered_again
from raybrake.pulsar_noise.spectral.design import Spin, Step
from raybrake.pulsar_noise.spectral.fit import fit_noise
from raybrake.pulsar_noise.spectral.main_law import LN_CHI, MAIN, SLOPE, main_law
from raybrake.pulsar_noise.spectral.noise_sum import Values, part_variances
from raybrake.pulsar_noise.spectral.observed import Observed
from raybrake.pulsar_noise.spectral.part import Part, Sinusoids
from raybrake.pulsar_noise.spectral.posterior import Cycle, NoiseDraws, NoisePosterior
from raybrake.pulsar_noise.spectral.white import White
from raybrake.timing.fit import Residuals
from raybrake.timing.model import TimingModel
from raybrake.timing.toas import MAX_TOAS

MOST_YEARS, SHORTEST_CADENCE = 100.0, 0.1  # of a campaign, and in days
_FEWEST_CYCLES, _MOST_CYCLES = 12.0, 100.0  # in a longer span. Faster slow noise hardly bears on n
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

    def log_ratio(self, values: Values, priors: Priors) -> Floats:
        """To the fixed prior, for each draw."""
        ln_chi, slope = values[MAIN][:, LN_CHI], values[MAIN][:, SLOPE]
        ratio = log_normal_density(ln_chi, self.centre, self.scatter) - priors.log_chi_density(ln_chi)
        if self.knots.size:
            ratio += np.log(np.interp(slope, self.knots, self.density) + TINY) - priors.log_slope_density(slope)
        return ratio


class Twin(NamedTuple):
    """`white` is in units of e². `glitches` are those of the `steps`, at their fitted sizes.

    Only the first `timed` data are real.
    """

    pulsar: Observed
    priors: Priors
    steps: list[Step]
    glitches: list[Glitch]
    spin: Spin
    white: White
    sinusoids: Sinusoids
    parts: dict[str, Part]
    draws: NoiseDraws
    timed: int
    cycle: Cycle | None = None

    @classmethod
    def of(cls, pulsar: Observed, priors: Priors, posterior: NoisePosterior | None = None) -> "Twin":
        """The noise is fitted only if no `posterior` was stored, as before format 5, or under another likelihood."""
        own = posterior or fit_noise(pulsar, priors).posterior
        return cls(
            pulsar=pulsar,
            priors=priors,
            steps=own.steps,
            glitches=own.glitches,
            spin=own.spin,
            white=own.white,
            sinusoids=own.sinusoids,
            parts=offered_again(pulsar, own.places, own.sizes(pulsar.nu), priors),
            draws=own.draws,
            timed=pulsar.t.size,
            cycle=own.cycle,
        )

    @classmethod
    def untimed(cls, nu: float, nudot: float, error: float, gap: float, priors: Priors, draws: NoiseDraws) -> "Twin":
        """A pulsar whose first two TOAs, `gap` seconds apart, are still to come."""
        residuals = Residuals(np.array([0.0, gap]), np.zeros(2), np.full(2, error))
        pulsar = Observed(nu, nudot, 0.0, residuals, TimingModel.bare(2))
        white, parts = White.as_stated(pulsar, residuals.error), {MAIN: main_law(pulsar, priors)}
        sinusoids = Sinusoids(np.zeros(1), np.zeros(1))
        return cls(pulsar, priors, [], [], Spin(nudot, 3.0), white, sinusoids, parts, draws, 0)

    def variances(self, draws: NoiseDraws) -> Floats:
        """Of the sinusoids, and then of each part's own curves, shaped (draw, column)."""
        return part_variances(self.parts, draws.values, self.sinusoids)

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
        return self.cycle.repaid if self.cycle else 0.0

    def _white_for(self, longer: Observed, source: Ints) -> White:
        """New data have the usual noise of those that they copy."""
        white, is_new = self.white, np.arange(source.size) >= self.pulsar.t.size
        first = np.unique(longer.observation, return_index=True)[1]
        copied = self.pulsar.observation[source[first]]
        return white._replace(
            usual_variance=white.usual_variance[source],
            variance=np.where(is_new, white.usual_variance[source], white.variance[source]),
            usual_jitter=white.usual_jitter[copied],
            jitter=np.where(is_new[first], white.usual_jitter[copied], white.jitter[copied]),
        )

    def _parts_for(self, longer: Observed, glitches: list[Glitch]) -> dict[str, Part]:
        """Each part as the longer data would be offered it. One that the data have placed, such as a line, stays."""
        sizes = [(glitch.epoch, glitch.nu_step / longer.nu) for glitch in glitches]
        unplaced = {name: () for name, part in self.parts.items() if not part.place}
        return self.parts | offered_again(longer, unplaced, sizes, self.priors)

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
        cycles = float(np.clip(self.sinusoids.frequency[-1] * longer.span, _FEWEST_CYCLES, _MOST_CYCLES))
        sinusoids = Sinusoids.up_to(cycles, longer.span, self.priors.corner_min)
        return self._replace(
            pulsar=longer,
            steps=[*self.steps, *(Step(glitch.epoch, abs(pulsar.nudot), glitch) for glitch in coming)],
            glitches=[*self.glitches, *coming],
            white=self._white_for(longer, source),
            sinusoids=sinusoids if self.white.fast is None else sinusoids.below(self.white.fast.split),
            parts=self._parts_for(longer, [*self.glitches, *coming]),
        )
