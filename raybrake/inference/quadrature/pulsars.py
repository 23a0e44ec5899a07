"""Each pulsar's posterior, given weighted points in (μ, σ).

n_pl is a mixture of truncated Gaussians, one for each component and point, so its CDF has a closed form.
A component's probability is then shared among the χ nodes that it was merged from.
"""

import math

import numpy as np

from raybrake.compiled import Floats, kernel, vector_kernel
from raybrake.inference import simd
from raybrake.inference.components import TINY, Components, overlap
from raybrake.inference.likelihoods.interface import ChiTable
from raybrake.inference.posterior import QUANTILES

_Z = (-1.645, 0.0, 1.645)  # the quantiles of a Gaussian, as first guesses


@vector_kernel
def _mixture(
    parts: Components, m: int, mu: Floats, sigma: Floats, origin: Floats, low: float, high: float
) -> tuple[Floats, float, Floats]:
    """Return terms and a base, with CDF(n) = base + Σ height · Φ((n − centre) · sharp).

    Also return each component's probability, and the mean and variance of n within it.
    """
    first, count, points = parts.start[m], parts.start[m + 1] - parts.start[m], mu.size
    integrals, centres, sharps = (np.empty((count, points)), np.empty((count, points)), np.empty((count, points)))
    floors, masses, share = np.empty((count, points)), np.empty((count, points)), np.full(points, TINY)
    for c in range(count):
        log_weight, mean, variance = (parts.log_weight[first + c], parts.mean[first + c], parts.variance[first + c])
        side = 1.0 if mean - low >= high - mean else -1.0
        integral, centre, sharp, floor, mass = integrals[c], centres[c], sharps[c], floors[c], masses[c]
        for g in range(points):
            integral[g], centre[g], sharp[g] = overlap(log_weight, mean, variance, mu[g], sigma[g])
        for g in range(points):
            floor[g] = simd.normal_cdf(side * (low - centre[g]) * sharp[g])
            mass[g] = abs(simd.normal_cdf(side * (high - centre[g]) * sharp[g]) - floor[g])
        for g in range(points):
            share[g] += integral[g] * mass[g]
    for g in range(points):
        share[g] = origin[g] / share[g]
    terms, moments = np.empty((3, count * points)), np.zeros((count, 3))
    kept, base, total = 0, 0.0, 0.0
    for c in range(count):
        side = 1.0 if parts.mean[first + c] - low >= high - parts.mean[first + c] else -1.0
        integral, centre, sharp, floor, mass = integrals[c], centres[c], sharps[c], floors[c], masses[c]
        pivot, weight, one, two = centre[points // 2], TINY, 0.0, 0.0
        for g in range(points):
            integral[g] *= share[g]
            mass[g] *= integral[g]
            weight += mass[g]
            one += mass[g] * (centre[g] - pivot)
            two += mass[g] * ((centre[g] - pivot) ** 2 + 1 / sharp[g] ** 2)
        moments[c, 0], moments[c, 1], moments[c, 2] = (weight, pivot + one / weight, two / weight - (one / weight) ** 2)
        for g in range(points):
            if mass[g] * count * points > 1e-2:
                terms[0, kept], terms[1, kept], terms[2, kept] = (side * integral[g], centre[g], side * sharp[g])
                kept, base, total = kept + 1, base - side * integral[g] * floor[g], total + mass[g]
    packed = np.empty((3, kept))
    for i in range(kept):
        packed[0, i], packed[1, i], packed[2, i] = terms[0, i] / total, terms[1, i], terms[2, i]
    return packed, base / total, moments


@vector_kernel
def _cdf_and_density(terms: Floats, base: float, n: float) -> tuple[float, float]:
    height, centre, sharp = terms[0], terms[1], terms[2]
    cdf, density = base, 0.0
    for i in range(height.size):
        z = (n - centre[i]) * sharp[i]
        cdf += height[i] * simd.normal_cdf(z)
        density += height[i] * sharp[i] * simd.exp(-0.5 * z * z)
    return cdf, density / simd.ROOT_2PI


@kernel
def _quantile(terms: Floats, base: float, level: float, guess: float, scale: float, low: float, high: float) -> float:
    """Newton's method in asinh((n − guess)/scale), which copes with tails of any width, inside a bracket."""
    left, right = (max(math.asinh((low - guess) / scale), -150.0), min(math.asinh((high - guess) / scale), 150.0))
    t = 0.0
    for _ in range(80):
        cdf, density = _cdf_and_density(terms, base, guess + scale * math.sinh(t))
        left, right = (t, right) if cdf < level else (left, t)
        t += (level - cdf) / (density * scale * math.cosh(t) + TINY)
        if not left <= t <= right:
            t = (left + right) / 2
        elif abs(level - cdf) < 3e-3:  # the step just taken squares this error
            break
    return guess + scale * math.sinh(t)


@kernel
def _node_masses(
    table: ChiTable, parts: Components, m: int, moments: Floats, low: float, high: float, out: Floats
) -> float:
    """Fill in each χ node's probability. Return the ratio of the unmerged likelihood to the merged one."""
    total = merged = 0.0
    for c in range(parts.start[m], parts.start[m + 1]):
        probability, centre, spread = moments[c - parts.start[m]]
        centre = min(max(centre, low), high)
        spread = max(min(spread, parts.variance[c], (high - low) ** 2 / 12), 0.0)
        gap = parts.mean[c] - centre
        level = parts.log_weight[c] + parts.log_scale[m] - 0.5 * gap**2 / parts.variance[c]
        for k in range(parts.first[c], parts.end[c] if probability > 1e-9 else 0):
            own, variance = table.mean[k] - centre, table.variance[k]
            # The mean of (node's Gaussian)/(component's Gaussian) over a Gaussian n.
            stretch = 1 + spread * (1 / variance - 1 / parts.variance[c])
            tilt = own / variance - gap / parts.variance[c]
            exponent = table.log_weight[k] - 0.5 * own**2 / variance + 0.5 * tilt**2 * spread / stretch - level
            out[k] = probability * math.exp(exponent) * math.sqrt(parts.variance[c] / (variance * stretch))
            total += out[k]
        merged += probability
    for k in range(table.start[m], table.start[m + 1]):
        out[k] /= total
    return total / merged


@kernel
def summarise_pulsars(
    table: ChiTable, parts: Components, mu: Floats, sigma: Floats, origins: Floats,
    low: float, high: float, probes: Floats,
) -> tuple[Floats, Floats, Floats, Floats, float]:  # fmt: skip
    """Return the quantiles of n and of ln χ, ranks, the variance of the measured n, and a correction to ln Z.

    `origins` weights the points, for all pulsars or for each. Each row of `probes` holds two values
    of n and one of ln χ, to be ranked.
    """
    pulsars = table.step.size
    n, ln_chi, ranks = np.empty((pulsars, 3)), np.empty((pulsars, 3)), np.full((pulsars, 3), np.nan)
    variance, mass, correction = np.empty(pulsars), np.zeros(table.mean.size), 0.0
    for m in range(pulsars):
        terms, base, moments = _mixture(parts, m, mu, sigma, origins[min(m, len(origins) - 1)], low, high)
        centre = precision = 0.0
        for i in range(terms.shape[1]):
            precision += terms[0, i] * terms[2, i]
            centre += terms[0, i] * terms[2, i] * terms[1, i]
        centre, scale = centre / precision, 0.0
        for c in range(len(moments)):
            scale += moments[c, 0] * (moments[c, 2] + (moments[c, 1] - centre) ** 2)
        density = _cdf_and_density(terms, base, min(max(centre, low), high))[1]
        scale = min(math.sqrt(scale), 0.5 / (density + TINY), (high - low) / 4)
        for q in range(3):
            guess = min(max(centre + _Z[q] * scale, low), high)
            n[m, q] = _quantile(terms, base, QUANTILES[q], guess, scale, low, high)
        for p in range(2):
            if low < probes[m, p] < high:
                ranks[m, p] = min(max(_cdf_and_density(terms, base, probes[m, p])[0], 0.0), 1.0)
            elif not math.isnan(probes[m, p]):
                ranks[m, p] = probes[m, p] >= high

        correction += math.log(_node_masses(table, parts, m, moments, low, high, mass))
        below = rank = ln_variance = 0.0
        for k in range(parts.first[parts.start[m]], parts.end[parts.start[m + 1] - 1]):
            edge = table.ln_chi[k] - table.step[m] / 2
            for q in range(3):
                if below <= QUANTILES[q] < below + mass[k]:
                    ln_chi[m, q] = edge + table.step[m] * (QUANTILES[q] - below) / mass[k]
            rank += mass[k] * min(max((probes[m, 2] - edge) / table.step[m], 0.0), 1.0)
            ln_variance += mass[k] * math.log(table.variance[k])
            below += mass[k]
        ranks[m, 2] = np.nan if math.isnan(probes[m, 2]) else min(rank, 1.0)
        variance[m] = math.exp(ln_variance)
    return n, ln_chi, ranks, variance, correction
