"""Nodes with no fit of the noise, for testing the population alone. They take milliseconds.

The index between glitches comes from dense least squares under the true noise. Listed steps repay their sum over the
span, to within one step.
"""

import numpy as np

from analysis.generators import decades
from raybrake.physics.curves import beyond_cubic, monomial, ramp
from raybrake.pulsar_noise.indices import NodeSet, NoiseNodes
from raybrake.pulsar_noise.likelihoods.spectral import nodes_of
from raybrake.pulsar_noise.state_space.design import mean_between_glitches
from raybrake.pulsar_noise.state_space.observed import observed


def _fit(pulsar, red):
    steps, epochs, nu = pulsar.model.glitches, pulsar.epochs, pulsar.nu
    nudot = pulsar.nudot + nu * sum(mean_between_glitches(pulsar, step, 2) for step in steps)
    higher = beyond_cubic(epochs, nu, pulsar.nudot, 3.0)
    design = [
        *(monomial(epochs, k) for k in (3, 2, 1, 0)),
        *(ramp(epochs, g.epoch, k) for g in steps for k in range(3)),
    ]
    noise = np.linalg.qr(np.vstack([red, np.diag(pulsar.residuals.error), higher]), mode="r").T
    columns = np.linalg.solve(noise, np.transpose(design))
    norms = np.linalg.norm(columns, axis=0)
    estimator = nu * np.linalg.pinv(columns / norms, rcond=1e-12)[0] / norms[0]
    nuddot = pulsar.nuddot - estimator @ np.linalg.solve(noise, pulsar.residuals.residual + higher)
    variance, repaid = estimator @ estimator, [-step.nudot_step / pulsar.span for step in steps]
    of_repaid = (0.4 * max(repaid, default=0)) ** 2 + 0.1 * variance * bool(steps)
    nodes = NoiseNodes(
        *np.array([[-45.0], [5.0], [0.0]]),
        nuddot=np.array([[nuddot, nuddot - sum(repaid)]]),
        variance=np.array([[variance, 0.6 * variance + of_repaid]]),
        covariance=np.array([0.8 * variance]),
    )
    return NodeSet(nodes, 0.5, pulsar.nu / nudot**2, bool(steps))


def fits(table, pulsars):
    return [_fit(own, each.red) for own, each in zip(observed(table), pulsars, strict=True)]


def table_and_nodes(pulsars, *choices):
    """The table, and its nodes for each of the choices."""
    table = decades.table(pulsars)
    found = fits(table, pulsars)
    return table, *(nodes_of(found, each) for each in choices)
