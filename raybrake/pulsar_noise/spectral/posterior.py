"""The posterior of one pulsar's noise and glitches, as plain numbers that a store keeps.

Forecasts, par files, `study --like` and `noise_model` rebuild the model from it, and fit nothing again.
"""

from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints
from raybrake.physics.glitch import Glitch
from raybrake.probability.importance import evenly_among
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.spectral.branches import Branches
from raybrake.pulsar_noise.spectral.choice import columns_of, offered_again, sum_of
from raybrake.pulsar_noise.spectral.design import Spin, Step, build_design
from raybrake.pulsar_noise.spectral.fast_fit import ties_to
from raybrake.pulsar_noise.spectral.main_law import MAIN
from raybrake.pulsar_noise.spectral.noise_sum import SINUSOIDS, NoiseSum, Stage, Values
from raybrake.pulsar_noise.spectral.observed import Observed
from raybrake.pulsar_noise.spectral.part import Sinusoids
from raybrake.pulsar_noise.spectral.peak import Peak
from raybrake.pulsar_noise.spectral.projection import Projection
from raybrake.pulsar_noise.spectral.settle import Settled, estimate_steps, whole_steps
from raybrake.pulsar_noise.spectral.white import White
from raybrake.pulsar_noise.spectral.white_factor import WhiteFactor

_ABSENT = -300.0  # the ln amplitude of a part in a draw that lacks it
_LIGHTEST = 0.02  # of the mean weight: all the lighter draws together hold under this share of the posterior


class NoiseDraws(NamedTuple):
    """Weighted draws of every part's parameters, and of the factor e on the white noise."""

    weights: Floats
    values: Values
    ln_e: Floats

    @classmethod
    def of(cls, branches: Branches) -> "NoiseDraws":
        each = [branch.absolute for branch in branches.each]
        absent = {name: np.append(_ABSENT, values[0, 1:]) for own in each for name, values in own.items()}
        values = {
            name: np.vstack([own.get(name, np.tile(row, (len(own[MAIN]), 1))) for own in each])
            for name, row in absent.items()
        }
        weights = np.concatenate([branch.share * branch.sample.weights for branch in branches.each])
        rows = np.flatnonzero(weights > _LIGHTEST * weights.mean())
        draws = cls(weights, values, np.concatenate([branch.ln_e for branch in branches.each])).take(rows)
        return draws._replace(weights=weights[rows] / weights[rows].sum())

    def take(self, rows: Ints) -> "NoiseDraws":
        """With equal weights."""
        values = {name: own[rows] for name, own in self.values.items()}
        return NoiseDraws(np.full(rows.size, 1 / rows.size), values, self.ln_e[rows])


class Cycle(NamedTuple):
    """The long-term ν̈ and the ν̈ that the glitches repay, each with its standard deviation."""

    long_term: float
    long_term_sd: float
    repaid: float
    repaid_sd: float


class NoisePosterior(NamedTuple):
    """Under the most probable set of glitches. `glitches` are those of the `steps`, at their fitted sizes.

    `white` is in units of e². `places` names every part that some draw has, and `best` is the most probable draw.
    """

    steps: list[Step]
    glitches: list[Glitch]
    spin: Spin
    white: White
    sinusoids: Sinusoids
    places: dict[str, tuple[float, ...]]
    draws: NoiseDraws
    best: NoiseDraws
    cycle: Cycle | None

    @classmethod
    def of(cls, pulsar: Observed, settled: Settled, branches: Branches, cycle: Cycle | None) -> "NoisePosterior":
        peak = settled.peak
        sizes = whole_steps(pulsar, settled.steps, estimate_steps(peak).mean).tolist() if settled.steps else []
        return cls(
            steps=settled.steps,
            glitches=[
                (step.listed or Glitch(step.epoch))._replace(nu_step=size * pulsar.nu, nudot_step=nudot_step)
                for step, (size, nudot_step) in zip(settled.steps, sizes, strict=True)
            ],
            spin=settled.spin,
            white=settled.white,
            sinusoids=peak.noise.stage.sinusoids,
            places={name: part.place for branch in branches.each for name, part in branch.peak.noise.parts.items()},
            draws=NoiseDraws.of(branches),
            best=NoiseDraws(np.ones(1), peak.absolute, np.array([peak.ln_e])),
            cycle=cycle,
        )

    def noise(self, pulsar: Observed, priors: Priors) -> NoiseSum:
        """The model again, with the parts of the most probable draw."""
        places = {name: self.places[name] for name in self.best.values}
        parts = offered_again(pulsar, places, self.sizes(pulsar.nu), priors)
        projection = Projection(build_design(pulsar, self.steps, self.spin), self.white.whitener(pulsar))
        stage = Stage(
            projection=projection.extended(SINUSOIDS, self.sinusoids.curves(pulsar.epochs)),
            sinusoids=self.sinusoids,
            factor=WhiteFactor(projection.dof, priors.ln_white_sd),
            ln_e=float(self.best.ln_e[0]),
            ties=ties_to(pulsar, self.white, len(self.steps)),
        )
        return sum_of(stage, parts, {name: columns_of(pulsar, part) for name, part in parts.items()})

    def peaks(self, noise: NoiseSum, count: int) -> list[Peak]:
        """That model at so many draws of its parameters, of equal weight."""
        draws, peaks = self.draws.take(evenly_among(self.draws.weights, np.arange(self.draws.weights.size), count)), []
        for row, ln_e in enumerate(draws.ln_e):
            values = {name: draws.values[name][[row]] for name in noise.parts}
            values = noise.absolute(values, 2 * noise.stage.ln_e - ln_e)  # as they are with the held factor e
            if (root := noise.root(noise.variances(values)[0])) is not None:
                peaks.append(Peak(noise, np.empty(0), values, np.empty(0), root, ln_e, np.nan))
        return peaks

    def sizes(self, nu: float) -> list[tuple[float, float]]:
        return [(glitch.epoch, glitch.nu_step / nu) for glitch in self.glitches]
