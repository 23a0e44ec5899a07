"""Quasi-periodic changes of ν̇: a line and its first harmonic, whose amplitudes wander.

    y″(t) = Σ_h a_h(t) cos hωt + b_h(t) sin hωt

Each a and b is a state, which holds from one datum to the next and forgets its past within `coherence` periods.
One power law would take such a line for a very steep spectrum, and then expect far too much slow noise.
"""

import cmath
import math

import numpy as np
from scipy import ndimage

from raybrake.compiled import Floats, Ints, kernel
from raybrake.physics.units import DAY
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.pulsar_noise.state_space.part import Draws, Parameter, Part
from raybrake.pulsar_noise.state_space.system import DECAY, LOADING, NU, NUDOT, PHASE, Variances

_FEWEST_CYCLES, _MOST_CYCLES = 2.0, 80.0  # in the span. A slower line cannot be told from red noise
_LEAST_COHERENCE = 2.0  # periods. With less it is no line, but red noise that χ would not count
_BACKGROUND = 61  # points of the periodogram, against whose median a peak is judged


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
        self.parts = [
            Part("periodic", parameters, probability, tries=4, is_sharp=True, steer=self._to_peaks, facts=facts)
        ]

    def _to_peaks(self, tries: Floats, pulls: Floats, found: Floats | None) -> None:
        """Give most tries the period of a peak in the periodogram.

        A line that the chains have `found` may be an octave off. So all tries then swap the roles of its louder wave.
        """
        ln_period, span = self.parts[0].parameters[1], self.pulsar.span
        if found is not None:
            is_harmonic_louder = found[3] > 0
            other_period = found[1] + (-1 if is_harmonic_louder else 1) * math.log(2)
            if ln_period.low < other_period < ln_period.high:
                tries[1], tries[2] = other_period, found[2]
                tries[3] = tries[3].min() if is_harmonic_louder else tries[3].max()
                return
        cycles = np.arange(_FEWEST_CYCLES, span * math.exp(-ln_period.low), 0.2)
        power = abs(np.exp(2j * math.pi / span * np.outer(cycles, self.pulsar.t)) @ pulls) ** 2
        power /= ndimage.median_filter(power, _BACKGROUND, mode="mirror") + 1e-300
        peaks = cycles[np.argsort(-power * (power == ndimage.maximum_filter1d(power, 5)))[:3]]
        wanted, count = np.append(peaks, [peaks[0], max(peaks[0] / 2, _FEWEST_CYCLES)]), len(tries[1]) * 3 // 4
        tries[1, :count] = np.log(span / np.resize(wanted, count))

    def fill(self, own: Draws, out: Variances) -> None:
        pulsar = self.pulsar
        _fill(own, pulsar.t, pulsar.epochs.order, self._placed, out.varying, out.varying_steps)
