"""F_t and Q_t: how the state moves between two data. The filter, the smoother and the simulator share them."""

from raybrake.compiled import bare_kernel
from raybrake.pulsar_noise.state_space.lanes import LANES, Lanes, spread, upto, view
from raybrake.pulsar_noise.state_space.system import (
    DECAY,
    LOADING,
    NU,
    NUDOT,
    PHASE,
    SPIN,
    VARYING_STATES,
    System,
    Variances,
)


@bare_kernel
def count_states(system: System, variances: Variances) -> int:
    """Varying states that no lane has are left off the end."""
    for i in range(VARYING_STATES, 0, -1):
        for lane in range(LANES):
            if variances.varying[i - 1, lane] > 0:
                return system.steps.shape[1] + i
    return system.steps.shape[1]


@bare_kernel
def load_step(step: Lanes, system: System, variances: Variances, t: int, states: int) -> None:
    """Gather each state's step over the gap before datum t."""
    fixed, varying_steps = system.steps.shape[1], view(variances.varying_steps)
    for i in range(fixed):
        for k in range(LOADING + 1):
            step[i, k] = spread(system.steps[t, i, k])
    for i in range(states - fixed):
        for k in range(LOADING + 1):
            step[fixed + i, k] = varying_steps[t, i, k]


@bare_kernel
def advance(x: Lanes, rows: int, step: Lanes, gap: float, states: int) -> None:
    """x ← F x, for each of the first rows."""
    for row in upto(0, rows):
        nudot = x[row, NUDOT]
        nu = x[row, NU] + gap * nudot
        phase = x[row, PHASE] + gap * (x[row, NU] + gap / 2 * nudot)
        for i in upto(SPIN, states):
            own = x[row, i]
            phase += step[i, PHASE] * own
            nu += step[i, NU] * own
            nudot += step[i, NUDOT] * own
            x[row, i] = step[i, DECAY] * own
        x[row, PHASE], x[row, NU], x[row, NUDOT] = phase, nu, nudot


@bare_kernel
def retreat(r: Lanes, rows: int, step: Lanes, gap: float, states: int) -> None:
    """r ← Fᵀ r, for each of the first rows."""
    for row in upto(0, rows):
        phase, nu, nudot = r[row, PHASE], r[row, NU], r[row, NUDOT]
        for i in upto(SPIN, states):
            r[row, i] = step[i, DECAY] * r[row, i] + step[i, PHASE] * phase + step[i, NU] * nu + step[i, NUDOT] * nudot
        r[row, NU] = nu + gap * phase
        r[row, NUDOT] = nudot + gap * (nu + gap / 2 * phase)


@bare_kernel
def add_noise(covariance: Lanes, system: System, variances: Variances, step: Lanes, t: int, states: int) -> None:
    """Add Q_t to the lower triangle."""
    sources, varying, fixed = view(variances.sources), view(variances.varying), system.steps.shape[1]
    q00 = q10 = q11 = q20 = q21 = q22 = spread(0.0)  # these six sums stay in registers, which is quicker
    for source in upto(0, len(sources)):
        unit, strength = system.spin_noise[t, source], sources[source]
        q00, q10, q11 = q00 + strength * unit[0], q10 + strength * unit[1], q11 + strength * unit[2]
        q20, q21, q22 = q20 + strength * unit[3], q21 + strength * unit[4], q22 + strength * unit[5]
    for i, j, total in ((0, 0, q00), (1, 0, q10), (1, 1, q11), (2, 0, q20), (2, 1, q21), (2, 2, q22)):
        covariance[i, j] += total
    for term in upto(0, len(system.terms)):
        own = system.terms[term]
        covariance[own[1], own[2]] += sources[own[0]] * system.other_noise[t, term]
    covariance[system.jitter_state[t], system.jitter_state[t]] += view(variances.jitter)[t]
    for i in upto(fixed, states):
        covariance[i, i] += varying[i - fixed] * (1.0 - step[i, DECAY] * step[i, DECAY])
