"""Give simulated pulsars each component of the noise, drawn from the prior that `spectral` gives it."""

import math
from dataclasses import replace

import numpy as np

from raybrake.compiled import Floats
from raybrake.inputs.measurements import Measurements
from raybrake.physics.curves import monomial
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.observed import Observed, observed
from raybrake.pulsar_noise.state_space.parts.red import LN_CHI, SLOPE
from raybrake.pulsar_noise.state_space.simulate import noise_alone
from raybrake.simulation.inject import InjectedNoise, Simulated, Survey, Truths
from raybrake.timing.fit import Measurement, Residuals
from raybrake.timing.measured import fit_spin

_SILENCED = 2.0**-100  # χ is shared out among the components, so the recipe's own red noise is turned down by this


def _added(pulsar: Observed, chi: float, slope: float, priors: Priors, rng: np.random.Generator) -> Floats:
    """The phase (s) of the components, less what they would add to the mean ν̈, so that the true n stays.

    The recipe has made the white noise, the outliers and the glitches.
    """
    model = Model(pulsar, priors)
    draw = model.from_prior(rng)._replace(glitches=model.glitches.listed_levels()[:, None])
    draw.values[[LN_CHI, SLOPE], 0], draw.outliers[:] = (math.log(chi), slope), 0
    y, of_cubic = noise_alone(model, draw, rng, white=False)
    return y - of_cubic * monomial(pulsar.epochs, 3)


def _measured_with(pulsar: Observed, added: Floats) -> tuple[Measurement, Residuals]:
    y = pulsar.nuddot / pulsar.nu * monomial(pulsar.epochs, 3) - pulsar.residuals.residual + added
    return fit_spin(pulsar.epochs, y, pulsar.residuals.error, pulsar.nu, pulsar.nudot, [])


def _with_parts(table: Measurements, priors: Priors, rng: np.random.Generator) -> Measurements:
    columns, residuals = {name: values.copy() for name, values in table.columns.items()}, []
    columns["chi_true"] /= _SILENCED
    for row, pulsar in enumerate(observed(table)):
        added = _added(pulsar, columns["chi_true"][row], columns["slope_true"][row], priors, rng)
        measured, left = _measured_with(pulsar, added)
        for name in columns.keys() & Measurement._fields:
            columns[name][row] = getattr(measured, name)
        residuals.append(left)
    return replace(table, columns=columns, residuals=residuals)


def observe_with_parts(survey: Survey, truths: Truths, priors: Priors, rng: np.random.Generator) -> Simulated:
    def silenced(nu: Floats, nudot: Floats, own_rng: np.random.Generator) -> InjectedNoise:
        noise = truths.noise(nu, nudot, own_rng)
        return noise._replace(chi=noise.chi * _SILENCED)

    simulated = survey.observe(truths._replace(noise=silenced), rng)
    return simulated._replace(measurements=_with_parts(simulated.measurements, priors, rng), arrivals=[])
