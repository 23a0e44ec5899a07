"""A pulsar's posterior as the few numbers of a par file: a cubic, each glitch's steps, and the timing model's terms.

A par file has one ν̈, which is the one that gives the posterior's mean between glitches. Recoveries of years that the
file does not list are then part of ν̈ and of the steps in ν̇. ν and ν̇ are those that leave the least residuals.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.curves import Epochs, monomial, pseudo_inverse, ramp, whole_glitch
from raybrake.physics.glitch import Glitch, Recovery
from raybrake.physics.units import DAY
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.state_space.design import mean_between_glitches, without_quick_recoveries
from raybrake.pulsar_noise.state_space.glitch_steps import jumps
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.pulsar_noise.state_space.paths import PATH_DRAWS, Paths
from raybrake.pulsar_noise.state_space.posterior import NoisePosterior
from raybrake.pulsar_noise.state_space.system import NU, NUDOT, SPIN
from raybrake.timing.model import FREE_PHASES, POSITION, PROPER_MOTION

_SIGNIFICANT = 2.0  # sigmas, from which a quick recovery that the file does not list is written
_HELD = Glitch(np.nan, np.nan, np.nan, np.nan, np.nan)  # the errors of a glitch that is not fitted
_USUAL_RECOVERY = 50 * DAY


class Ephemeris(NamedTuple):
    """`spin` is ν, ν̇ and ν̈ at the reference epoch. `glitch_errors` are the glitches' standard deviations.

    `terms` are the corrections to the timing model's free terms, and `ahead` is the phase (s) by which each TOA leads
    this cubic and these glitches, once `pulses` are added to its number. `astrometry` has draws of the phase (s) that
    the corrections to the position and the proper motion add, shaped (TOA, draw).
    """

    spin: Floats
    spin_errors: Floats
    glitches: list[Glitch]
    glitch_errors: list[Glitch]
    terms: dict[str, tuple[float, float]]
    ahead: Floats
    pulses: Floats
    astrometry: Floats


def _glitch(paths: Paths, row: int, epoch: float, timescale: float) -> tuple[Glitch, Glitch]:
    """One glitch and its errors, at the `epoch` that is reported. Listed recoveries keep their timescales."""
    glitches, nu = paths.model.glitches, paths.pulsar.nu
    listed, (lasting, quickly, _) = glitches.listed.get(row, Glitch(glitches.epochs[row])), jumps(paths, row)
    slow = without_quick_recoveries(listed).recoveries
    of_slow = np.array([0.0, sum(size for size, _ in slow), -sum(size / time for size, time in slow)])
    steps = nu * lasting[:SPIN].mean(axis=1) - of_slow
    size, error = nu * quickly[NU].mean(), nu * quickly[NU].std()
    quick = [each for each in listed.recoveries if each not in slow]
    if not quick and abs(size) > _SIGNIFICANT * error > 0:
        quick = [Recovery(size, timescale)]
    if quick:  # the quickest takes what the fit changes
        first = min(quick, key=lambda each: each.timescale)
        quick.remove(first)
        quick.insert(0, first._replace(nu_step=size - sum(each.nu_step for each in quick)))
    errors = [each._replace(nu_step=np.nan if number else error) for number, each in enumerate(quick)]
    errors += [each._replace(nu_step=np.nan) for each in slow]
    return (
        Glitch._make([listed.epoch, *steps, listed.nuddot_step, (*quick, *slow)]).dated(epoch),
        Glitch._make([np.nan, *nu * lasting[:SPIN].std(axis=1), np.nan, tuple(errors)]),
    )


def _with_free_phases(paths: Paths, fitted: list[Glitch]) -> tuple[Floats, list[Glitch]]:
    """The whole turns that the fit puts in a doubtful gap go into the pulse numbers, and the rest into any glitch."""
    pulsar, pulses, fitted = paths.pulsar, np.zeros(paths.pulsar.t.size), list(fitted)
    rows = np.searchsorted(pulsar.t, [each.epoch for each in fitted]).tolist()
    theta = paths.theta[paths.model.design.timing_columns].mean(axis=1)
    for name, column, seconds in zip(pulsar.model.parameters, pulsar.model.design, theta, strict=False):
        if name in FREE_PHASES and (row := int(column.argmax())):
            turns = pulsar.nu * seconds
            pulses -= round(turns) * column
            if row in rows:
                glitch = fitted[rows.index(row)]
                fitted[rows.index(row)] = glitch._replace(phase_step=glitch.phase_step + turns - round(turns))
    return pulses, fitted


@np.errstate(all="ignore")
def ephemeris(
    pulsar: Observed,
    priors: Priors,
    posterior: NoisePosterior,
    *,
    reference: float,
    nuddot: tuple[float, float],
    others: Sequence[Glitch],
) -> Ephemeris:
    """Times count from mid-span. `nuddot` is the reported ν̈ and its error.

    `others` are the par file's glitches outside the data, which stay as they are.
    """
    model, nu, epochs = Model(pulsar, priors), pulsar.nu, pulsar.epochs
    draws, design = posterior.draws(model).evenly(PATH_DRAWS), model.design
    paths = Paths(model, draws, np.random.default_rng(0))
    rows = np.searchsorted(pulsar.t, [each.epoch for each in posterior.glitches])
    timescale = _USUAL_RECOVERY
    if "relaxation" in posterior.parts:
        timescale = np.exp(np.nanmedian(posterior.parts["relaxation"][1]))
    fitted = [_glitch(paths, row, each.epoch, timescale) for row, each in zip(rows, posterior.glitches, strict=True)]
    pulses, inside = _with_free_phases(paths, [glitch for glitch, _ in fitted])
    glitches = [*others, *inside]
    cubic = nuddot[0] / nu - sum(mean_between_glitches(pulsar, each, SPIN) for each in glitches)
    of_glitches = sum(whole_glitch(epochs, each, nu) for each in glitches)
    left = design.y + design.known(epochs) + pulses / nu - cubic * monomial(epochs, SPIN) - of_glitches

    # The quadratic about the reference epoch, and how it would change with the steps and ν̈ of each path.
    theta = paths.theta[design.timing_columns]
    names = np.array([*pulsar.model.parameters, *[POSITION[0]] * (len(theta) - len(pulsar.model.parameters))], object)
    is_astrometry = np.isin(names, POSITION + PROPER_MOTION)  # the columns that the timing model lacks are all that
    quadratic = np.array([monomial(Epochs(epochs.t - reference, epochs.order), degree) for degree in range(SPIN)])
    to_quadratic = pseudo_inverse(quadratic / pulsar.residuals.error)[0] / pulsar.residuals.error
    coefficients = to_quadratic @ (left - (theta.mean(axis=1) * ~np.isin(names, FREE_PHASES)) @ design.timing)
    at_reference = monomial(Epochs(np.full(SPIN, reference), np.arange(SPIN)), SPIN)
    climb = np.diff(paths.climb(pulsar.t[[0, -1]]), axis=0)[0]
    changes = np.outer(at_reference - to_quadratic @ monomial(epochs, SPIN), climb * nuddot[1] / nu / climb.std())
    for row in rows:
        steps = np.array([ramp(epochs, model.glitches.epochs[row], degree) for degree in range(SPIN)])
        changes -= to_quadratic @ steps.T @ jumps(paths, row).lasting[:SPIN]
    of_nu, of_nudot = (np.median(model.red.mean_variance(draws, derivative)) for derivative in (NU, NUDOT))
    of_white = (to_quadratic**2 @ pulsar.residuals.error**2)[1:]
    errors = nu * np.sqrt(changes[1:].var(axis=1) + of_white + (of_nu + of_nudot * reference**2, of_nudot))
    spin = nu * np.append((coefficients + cubic * at_reference)[1:], cubic) + (nu, 0.0, 0.0)
    return Ephemeris(
        spin=spin,
        spin_errors=np.append(errors, nuddot[1]),
        glitches=glitches,
        glitch_errors=[*(_HELD for _ in others), *(error for _, error in fitted)],
        terms={name: (each.mean(), each.std()) for name, each in zip(pulsar.model.parameters, theta, strict=False)},
        ahead=left - coefficients @ quadratic,
        pulses=pulses,
        astrometry=design.timing[is_astrometry].T @ theta[is_astrometry],
    )
