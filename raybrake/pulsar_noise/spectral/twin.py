"""New data for a real pulsar: its own epochs and errors, with noise like that which its data show."""

from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.curves import ramp
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.spectral.branches import Branches, sample_branches
from raybrake.pulsar_noise.spectral.main_law import LN_CHI, MAIN
from raybrake.pulsar_noise.spectral.noise_sum import SINUSOIDS
from raybrake.pulsar_noise.spectral.observed import Observed
from raybrake.pulsar_noise.spectral.settle import estimate_steps
from raybrake.pulsar_noise.spectral.unlisted import find_glitches
from raybrake.pulsar_noise.spectral.white import White


class Twin(NamedTuple):
    """`white` is in units of e². `glitches` is the y of the unlisted ones, which every twin repeats."""

    pulsar: Observed
    branches: Branches
    white: White
    glitches: Floats

    @classmethod
    def of(cls, pulsar: Observed, priors: Priors) -> "Twin":
        found = find_glitches(pulsar, priors)[0]
        glitches = np.zeros(pulsar.t.size)
        settled = found.settled
        for step, sizes in zip(settled.steps, estimate_steps(settled.peak).mean if settled.steps else (), strict=True):
            if step.listed is None:
                glitches += sizes[1] * ramp(pulsar.epochs, step.epoch, 1)
                glitches += sizes[2] * ramp(pulsar.epochs, step.epoch, 2)
        return cls(pulsar, sample_branches(settled.choice), settled.white, glitches)

    def draw(self, ln_chi: float | None, rng: np.random.Generator) -> tuple[Floats, float]:
        """The noise in y, for parameters from their posterior, and its ln χ. A given `ln_chi` replaces the draw's."""
        branch = self.branches.each[rng.choice(len(self.branches.each), p=[each.share for each in self.branches.each])]
        noise, epochs = branch.peak.noise, self.pulsar.epochs
        row = rng.choice(branch.sample.weights.size, p=branch.sample.weights)
        values = noise.absolute(branch.values(row), branch.ln_e[row])
        e = np.exp(branch.ln_e[row])
        if ln_chi is not None:
            values[MAIN][:, LN_CHI] = ln_chi
        variances = noise.variances(values)[0] * np.exp(2 * noise.stage.ln_e)
        amplitudes = np.sqrt(variances) * rng.standard_normal(variances.size)
        y = self.glitches + amplitudes[noise.columns[SINUSOIDS]] @ noise.stage.sinusoids.curves(epochs)
        for name, part in noise.parts.items():
            if part.curves is not None and not part.is_secular:  # a secular part would change the true index
                y += amplitudes[noise.columns[name]] @ part.curves(epochs)
        y += e * self.white.whitener(self.pulsar).draw(rng)
        return y, float(values[MAIN][0, LN_CHI])
