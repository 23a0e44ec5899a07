"""Each pulsar's posterior, given Gaussians that cover the population's.

n_pl is a mixture of truncated Gaussians, one for each component and each of those, so its CDF has a closed form.
A component's probability is then shared among the nodes that it was merged from.
"""

import math
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, kernel, vector_kernel
from raybrake.population.engines.components import Components
from raybrake.population.engines.grid.grid import Origins
from raybrake.population.engines.integrals import overlap
from raybrake.probability import simd
from raybrake.probability.densities import QUANTILES, TINY, Range
from raybrake.probability.nodes import Nodes

_Z = (-1.645, 0.0, 1.645)  # the quantiles of a Gaussian, as first guesses
_DROPPED = 1e-2  # the most probability that all the terms left out of a CDF can hold; it is usually far less
_CLOSE = 3e-3  # in probability: the Newton step that is taken from there squares this error
_NEWTON_STEPS, _FARTHEST = 80, 150.0  # the second in asinh
_UNLIKELY = 1e-9  # a component whose nodes are not looked at


class _Overlaps(NamedTuple):
    """Of each (component, Gaussian). `below` is Φ at the range's near end and `inside` the part within the range.

    `side` is ±1 for each component, such that Φ(side · z) is a lower tail, which is accurate.
    """

    integral: Floats
    centre: Floats
    sharpness: Floats
    below: Floats
    inside: Floats
    side: Floats


class _Cdf(NamedTuple):
    """CDF(n) = base + Σ height · Φ((n − centre) · sharpness)."""

    base: float
    height: Floats
    centre: Floats
    sharpness: Floats


class _Moments(NamedTuple):
    """Each component's probability, and the mean and variance of n within it."""

    probability: Floats
    mean: Floats
    variance: Floats


class Probes(NamedTuple):
    """For each pulsar, values whose ranks are wanted. NaN gives NaN."""

    n_true: Floats
    n_midpoint: Floats
    ln_chi_true: Floats


class Summaries(NamedTuple):
    """For each pulsar. `log_ratio` is ln(unmerged likelihood / merged one), which corrects the evidence."""

    n_quantiles: Floats
    ln_chi_quantiles: Floats
    ranks: Probes
    n_variance: Floats
    log_ratio: Floats


@vector_kernel
def _overlaps(components: Components, m: int, mu: Floats, sigma: Floats, support: Range) -> _Overlaps:
    (low, high), first = support, components.start[m]
    shape = components.start[m + 1] - first, mu.size
    out = _Overlaps(
        np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape[0])
    )
    for c in range(shape[0]):
        log_weight = components.log_weight[first + c]
        mean = components.mean[first + c]
        variance = components.variance[first + c]
        side = out.side[c] = 1.0 if mean - low >= high - mean else -1.0
        integral = out.integral[c]
        centre = out.centre[c]
        sharpness = out.sharpness[c]
        below = out.below[c]
        inside = out.inside[c]
        for g in range(mu.size):
            integral[g], centre[g], sharpness[g] = overlap(log_weight, mean, variance, mu[g], sigma[g])
        for g in range(mu.size):
            below[g] = simd.normal_cdf(side * (low - centre[g]) * sharpness[g])
            inside[g] = abs(simd.normal_cdf(side * (high - centre[g]) * sharpness[g]) - below[g])
    return out


@vector_kernel
def _to_probabilities(overlaps: _Overlaps, origin: Floats) -> None:
    """Scale `integral` so that, times `inside`, it is P(component, Gaussian) = origin · P(component | Gaussian)."""
    total = np.full(origin.size, TINY)
    for c in range(overlaps.side.size):
        integral, inside = overlaps.integral[c], overlaps.inside[c]
        for g in range(origin.size):
            total[g] += integral[g] * inside[g]
    for g in range(origin.size):
        total[g] = origin[g] / total[g]
    for c in range(overlaps.side.size):
        integral = overlaps.integral[c]
        for g in range(origin.size):
            integral[g] *= total[g]


@vector_kernel
def _moments(overlaps: _Overlaps) -> _Moments:
    count, points = overlaps.integral.shape
    out = _Moments(np.empty(count), np.empty(count), np.empty(count))
    for c in range(count):
        integral = overlaps.integral[c]
        centre = overlaps.centre[c]
        sharpness = overlaps.sharpness[c]
        inside = overlaps.inside[c]
        pivot = centre[points // 2]
        total = TINY
        shifts = 0.0
        squares = 0.0
        for g in range(points):
            probability = integral[g] * inside[g]
            total += probability
            shifts += probability * (centre[g] - pivot)
            squares += probability * ((centre[g] - pivot) ** 2 + 1 / sharpness[g] ** 2)
        out.probability[c], out.mean[c] = total, pivot + shifts / total
        out.variance[c] = squares / total - (shifts / total) ** 2
    return out


@vector_kernel
def _cdf(overlaps: _Overlaps) -> _Cdf:
    """From the terms that matter."""
    (count, points), most = overlaps.integral.shape, overlaps.integral.size
    height = np.empty(most)
    centre = np.empty(most)
    sharpness = np.empty(most)
    kept, base, total = 0, 0.0, 0.0
    for c in range(count):
        side, integral, inside = overlaps.side[c], overlaps.integral[c], overlaps.inside[c]
        for g in range(points):
            if integral[g] * inside[g] * most > _DROPPED:
                height[kept] = side * integral[g]
                centre[kept] = overlaps.centre[c, g]
                sharpness[kept] = side * overlaps.sharpness[c, g]
                kept = kept + 1
                base = base - side * integral[g] * overlaps.below[c, g]
                total = total + integral[g] * inside[g]
    for i in range(kept):
        height[i] /= total
    return _Cdf(base / total, height[:kept], centre[:kept], sharpness[:kept])


@vector_kernel
def _cdf_and_density(cdf: _Cdf, n: float) -> tuple[float, float]:
    value, height, centre, sharpness = cdf
    density = 0.0
    for i in range(height.size):
        z = (n - centre[i]) * sharpness[i]
        value += height[i] * simd.normal_cdf(z)
        density += height[i] * sharpness[i] * simd.exp(-0.5 * z * z)
    return value, density / simd.ROOT_2PI


@kernel
def _centre_and_scale(cdf: _Cdf, moments: _Moments, support: Range) -> tuple[float, float]:
    """Where the density is high, and its width there: the lesser of the standard deviation and 1/(2 · density)."""
    (low, high), centre, precision, variance = support, 0.0, 0.0, 0.0
    for i in range(cdf.height.size):
        precision += cdf.height[i] * cdf.sharpness[i]
        centre += cdf.height[i] * cdf.sharpness[i] * cdf.centre[i]
    centre /= precision
    for c in range(moments.mean.size):
        variance += moments.probability[c] * (moments.variance[c] + (moments.mean[c] - centre) ** 2)
    density = _cdf_and_density(cdf, min(max(centre, low), high))[1]
    return centre, min(math.sqrt(variance), 0.5 / (density + TINY), (high - low) / 4)


@kernel
def _quantile(cdf: _Cdf, level: float, guess: float, scale: float, support: Range) -> float:
    """Newton's method in asinh((n − guess)/scale), which copes with tails of any width, inside a bracket."""
    guess = min(max(guess, support[0]), support[1])
    lower = max(math.asinh((support[0] - guess) / scale), -_FARTHEST)
    upper = min(math.asinh((support[1] - guess) / scale), _FARTHEST)
    t = 0.0
    for _ in range(_NEWTON_STEPS):
        value, density = _cdf_and_density(cdf, guess + scale * math.sinh(t))
        lower, upper = (t, upper) if value < level else (lower, t)
        t += (level - value) / (density * scale * math.cosh(t) + TINY)
        if not lower <= t <= upper:
            t = (lower + upper) / 2
        elif abs(level - value) < _CLOSE:
            break
    return guess + scale * math.sinh(t)


@kernel
def _rank(cdf: _Cdf, n: float, support: Range) -> float:
    if support[0] < n < support[1]:
        return min(max(_cdf_and_density(cdf, n)[0], 0.0), 1.0)
    return np.nan if math.isnan(n) else 1.0 if n >= support[1] else 0.0


@kernel
def _node_probabilities(nodes: Nodes, components: Components, m: int, moments: _Moments, support: Range) -> Floats:
    """P(node) = P(component) · ⟨node's Gaussian / component's Gaussian⟩, for a Gaussian n with the component's moments.

    They are for the nodes from the first component's first on, and sum to the ratio of the unmerged likelihood to
    the merged one.
    """
    low, high = support
    first = components.start[m]
    stop = components.start[m + 1]
    out = np.zeros(components.end[stop - 1] - components.first[first])
    for c in range(first, stop):
        probability = moments.probability[c - first]
        merged_variance = components.variance[c]
        centre = min(max(moments.mean[c - first], low), high)
        spread = max(min(moments.variance[c - first], merged_variance, (high - low) ** 2 / 12), 0.0)
        merged_gap = components.mean[c] - centre
        merged_level = components.log_weight[c] + components.log_scale[m] - 0.5 * merged_gap**2 / merged_variance
        for k in range(components.first[c], components.end[c] if probability > _UNLIKELY else 0):
            gap, variance = nodes.mean[k] - centre, nodes.variance[k]
            stretch = 1 + spread * (1 / variance - 1 / merged_variance)
            tilt = gap / variance - merged_gap / merged_variance
            level = nodes.log_weight[k] - 0.5 * gap**2 / variance + 0.5 * tilt**2 * spread / stretch
            ratio = (
                math.exp(level - merged_level) * math.sqrt(merged_variance / (variance * stretch))
                if stretch > 0
                else 0.0
            )
            out[k - components.first[first]] = probability * ratio
    return out / moments.probability.sum()


@kernel
def _summarise_ln_chi(ln_chi: Floats, step: float, probability: Floats, probe: float, quantiles: Floats) -> float:
    """Fill in the quantiles of ln χ, which is uniform within each cell of the lattice, and return the probe's rank."""
    lowest = ln_chi.min()
    cells = np.zeros(int((ln_chi.max() - lowest) / step + 0.5) + 1)
    for k in range(ln_chi.size):
        cells[int((ln_chi[k] - lowest) / step + 0.5)] += probability[k]
    below = rank = 0.0
    for cell in range(cells.size):
        edge = lowest + step * (cell - 0.5)
        for q in range(len(QUANTILES)):
            if below <= QUANTILES[q] < below + cells[cell]:
                quantiles[q] = edge + step * (QUANTILES[q] - below) / cells[cell]
        rank += cells[cell] * min(max((probe - edge) / step, 0.0), 1.0)
        below += cells[cell]
    return np.nan if math.isnan(probe) else min(rank, 1.0)


@kernel
def summarise_pulsars(
    nodes: Nodes, components: Components, origins: Origins, support: Range, probes: Probes
) -> Summaries:
    count = nodes.step.size
    ranks = Probes(np.empty(count), np.empty(count), np.empty(count))
    shape = (count, len(QUANTILES))
    out = Summaries(np.empty(shape), np.empty(shape), ranks, np.empty(count), np.empty(count))
    for m in range(count):
        overlaps = _overlaps(components, m, origins.centre, origins.width, support)
        _to_probabilities(overlaps, origins.probability[min(m, len(origins.probability) - 1)])
        cdf, moments = _cdf(overlaps), _moments(overlaps)
        centre, scale = _centre_and_scale(cdf, moments, support)
        for q in range(len(QUANTILES)):
            out.n_quantiles[m, q] = _quantile(cdf, QUANTILES[q], centre + _Z[q] * scale, scale, support)
        ranks.n_true[m] = _rank(cdf, probes.n_true[m], support)
        ranks.n_midpoint[m] = _rank(cdf, probes.n_midpoint[m], support)

        probability = _node_probabilities(nodes, components, m, moments, support)
        out.log_ratio[m] = math.log(probability.sum())
        probability /= probability.sum()
        run = slice(components.first[components.start[m]], components.end[components.start[m + 1] - 1])
        ranks.ln_chi_true[m] = _summarise_ln_chi(
            nodes.ln_chi[run], nodes.step[m], probability, probes.ln_chi_true[m], out.ln_chi_quantiles[m]
        )
        out.n_variance[m] = math.exp((probability * np.log(nodes.variance[run])).sum())
    return out
