"""What happens between glitches: ν̈ in each stretch by itself, and each glitch's slow recovery."""

from functools import partial
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.physics.curves import ramp
from raybrake.probability.densities import QUANTILES, mixture_quantiles
from raybrake.pulsar_noise.spectral.branches import Branch
from raybrake.pulsar_noise.spectral.choice import columns_of, sum_of
from raybrake.pulsar_noise.spectral.design import Design, Term
from raybrake.pulsar_noise.spectral.noise_sum import SINUSOIDS
from raybrake.pulsar_noise.spectral.observed import Observed
from raybrake.pulsar_noise.spectral.peak import Peak
from raybrake.pulsar_noise.spectral.predictions import estimate, estimate_secular
from raybrake.pulsar_noise.spectral.projection import Projection
from raybrake.pulsar_noise.spectral.targets import jumps, measured_stretches, over_stretches, stretch_edges

_DRAWS = 12  # of the noise
_MEASURED = 3.0  # sigmas, from which a recovery has a timescale


class Stretches(NamedTuple):
    """`edges` count from mid-span. `n`, shaped (stretch, quantile), is empty where the span is one stretch."""

    edges: Floats
    n: Floats


class SlowRecoveries(NamedTuple):
    """For each glitch: the Δν̇ (Hz/s) that comes back over years, its standard deviation, and its timescale (s)."""

    step: Floats
    error: Floats
    timescale: Floats


def _with_free_steps(pulsar: Observed, design: Design, epochs: Floats) -> Design:
    """So wide a prior on each step in ν̈ only keeps a stretch finite that has few data."""
    wide = abs(pulsar.nudot) / pulsar.nu / np.diff(stretch_edges(pulsar, epochs)).mean()
    added = [Term(partial(ramp, start=epoch, degree=3), wide, is_secular=True) for epoch in epochs]
    at = np.full(len(added), len(design.terms))
    columns = np.reshape([term.curve(pulsar.epochs) for term in added], (-1, pulsar.t.size))
    return design._replace(
        terms=design.terms + added,
        columns=np.insert(design.columns, at, columns, axis=0),
        prior_sd=np.insert(design.prior_sd, at, wide),
        effects=np.insert(design.effects, at, 0.0, axis=1),
    )


def stretches(pulsar: Observed, branch: Branch, glitch_epochs: Floats) -> Stretches:
    """n in each stretch, from its own ν, ν̇ and ν̈. The others tell it only the noise. With too few data it is NaN."""
    edges = stretch_edges(pulsar, glitch_epochs)
    if not glitch_epochs.size:
        return Stretches(edges, np.empty((0, len(QUANTILES))))
    stage, parts = branch.peak.noise.stage, branch.peak.noise.parts
    is_measured = measured_stretches(pulsar, edges)
    design = _with_free_steps(pulsar, stage.projection.design, edges[:-1][is_measured][1:])
    projection = Projection(design, stage.projection.whitener).extended(
        SINUSOIDS, stage.sinusoids.curves(pulsar.epochs)
    )
    columns = {name: columns_of(pulsar, part) for name, part in parts.items()}
    noise = sum_of(stage._replace(projection=projection), parts, columns)
    means = over_stretches(edges, 2, pulsar.nu / np.maximum(np.diff(edges), 1.0))
    draws = [estimate_secular(peak, means) for peak in branch.at_draws(_DRAWS, noise)]
    mean, variance = np.array(draws).transpose(1, 2, 0)
    nudot = estimate_secular(branch.peak, over_stretches(edges, 1, pulsar.nu / np.maximum(np.diff(edges), 1.0))).mean
    middles = (edges[1:] + edges[:-1]) / 2
    to_index = (pulsar.nu + pulsar.nudot * middles) / np.where(nudot, nudot, pulsar.nudot) ** 2
    mean, variance = mean * to_index[:, None], variance * to_index[:, None] ** 2
    levels, weights = np.array(QUANTILES), np.full(len(draws), 1 / len(draws))
    each = (
        mixture_quantiles(levels, weights, own, sd) for own, sd in zip(mean, np.sqrt(variance) + 1e-300, strict=True)
    )
    return Stretches(edges, np.where(is_measured[:, None], list(each), np.nan))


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
