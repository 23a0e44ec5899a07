"""White noise, jitter and outliers. A datum with the stated error σ has the variance

    EFAC² (σ² + ratio² σ_typical²) × scale²,

where EFAC and the ratio belong to its backend, and the scale is one unless it is an outlier. The TOAs of one
observation share their jitter, a state that is drawn afresh for each. A whole observation can be an outlier too.
"""

import math
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints, kernel
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.state_space import lanes
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.pulsar_noise.state_space.part import Draws, Parameter, Part
from raybrake.pulsar_noise.state_space.smoother import DATUM, OBSERVATION
from raybrake.pulsar_noise.state_space.system import Layout, Variances

# Gaussians of these scales, with these shares, have the tails of a Cauchy distribution. Its core passes for no outlier.
OUTLIER_SCALES = np.append(1.0, 4 * 6.0 ** np.arange(13))
_OUTLIER_SHARES = math.log(6) * math.sqrt(2 / math.pi) / OUTLIER_SCALES[1:]
EFAC, EQUAD, JITTER = range(3)  # each backend's parts, of one parameter each
_LARGEST_EFAC = 1e3


class Data(NamedTuple):
    backend: Ints
    stated: Floats  # variances
    typical: Floats  # the median of those, for each backend
    members: Ints  # how many share the observation that each datum starts, or 0 unless it starts one of several


def _jitter_states(pulsar: Observed, layout: Layout, members: Ints) -> None:
    """Observations that overlap in time need a state each. The others take turns."""
    last = np.zeros(pulsar.observation.max() + 1, int)
    last[pulsar.observation] = np.arange(pulsar.t.size)
    busy_until: list[int] = []
    channels = np.full(last.size, -1)
    for row in np.flatnonzero(members):
        channel = next((k for k, end in enumerate(busy_until) if end < row), len(busy_until))
        busy_until[channel : channel + 1] = [last[pulsar.observation[row]]]
        channels[pulsar.observation[row]] = channel
    for channel in range(len(busy_until)):
        in_channel = channels[pulsar.observation] == channel
        starts = in_channel & (members > 0)
        layout.jitter_state[:-1][starts] = layout.add_state(decay=1.0 - starts, loading=1.0 * in_channel)


@kernel
def _fill(own: Draws, data: Data, usual: Floats, base: Floats, white: Floats, jitter: Floats) -> None:
    levels = np.empty((3, data.typical.size, LANES))
    for row in range(len(own.values)):
        for lane in range(LANES):
            levels[row % 3, row // 3, lane] = own.present[row, lane] * math.exp(2 * own.values[row, lane])
    for t in range(data.stated.size):
        backend = data.backend[t]
        for lane in range(LANES):
            efac2, typical = levels[EFAC, backend, lane], data.typical[backend]
            usual[DATUM, t, lane] = efac2 * (data.stated[t] + levels[EQUAD, backend, lane] * typical)
            white[t, lane] = usual[DATUM, t, lane] * OUTLIER_SCALES[own.outliers[DATUM, t, lane]] ** 2
        if data.members[t]:
            for lane in range(LANES):
                base[t, lane] = levels[JITTER, backend, lane] * data.typical[backend]
                usual[OBSERVATION, t, lane] = base[t, lane] + usual[DATUM, t, lane] / data.members[t]
                growth = OUTLIER_SCALES[own.outliers[OBSERVATION, t, lane]] ** 2 - 1
                jitter[t, lane] = base[t, lane] + growth * usual[OBSERVATION, t, lane]


class WhiteNoise:
    """After `fill`, `usual` has the variances that an outlier scales, and `jitter` is that of no outlier."""

    def __init__(self, pulsar: Observed, priors: Priors, layout: Layout) -> None:
        backends, stated = pulsar.backend.max() + 1, pulsar.residuals.error**2
        members = np.zeros(pulsar.t.size, np.int64)
        _, starts, counts = np.unique(pulsar.observation, return_index=True, return_counts=True)
        members[starts] = counts * (counts > 1) * priors.fit_jitter
        typical = np.array([np.median(stated[pulsar.backend == each]) for each in range(backends)])
        self.data, self._starts = Data(pulsar.backend, stated, typical, members), starts[pulsar.observation]
        self.usual, self.jitter = lanes.zeros(2, pulsar.t.size), lanes.zeros(pulsar.t.size)
        _jitter_states(pulsar, layout, members)

        efac = Parameter("ln_efac", math.log(priors.efac_min), math.log(_LARGEST_EFAC), 0.0, priors.ln_white_sd)
        ratio, effort = Parameter.log_normal("ratio", 0.0, priors.ln_equad_sd or 1.0), 0.8 / math.sqrt(backends)
        self.parts = []
        for each in range(backends):
            self.parts += [
                Part(f"white_{each}", (efac,), effort=effort, tries=0),
                Part(f"equad_{each}", (ratio,), 0.5 * (priors.ln_equad_sd > 0), effort),
                Part(f"jitter_{each}", (ratio,), 0.5 * members[pulsar.backend == each].any(), effort),
            ]
        shares = priors.outlier_share * _OUTLIER_SHARES
        self.outlier_prior = np.append(1 - shares.sum(), shares)
        self.may_be_outlier = np.array([np.full(members.size, True), members > 0]) & (priors.outlier_share > 0)

    def spread_over_data(self, jitter: Floats) -> Floats:
        """The white variances that would give the mean of each observation the variance `jitter`."""
        return np.asarray(self.data.members[self._starts, None] * jitter[self._starts])

    def fill(self, own: Draws, out: Variances) -> None:
        _fill(own, self.data, self.usual, self.jitter, out.white, out.jitter)
