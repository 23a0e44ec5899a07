"""The state-space model of one pulsar, as the arrays that the filter reads.

    x_t = F_t x_{t−1} + η_t,            η_t ~ N(0, Q_t), and any glitch
    y_t = h_t · x_t + X_t · θ + ε_t,    ε_t ~ N(0, white_t),    θ ~ N(0, 1/precision)

The first three states are the phase y (in seconds), y′ = Δν/ν and y″ = Δν̇/ν. Each further state decays at its own
rate, and may feed those three on its way. `System` holds what is fixed, and `Variances` what the parameters set.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from raybrake.compiled import Floats, Ints
from raybrake.pulsar_noise.state_space import lanes

Indices = NDArray[np.uint32]  # unsigned, so that Numba need not check for negative ones
PHASE, NU, NUDOT = range(3)
SPIN = 3  # states
# A state's step over one gap is five numbers: what it adds to each of the three above, and then these two.
DECAY, LOADING = 3, 4
# The steps of these last states depend on the parameters: a recovery from before the data, and then a line.
RECOVERY_STATE, VARYING_STATES = 0, 5
UNSEEN = 1e200  # the white variance of a datum that says nothing


class Noise(NamedTuple):
    """Q_t is a sum over the sources of noise: each one's strength, times what it adds at unit strength.

    Most entries of Q_t are zero. The others are kept in blocks of six, and a *term* is what one source adds to a block.
    """

    entries: Indices  # (block, 6, 2): the two states of each, in the lower triangle
    first_term: Indices  # (block + 1)
    source: Indices  # (term)
    unit: Floats  # (datum, term, 6)

    @classmethod
    def of(cls, sources: list[dict[tuple[int, int], Floats]], count: int) -> "Noise":
        """Few sources reach any one state beyond the first three, so each such row has blocks of its own."""
        reached, blocks = sorted(set().union(*sources)), []
        for _, row in itertools.groupby(reached, key=lambda entry: max(entry[0], NUDOT)):
            entries = list(row)
            blocks += [entries[k : k + 6] for k in range(0, len(entries), 6)]
        terms = [(b, s) for b, block in enumerate(blocks) for s, own in enumerate(sources) if own.keys() & block]
        unit = np.zeros((count + 1, len(terms), 6))
        for term, (block, source) in enumerate(terms):
            for k, entry in enumerate(blocks[block]):
                unit[:-1, term, k] = sources[source].get(entry, 0.0)
        block_of, source_of = np.array(terms, np.uint32).T.copy()
        filled = np.array([block + block[:1] * (6 - len(block)) for block in blocks], np.uint32)
        return cls(filled, np.searchsorted(block_of, np.arange(len(blocks) + 1)).astype(np.uint32), source_of, unit)


class System(NamedTuple):
    """The last datum is no measurement, but the wanted quantity. The filter's prediction of it is the result."""

    gaps: Floats  # (datum): the seconds since the one before
    steps: Floats  # (datum, state, 5)
    seen: Indices  # (datum, any): the states that have a loading, and then numbers that are beyond all states
    noise: Noise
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
            sources=lanes.zeros(system.noise.source.max() + 1),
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

    def system(self, order: Ints) -> System:
        """Each datum measures the derivative of the phase that its `order` gives."""
        steps = np.stack(self.steps, axis=1)
        states = len(self.steps)
        is_seen = np.pad(steps[:, :, LOADING] != 0, ((0, 0), (0, VARYING_STATES)))
        is_seen[:-1, states + RECOVERY_STATE] = True
        is_seen[:-1, states + RECOVERY_STATE + 1 :] = order[:, None] >= NUDOT  # a line reaches the phase and ν
        seen = np.sort(np.where(is_seen, np.arange(is_seen.shape[1]), is_seen.shape[1]))[:, : is_seen.sum(axis=1).max()]
        glitch_kicks = np.zeros((self.count + 1, len(self.glitch_kicks), states))
        for kind, (its_states, response) in enumerate(self.glitch_kicks):
            for state, values in zip(its_states, response.T, strict=True):
                glitch_kicks[:-1, kind, state] += values
        return System(
            gaps=self.gaps,
            steps=steps,
            seen=seen.astype(np.uint32),
            noise=Noise.of(self.sources, self.count),
            glitch_kicks=glitch_kicks,
            jitter_state=self.jitter_state,
            columns=np.column_stack(self.columns),
        )
