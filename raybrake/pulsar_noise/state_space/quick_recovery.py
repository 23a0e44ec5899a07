"""The share Q of a glitch that recovers, and its timescale τ, as papers quote them: from one exponential,

    Δν(s) = Δν [1 − Q + Q exp(−s/τ)],    at the time s since the glitch.

The sampler's recoveries are sums over fixed rates, which have no single τ. So each glitch is fitted again, under draws
of the noise and of the other glitches. Its step in ν and the exponential pass through the filter as more sets of data.
For each τ the two amplitudes then have a Gaussian likelihood. Q is either zero or of any decade, at even odds.
One pulsar's glitches tend to recover alike, so each one's Q may also be like that of any other.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from raybrake.compiled import Floats
from raybrake.physics.curves import decay, ramp, whole_glitch
from raybrake.physics.units import DAY
from raybrake.probability.densities import QUANTILES
from raybrake.pulsar_noise.state_space.design import without_quick_recoveries
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.part import Draws
from raybrake.pulsar_noise.state_space.parts.glitches import SLOW
from raybrake.pulsar_noise.state_space.system import NU, PHASE
from raybrake.pulsar_noise.state_space.whitening import whitened

_ODDS = np.append(0.0, np.logspace(-4, 1, 11))  # the levels of Q/(1 − Q), each with a width of half of itself
_PRIOR = np.append(1.0, special.softmax(-np.log1p(_ODDS[1:]))) / 2  # uniform in ln Q
_LN_TIMESCALES = np.log([2 * DAY, SLOW])
_NODES = chebyshev.chebpts1(16)  # the exponentials at these τ give those at any other, by interpolation
_GRID = np.linspace(-1, 1, 400)
_TO_THE_GRID = chebyshev.chebvander(_GRID, _NODES.size - 1) @ np.linalg.inv(
    chebyshev.chebvander(_NODES, _NODES.size - 1)
)
_DRAWS = 1000
_DETECTED = 0.99  # the probability of a recovery, from which it has a timescale
_MISFIT = 5.0  # in ln L: if the sampler's own recoveries fit better by more than this, the errors grow in proportion


class QuickRecovery(NamedTuple):
    """Medians, with the errors for which ±1.645 of them reach both ends of the 90% interval."""

    whole_size: float = np.nan
    whole_size_error: float = np.nan
    share: float = np.nan
    share_error: float = np.nan
    timescale: float = np.nan
    timescale_error: float = np.nan


def _timescales(places: Floats) -> Floats:
    return np.exp(np.interp(places, (-1, 1), _LN_TIMESCALES))


def _median_and_error(draws: Floats) -> tuple[float, float]:
    low, median, high = np.quantile(draws, QUANTILES)
    return float(median), float(max(median - low, high - median) / special.ndtri(QUANTILES[-1]))


def _without_its_steps(model: Model, draws: Draws, row: int, size: float) -> tuple[Floats, Floats]:
    """With this glitch's step in ν and its quick recoveries taken out of the model: ln L, and the whitened data.

    They are shaped (lane, row, set), and θ is projected out. The sets are the step, the exponentials, and the data.
    """
    pulsar, glitches, variances = model.pulsar, model.glitches, model.variances
    data, epoch = model.design.y, pulsar.t[row]
    if listed := glitches.listed.get(row):
        data = data + whole_glitch(pulsar.epochs, listed, pulsar.nu)
        data -= whole_glitch(pulsar.epochs, without_quick_recoveries(listed)._replace(nu_step=0.0), pulsar.nu)
    curves = [ramp(pulsar.epochs, epoch, NU), *decay(pulsar.epochs, epoch, _timescales(_NODES)[:, None])]
    model.fill(draws)
    variances.glitch[row, ~glitches.is_counted] = variances.glitch[row, NU] = variances.glitch_mean[row] = 0.0
    variances.glitch[row, PHASE] += (3 * size * (epoch - pulsar.t[row - 1])) ** 2  # the curves start only after the gap
    log_likelihood, sets = whitened(model, np.array(curves)[..., None], data)
    return log_likelihood, np.asarray(np.linalg.qr(sets, mode="r"))


class RecoveryFit(NamedTuple):
    """For each (lane, τ, level of Q): ln L, and the Gaussian of the exponential's size at the first datum after it.

    `fall` (lane, τ) is the share of it that is left by then. Given that size, the step is Gaussian too, with the
    mean `step` − `step_per_fading` × size and the width `step_sd`.
    """

    log_likelihood: Floats
    fading: Floats
    fading_sd: Floats
    fall: Floats
    step: Floats
    step_per_fading: Floats
    step_sd: Floats

    def weights(self, prior: Floats) -> Floats:
        """Of each cell, for this prior on the levels. Each lane is one draw of the noise, and has an equal part."""
        return np.asarray(special.softmax(self.log_likelihood + np.log(prior), axis=(1, 2)) / LANES)


def fit_recovery(
    model: Model, draws: Draws, row: int, size: float, epochs: Floats, rng: np.random.Generator
) -> RecoveryFit | None:
    """For the glitch in the gap `row`, under LANES draws. `epochs` are its draws, and `size` is the Δν/ν that is seen.

    It is None if not even the step is measured.
    """
    without, sets = _without_its_steps(model, draws, row, size)
    if sets.shape[1] < 3 or not (abs(sets[:, 0, 0]) * abs(size) > 1).all():
        return None
    of_step, of_fading, data = sets[:, 0, 0], sets[:, :, 1:-1] @ _TO_THE_GRID.T, sets[:, :, -1]
    information = (of_fading[:, 1:] ** 2).sum(axis=1)  # (lane, τ), with the step free
    pull = np.einsum("lrt,lr->lt", of_fading[:, 1:], data[:, 1:])
    gain = data[:, 0] ** 2 + (pull**2 / information).max(axis=1)
    misfit = np.median(model.evaluate(draws).log_likelihood - without - gain / 2)
    information, pull = (each[..., None] / max(misfit / _MISFIT, 1.0) for each in (information, pull))

    # Some of the exponential has gone by the first datum after the glitch, and is not in the size that is seen.
    timescales = _timescales(_GRID)
    since = abs(model.pulsar.t[row] - rng.choice(epochs, (LANES, timescales.size)))
    fall = np.exp(-np.minimum(since / timescales, 50))
    odds_by_then = _ODDS * fall[..., None]
    mean = size * odds_by_then / (1 + odds_by_then)
    variance = (mean / 2) ** 2
    growth, left = 1 + variance * information, pull - information * mean
    return RecoveryFit(
        log_likelihood=mean * pull - information * mean**2 / 2 + variance * left**2 / growth / 2 - np.log(growth) / 2,
        fading=mean + variance * left / growth,
        fading_sd=np.sqrt(variance / growth),
        fall=fall,
        step=data[:, 0] / of_step,
        step_per_fading=of_fading[:, 0] / of_step[:, None],
        step_sd=1 / abs(of_step),
    )


def _summary(fit: RecoveryFit, prior: Floats, rng: np.random.Generator) -> QuickRecovery:
    weights = fit.weights(prior)
    cells = np.unravel_index(rng.choice(weights.size, _DRAWS, p=weights.ravel()), weights.shape)
    lane, place, level = cells
    fading = rng.normal(fit.fading[cells], fit.fading_sd[cells])
    step = rng.normal(fit.step[lane] - fit.step_per_fading[lane, place] * fading, fit.step_sd[lane])
    fading /= fit.fall[lane, place]
    found = QuickRecovery(*_median_and_error(step + fading), *_median_and_error(fading / (step + fading)))
    if found.share_error > 1:  # the step itself may be zero
        return found._replace(share=np.nan, share_error=np.nan)
    if np.mean(level > 0) < _DETECTED:
        return found
    timescale, error = _median_and_error(_timescales(_GRID[place] + rng.uniform(-1, 1, _DRAWS) / _GRID.size))
    return found._replace(timescale=timescale, timescale_error=error)


def quick_recoveries(fits: dict[int, RecoveryFit], rng: np.random.Generator) -> dict[int, QuickRecovery]:
    """Of one pulsar's glitches. Each one's prior on Q is the mean of the general one and the others' posteriors."""
    alone = {row: fit.weights(_PRIOR).sum(axis=(0, 1)) for row, fit in fits.items()}
    return {
        row: _summary(fit, np.mean([_PRIOR, *(alone[other] for other in fits if other != row)], axis=0), rng)
        for row, fit in fits.items()
    }
