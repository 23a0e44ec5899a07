"""A pulsar's posterior as the few numbers of a par file: a cubic, each glitch's steps, and the timing model's terms.

A par file has one ν̈, so the cubic is the one that gives the posterior's mean ν, ν̇ and ν̈ between glitches. Recoveries
of years that the file does not list are then part of ν̈ and of the steps in ν̇.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.files.columns import DAY
from raybrake.physics.curves import Epochs, monomial, ramp, whole_glitch
from raybrake.physics.glitch import Glitch, Recovery
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.spectral.design import SLOW, Step
from raybrake.pulsar_noise.spectral.observed import Observed
from raybrake.pulsar_noise.spectral.peak import Peak
from raybrake.pulsar_noise.spectral.posterior import NoisePosterior
from raybrake.pulsar_noise.spectral.predictions import Estimate, estimate, estimate_secular, estimate_spin
from raybrake.pulsar_noise.spectral.targets import Sums, jumps, over_stretches, stacked, stretch_edges

_DRAWS = 12  # of the noise
_SIGNIFICANT = 2.0  # sigmas, from which a quick recovery that the file does not list is written
_HELD = Glitch(np.nan, np.nan, np.nan, np.nan, np.nan)  # the errors of a glitch that is not fitted
_USUAL_RECOVERY = 50 * DAY


class Ephemeris(NamedTuple):
    """`spin` is ν, ν̇ and ν̈ at the reference epoch. `glitch_errors` are the glitches' standard deviations.

    `terms` are the corrections to the timing model's free terms, and `ahead` is the phase (s) by which each TOA leads
    this cubic and these glitches.
    """

    spin: Floats
    spin_errors: Floats
    glitches: list[Glitch]
    glitch_errors: list[Glitch]
    terms: dict[str, tuple[float, float]]
    ahead: Floats


def _over_draws(peaks: Sequence[Peak], quantity: Callable[[Peak], Estimate]) -> tuple[Floats, Floats]:
    """The mean and the standard deviation."""
    means, variances = np.array([quantity(peak) for peak in peaks]).transpose(1, 0, 2)
    return means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))


def _quick_recovery(peak: Peak, sums: Sums) -> Estimate:
    """Sums of what fades within a year."""
    design = peak.noise.projection.design

    def known(when: Epochs) -> Floats:
        return design.known(when) - design.known_secular(when) - design.known_higher(when)

    return estimate_spin(
        peak, sums, known, lambda term: not term.is_secular, lambda part: part.is_spin and not part.is_secular
    )


def _glitch(pulsar: Observed, peaks: Sequence[Peak], step: Step, epoch: float) -> tuple[Glitch, Glitch]:
    """One glitch and its errors, at the `epoch` that is reported. Listed recoveries keep their timescales."""
    listed, at, nu = step.listed or Glitch(step.epoch), np.array([step.epoch]), pulsar.nu
    lasting, lasting_errors = np.hstack(
        [_over_draws(peaks, partial(estimate_secular, sums=jumps(at, order, nu))) for order in range(3)]
    )
    slow = [each for each in listed.recoveries if each.timescale > SLOW]
    lasting += listed.phase_step, -sum(size for size, _ in slow), sum(size / timescale for size, timescale in slow)
    (size,), (error,) = _over_draws(peaks, partial(_quick_recovery, sums=jumps(at, 1, nu)))
    quick = [each for each in listed.recoveries if each.timescale <= SLOW]
    if not quick and abs(size) > _SIGNIFICANT * error > 0:
        relaxations = [peak.values["relaxation"][0, 1] for peak in peaks if "relaxation" in peak.values]
        quick = [Recovery(size, float(np.exp(np.median(relaxations))) if relaxations else _USUAL_RECOVERY)]
    if quick:  # the quickest takes what the fit changes
        first = min(quick, key=lambda each: each.timescale)
        quick.remove(first)
        quick.insert(0, first._replace(nu_step=size - sum(each.nu_step for each in quick)))
    errors = [each._replace(nu_step=np.nan if number else error) for number, each in enumerate(quick)]
    errors += [each._replace(nu_step=np.nan) for each in slow]
    return (
        Glitch._make([step.epoch, *lasting, listed.nuddot_step, (*quick, *slow)]).dated(epoch),
        Glitch._make([np.nan, *lasting_errors, np.nan, tuple(errors)]),
    )


def _cubic(when: Epochs) -> Floats:
    return np.array([monomial(when, degree) for degree in (1, 2, 3)])


def _means(pulsar: Observed, glitch_epochs: Floats) -> Sums:
    """The mean y′, y″ and y‴ between glitches."""
    edges = stretch_edges(pulsar, glitch_epochs)
    return stacked([over_stretches(edges, order, 1 / pulsar.span).total for order in range(3)])


def ephemeris(
    pulsar: Observed,
    priors: Priors,
    posterior: NoisePosterior,
    *,
    reference: float,
    nuddot: tuple[float, float],
    glitch_epochs: Floats,
    others: Sequence[Glitch],
) -> Ephemeris:
    """Times count from mid-span. `nuddot` is the reported ν̈ and its error, and `glitch_epochs` the reported epochs.

    `others` are the par file's glitches outside the data, which stay as they are.
    """
    peaks, nu = posterior.peaks(posterior.noise(pulsar, priors), _DRAWS), pulsar.nu
    design, fitted = peaks[0].noise.projection.design, []
    for step in posterior.steps:
        in_its_gap = glitch_epochs[np.searchsorted(pulsar.t, glitch_epochs) == np.searchsorted(pulsar.t, step.epoch)]
        fitted.append(_glitch(pulsar, peaks, step, in_its_gap[0] if in_its_gap.size else step.epoch))
    glitches = [*others, *(glitch for glitch, _ in fitted)]

    def of_glitches(when: Epochs, *, shortest: float = 0.0) -> Floats:
        total = np.zeros(when.t.size)
        for glitch in glitches:
            kept = tuple(each for each in glitch.recoveries if each.timescale > shortest)
            total += whole_glitch(when, glitch._replace(recoveries=kept), nu)
        return total

    # With the reported epochs, no stretch holds a jump of the par file's model.
    epochs = np.array([step.epoch for step in posterior.steps])
    means, own_means = (_means(pulsar, either) for either in (epochs, np.array([each.epoch for each, _ in fitted])))
    wanted = np.append(_over_draws(peaks, partial(estimate_secular, sums=means))[0][:2], nuddot[0] / nu)
    to_cubic = np.linalg.inv(own_means.of(_cubic))
    coefficients = to_cubic @ (wanted - own_means.of(partial(of_glitches, shortest=SLOW)))

    # The same steps as weights on the posterior's own means and jumps, for the errors.
    at_reference = _cubic(Epochs(np.full(3, reference), np.arange(1, 4)))
    sums = stacked([means, jumps(epochs, 1), jumps(epochs, 2)])
    of_jumps = (means.of(partial(ramp, start=epochs[:, None], degree=degree)) for degree in (1, 2))
    weights = at_reference.T @ to_cubic @ np.hstack([np.eye(3), *(-each for each in of_jumps)]) @ sums.weights
    errors = nu * _over_draws(peaks, partial(estimate_secular, sums=sums._replace(weights=weights)))[1]
    rows = np.eye(len(design.columns))[len(design.terms) :][: len(pulsar.model.parameters)]
    terms = zip(*_over_draws(peaks, partial(estimate, of_terms=rows)), strict=True) if rows.size else ()
    steps_in_phase = [Glitch(glitch.epoch, glitch.phase_step) for glitch in pulsar.model.glitches]
    phase = design.y + design.known(pulsar.epochs) + sum(whole_glitch(pulsar.epochs, g, nu) for g in steps_in_phase)
    return Ephemeris(
        spin=nu * (coefficients @ at_reference) + (nu, 0.0, 0.0),
        spin_errors=np.append(errors[:2], nuddot[1]),
        glitches=glitches,
        glitch_errors=[*(_HELD for _ in others), *(error for _, error in fitted)],
        terms=dict(zip(pulsar.model.parameters, terms, strict=True)),
        ahead=phase - coefficients @ _cubic(pulsar.epochs) - of_glitches(pulsar.epochs),
    )
