"""A whole new series of data for a twin, with a given braking index."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.curves import Epochs, beyond_cubic, decay, lasting_steps, monomial
from raybrake.physics.glitch import Glitch
from raybrake.pulsar_noise.indices import LONG_TERM
from raybrake.pulsar_noise.spectral.design import SLOW
from raybrake.pulsar_noise.spectral.main_law import LN_CHI, MAIN
from raybrake.pulsar_noise.spectral.observed import Observed
from raybrake.pulsar_noise.spectral.part import Part, Sinusoids
from raybrake.pulsar_noise.spectral.targets import MEAN_NUDOT, NUDDOT, Sums, build_targets
from raybrake.pulsar_noise.spectral.twin import Twin
from raybrake.simulation.interior import Interior
from raybrake.timing.fit import Measurement, Residuals
from raybrake.timing.measured import fit_spin
from raybrake.timing.model import TimingModel

_SHORTEST_LIFE = 0.25  # |n ν̇ T/ν| beyond which a power law's higher terms are left out


class Wanted(NamedTuple):
    """The true `n` of a `target`. With a `recovery`, which is part of it, the glitches' steps in ν̇ repay that.

    An `interior` takes the place of the twin's own glitches, and `n` is then the index without it.
    """

    n: float
    target: int
    recovery: float | None
    interior: Interior | None = None


class NewData(NamedTuple):
    row: Measurement
    residuals: Residuals
    model: TimingModel
    ln_chi: float


def _repaying(twin: Twin, recovery: float, rng: np.random.Generator) -> list[Glitch]:
    """Its glitches take back the climb, the first of them from some time before the data."""
    pulsar, epochs = twin.pulsar, sorted(glitch.epoch for glitch in twin.glitches)
    begins = pulsar.t[0] - rng.uniform(0, pulsar.span / max(len(epochs), 1))
    waits, climb = (
        dict(zip(epochs, np.diff(epochs, prepend=begins), strict=True)),
        recovery * twin.spin.nudot**2 / pulsar.nu,
    )
    return [Glitch(each.epoch, nu_step=each.nu_step, nudot_step=-climb * waits[each.epoch]) for each in twin.glitches]


def draw_parts(
    pulsar: Observed,
    parts: Mapping[str, Part],
    sinusoids: Sinusoids,
    variances: Floats,
    sums: Sums,
    rng: np.random.Generator,
    *,
    with_secular: bool = True,
) -> tuple[Floats, Floats]:
    """The parts' sum in y, and what the secular ones add to the targets, for one draw of `part_variances`."""
    amplitudes = np.sqrt(variances) * rng.standard_normal(variances.size)
    waves = sinusoids.curves(pulsar.epochs)
    y, added, used = amplitudes[: len(waves)] @ waves, np.zeros(len(sums.weights)), len(waves)
    for part in parts.values():
        if part.curves is None:
            continue
        curves = part.curves(pulsar.epochs)
        its = amplitudes[used : used + len(curves)]
        used += len(curves)
        if with_secular or not part.is_secular:
            y += its @ curves
        if with_secular and part.is_secular:
            added += part.effects(sums) @ its
    return y, added


def _noise(twin: Twin, draw: int, sums: Sums, has_cycles: bool, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The noise in y, and what its secular parts add to the targets. Those are left out unless it `has_cycles`."""
    pulsar, own = twin.pulsar, twin.draws.take(np.array([draw]))
    variances = twin.variances(own)[0]
    y, added = draw_parts(pulsar, twin.parts, twin.sinusoids, variances, sums, rng, with_secular=has_cycles)
    return y + np.exp(own.ln_e[0]) * twin.white.whitener(pulsar).draw(rng), added


def new_data(twin: Twin, draw: int, wanted: Wanted, rng: np.random.Generator) -> NewData:
    """Under one draw of the noise. A listed glitch is in the timing model, which takes it out exactly."""
    pulsar, nu, nudot = twin.pulsar, twin.pulsar.nu, twin.spin.nudot
    if wanted.interior is not None:
        glitches = listed = wanted.interior.glitches
    else:
        glitches = twin.glitches if wanted.recovery is None else _repaying(twin, wanted.recovery, rng)
        listed = [glitch for glitch, step in zip(glitches, twin.steps, strict=True) if step.listed]
    targets = build_targets(pulsar, [each.epoch for each in glitches])

    def of_glitches(when: Epochs) -> Floats:
        slow = ((each.epoch, *own) for each in listed for own in each.recoveries if own.timescale > SLOW)
        total = sum((lasting_steps(when, each, nu) for each in glitches), np.zeros(when.t.size))
        return total + sum(size / nu * decay(when, start, time) for start, size, time in slow)

    y, added = _noise(twin, draw, targets, wanted.recovery is None, rng)
    y += sum(lasting_steps(pulsar.epochs, each, nu) for each in glitches if each not in listed)
    if wanted.interior is None:
        added += targets.of(of_glitches)
    else:
        y += wanted.interior.turns(pulsar.epochs) / nu
    middle = pulsar.t[[0, -1]].mean()
    epochs, steady = pulsar.epochs._replace(t=pulsar.t - middle), wanted.n - (wanted.recovery or 0.0)
    nuddot = wanted.n * nudot**2 / nu - added[NUDDOT]
    if wanted.target == LONG_TERM and twin.cycle is not None:
        nuddot += rng.normal(twin.cycle.repaid, twin.cycle.repaid_sd)
    y += nuddot / nu * monomial(epochs, 3)
    if (abs(steady) + 1) * abs(nudot) * pulsar.span / nu < _SHORTEST_LIFE:
        y += beyond_cubic(epochs, nu, nudot, steady)
    row, residuals = fit_spin(epochs, y, pulsar.residuals.error, nu, nudot - added[MEAN_NUDOT], [])
    model = pulsar.model._replace(glitches=tuple(each._replace(epoch=each.epoch - middle) for each in listed))
    return NewData(row, residuals, model, float(twin.draws.values[MAIN][draw, LN_CHI]))
