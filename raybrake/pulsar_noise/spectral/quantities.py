"""Further quantities of the spin-down: n in each stretch, the second braking index m, and each glitch's recoveries.

Each is a linear sum of the model (`targets.py`), and so is Gaussian at each draw of the noise. One that the model holds
fixed, such as ν⃛, is first set free.
"""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.curves import Epochs, monomial, ramp
from raybrake.probability.densities import QUANTILES, mixture_quantiles
from raybrake.pulsar_noise.spectral.branches import Branch
from raybrake.pulsar_noise.spectral.choice import columns_of, sum_of
from raybrake.pulsar_noise.spectral.design import Term
from raybrake.pulsar_noise.spectral.noise_sum import SINUSOIDS
from raybrake.pulsar_noise.spectral.observed import Observed
from raybrake.pulsar_noise.spectral.peak import Peak
from raybrake.pulsar_noise.spectral.predictions import Estimate, estimate, estimate_secular, estimate_spin
from raybrake.pulsar_noise.spectral.projection import Projection, orthonormal
from raybrake.pulsar_noise.spectral.targets import jumps, measured_stretches, over_stretches, stretch_edges

_DRAWS = 12  # of the noise
_MEASURED = 3.0  # sigmas, from which a recovery has a timescale


class Stretches(NamedTuple):
    """`edges` count from mid-span. `n`, shaped (stretch, quantile), is empty where the span is one stretch.

    `observed`, shaped (stretch, 2), is the n of a plain cubic fit, with its formal error.
    """

    edges: Floats
    n: Floats
    observed: Floats


class SlowRecoveries(NamedTuple):
    """For each glitch: the Δν̇ (Hz/s) that comes back over years, its standard deviation, and its timescale (s)."""

    step: Floats
    error: Floats
    timescale: Floats


def _with_terms(pulsar: Observed, branch: Branch, added: list[Term]) -> list[Peak]:
    """Some draws of the noise, under a design with more terms."""
    stage, parts = branch.peak.noise.stage, branch.peak.noise.parts
    design = stage.projection.design
    at, curves = np.full(len(added), len(design.terms)), [term.curve(pulsar.epochs) for term in added]
    design = design._replace(
        terms=design.terms + added,
        columns=np.insert(design.columns, at, np.reshape(curves, (-1, pulsar.t.size)), axis=0),
        prior_sd=np.insert(design.prior_sd, at, [term.prior_sd for term in added]),
        effects=np.insert(design.effects, at, 0.0, axis=1),
    )
    projection = Projection(design, stage.projection.whitener).extended(
        SINUSOIDS, stage.sinusoids.curves(pulsar.epochs)
    )
    columns = {name: columns_of(pulsar, part) for name, part in parts.items()}
    return branch.at_draws(_DRAWS, sum_of(stage._replace(projection=projection), parts, columns))


def _quantiles(draws: list[Estimate], scale: Floats | float) -> Floats:
    """Of each sum times its `scale`, over draws of equal weight. Shaped (sum, quantile)."""
    mean, variance = np.array(draws).transpose(1, 0, 2)
    pairs = zip((mean * scale).T, (np.sqrt(variance) * abs(scale) + 1e-300).T, strict=True)
    return np.array(
        [mixture_quantiles(np.array(QUANTILES), np.full(len(draws), 1 / len(draws)), *own) for own in pairs]
    )


def second_index(pulsar: Observed, branch: Branch, glitch_epochs: Floats, nudot: float) -> Floats:
    """The quantiles of m = ν² ν⃛/ν̇³, for the mean ν⃛ between glitches."""
    design = branch.peak.noise.projection.design
    mean = over_stretches(stretch_edges(pulsar, glitch_epochs), 3, pulsar.nu / pulsar.span).total
    if branch.peak.noise.projection.dof < 2:
        return np.full(len(QUANTILES), np.nan)

    def steady(when: Epochs) -> Floats:
        return design.known_secular(when) + design.known_higher(when)

    draws = [
        estimate_spin(peak, mean, steady, lambda term: term.is_secular or term.is_higher, lambda part: part.is_secular)
        for peak in _with_terms(pulsar, branch, [Term(partial(monomial, degree=4), is_higher=True)])
    ]
    return _quantiles(draws, pulsar.nu**2 / nudot**3)[0]


def _observed_index(pulsar: Observed, y: Floats, variance: Floats, start: float, end: float) -> tuple[float, float]:
    """From a cubic fit to one stretch, under white noise alone."""
    rows = (start <= pulsar.t) & ((pulsar.t < end) | (end == pulsar.t[-1]))
    epochs, weights = Epochs(pulsar.t[rows] - (start + end) / 2, pulsar.epochs.order[rows]), variance[rows] ** -0.5
    if rows.sum() < 2:
        return np.nan, np.nan
    _, inverse, is_determined, _ = orthonormal(np.array([monomial(epochs, k) * weights for k in (3, 2, 1, 0)]))
    if not is_determined[:2].all():
        return np.nan, np.nan
    cubic, quadratic, linear = inverse[:3] @ (y[rows] * weights)
    to_index = (1 + linear) / quadratic**2
    return cubic * to_index, np.linalg.norm(inverse[0]) * to_index


def stretches(pulsar: Observed, branch: Branch, glitch_epochs: Floats, y: Floats, variance: Floats) -> Stretches:
    """n in each stretch, from its own ν, ν̇ and ν̈. The others tell it only the noise. With too few data it is NaN.

    `y` is the star's whole phase, and `variance` its white noise.
    """
    edges = stretch_edges(pulsar, glitch_epochs)
    observed = np.array([_observed_index(pulsar, y, variance, *ends) for ends in itertools.pairwise(edges)])
    if not glitch_epochs.size:
        return Stretches(edges, np.empty((0, len(QUANTILES))), observed)
    is_measured = measured_stretches(pulsar, edges)
    starts = edges[:-1][is_measured][1:]
    wide = abs(pulsar.nudot) / pulsar.nu / (pulsar.span / (starts.size + 1))  # it only keeps a short stretch finite
    peaks = _with_terms(pulsar, branch, [Term(partial(ramp, start=each, degree=3), wide, True) for each in starts])
    nudot, nuddot = (over_stretches(edges, order, pulsar.nu / np.maximum(np.diff(edges), 1.0)) for order in (1, 2))
    own_nudot = estimate_secular(peaks[0], nudot).mean
    to_index = (pulsar.nu + pulsar.nudot * (edges[1:] + edges[:-1]) / 2) / np.where(own_nudot, own_nudot, np.nan) ** 2
    n = _quantiles([estimate_secular(peak, nuddot) for peak in peaks], np.nan_to_num(to_index))
    return Stretches(edges, np.where(is_measured[:, None], n, np.nan), observed)


def whole_jumps(peak: Peak, glitch_epochs: Floats) -> Estimate:
    """Each glitch's Δν/ν with all its recoveries, as catalogues list it."""
    known = peak.noise.projection.design.known
    return estimate_spin(peak, jumps(glitch_epochs, 1), known, lambda _: True, lambda part: part.is_spin)


def slow_recoveries(pulsar: Observed, peak: Peak, glitch_epochs: Floats) -> SlowRecoveries:
    """The timescale is the jump in ν̇ over the one in ν̈."""
    noise, count = peak.noise, glitch_epochs.size
    of_columns = np.zeros((2 * count, noise.loudness.size))
    for name, part in noise.parts.items():
        if part.curves is not None and "slow_recovery_days" in part.facts:
            both = [jumps(glitch_epochs, order, pulsar.nu).of(part.curves) for order in (2, 3)]
            of_columns[:, noise.columns[name]] = np.vstack(both)
    if not of_columns.any():
        return SlowRecoveries(*np.full((3, count), np.nan))
    found = estimate(peak, np.zeros((2 * count, len(noise.projection.design.columns))), of_columns)
    (step, climb), error = found.mean.reshape(2, count), np.sqrt(found.variance[:count])
    has_timescale = (abs(step) > _MEASURED * error) & (step * climb < 0)
    return SlowRecoveries(step, error, np.where(has_timescale, -step / (climb + 1e-300), np.nan))
