"""What a fit shows of a pulsar besides its index: the residuals, ν̇(t), the glitches, the spectrum and the parts."""

import math
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.curves import Epochs
from raybrake.physics.spectrum import PIVOT, log10_amplitude
from raybrake.probability.densities import QUANTILES, weighted_quantiles
from raybrake.pulsar_noise.spectral.branches import Branch, Branches
from raybrake.pulsar_noise.spectral.fast_noise import slow_share
from raybrake.pulsar_noise.spectral.noise_sum import SINUSOIDS, NoiseSum
from raybrake.pulsar_noise.spectral.observed import Observed
from raybrake.pulsar_noise.spectral.part import Sinusoids
from raybrake.pulsar_noise.spectral.peak import Peak
from raybrake.pulsar_noise.spectral.predictions import estimate, estimate_secular, pull_on_data
from raybrake.pulsar_noise.spectral.quantities import slow_recoveries, whole_jumps
from raybrake.pulsar_noise.spectral.settle import Settled, estimate_nudot_steps, estimate_steps, whole_steps
from raybrake.pulsar_noise.spectral.targets import Sums, measured_stretches, stretch_edges
from raybrake.pulsar_noise.spectral.unlisted import Scenario

_FREQUENCIES, _SLOWEST = 16, 0.3  # of a spectrum, from this many cycles in the span to half the visits
_LOUDEST_AT = 2.0  # cycles in the span: the power law that is loudest here sets the residuals' rms
_MEASURED_NUDOT = 0.1  # the relative error up to which a local ν̇ serves better than the span's mean
_BLUR_CYCLES = 0.5  # in one width of the smoothing, which leaves under 1% of a faster wave
_CURVE_POINTS, _CURVE_DRAWS = 200, 6  # ν̇(t) depends little on the draw
_BLUR_VISITS, _BLUR_SPAN = 1.0, 1 / 300  # the smoothing of ν̇(t): so many mean gaps, and at least this share of the span


class Series(NamedTuple):
    """For plots, at the most likely noise. `fitted` is all but the white noise in the residuals, and `white` is each
    datum's standard deviation. `whitened` is what all the others predict for it, in sigmas. `timing` is the
    timing model's part of `fitted`, with any false step between backends that the cubic fit put in."""

    fitted: Floats
    white: Floats
    whitened: Floats
    p_outlier: Floats
    timing: Floats


class SpinCurve(NamedTuple):
    """ν̇ and its standard deviation (Hz/s), at times from mid-span."""

    t: Floats
    nudot: Floats
    error: Floats


class FoundGlitch(NamedTuple):
    """Δν/ν, Δν̇/ν̇, and the part of that which comes back over years, with their standard deviations.

    Recoveries of under a year are only in the `whole_size`. `log_bayes` is NaN for a listed glitch.
    """

    epoch: float
    log_bayes: float
    size: float = math.nan
    size_error: float = math.nan
    nudot_size: float = math.nan
    nudot_size_error: float = math.nan
    slow_size: float = math.nan
    slow_size_error: float = math.nan
    slow_timescale: float = math.nan
    whole_size: float = math.nan
    whole_size_error: float = math.nan


class RedSpectrum(NamedTuple):
    """The 5%, 50% and 95% points of the louder power law's slope and log₁₀ A, and of the whole P(f)."""

    slope: Floats
    log10_amplitude: Floats
    frequency: Floats
    power: Floats


def _timing_part(pulsar: Observed, peak: Peak) -> Floats:
    """Less its own cubic, so that the residuals without it are still those of a cubic fit."""
    design = peak.noise.projection.design
    first, weights = len(design.terms), 1 / pulsar.residuals.error
    if first == len(design.columns):
        return np.zeros(pulsar.t.size)
    part = -estimate(peak, np.eye(len(design.columns))[first:]).mean @ design.columns[first:]
    cubic = design.columns[:4] / (abs(design.columns[:4] * weights).max(axis=1, keepdims=True) + 1e-300)
    return part - np.linalg.lstsq((cubic * weights).T, part * weights)[0] @ cubic


def series(pulsar: Observed, settled: Settled) -> Series:
    white = settled.white
    pull = pull_on_data(settled.peak)
    e = math.exp(settled.peak.ln_e)
    shared = (white.jitter * np.bincount(pulsar.observation, pull))[pulsar.observation]
    own_variance = e**2 * white.usual_variance
    prediction = settled.left_out.data
    return Series(
        fitted=pulsar.residuals.residual + white.variance * pull + shared,
        white=np.sqrt(own_variance),
        whitened=-prediction.miss / np.sqrt(prediction.variance + own_variance),
        p_outlier=white.any_outlier(pulsar),
        timing=_timing_part(pulsar, settled.peak),
    )


def _nudot_before(pulsar: Observed, settled: Settled) -> Floats:
    """ν̇ just before each glitch, of which catalogues give its step as a share."""
    before = Epochs.of(settled.epochs - 1.0, 2)
    nudot, variance = estimate_secular(settled.peak, Sums(before, pulsar.nu * np.eye(before.t.size)))
    return np.where(np.sqrt(variance) < _MEASURED_NUDOT * abs(nudot), nudot, settled.spin.nudot)


def measured_glitches(pulsar: Observed, found: Scenario) -> list[FoundGlitch]:
    """The listed glitches within the span and then the scenario's own, each with its fitted steps.

    An unlisted glitch's epoch is where the phases before and after it meet.
    """
    settled, projection = found.settled, found.settled.peak.noise.projection
    if not settled.steps:
        return []
    added, nudot = estimate_steps(settled.peak), _nudot_before(pulsar, settled)
    in_nudot = estimate_nudot_steps(pulsar, settled.steps, settled.peak)
    sizes = np.column_stack([whole_steps(pulsar, settled.steps, added.mean)[:, 0], in_nudot.mean / nudot])
    errors = np.sqrt(np.column_stack([added.variance[:, 1], in_nudot.variance / nudot**2]))
    slow, whole = slow_recoveries(pulsar, settled.peak, settled.epochs), whole_jumps(settled.peak, settled.epochs)
    is_unknown = ~projection.is_determined[projection.design.step_rows[:, 1:]]
    sizes[is_unknown] = errors[is_unknown] = np.nan
    glitches, listed = [], len(settled.steps) - len(found.glitches)
    for row, step in enumerate(settled.steps):
        epoch, log_bayes = step.epoch, math.nan
        if row >= listed:
            candidate = found.glitches[row - listed]
            phase, size, _ = added.mean[row]
            epoch = float(np.clip(epoch - phase / size, *candidate.gap))
            log_bayes = candidate.log_bayes
        glitches.append(
            FoundGlitch(
                epoch=epoch,
                log_bayes=log_bayes,
                size=sizes[row, 0],
                size_error=errors[row, 0],
                nudot_size=sizes[row, 1],
                nudot_size_error=errors[row, 1],
                slow_size=slow.step[row] / nudot[row],
                slow_size_error=slow.error[row] / abs(nudot[row]),
                slow_timescale=slow.timescale[row],
                whole_size=math.nan if is_unknown[row, 0] else whole.mean[row],
                whole_size_error=math.nan if is_unknown[row, 0] else math.sqrt(whole.variance[row]),
            )
        )
    return glitches


class _FastNudot(NamedTuple):
    """The fast noise's y″, as a weighted sum of the held noise in the data, and an independent rest of some variance.

    That noise is y, less the design's terms and the parts' columns. These are the weighted sums of each.
    """

    of_data: Floats
    of_terms: Floats
    of_columns: Floats
    variance: Floats


def _fast_nudot(pulsar: Observed, noise: NoiseSum, when: Epochs) -> _FastNudot:
    whitener, design = noise.projection.whitener, noise.projection.design
    if whitener.fast is None:
        return _FastNudot(*np.zeros((4, 1)))
    sinusoids = Sinusoids.up_to(_BLUR_CYCLES * pulsar.span / when.blur, pulsar.span, 1.0)
    variances, at_points = sinusoids.variances(whitener.fast.spectrum(sinusoids.frequency)), sinusoids.curves(when).T
    tied = whitener.whiten((at_points * variances) @ sinusoids.curves(pulsar.epochs))
    weights = whitener.transposed(tied)
    rest = np.maximum(at_points**2 @ variances - (tied**2).sum(axis=1), 0.0)
    return _FastNudot(weights @ design.y, weights @ design.columns.T, weights @ noise.curves(pulsar.epochs).T, rest)


def spin_curve(pulsar: Observed, branch: Branch, glitch_epochs: Floats) -> SpinCurve:
    """ν̇(t), with its wander smoothed to what the cadence resolves. The errors cover several draws of the noise.

    It has a gap where two glitches leave too few data between them to measure ν̇.
    """
    blur = pulsar.span * max(_BLUR_VISITS / pulsar.visits, _BLUR_SPAN)
    t, edges = np.linspace(pulsar.t[0], pulsar.t[-1], _CURVE_POINTS), stretch_edges(pulsar, glitch_epochs)
    when = Epochs.of(t[measured_stretches(pulsar, edges)[np.searchsorted(edges[1:-1], t, "right")]], 2, blur)
    noise, design = branch.peak.noise, branch.peak.noise.projection.design
    of_terms = np.zeros((when.t.size, len(design.columns)))
    of_terms[:, : len(design.terms)] = np.array([term.curve(when) for term in design.terms]).T
    of_columns = np.zeros((when.t.size, noise.loudness.size))
    of_columns[:, noise.columns[SINUSOIDS]] = noise.stage.sinusoids.curves(when).T
    for name, part in noise.parts.items():
        if part.curves is not None and part.is_spin:
            of_columns[:, noise.columns[name]] = part.curves(when).T
    fast, draws = _fast_nudot(pulsar, noise, when), []
    for peak in branch.at_draws(_CURVE_DRAWS):
        spin = {name: values for name, values in peak.values.items() if noise.parts[name].is_spin}
        share = noise.variances(spin) / (noise.variances(peak.values) + 1e-300)  # of each sinusoid, that is spin
        mean, variance = estimate(peak, of_terms - fast.of_terms, of_columns * share - fast.of_columns)
        draws.append((mean + fast.of_data, variance + fast.variance * math.exp(2 * peak.ln_e)))
    means, variances = np.array(draws).transpose(1, 0, 2)
    error = np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    return SpinCurve(when.t, pulsar.nu * (means.mean(axis=0) + design.known(when)), pulsar.nu * error)


def red_spectrum(pulsar: Observed, branches: Branches) -> RedSpectrum:
    frequency = np.geomspace(_SLOWEST, max(pulsar.visits / 2, 1), _FREQUENCIES) / pulsar.span
    weights, slopes, ln_chis, powers = [], [], [], []
    for branch in branches.each:
        noise = branch.peak.noise
        values = branch.absolute
        count = len(branch.sample.z)
        total, loudest, slope, ln_chi = np.zeros((count, frequency.size)), *np.zeros((3, count))
        for name, part in noise.parts.items():
            if part.spectrum is None:
                continue
            total += part.spectrum(frequency, *values[name].T[:, :, None])
            own = dict(zip((parameter.name for parameter in part.parameters), values[name].T, strict=True))
            if own.keys() >= {"ln_chi", "slope"}:
                loudness = np.exp(2 * own["ln_chi"]) * (_LOUDEST_AT / pulsar.span / PIVOT) ** -own["slope"]
                is_louder = loudness > loudest
                loudest = np.maximum(loudness, loudest)
                slope = np.where(is_louder, own["slope"], slope)
                ln_chi = np.where(is_louder, own["ln_chi"], ln_chi)
        if (fast := noise.projection.whitener.fast) is not None:
            total = total * slow_share(frequency, fast.split) + np.outer(
                np.exp(2 * branch.ln_e), fast.spectrum(frequency)
            )
        weights.append(branch.share * branch.sample.weights)
        slopes.append(slope)
        ln_chis.append(ln_chi)
        powers.append(total)
    weight, slope, ln_chi, power = map(np.concatenate, (weights, slopes, ln_chis, powers))
    return RedSpectrum(
        slope=weighted_quantiles(slope, weight, QUANTILES),
        log10_amplitude=weighted_quantiles(log10_amplitude(ln_chi, pulsar.nu, slope), weight, QUANTILES),
        frequency=frequency,
        power=np.array([weighted_quantiles(each, weight, QUANTILES) for each in power.T]),
    )


def part_facts(branches: Branches) -> dict[str, float]:
    """The posterior median of each fact of each part, in the likeliest branch that has the part."""
    facts = {}
    for branch in sorted(branches.each, key=lambda branch: branch.share):
        values = branch.absolute
        for name, part in branch.peak.noise.parts.items():
            for key, fact in part.facts.items():
                facts[key] = float(weighted_quantiles(fact(*values[name].T), branch.sample.weights, (0.5,))[0])
    return facts
