"""Quasi-periodic changes of ν̇: a line and its first harmonic, whose amplitudes wander.

    y″(t) = Σ_h a_h(t) cos hωt + b_h(t) sin hωt

Each a and b is a state, which holds from one datum to the next and forgets its past within `coherence` periods.
One power law would take such a line for a very steep spectrum, and then expect far too much slow noise.
"""

import cmath
import math

import numpy as np

from raybrake.compiled import Floats, Ints, kernel
from raybrake.physics.units import DAY
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.pulsar_noise.state_space.part import Draws, Parameter, Part
from raybrake.pulsar_noise.state_space.system import DECAY, LOADING, NU, NUDOT, PHASE, Variances

AMPLITUDE, PERIOD, COHERENCE, HARMONIC = range(4)  # its parameters, each a logarithm
_FEWEST_CYCLES, _MOST_CYCLES = 2.0, 80.0  # in the span. A slower line cannot be told from red noise
_LEAST_COHERENCE = 2.0  # periods. With less it is no line, but red noise that χ would not count


@kernel
def _set_steps(steps: Floats, t: Floats, order: Ints, omega: float, memory: float) -> None:
    """For one lane. A unit amplitude of exp(iωt) is integrated once and twice over each gap."""
    before = cmath.exp(1j * omega * t[0])
    for row in range(t.size):
        gap, now = t[row] - t[max(row - 1, 0)], cmath.exp(1j * omega * t[row])
        decay = math.exp(-gap / memory) if row else 0.0
        for harmonic in range(1, 3):
            start, end = (before, now) if harmonic == 1 else (before * before, now * now)
            over_rate = -1j / (harmonic * omega)
            in_nu = (end - start) * over_rate
            in_phase = (in_nu - gap * start) * over_rate
            loading = 0j if order[row] < NUDOT else end if order[row] == NUDOT else end / over_rate
            cosine, sine = 2 * harmonic - 1, 2 * harmonic  # the recovery's state comes first
            for k, value in ((PHASE, in_phase), (NU, in_nu), (DECAY, complex(decay, decay)), (LOADING, loading)):
                steps[row, cosine, k], steps[row, sine, k] = value.real, value.imag
        before = now


@kernel
def _fill(own: Draws, t: Floats, order: Ints, placed: Floats, line: Floats, steps: Floats) -> None:
    """`placed` remembers the period and the coherence of each lane's steps, which are costly."""
    for lane in range(LANES):
        ln_amplitude, ln_period, ln_coherence, ln_harmonic = own.values[:, lane]
        variance = own.present[0, lane] * (4 * math.pi**2 * math.exp(ln_amplitude - 2 * ln_period)) ** 2
        line[1:3, lane], line[3:, lane] = variance, variance * math.exp(2 * ln_harmonic)
        if variance and (placed[0, lane] != ln_period or placed[1, lane] != ln_coherence):
            placed[0, lane], placed[1, lane] = ln_period, ln_coherence
            period = math.exp(ln_period)
            _set_steps(steps[:, :, :, lane], t, order, 2 * math.pi / period, period * math.exp(ln_coherence))


class Line:
    def __init__(self, pulsar: Observed, priors: Priors) -> None:
        self.pulsar, self._placed = pulsar, np.full((2, LANES), np.nan)
        most, span = min(pulsar.visits / 3, _MOST_CYCLES), pulsar.span
        faintest = 2 / np.linalg.norm((10 * math.pi / span) ** pulsar.epochs.order / pulsar.residuals.error)
        parameters = (
            Parameter.log_uniform("amplitude", faintest, 1e7 * faintest),  # in phase (s), up to the loudest known
            Parameter.log_uniform("period", span / max(most, 2 * _FEWEST_CYCLES), span / _FEWEST_CYCLES),
            Parameter.log_uniform("coherence", _LEAST_COHERENCE, 1e6),
            Parameter.log_uniform("harmonic", 0.03, 3.0),
        )
        facts = {"period_days": lambda ln_amplitude, ln_period, *_: np.exp(ln_period) / DAY}
        probability = priors.p_periodic * (most >= 2 * _FEWEST_CYCLES)
        self.parts = [Part("periodic", parameters, probability, is_sharp=True, facts=facts)]

    def fill(self, own: Draws, out: Variances) -> None:
        pulsar = self.pulsar
        _fill(own, pulsar.t, pulsar.epochs.order, self._placed, out.varying, out.varying_steps)
