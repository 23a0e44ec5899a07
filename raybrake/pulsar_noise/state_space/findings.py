"""What a fit shows of a pulsar besides its index and its glitches: the residuals, ν̇(t), the spectrum and m."""

import math
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints
from raybrake.physics.curves import monomial
from raybrake.physics.spectrum import log10_amplitude, power
from raybrake.probability.densities import QUANTILES, mixture_quantiles
from raybrake.pulsar_noise.state_space.glitch_steps import is_measured
from raybrake.pulsar_noise.state_space.kalman import Result
from raybrake.pulsar_noise.state_space.lanes import EACH_LANE, LANES
from raybrake.pulsar_noise.state_space.model import Model, batches
from raybrake.pulsar_noise.state_space.moves.chains import Chains
from raybrake.pulsar_noise.state_space.moves.outliers import prediction, probabilities
from raybrake.pulsar_noise.state_space.part import Draws
from raybrake.pulsar_noise.state_space.parts import red
from raybrake.pulsar_noise.state_space.parts.white import EFAC, EQUAD, JITTER
from raybrake.pulsar_noise.state_space.paths import Paths
from raybrake.pulsar_noise.state_space.sampler import Sweeps
from raybrake.pulsar_noise.state_space.smoother import DATUM, OBSERVATION
from raybrake.pulsar_noise.state_space.system import SPIN

_FREQUENCIES, _SLOWEST = 16, 0.3  # of a spectrum, from this many cycles in the span to half the visits
# In cycles for each span. The part that is loudest at the first sets the residuals' rms, and its slope is reported.
_SLOPE_BAND = np.array([2.0, 16.0])
_CURVE_POINTS = 200
_SWEEPS_FOR_M = 3, 10  # to settle, and to keep


class Series(NamedTuple):
    """For plots. `fitted` is all but the white noise and the jitter in the residuals, and `white` is each datum's
    standard deviation. `whitened` is by how many sigmas all the others miss it. `timing` is the timing model's part of
    `fitted`, with any false step between backends that the cubic fit put in."""

    fitted: Floats
    white: Floats
    whitened: Floats
    p_outlier: Floats
    timing: Floats


class White(NamedTuple):
    """The typical datum's EFAC and EQUAD (s), and for each datum the variance of its jitter.

    `variance` is that of a datum with outliers allowed for.
    """

    efac: float
    equad: float
    jitter: Floats
    variance: Floats


class SpinCurve(NamedTuple):
    """ν̇ and its standard deviation (Hz/s), at times from mid-span."""

    t: Floats
    nudot: Floats
    error: Floats


class RedSpectrum(NamedTuple):
    """The 5%, 50% and 95% points of the loudest part's slope and log₁₀ A, and of the whole P(f)."""

    slope: Floats
    log10_amplitude: Floats
    frequency: Floats
    power: Floats


def _timing_part(paths: Paths) -> Floats:
    """Less its own cubic, so that the residuals without it are still those of a cubic fit."""
    pulsar, part, weights = paths.pulsar, -paths.timing, 1 / paths.pulsar.residuals.error
    cubic = np.array([monomial(pulsar.epochs, degree) for degree in range(SPIN + 1)])
    cubic /= abs(cubic * weights).max(axis=1, keepdims=True) + 1e-300
    return np.asarray(part - np.linalg.lstsq((cubic * weights).T, part * weights)[0] @ cubic)


class _EachDatum(NamedTuple):
    """`unfitted` is the posterior mean of its white noise and jitter, and `usual` its variance were it no outlier."""

    unfitted: Floats
    usual: Floats
    whitened: Floats
    is_sound: Floats
    precision: Floats


def _each_datum(model: Model, draws: Draws, starts: Ints) -> _EachDatum:
    """For LANES draws. `starts` has the row at which each datum's observation starts."""
    white, rows = model.white, np.arange(starts.size)
    model.evaluate(draws)
    pulls, variances = model.smooth().own_pull, model.variances
    miss, variance = prediction(model, (DATUM, rows), draws)
    observation_is_sound, shared = np.ones(miss.shape), np.flatnonzero(white.data.members)
    observation_is_sound[shared] = probabilities(model, (OBSERVATION, shared), draws)[0]
    return _EachDatum(
        unfitted=(variances.white * pulls[DATUM])[rows] + (variances.jitter * pulls[OBSERVATION])[starts],
        usual=white.usual[DATUM],
        whitened=miss / np.sqrt(variance),
        is_sound=observation_is_sound[starts] * probabilities(model, (DATUM, rows), draws)[0],
        precision=1 / (variances.white[rows] + (variances.jitter[rows] * white.data.members[:, None])[starts]),
    )


def residuals(paths: Paths, draws: Draws) -> tuple[Series, White]:
    """Averaged over the draws."""
    model, pulsar, white = paths.model, paths.pulsar, paths.model.white
    starts = np.unique(pulsar.observation, return_index=True)[1][pulsar.observation]
    sums = [np.sum(_each_datum(model, batch, starts), axis=2) for batch in batches(draws)]
    mean = _EachDatum._make(np.sum(sums, axis=0) / draws.count_of_draws)

    own = model.own_draws(white, draws)
    levels = np.median(own.present * np.exp(own.values), axis=1).reshape(-1, 3)[pulsar.backend].T
    typical, is_toa = np.sqrt(white.data.typical[pulsar.backend]), pulsar.epochs.order == 0
    equad = float(np.median((levels[EFAC] * levels[EQUAD] * typical)[is_toa])) if is_toa.any() else math.nan
    jitter = (levels[JITTER] * typical) ** 2 * (white.data.members[starts] > 0)
    series = Series(
        fitted=pulsar.residuals.residual + mean.unfitted,
        white=np.sqrt(mean.usual),
        whitened=-mean.whitened,
        p_outlier=1 - mean.is_sound,
        timing=_timing_part(paths),
    )
    return series, White(float(np.median(levels[EFAC])), equad, jitter, 1 / mean.precision)


def spin_curve(paths: Paths, glitch_epochs: Floats) -> tuple[SpinCurve, float]:
    """ν̇(t), and its mean. The curve has a gap where two glitches leave too few data between them, unless all do."""
    pulsar = paths.pulsar
    t = np.linspace(pulsar.t[0], pulsar.t[-1], _CURVE_POINTS)
    nudot, measured = paths.nudot(t), is_measured(pulsar, np.array([t[0], *glitch_epochs, t[-1]]))
    rows = (measured | ~measured.any())[np.searchsorted(glitch_epochs, t, "right")]
    return SpinCurve(t[rows], nudot[rows].mean(axis=1), nudot[rows].std(axis=1)), float(nudot.mean())


def red_spectrum(model: Model, draws: Draws) -> RedSpectrum:
    pulsar, values = model.pulsar, draws.values
    frequency = np.geomspace(_SLOWEST, max(pulsar.visits / 2, 1), _FREQUENCIES) / pulsar.span
    omegas = 2 * math.pi * (_SLOPE_BAND / pulsar.span)
    slow, fast = red.spectra(values, draws.present, model.spin.rates, omegas).transpose(1, 0, 2)
    loudest = slow.argmax(axis=0), np.arange(draws.count_of_draws)
    slope = np.log(slow / fast)[loudest] / math.log(_SLOPE_BAND[1] / _SLOPE_BAND[0])
    ln_chi = values[red.LN_CHI] + np.log(slow[loudest] * (omegas[0] / red.OMEGA_PIVOT) ** slope) / 2
    shape = red.spectra(values, draws.present, model.spin.rates, 2 * math.pi * frequency).sum(axis=0)
    whole = power(1.0, np.exp(values[red.LN_CHI]), pulsar.nu, 0.0, 0.0) * shape
    return RedSpectrum(
        slope=np.quantile(slope, QUANTILES),
        log10_amplitude=np.quantile(log10_amplitude(ln_chi, pulsar.nu, slope), QUANTILES),
        frequency=frequency,
        power=np.quantile(whole, QUANTILES, axis=1).T,
    )


def part_facts(model: Model, draws: Draws) -> dict[str, float]:
    """The posterior median of each fact of each part, in the draws that have the part."""
    facts: dict[str, float] = {}
    for number, part in enumerate(model.parts):
        values = draws.values[model.rows_of(number)][:, draws.present[number]]
        facts |= {name: float(np.median(fact(*values))) for name, fact in part.facts.items() if values.size}
    return facts


def with_fourth_derivative_free(model: Model, draws: Draws, rng: np.random.Generator) -> Result:
    """Draws of the model that has a free ν⃛, each as a Gaussian in the mean ν⃛/ν between glitches.

    The noise of the `draws` has had to explain any quartic, and so is too loud. The chains go on from them for a while.
    """
    free, found = Model(model.pulsar, model.priors, wanted=SPIN + 1), list[Draws]()
    # From evenly spread quantiles of χ, so that each explanation of the data has its share of so few chains.
    places = ((EACH_LANE + rng.random()) / LANES * draws.count_of_draws).astype(int)
    chains = Chains(free, draws.take(np.argsort(draws.values[red.LN_CHI])[places]), rng)
    past = draws.evenly(LANES * LANES)
    for count in _SWEEPS_FOR_M:
        found = Sweeps(chains, Draws.join([past, *found])).run(count).draws
    return free.evaluate_all(Draws.join(found))


def second_index(model: Model, draws: Draws, nudot: float, rng: np.random.Generator) -> Floats:
    """The quantiles of m = ν² ν⃛/ν̇³."""
    if model.pulsar.t.size < len(model.design.flat_columns) + 2:
        return np.full(len(QUANTILES), np.nan)
    found, to_index = with_fourth_derivative_free(model, draws, rng), (model.pulsar.nu / nudot) ** 3
    weights = np.full(found.mean.size, 1 / found.mean.size)
    return mixture_quantiles(
        np.array(QUANTILES), weights, found.mean * to_index, np.sqrt(found.variance) * abs(to_index)
    )
