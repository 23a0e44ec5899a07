"""A whole new series of data for a twin, with a given braking index."""

from typing import NamedTuple

import numpy as np

from raybrake.physics.curves import beyond_cubic, lasting_steps, monomial
from raybrake.physics.glitch import Glitch
from raybrake.pulsar_noise.indices import LONG_TERM
from raybrake.pulsar_noise.state_space.design import mean_between_glitches
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.parts.red import LN_CHI
from raybrake.pulsar_noise.state_space.simulate import noise_alone
from raybrake.pulsar_noise.state_space.twin import Twin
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
        recovery / twin.to_index,
    )
    return [Glitch(each.epoch, nu_step=each.nu_step, nudot_step=-climb * waits[each.epoch]) for each in twin.glitches]


def new_data(twin: Twin, draw: int, wanted: Wanted, rng: np.random.Generator) -> NewData:
    """Under one draw of the noise. A listed glitch is in the timing model, which takes it out exactly."""
    pulsar, nu, nudot = twin.pulsar, twin.pulsar.nu, twin.posterior.nudot
    if wanted.interior is not None:
        glitches = listed = wanted.interior.glitches
    else:
        glitches = twin.glitches if wanted.recovery is None else _repaying(twin, wanted.recovery, rng)
        epochs_listed = {each.epoch for each in pulsar.model.glitches}
        listed = [glitch for glitch in glitches if glitch.epoch in epochs_listed]
    noise = Model(pulsar, twin.priors)
    own = twin.posterior.draws(noise).take([draw])
    y, of_cubic = noise_alone(noise, own, rng, counted=wanted.recovery is None)
    y += sum(lasting_steps(pulsar.epochs, each, nu) for each in glitches if each not in listed)
    added_nudot, added_nuddot = 0.0, nu * of_cubic
    if wanted.interior is None:
        added_nudot += nu * sum(mean_between_glitches(pulsar, each, 2) for each in glitches)
        added_nuddot += nu * sum(mean_between_glitches(pulsar, each, 3) for each in glitches)
    else:
        y += wanted.interior.turns(pulsar.epochs) / nu
    middle = pulsar.t[[0, -1]].mean()
    epochs, steady = pulsar.epochs._replace(t=pulsar.t - middle), wanted.n - (wanted.recovery or 0.0)
    nuddot = wanted.n * nudot**2 / nu - added_nuddot
    if wanted.target == LONG_TERM and (cycle := twin.posterior.cycle) is not None:
        nuddot += rng.normal(cycle.repaid, cycle.repaid_sd)
    y += nuddot / nu * monomial(epochs, 3)
    if (abs(steady) + 1) * abs(nudot) * pulsar.span / nu < _SHORTEST_LIFE:
        y += beyond_cubic(epochs, nu, nudot, steady)
    row, residuals = fit_spin(epochs, y, pulsar.residuals.error, nu, nudot - added_nudot, [])
    model = pulsar.model._replace(glitches=tuple(each._replace(epoch=each.epoch - middle) for each in listed))
    return NewData(row, residuals, model, float(own.values[LN_CHI, 0]))
