"""The evidence for one more glitch at any epoch, and what it would do to ν̈.

A glitch adds Z θ to the phase, where θ holds its steps in phase, ν̇ and ν. Its prior is a mixture over sizes s of
Gaussians with variances S, in which a share q of the steps in ν are negative. With A = Zᵀ C⁻¹ Z, b = Zᵀ C⁻¹ y and L
Lᵀ = 1 + S^½ A S^½, the whitened steps are w = L⁻¹ S^½ b, and the glitch

    lowers the misfit by |w|²,    costs a factor 1/det L,    and gains 2 [(1 − q) Φ(w_ν/e) + q Φ(−w_ν/e)] from its sign.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, fused_kernel, largest, vector_kernel
from raybrake.files.columns import YEAR
from raybrake.physics.curves import ramp
from raybrake.physics.glitch import typical_nudot_step
from raybrake.probability import simd
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.spectral.lines import Line, Modes
from raybrake.pulsar_noise.spectral.observed import Observed
from raybrake.pulsar_noise.spectral.projection import Projection
from raybrake.pulsar_noise.spectral.targets import NUDDOT
from raybrake.pulsar_noise.spectral.white_factor import WhiteFactor, sum_white_factor

_CELLS = 40  # trial epochs across the span, before any is looked at more closely
_PARTS = 16  # into which three neighbouring cells are then cut
_PHASE, _NUDOT, _NU, _DATA = range(4)
# The pairs of (steps in phase, ν̇ and ν, data, ν̈) whose products through C⁻¹ a trial needs.
_PAIRS = [
    *itertools.combinations_with_replacement(range(3), 2),
    *((step, other) for other in (3, 4) for step in range(3)),
]
_LEFT, _RIGHT = np.array(_PAIRS).T.copy()  # Numba caches only contiguous constants
_GRAM, _PULL, _TARGETS = 0, 6, 9  # where each kind starts among those pairs
_DEGREES = (0, 2, 1)  # of those steps as polynomials. ν comes last, as its sign matters
_ROUNDING = 1e-12  # of the misfit: the least that a glitch can be seen to leave


def sizes(priors: Priors) -> Floats:
    """The widths s of the half-normals whose even mixture is nearly log-uniform in Δν/ν."""
    decades = priors.log10_glitch_max - priors.log10_glitch_min
    return np.logspace(priors.log10_glitch_min, priors.log10_glitch_max, math.ceil(decades) + 1)


def cell_edges(t: Floats, low: float, high: float, cells: int = _CELLS) -> Floats:
    """The TOAs on either side of each of `cells` equal steps. A cell then never starts or ends inside a gap."""
    after = np.searchsorted(t, np.linspace(low, high, cells + 1)).clip(0, t.size - 1)
    long_gaps = np.flatnonzero((np.diff(t) > (high - low) / cells) & (t[:-1] >= low) & (t[1:] <= high))
    return np.unique(t[np.concatenate([after, long_gaps])])


def refined(edges: Floats, t: Floats, cell: int) -> Floats:
    """With a cell and its two neighbours cut finer, down to the gaps between TOAs."""
    low = edges[max(cell - 1, 0)]
    high = edges[min(cell + 2, edges.size - 1)]
    inside = np.unique(t[(low <= t) & (t <= high)])
    return np.union1d(edges, inside if inside.size <= _PARTS else cell_edges(t, low, high, _PARTS))


@vector_kernel
def _pairs_by_mode(steps: Floats, others: Floats) -> Floats:
    """Each pair's product, shaped (pair, epoch, mode). `others` are the data and ν̈, which have no epoch."""
    _, epochs, modes = steps.shape
    out = np.empty((_LEFT.size, epochs, modes))
    for pair in range(_LEFT.size):
        for g in range(epochs):
            left, product = steps[_LEFT[pair], g], out[pair, g]
            right = steps[_RIGHT[pair], g] if _RIGHT[pair] < _DATA else others[_RIGHT[pair] - _DATA]
            for mode in range(modes):
                product[mode] = left[mode] * right[mode]
    return out


class Trials:
    """A glitch in the middle of each cell. Its place within the cell shows as a step in phase."""

    def __init__(self, pulsar: Observed, projection: Projection, edges: Floats, priors: Priors) -> None:
        self.edges = edges
        self.cells = np.column_stack([edges[:-1], edges[1:]])[pulsar.may_glitch(edges[:-1], edges[1:])]
        self.epochs = self.cells.mean(axis=1)
        self.sizes = sizes(priors)
        self.pulsar, self.projection, self.priors = pulsar, projection, priors
        self.log_odds = math.log(priors.glitch_rate * pulsar.span / YEAR)  # of one more glitch, before the data
        steps = projection.split(np.vstack([ramp(pulsar.epochs, self.epochs[:, None], k) for k in _DEGREES]))
        self.inside = steps.inside
        outside = [*steps.outside.reshape(3, self.epochs.size, -1), projection.data.outside]
        on_nuddot = steps.targets[:, NUDDOT].reshape(3, self.epochs.size)
        products = [(outside[left] * outside[right]).sum(axis=1) for left, right in _PAIRS[:_TARGETS]]
        self.white_part = np.vstack([products, on_nuddot])
        widths = np.ptp(self.cells, axis=1)
        self.log_prior = np.log(widths / np.ptp(edges) / self.sizes.size)
        each_size = np.ones((3, self.sizes.size, widths.size)) * self.sizes[:, None]
        each_size[_PHASE] *= widths / math.sqrt(12)
        each_size[_NUDOT] = typical_nudot_step(pulsar.nudot, self.sizes[:, None]) / pulsar.nu
        self.prior_sd = each_size

    def seen_by(self, projection: Projection) -> "Trials":
        """The same trials, in the directions of another projection."""
        return self if projection is self.projection else Trials(self.pulsar, projection, self.edges, self.priors)

    def products(self, modes: Modes, line: Line) -> Floats:
        """A, b, and each step's effect on the estimate of ν̈, shaped (r, pair, epoch)."""
        steps = (self.inside @ modes.vectors).reshape(3, self.epochs.size, -1)
        pairs = _pairs_by_mode(steps, np.vstack([modes.data, -modes.main.covariance[NUDDOT]]))
        red_part = (line.kept @ pairs.reshape(-1, pairs.shape[-1]).T).reshape(-1, len(_PAIRS), self.epochs.size)
        red_part[:, _TARGETS:] *= np.exp(2 * line.ln_r)[:, None, None]
        if modes.log_det:  # the other parts' noise leaks into ν̈ too
            leaks = (line.kept * modes.others.covariance[NUDDOT]) @ steps.reshape(-1, steps.shape[-1]).T
            red_part[:, _TARGETS:] -= leaks.reshape(len(leaks), -1, self.epochs.size)
        return red_part + self.white_part


class Cholesky(NamedTuple):
    """The lower triangle of L, with the inverses of its diagonal, and the prior's three standard deviations."""

    inverse_0: float
    l_10: float
    inverse_1: float
    l_20: float
    l_21: float
    inverse_2: float
    sd: tuple[float, float, float]


@fused_kernel
def _factorise(gram: tuple[float, float, float, float, float, float], sd: tuple[float, float, float]) -> Cholesky:
    """L Lᵀ = 1 + S^½ A S^½, whose pivots cannot be below one."""
    a_00, a_01, a_02, a_11, a_12, a_22 = gram
    inverse_0 = 1 / math.sqrt(1 + abs(a_00) * sd[0] ** 2)
    l_10 = a_01 * sd[0] * sd[1] * inverse_0
    l_20 = a_02 * sd[0] * sd[2] * inverse_0
    inverse_1 = 1 / math.sqrt(1 + abs(a_11 * sd[1] ** 2 - l_10**2))
    l_21 = (a_12 * sd[1] * sd[2] - l_10 * l_20) * inverse_1
    inverse_2 = 1 / math.sqrt(1 + abs(a_22 * sd[2] ** 2 - l_20**2 - l_21**2))
    return Cholesky(inverse_0, l_10, inverse_1, l_20, l_21, inverse_2, sd)


@fused_kernel
def _whiten(root: Cholesky, phase: float, nudot: float, nu: float) -> tuple[float, float, float]:
    """L⁻¹ S^½ times a vector."""
    first = phase * root.sd[0] * root.inverse_0
    second = (nudot * root.sd[1] - root.l_10 * first) * root.inverse_1
    return first, second, (nu * root.sd[2] - root.l_20 * first - root.l_21 * second) * root.inverse_2


class Glitches(NamedTuple):
    """Each (size, epoch) at one amplitude: ln B, e², and the shift and the added variance of ν̈."""

    log_bayes: Floats
    e2: Floats
    shift: Floats
    variance: Floats


@vector_kernel
def _each_glitch(
    products: Floats, prior_sd: Floats, negative: float, misfit: float, factor: WhiteFactor, out: Glitches
) -> None:
    without, p = sum_white_factor(misfit, factor)[0], products
    for size in range(prior_sd.shape[1]):
        for g in range(prior_sd.shape[2]):
            gram = (p[_GRAM, g], p[_GRAM + 1, g], p[_GRAM + 2, g], p[_GRAM + 3, g], p[_GRAM + 4, g], p[_GRAM + 5, g])
            root = _factorise(gram, (prior_sd[_PHASE, size, g], prior_sd[_NUDOT, size, g], prior_sd[_NU, size, g]))
            w = _whiten(root, p[_PULL, g], p[_PULL + 1, g], p[_PULL + 2, g])
            new_misfit = abs(misfit - w[0] ** 2 - w[1] ** 2 - w[2] ** 2) + _ROUNDING * misfit
            with_glitch, ln_e = sum_white_factor(new_misfit, factor)
            e = simd.exp(ln_e)
            # The preference for Δν > 0 moves the last whitened step by e · hazard, and narrows it.
            z = w[2] / e if w[2] > -30 * e else -30.0
            of_sign = negative + (1 - 2 * negative) * simd.normal_cdf(z)
            hazard = (1 - 2 * negative) * simd.exp(-0.5 * z * z) / (simd.ROOT_2PI * of_sign)
            occam = 2 * of_sign * root.inverse_0 * root.inverse_1 * root.inverse_2
            out.log_bayes[size, g] = with_glitch - without + simd.log(occam + 1e-300)
            out.e2[size, g] = e * e
            effect = _whiten(root, p[_TARGETS, g], p[_TARGETS + 1, g], p[_TARGETS + 2, g])
            out.shift[size, g] = -(effect[0] * w[0] + effect[1] * w[1] + effect[2] * (w[2] + e * hazard))
            spread = effect[0] ** 2 + effect[1] ** 2 + effect[2] ** 2 * abs(1 - hazard * (hazard + z))
            out.variance[size, g] = e * e * spread


class Search(NamedTuple):
    """At each r, over all glitches: ln B, the mean e², the shift and the added variance of ν̈,
    and the posterior of the epoch and of the size."""

    log_bayes: Floats
    e2: Floats
    shift: Floats
    variance: Floats
    epoch: Floats
    size: Floats


@vector_kernel
def _merge(each: Glitches, log_prior: Floats, k: int, out: Search) -> None:
    """Average the glitches of one amplitude by their posterior, into row k."""
    count, epochs = each.log_bayes.shape
    top = largest(each.log_bayes.ravel())
    weight, total = each.log_bayes, 0.0
    for size in range(count):
        for g in range(epochs):
            weight[size, g] = simd.exp(weight[size, g] - top + log_prior[g])
            total += weight[size, g]
    out.log_bayes[k] = top + math.log(total)
    for size in range(count):
        share = e2 = 0.0
        for g in range(epochs):
            weight[size, g] /= total
            out.epoch[k, g] += weight[size, g]
            share += weight[size, g]
            e2 += weight[size, g] * each.e2[size, g]
        out.size[k, size], out.e2[k] = share, out.e2[k] + e2
    shift, variance, weights = each.shift.ravel(), each.variance.ravel(), weight.ravel()
    mean = spread = 0.0
    for i in range(weights.size):
        mean += weights[i] * shift[i]
    for i in range(weights.size):
        spread += weights[i] * (variance[i] + (shift[i] - mean) ** 2)
    out.shift[k], out.variance[k] = mean, spread


@vector_kernel
def _search(
    products: Floats, prior_sd: Floats, log_prior: Floats, negative: float, misfits: Floats, factor: WhiteFactor
) -> Search:
    count, (_, sizes, epochs) = misfits.size, prior_sd.shape
    shape = sizes, epochs
    each = Glitches(np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape))
    out = Search(
        np.zeros(count),
        np.zeros(count),
        np.zeros(count),
        np.zeros(count),
        np.zeros((count, epochs)),
        np.zeros((count, sizes)),
    )
    for k in range(count):
        _each_glitch(products[k], prior_sd, negative, misfits[k], factor, each)
        _merge(each, log_prior, k, out)
    return out


def search(trials: Trials, modes: Modes, line: Line) -> Search:
    products = trials.products(modes, line)
    negative = trials.priors.anti_glitch_share
    return _search(products, trials.prior_sd, trials.log_prior, negative, line.misfit, modes.noise.stage.factor)
