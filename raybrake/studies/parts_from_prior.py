"""Add to simulated pulsars each part of the noise, drawn from the prior that `spectral` gives it."""

import math
from dataclasses import replace

import numpy as np

from raybrake.compiled import Floats
from raybrake.inputs.measurements import Measurements
from raybrake.physics.curves import monomial
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.spectral.choice import offers
from raybrake.pulsar_noise.spectral.noise_sum import Values, part_variances
from raybrake.pulsar_noise.spectral.observed import Observed, observed
from raybrake.pulsar_noise.spectral.part import Context, Part, Sinusoids, cycle_range
from raybrake.pulsar_noise.spectral.targets import MEAN_NUDOT, NUDDOT, build_targets
from raybrake.studies.new_data import draw_parts
from raybrake.timing.fit import Measurement, Residuals
from raybrake.timing.measured import fit_spin


def _present(context: Context, rng: np.random.Generator) -> dict[str, Part]:
    """Which parts one pulsar has."""
    offered = ((name, part) for name, offer in offers(context.pulsar).items() for part in offer(context).parts)
    possible = {name: part for name, part in offered if part.least_slope < context.main_slope}
    return {name: part for name, part in possible.items() if rng.random() < part.probability}


def _values(parts: dict[str, Part], ln_chi: float, rng: np.random.Generator) -> Values:
    values = {}
    for name, part in parts.items():
        values[name] = np.column_stack([parameter.quantile(rng.random(1)) for parameter in part.parameters])
        values[name][0, 0] += ln_chi if part.follows_main else 0.0
    return values


def _added(pulsar: Observed, ln_chi: float, slope: float, priors: Priors, rng: np.random.Generator) -> Floats:
    """The phase (s) of the parts, less what they would add to the mean ν̇ and ν̈, so that the true n stays."""
    glitches = [(each.epoch, each.nu_step / pulsar.nu) for each in pulsar.model.glitches]
    parts = _present(Context(pulsar, priors, glitches, slope, probe=None, rng=rng), rng)
    if not parts:
        return np.zeros(pulsar.t.size)
    sinusoids = Sinusoids.up_to(cycle_range(pulsar)[1], pulsar.span, priors.corner_min)
    variances = part_variances(parts, _values(parts, ln_chi, rng), sinusoids)[0]
    sums = build_targets(pulsar, [epoch for epoch, _ in glitches])
    y, secular = draw_parts(pulsar, parts, sinusoids, variances, sums, rng)
    smooth = secular[MEAN_NUDOT] * monomial(pulsar.epochs, 2) + secular[NUDDOT] * monomial(pulsar.epochs, 3)
    return y - smooth / pulsar.nu


def _measured_with(pulsar: Observed, added: Floats) -> tuple[Measurement, Residuals]:
    y = pulsar.nuddot / pulsar.nu * monomial(pulsar.epochs, 3) - pulsar.residuals.residual + added
    return fit_spin(pulsar.epochs, y, pulsar.residuals.error, pulsar.nu, pulsar.nudot, [])


def with_parts(table: Measurements, priors: Priors, rng: np.random.Generator) -> Measurements:
    """The table, measured again. Its pulsars have a power law, whose `chi_true` and `slope_true` it holds."""
    columns, residuals = {name: values.copy() for name, values in table.columns.items()}, []
    for row, pulsar in enumerate(observed(table)):
        added = _added(pulsar, math.log(table["chi_true"][row]), table["slope_true"][row], priors, rng)
        measured, left = _measured_with(pulsar, added)
        for name in columns.keys() & Measurement._fields:
            columns[name][row] = getattr(measured, name)
        residuals.append(left)
    return replace(table, columns=columns, residuals=residuals)
