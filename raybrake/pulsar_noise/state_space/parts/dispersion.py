"""Dispersion that wanders, with a delay that goes as the inverse square of the radio frequency.

It is a random walk plus an integrated one. Their slopes are 2 and 4, on either side of Kolmogorov's 8/3. The delay at
1400 MHz is a + b·t for two states a and b, so a kick to its rate at the time u adds −u to a.
"""

import numpy as np

from raybrake.physics.units import YEAR
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.pulsar_noise.state_space.part import Draws, Parameter, Part
from raybrake.pulsar_noise.state_space.system import Layout, Variances

REFERENCE_MHZ = 1400.0
_LEAST_SPREAD = 0.03  # of the delay's scale among the TOAs: with less, this is just more red noise


class Dispersion:
    def __init__(self, pulsar: Observed, priors: Priors, layout: Layout) -> None:
        megahertz = np.zeros(pulsar.t.size) if pulsar.model.frequency is None else pulsar.model.frequency
        scale = (REFERENCE_MHZ / np.where(megahertz > 0, megahertz, np.inf)) ** 2
        is_toa, self.parts = pulsar.epochs.order == 0, list[Part]()
        if not (priors.p_dm and is_toa.any() and scale[is_toa].std() > _LEAST_SPREAD * scale[is_toa].mean()):
            return
        states = [layout.add_state(loading=scale), layout.add_state(loading=scale * pulsar.t)]
        gaps = np.diff(pulsar.t, prepend=pulsar.t[0] - pulsar.span)  # it began before the data
        middle, one, zero = pulsar.t - gaps / 2, np.ones(gaps.size), np.zeros(gaps.size)
        walk = np.array([[one, zero], [zero, zero]]) * gaps / YEAR
        drift = np.array([[middle**2 + gaps**2 / 12, -middle], [-middle, one]]) * 3 * gaps / YEAR**3
        first, _ = (layout.add_source(states, each.transpose(2, 0, 1)) for each in (walk, drift))
        self._sources = slice(first, first + 2)
        # Each is the rms change of the delay in a year (s), from one that hardly shows to the loudest known.
        faintest = 0.1 * np.median(pulsar.residuals.error[is_toa]) / scale.max()
        parameters = tuple(Parameter.log_uniform(name, faintest, 1e5 * faintest) for name in ("walk", "drift"))
        self.parts = [Part("dm", parameters, priors.p_dm, effort=2.0, starts_loud=2)]

    def fill(self, own: Draws, out: Variances) -> None:
        out.sources[self._sources] = own.present * np.exp(2 * own.values)
