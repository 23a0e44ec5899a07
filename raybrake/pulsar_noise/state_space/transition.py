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
def coasted(phase: Lanes, nu: Lanes, nudot: Lanes, gap: float) -> tuple[Lanes, Lanes, Lanes]:
    """The first three states after a gap, if nothing feeds them."""
    return phase + gap * (nu + gap / 2 * nudot), nu + gap * nudot, nudot


@bare_kernel
def fed(spin: tuple[Lanes, Lanes, Lanes], step: Lanes, i: int, own: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The first three states, with what state i feeds them over the gap if it starts at `own`."""
    return spin[PHASE] + step[i, PHASE] * own, spin[NU] + step[i, NU] * own, spin[NUDOT] + step[i, NUDOT] * own


@bare_kernel
def advance(x: Lanes, kick: Lanes, size: Lanes, step: Lanes, gap: float, states: int) -> None:
    """x ← F (x + size · kick)."""
    spin = coasted(x[PHASE] + size * kick[PHASE], x[NU] + size * kick[NU], x[NUDOT] + size * kick[NUDOT], gap)
    for i in upto(SPIN, states):
        own = x[i] + size * kick[i]
        spin, x[i] = fed(spin, step, i, own), step[i, DECAY] * own
    x[PHASE], x[NU], x[NUDOT] = spin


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
    noise = system.noise
    for block in upto(0, len(noise.entries)):
        q0 = q1 = q2 = q3 = q4 = q5 = spread(0.0)  # six sums stay in registers, which is quicker
        for term in upto(noise.first_term[block], noise.first_term[block + 1]):
            unit, strength = noise.unit[t, term], sources[noise.source[term]]
            q0, q1, q2 = q0 + strength * unit[0], q1 + strength * unit[1], q2 + strength * unit[2]
            q3, q4, q5 = q3 + strength * unit[3], q4 + strength * unit[4], q5 + strength * unit[5]
        for k, total in enumerate((q0, q1, q2, q3, q4, q5)):
            covariance[noise.entries[block, k, 0], noise.entries[block, k, 1]] += total
    covariance[system.jitter_state[t], system.jitter_state[t]] += view(variances.jitter)[t]
    for i in upto(fixed, states):
        covariance[i, i] += varying[i - fixed] * (1.0 - step[i, DECAY] * step[i, DECAY])
