"""Each pulsar's likelihood in n, with χ summed out, as a short sum of Gaussians.

Neighbouring χ nodes whose Gaussians are alike merge into one component. Against a Gaussian population,
truncated or not, each component then integrates in closed form, however narrow either one is.
"""

import math
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints, fused_kernel, kernel, vector_kernel
from raybrake.errors import InputError
from raybrake.inference import simd
from raybrake.inference.likelihoods.interface import ChiTable
from raybrake.inference.priors import Priors, standardised_bounds
from raybrake.population.measurements import Measurements

_LOW_TAIL, _HIGH_TAIL = 11.0, 16.0  # in ln weight; large χ is what lets a pulsar disagree with the rest
_LN_VARIANCE_SPREAD = 0.6
_BROAD = 15.0  # times the range of n: the log likelihood is then a parabola across it, to 1e-3
TINY = 1e-300


class Components(NamedTuple):
    """Pulsar m owns components start[m] to start[m + 1]; each stands for the χ nodes from `first` to `end`.

    Its likelihood is exp(log_scale[m]) Σ exp(log_weight) N(n; mean, variance).
    """

    start: Ints
    log_scale: Floats
    first: Ints
    end: Ints
    log_weight: Floats
    mean: Floats
    variance: Floats


@kernel
def _merge(table: ChiTable, first: int, end: int, about: float) -> tuple[float, float, float]:
    """Match the moments of some nodes or, if `about` is a number, their value and slope there."""
    local = not math.isnan(about)
    centre = about if local else table.mean[first]
    top, total, one, two = -np.inf, 0.0, 0.0, 0.0
    for k in range(first, end):
        shift, variance, log_weight = table.mean[k] - centre, table.variance[k], table.log_weight[k]
        if log_weight == -np.inf:
            continue
        if local:
            log_weight -= 0.5 * (shift**2 / variance + math.log(variance))
        if log_weight > top:
            fade = math.exp(top - log_weight)
            top, total, one, two = log_weight, total * fade, one * fade, two * fade
        weight = math.exp(log_weight - top)
        total += weight
        one += weight * (shift / variance if local else shift)
        two += weight * (1 / variance if local else variance + shift**2)
    if local:
        shift, variance = one / two, total / two
        return (top + math.log(total) + 0.5 * (shift**2 / variance + math.log(variance)), centre + shift, variance)
    return top + math.log(total), centre + one / total, two / total - (one / total) ** 2


@kernel
def _group(table: ChiTable, low: float, high: float, truncated: bool) -> tuple[Ints, Floats, Ints, Floats]:
    pulsars, width, middle = table.step.size, high - low, (low + high) / 2
    start, log_scale = np.zeros(pulsars + 1, np.int64), np.zeros(pulsars)
    spans, merged = np.empty((table.mean.size, 2), np.int64), np.empty((table.mean.size, 3))
    count = 0
    for m in range(pulsars):
        begin, stop = table.start[m], table.start[m + 1]
        # A node's weight if n is confined to the range of μ, and the squared sigmas that this costs.
        confined, strain = np.full(stop - begin, -np.inf), np.zeros(stop - begin)
        free_top, confined_top = -np.inf, -np.inf
        for k in range(begin, stop):
            strain[k - begin] = max(low - table.mean[k], table.mean[k] - high, 0.0) ** 2 / table.variance[k]
            free_top = max(free_top, table.log_weight[k])
            bound = table.log_weight[k] - strain[k - begin] / 2
            if bound - math.log(width) > confined_top - _HIGH_TAIL:
                confined[k - begin] = bound - 0.5 * math.log(table.variance[k] + width**2)
                confined_top = max(confined_top, confined[k - begin])
        log_scale[m] = confined_top if truncated else free_top
        first, end = -1, -1
        for k in range(begin, stop):
            drop = confined_top - confined[k - begin]
            drop = drop if truncated else min(drop, free_top - table.log_weight[k])
            if drop < (_LOW_TAIL if first < 0 else _HIGH_TAIL):
                first, end = k if first < 0 else first, k + 1
        k = first
        while k < end:
            if table.log_weight[k] == -np.inf:
                k += 1
                continue
            mean, variance, after = table.mean[k], table.variance[k], k + 1
            broad = truncated and variance > max((_BROAD * width) ** 2, 3 * width * abs(mean - middle))
            # A Gaussian's far tail is more sensitive to its variance.
            tail = strain[k - begin] / 4 if confined[k - begin] > confined_top - 6 else 1.0
            ratio = math.exp(_LN_VARIANCE_SPREAD / max(tail, 1.0))
            while after < end and (
                broad
                or (
                    variance / ratio < table.variance[after] < variance * ratio
                    and (table.mean[after] - mean) ** 2 < variance / 4
                )
            ):
                after += 1
            log_weight, mean, variance = _merge(table, k, after, middle if broad else np.nan)
            spans[count, 0], spans[count, 1] = k, after
            merged[count, 0], merged[count, 1], merged[count, 2] = log_weight - log_scale[m], mean, variance
            count, k = count + 1, after
        start[m + 1] = count
    return start, log_scale, spans[:count], merged[:count]


def compress(table: ChiTable, priors: Priors, pulsars: Measurements) -> Components:
    start, log_scale, spans, merged = _group(table, priors.mu_min, priors.mu_max, priors.truncate)
    owners = np.repeat(np.arange(len(pulsars)), np.diff(start))
    for m in (*np.flatnonzero(np.diff(start) == 0), *owners[~(merged[:, 0] < 600)]):
        raise InputError(
            f"{pulsars['name'][m]}: no χ that the priors allow explains its measurements. "
            "Check its row, widen the priors, or leave it out."
        )
    return Components(start, log_scale, *spans.T.copy(), *merged.T.copy())


@fused_kernel
def overlap(log_weight: float, mean: float, variance: float, mu: float, sigma: float) -> tuple[float, float, float]:
    """A component times N(n; μ, σ²) is a Gaussian in n. Return its integral, centre and inverse width."""
    inverse = 1 / math.sqrt(variance + sigma * sigma)
    z = (mean - mu) * inverse
    integral = simd.exp(log_weight - 0.5 * z * z) * inverse * (1 / simd.ROOT_2PI)
    return integral, mu + z * inverse * sigma * sigma, 1 / (inverse * sigma * math.sqrt(variance))


@vector_kernel
def component_integrals(parts: Components, start: Ints, mu: Floats, sigma: Floats, low: float, high: float) -> Floats:
    """∫ from `low` to `high` of N(n; μ, σ²) times each run of components that `start` marks out."""
    out = np.full((start.size - 1, mu.size), TINY)
    for m in range(start.size - 1):
        row = out[m]
        for c in range(start[m], start[m + 1]):
            log_weight, mean, variance = parts.log_weight[c], parts.mean[c], parts.variance[c]
            if high == np.inf:
                for g in range(mu.size):
                    row[g] += overlap(log_weight, mean, variance, mu[g], sigma[g])[0]
                continue
            side = 1.0 if mean > (low + high) / 2 else -1.0
            for g in range(mu.size):
                integral, centre, sharp = overlap(log_weight, mean, variance, mu[g], sigma[g])
                upper = simd.normal_cdf(side * (high - centre) * sharp)
                row[g] += integral * abs(upper - simd.normal_cdf(side * (low - centre) * sharp))
    return out


def log_likelihoods(
    parts: Components, mu: Floats, sigma: Floats, priors: Priors, pulsars: slice = slice(0, None)
) -> Floats:
    """ln ∫ L_m(n) p(n | μ, σ) dn − log_scale[m], shaped (pulsar, point)."""
    sigma = np.minimum(sigma, priors.flat_sigma)
    start = parts.start[pulsars.start : pulsars.stop and pulsars.stop + 1]
    out = component_integrals(parts, start, mu, sigma, *priors.support)
    np.log(out, out=out)
    if priors.truncate:
        first, last, _ = standardised_bounds(mu, sigma, priors.support)
        out -= np.log(abs(last - first))
    return out
