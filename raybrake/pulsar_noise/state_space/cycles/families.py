"""What the star's interior may add to the torque's ν̇, as four families of Gaussian processes. The data weigh them.

With τ the time since the last large glitch k, and s the size of a glitch:

    restart     d(t) = template(τ) + level_k + slope_k τ + wander_k(τ) + drift_k
    threshold   the same backwards in time: each cycle ends at one level, where the next glitch comes
    fading      d(t) = Σ_k s_k [response(t − t_k) + departure_k(t − t_k)], which fades within the span
    lasting     d(t) = Σ_k step_k, for t > t_k

Each term is a set of curves with independent Gaussian amplitudes. Their standard deviations are the parameters: one
for what all cycles share, and one for each way in which a cycle may depart from that. All are in units of the typical
step in ν̇ at a large glitch, and have log-uniform priors, so that no family is favoured for its scale.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from raybrake.compiled import Floats
from raybrake.physics.units import YEAR
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.state_space.part import Parameter

Theta = Mapping[str, Floats]  # each parameter as a column of draws

_AMPLITUDE = Parameter("ln_amplitude", math.log(0.03), math.log(10))  # a step may be far from the climb in view
_FAINTEST = 0.002  # of a step: a departure that matters to no result
_LOOSEST = 0.4  # of a step: with more scatter than this in its level, a cycle cannot be said to restart
_SHAPES = ("curved", "slope", "early", "wander", "bending", "small")  # which share one prior on their size
_BENDS, _BEND_WIDTH = np.geomspace(0.05, 3, 11), 0.5  # where a template may bend, in typical waits, and over what ln τ
_EARLY, _WALK_STEP = 0.1, 0.1  # in typical waits
_WAITS = 12  # equally probable lengths of the cycle that the data's edge cuts short
_WAIT_SCATTER = 0.5  # in ln: that of Vela-like pulsars' waits
_SHORTEST_FADING, _TIMESCALES = 0.15 * YEAR, 12  # anything quicker is over before the first bin
_UNSEEN_SIZE_SD = 1.2  # in ln: sizes follow a power law, so those before the data may be far larger than those in view


class Component(NamedTuple):
    """`curves` is shaped (curve, cell). `lasts` is what each curve adds to ν̇ for good."""

    curves: Floats
    lasts: Floats | float = 0.0


class Family(NamedTuple):
    """`variances` gives that of the amplitudes of each component, shaped (draw, component).

    `events` is the number of glitches, weighted by size, that measure the rate of any lasting steps.
    """

    parameters: tuple[Parameter, ...]
    components: list[Component]
    variances: Callable[[Theta], Floats]
    events: float = math.inf


class Glitches(NamedTuple):
    """In time order. `sizes` are Δν over that of the largest, and `step` is the large ones' typical |Δν̇/ν̇|."""

    epochs: Floats
    sizes: Floats
    step: float


def _log_uniform(name: str, low: float, high: float = 1.0) -> Parameter:
    return Parameter.log_uniform(name, low, high)


def _variances(theta: Theta, *names: str) -> list[Floats]:
    return [np.exp(2 * theta[f"ln_{name}"]) for name in names]


def _bends(tau: Floats) -> Floats:
    """Smooth steps at even intervals of ln τ. Their sum is a random walk in ln τ that starts from zero."""
    return (1 + np.tanh(np.log((tau + 1e-9) / _BENDS[:, None]) / _BEND_WIDTH)) / 2 / math.sqrt(_BENDS.size)


def _walk(tau: Floats, order: int) -> Floats:
    """A smooth random walk that starts from zero: in ν̇ for order 0, and in ν̈ for order 1."""
    x = (tau - np.arange(_WALK_STEP, tau.max() + _WALK_STEP, _WALK_STEP)[:, None]) / (_WALK_STEP / 2)
    curves = np.logaddexp(0, x) * _WALK_STEP / 2 if order else special.expit(x)
    return curves * math.sqrt(_WALK_STEP)


def _cut_waits(seen: float, typical: float, count: int, longest: float) -> tuple[Floats, Floats]:
    """The lengths that a cycle may have, of which the data hold `seen`, and the relative spacing of those lengths.

    Waits are log-normal about the typical one. After only a few glitches that is in doubt too, so the tail is long.
    """
    ln_wait = stats.t(count + 1, math.log(typical), math.hypot(_WAIT_SCATTER, 1 / count))
    ends = ln_wait.sf(np.log([max(seen, 1e-3 * typical), max(longest, 2 * seen)]))
    ln_waits = ln_wait.isf(np.linspace(ends[0], ends[1], 2 * _WAITS + 1))
    return np.exp(ln_waits[1::2]), np.diff(ln_waits[::2])


def restart(grid: Floats, glitches: Glitches, priors: Priors) -> Family:
    """A small glitch adds a step that lasts only until the next large one."""
    is_large = glitches.sizes >= priors.cycle_large_share
    starts, count = glitches.epochs[is_large], int(is_large.sum())
    typical = np.ptp(grid) / count
    cycle = np.searchsorted(starts, grid)
    inside = cycle == np.arange(count + 1)[:, None]
    since = (grid - np.append(grid[0], starts)[cycle]) / typical

    # The first cycle began before the data, so where they lie in it is one more parameter.
    waits, spacings = _cut_waits(starts[0] - grid[0], typical, count, priors.cycle_years_max * YEAR)
    taus = [since + inside[0] * (wait - (starts[0] - grid[0])).clip(0) / typical for wait in waits]
    small = zip(glitches.epochs[~is_large], glitches.sizes[~is_large], strict=True)
    small_steps = [math.sqrt(size) * (grid > epoch) * inside[np.searchsorted(starts, epoch)] for epoch, size in small]
    components = [
        Component(1.0 * inside),
        Component((grid > starts[:, None]).astype(float)),
        Component(inside * np.exp(-since / _EARLY)),
        Component(np.vstack([each * _walk(since, 0) for each in inside])),
        Component(np.vstack([each * _walk(since, 1) for each in inside])),
        Component(np.reshape(small_steps, (-1, grid.size))),
        *(
            Component(np.array([tau, inside[0] * wait / typical * spacing / math.sqrt(12)]))
            for tau, wait, spacing in zip(taus, waits, spacings, strict=True)
        ),
        *(Component(_bends(tau)) for tau in taus),
        *(Component(inside * tau) for tau in taus),
    ]

    def variances(theta: Theta) -> Floats:
        is_wait = np.minimum(theta["wait"] * _WAITS, _WAITS - 1).astype(int) == np.arange(_WAITS)
        climb, level, drift, shape = _variances(theta, "amplitude", "level", "drift", "shape")
        curved, slope, early, wander, bending, small = (shape * each for each in _variances(theta, *_SHAPES))
        of_each_wait = (each * is_wait for each in (climb, curved, slope))
        return np.hstack([level, drift, early, wander, bending, small, *of_each_wait])

    parameters = (
        _AMPLITUDE,
        _log_uniform("level", min(priors.cycle_scatter_min, _LOOSEST), _LOOSEST),
        _log_uniform("drift", _FAINTEST, _LOOSEST),
        _log_uniform("shape", _FAINTEST),
        *(Parameter.log_normal(name, 0.0, 1.0) for name in _SHAPES),
        Parameter("wait", 0.0, 1.0),
    )
    return Family(parameters, components, variances)


def threshold(grid: Floats, glitches: Glitches, priors: Priors) -> Family:
    backwards = restart(-grid[::-1], Glitches(-glitches.epochs[::-1], glitches.sizes[::-1], glitches.step), priors)
    return backwards._replace(components=[Component(each.curves[:, ::-1]) for each in backwards.components])


def _decays(grid: Floats, starts: Floats, timescale: float) -> Floats:
    since = grid - starts[:, None]
    return np.where(since >= 0, np.exp(-abs(since) / timescale), 0.0)


def fading(grid: Floats, glitches: Glitches, priors: Priors) -> Family:
    """The response is a sum of exponentials: one main timescale, and any quicker ones.

    Glitches before the data, at the same rate, have left a response too. It has the mean and variance of shot noise.
    """
    span, sizes = np.ptp(grid), glitches.sizes
    timescales = np.geomspace(min(_SHORTEST_FADING, span / 10), span, _TIMESCALES)
    shared, own, earlier = [], [], []
    for timescale in timescales:
        each = sizes[:, None] * _decays(grid, glitches.epochs, timescale)
        left, share = _decays(grid, grid[:1], timescale), timescale / span
        shared.append(Component(each.sum(axis=0) + sizes.sum() * share * left))
        own.append(Component(each))
        earlier.append(Component(math.sqrt((sizes @ sizes) * (share / 2 + share**2)) * left))
    ln_timescales = np.log(timescales)

    def variances(theta: Theta) -> Floats:
        distance = (ln_timescales - theta["ln_timescale"]) / (ln_timescales[1] - ln_timescales[0])
        main = np.exp(-2 * distance**2)
        quicker = np.exp(2 * theta["ln_quicker"]) * (distance < 0)
        response = np.exp(2 * theta["ln_amplitude"]) * (main / main.sum(axis=1, keepdims=True) + quicker)
        return np.hstack([response, response * np.exp(2 * theta["ln_size"]), response * np.exp(2 * theta["ln_unseen"])])

    parameters = (
        _AMPLITUDE,
        Parameter("ln_timescale", *ln_timescales[[0, -1]]),
        _log_uniform("quicker", _FAINTEST),
        _log_uniform("size", priors.cycle_scatter_min),
        Parameter.log_normal("unseen", 0.0, _UNSEEN_SIZE_SD),
    )
    return Family(parameters, [*shared, *own, *earlier], variances)


def lasting(grid: Floats, glitches: Glitches, priors: Priors) -> Family:
    """The steps count towards the long-term index, at the rate at which they come. Each may have a transient too."""
    steps, roots = 1.0 * (grid > glitches.epochs[:, None]), np.sqrt(glitches.sizes)
    transients = [roots[:, None] * _decays(grid, glitches.epochs, years * YEAR) for years in (0.3, 1.0)]
    components = [
        Component(glitches.sizes[None] @ steps, glitches.sizes.sum()),
        Component(roots[:, None] * steps, roots),
        Component(np.vstack(transients)),
    ]

    def variances(theta: Theta) -> Floats:
        return np.hstack(_variances(theta, "amplitude", "size", "transient"))

    # Regular glitches measure their rate better than Poisson's would. One wait of Poisson's stands as the prior.
    is_large = glitches.sizes >= priors.cycle_large_share
    waits = np.diff(glitches.epochs[is_large]) * is_large.sum() / np.ptp(grid)
    irregularity = min((1 + ((waits - 1) ** 2).sum()) / (1 + waits.size), 1.0)
    events = glitches.sizes.sum() ** 2 / (glitches.sizes @ glitches.sizes) / irregularity
    parameters = _AMPLITUDE, _log_uniform("size", priors.cycle_scatter_min), _log_uniform("transient", _FAINTEST, 3.0)
    return Family(parameters, components, variances, events)


FAMILIES = {"restart": restart, "threshold": threshold, "fading": fading, "lasting": lasting}
