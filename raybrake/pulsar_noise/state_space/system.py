"""The state-space model of one pulsar, as the arrays that the filter reads.

    x_t = F_t x_{t−1} + η_t,            η_t ~ N(0, Q_t), and any glitch
    y_t = h_t · x_t + X_t · θ + ε_t,    ε_t ~ N(0, white_t),    θ ~ N(0, 1/precision)

The first three states are the phase y (in seconds), y′ = Δν/ν and y″ = Δν̇/ν. Each further state decays at its own
rate, and may feed those three on its way. `System` holds what is fixed, and `Variances` what the parameters set.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from raybrake.compiled import Floats, Ints
from raybrake.pulsar_noise.state_space import lanes

PHASE, NU, NUDOT = range(3)
SPIN = 3  # states
# A state's step over one gap is five numbers: what it adds to each of the three above, and then these two.
DECAY, LOADING = 3, 4
# The steps of these last states depend on the parameters: a recovery from before the data, and then a line.
RECOVERY_STATE, VARYING_STATES = 0, 5
UNSEEN = 1e200  # the white variance of a datum that says nothing


class System(NamedTuple):
    """Q_t is a sum over the sources of noise: each one's strength, times what it adds at unit strength.

    The last datum is no measurement, but the quantity that is wanted. The filter's prediction of it is the result.
    """

    gaps: Floats  # (datum): the seconds since the one before
    steps: Floats  # (datum, state, 5)
    seen: NDArray[np.uint32]  # the states that have a loading in some datum
    spin_noise: Floats  # (datum, source, 6): in the lower triangle of the first three states, which most sources reach
    terms: NDArray[np.uint32]  # (term, 3): the source and the two states of each other entry that is not zero
    other_noise: Floats  # (datum, term)
    glitch_kicks: Floats  # (datum, kind of kick, state), for a glitch in the gap before it
    jitter_state: Ints  # (datum)
    columns: Floats  # (datum, column): X


class Variances(NamedTuple):
    """Each array of numbers has a last axis of lanes. The varying states follow those of the `System`."""

    sources: Floats  # (source)
    white: Floats  # (datum)
    jitter: Floats  # (datum): what is added to its `jitter_state`
    precision: Floats  # (column)
    varying: Floats  # (varying state): their stationary variances
    varying_steps: Floats  # (datum, varying state, 5)
    has_glitch: NDArray[np.bool_]  # (datum), in any lane
    glitch: Floats  # (datum, kind of kick)
    glitch_mean: Floats  # (datum): that of the step in Δν/ν

    @classmethod
    def of(cls, system: System) -> "Variances":
        """All zero, for the parts to fill."""
        count, kinds, _ = system.glitch_kicks.shape
        white = lanes.zeros(count)
        white[-1] = UNSEEN
        return cls(
            sources=lanes.zeros(system.spin_noise.shape[1]),
            white=white,
            jitter=lanes.zeros(count),
            precision=lanes.zeros(system.columns.shape[1]),
            varying=lanes.zeros(VARYING_STATES),
            varying_steps=lanes.zeros(count, VARYING_STATES, LOADING + 1),
            has_glitch=np.zeros(count, bool),
            glitch=lanes.zeros(count, kinds),
            glitch_mean=lanes.zeros(count),
        )


class Layout:
    """Collects the states, the sources of noise and the columns that the parts ask for, for data at the times `t`."""

    def __init__(self, t: Floats) -> None:
        self.count = t.size
        self.gaps = np.diff(t, prepend=t[0], append=t[-1])
        self.steps: list[Floats] = []
        self.sources: list[dict[tuple[int, int], Floats]] = []
        self.columns: list[Floats] = []
        self.glitch_kicks: list[tuple[list[int], Floats]] = []
        self.jitter_state = np.zeros(t.size + 1, np.int64)

    def add_state(
        self,
        decay: Floats | float = 1.0,
        loading: Floats | float = 0.0,
        reach: Floats | float = 0.0,
        wanted: float = 0.0,
    ) -> int:
        """`reach` is shaped (datum, 3). `wanted` is its share in the quantity that is wanted."""
        step = np.zeros((self.count + 1, LOADING + 1))
        step[:-1, :SPIN], step[:-1, DECAY], step[:-1, LOADING] = reach, decay, loading
        step[-1, DECAY], step[-1, LOADING] = 1.0, wanted
        self.steps.append(step)
        return len(self.steps) - 1

    def add_source(self, states: list[int], covariance: Floats) -> int:
        """`covariance`, shaped (datum, state, state), is what it adds in each gap. The first is that at the start."""
        entries = np.argwhere(np.tril(covariance.any(axis=0))).tolist()
        self.sources.append(
            {(max(states[a], states[b]), min(states[a], states[b])): covariance[:, a, b] for a, b in entries}
        )
        return len(self.sources) - 1

    def add_columns(self, curves: Floats, wanted: Floats | float = 0.0) -> slice:
        """`curves` is shaped (column, datum)."""
        first = len(self.columns)
        self.columns += list(np.column_stack([curves, np.broadcast_to(wanted, len(curves))]))
        return slice(first, len(self.columns))

    def system(self, has_line_in_data: bool) -> System:
        steps = np.stack(self.steps, axis=1)
        states = len(self.steps)
        seen = [
            *np.flatnonzero(steps[:, :, LOADING].any(axis=0)),
            *range(states, states + (VARYING_STATES if has_line_in_data else 1)),
        ]
        glitch_kicks = np.zeros((self.count + 1, len(self.glitch_kicks), states))
        for kind, (its_states, response) in enumerate(self.glitch_kicks):
            for state, values in zip(its_states, response.T, strict=True):
                glitch_kicks[:-1, kind, state] += values
        spin_noise, others = np.zeros((self.count + 1, len(self.sources), 6)), {}
        for source, entries in enumerate(self.sources):
            for (i, j), values in entries.items():
                if i < SPIN:
                    spin_noise[:-1, source, i * (i + 1) // 2 + j] = values
                else:
                    others[source, i, j] = values
        return System(
            gaps=self.gaps,
            steps=steps,
            seen=np.array(seen, np.uint32),
            spin_noise=spin_noise,
            terms=np.array(list(others), np.uint32),
            other_noise=np.pad(np.column_stack(list(others.values())), ((0, 1), (0, 0))),
            glitch_kicks=glitch_kicks,
            jitter_state=self.jitter_state,
            columns=np.column_stack(self.columns),
        )
