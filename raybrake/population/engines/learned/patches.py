"""Each pulsar's likelihood in (n, ln χ, slope), free of any prior on the noise, as a short sum of patches.

A patch is Gaussian in n and in ln χ, and has a weight at each knot of the slopes. So against the population and the
noise law it integrates in closed form:

    L_m = Σ_c weight_c · ⟨N(n; mean_c, variance_c)⟩ · N(ln χ_c; centre_m, scatter² + spread_c) · Σ_j profile_cj p(β_j).

Below some χ the data cannot tell one amplitude from another. All of that range, down to zero, is one patch, whose
factor is Φ((edge − centre_m)/scatter). So the learned prior has no floor.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from raybrake.compiled import Floats, Ints
from raybrake.population.engines.merging import Terms, group_max, merge, repayment_bins
from raybrake.population.noise_law import NoiseLaw
from raybrake.probability.densities import TINY, log_normal_density
from raybrake.probability.nodes import REPAID_VARIANCE, Nodes
from raybrake.probability.priors import Priors

_PATCH = 1.0  # in ln χ. A scatter of 0.2 dex smooths such patches to 0.3%
_BIN = 0.7  # in ln variance, and in standard deviations of the mean
_FARTHEST_BIN = 60  # bounds the patches of a pulsar whose nodes lie far apart
_NEGLIGIBLE = 20.0  # in ln weight
_SAME = 0.01  # in ln weight and ln variance, for the amplitudes that the data cannot tell apart
_BROAD = 3.0  # a Gaussian this many times wider than the population's reach has a parabola for its log across it


class Reach(NamedTuple):
    """Where each pulsar's population lies: about `centre`, within `radius`, and hardly ever narrower than `finest`."""

    centre: Floats
    radius: Floats
    finest: Floats

    def take(self, rows: Ints) -> "Reach":
        return Reach(*(values[rows] for values in self))


class Patches(NamedTuple):
    """Pulsar m owns patches start[m] to start[m + 1]. For one that `is_open` below, `ln_chi` is its upper edge."""

    start: Ints
    log_scale: Floats
    log_weight: Floats
    mean: Floats
    variance: Floats
    ln_chi: Floats
    spread: Floats
    is_open: NDArray[np.bool_]
    profile: Floats
    recovery: Floats

    @property
    def terms(self) -> Terms:
        return Terms(self.log_weight, self.mean, self.variance, self.recovery)

    def noise_factors(self, law: NoiseLaw, eta: Floats, pulsars: slice) -> Floats:
        """The probability that the law gives each patch of these pulsars, shaped (patch, draw)."""
        start = self.start[pulsars.start : pulsars.stop + 1]
        rows = slice(start[0], start[-1])
        scatter = law.ln_chi_scatter(eta)
        gap = self.ln_chi[rows, None] - np.repeat(law.ln_chi_centre(eta, pulsars), np.diff(start), axis=0)
        precision = 1 / (scatter**2 + self.spread[rows, None])
        factors = np.exp(np.maximum(-0.5 * gap**2 * precision, -600.0)) * np.sqrt(precision / (2 * math.pi))
        factors[self.is_open[rows]] = special.ndtr(gap[self.is_open[rows]] / scatter)
        return factors * (self.profile[rows] @ law.slope_density(eta)) if law.knots.size else factors


def without_prior(nodes: Nodes, priors: Priors) -> Floats:
    """Each node's ln(likelihood × volume)."""
    log_weight = nodes.log_weight - priors.log_chi_density(nodes.ln_chi)
    return log_weight - priors.log_slope_density(nodes.slope) if nodes.slope.size else log_weight


class _FreeNodes(NamedTuple):
    """Nodes without their prior. Those that are open below have their weight for each unit of ln χ."""

    owner: Ints
    log_weight: Floats
    mean: Floats
    variance: Floats
    ln_chi: Floats
    slope: Floats
    is_open: NDArray[np.bool_]
    recovery: Floats

    def take(self, rows: np.ndarray) -> "_FreeNodes":
        return _FreeNodes._make(values[rows] if values.size else values for values in self)


def free_nodes(nodes: Nodes, priors: Priors) -> _FreeNodes:
    """The quiet nodes of each pulsar that are all like those at chi_min give way to those, opened below."""
    slope = nodes.slope if nodes.slope.size else np.zeros(nodes.mean.size)
    free = _FreeNodes(
        owner=nodes.owner,
        log_weight=without_prior(nodes, priors),
        mean=nodes.mean,
        variance=nodes.variance,
        ln_chi=nodes.ln_chi,
        slope=slope,
        is_open=slope < 0,
        recovery=nodes.recovery,
    )
    free = free.take(np.isfinite(free.log_weight))
    step, lowest = nodes.step[free.owner], math.log(priors.chi_min)
    level = ((free.ln_chi - lowest) / step).astype(int)
    shape = nodes.pulsars, level.max() + 2
    weight = np.exp(free.log_weight - group_max(free.log_weight, free.owner, nodes.pulsars)[free.owner])
    total, ln_variance = (
        np.bincount(free.owner * shape[1] + level, values, math.prod(shape)).reshape(shape)
        for values in (weight, weight * np.log(free.variance))
    )
    ln_variance /= total + TINY
    same = (abs(total - total[:, :1]) < _SAME * total[:, :1]) & (abs(ln_variance - ln_variance[:, :1]) < _SAME)
    plateau, is_open = same.argmin(axis=1)[free.owner], level == 0
    return free._replace(
        log_weight=free.log_weight - is_open * np.log(step),
        ln_chi=np.where(is_open, lowest + step * np.maximum(plateau, 1), free.ln_chi),
        is_open=is_open,
    ).take(is_open | (level >= plateau))


def _labels(free: _FreeNodes, reach: Reach, is_broad: NDArray[np.bool_]) -> Ints:
    """The patch of each node. Broad Gaussians share one at each χ, and others only if they are alike."""
    variance_bin = np.floor(np.log(free.variance + reach.finest**2) / _BIN)
    mean_bin = np.rint((free.mean - reach.centre) * np.exp(-variance_bin * _BIN / 2) / _BIN)
    keys = (
        np.where(free.is_open, -1000, np.floor(free.ln_chi / _PATCH)),
        np.where(is_broad, 1000, variance_bin.clip(-999, 999)),
        np.where(is_broad, 0, mean_bin.clip(-_FARTHEST_BIN, _FARTHEST_BIN)),
    )
    code = 2 * free.owner + (np.isfinite(free.recovery[:, REPAID_VARIANCE]) if free.recovery.size else 0)
    for key in keys:
        code = code * 2048 + (key.astype(int) + 1024)
    for key in repayment_bins(free.recovery):
        code = np.unique(code, return_inverse=True)[1] * 2048 + (key.clip(-999, 999).astype(int) + 1024)
    return np.unique(code, return_inverse=True)[1]


def gather(free: _FreeNodes, steps: Floats, knots: Floats, reach: Reach) -> Patches:
    own = reach.take(free.owner)
    plausible = free.log_weight + log_normal_density(free.mean, own.centre, np.sqrt(free.variance + own.radius**2))
    log_scale = group_max(plausible, free.owner, steps.size)
    free = free.take(plausible > log_scale[free.owner] - _NEGLIGIBLE)
    reach = reach.take(free.owner)
    shift = free.mean - reach.centre
    is_broad = free.variance > _BROAD * reach.radius * np.maximum(_BROAD * reach.radius, abs(shift))
    label = _labels(free, reach, is_broad)
    member = np.unique(label, return_index=True)[1]
    terms = Terms(free.log_weight, free.mean, free.variance, free.recovery)
    merged, share = merge(terms, label, np.where(is_broad, reach.centre, np.nan))

    def average(values: Floats) -> Floats:
        return np.asarray(np.bincount(label, share * values), float)

    owner, ln_chi = free.owner[member], average(free.ln_chi)
    spread = average((free.ln_chi - ln_chi[label]) ** 2) + steps[owner] ** 2 / 12
    # Each node's slope is shared between the two knots beside it.
    profile = np.reshape([average(np.interp(free.slope, knots, hat)) for hat in np.eye(knots.size)], (-1, owner.size))
    return Patches(
        start=np.searchsorted(owner, np.arange(steps.size + 1)),
        log_scale=log_scale,
        log_weight=merged.log_weight - log_scale[owner],
        mean=merged.mean,
        variance=merged.variance,
        ln_chi=ln_chi,
        spread=spread,
        is_open=free.is_open[member],
        profile=profile.T.copy(),
        recovery=merged.recovery,
    )
