"""Nodes with no fit of the noise, for testing the population alone. They take milliseconds.

The index between glitches comes from dense least squares under the true noise. Listed steps repay their sum over the
span, to within one step.
"""

import numpy as np

from raybrake.pulsar_noise.indices import NodeSet, NoiseNodes
from raybrake.pulsar_noise.likelihoods.spectral import nodes_of
from raybrake.pulsar_noise.spectral.design import Spin, build_design, listed_steps
from raybrake.pulsar_noise.spectral.observed import observed
from tests import decades


def _fit(pulsar, red):
    steps = listed_steps(pulsar)
    design = build_design(pulsar, steps, Spin(pulsar.nudot, 3.0))
    noise = np.linalg.qr(np.vstack([red, np.diag(pulsar.residuals.error)]), mode="r").T
    columns = np.vstack([np.linalg.solve(noise, design.columns.T), np.diag(1 / design.prior_sd)])
    norms = np.linalg.norm(columns, axis=0) + 1e-300
    estimators = design.effects @ (np.linalg.pinv(columns / norms, rcond=1e-12) / norms[:, None])
    nuddot, nudot = design.offsets + estimators[:, : pulsar.t.size] @ np.linalg.solve(noise, design.y)
    variance, repaid = estimators[0] @ estimators[0], [-step.listed.nudot_step / pulsar.span for step in steps]
    of_repaid = (0.4 * max(repaid, default=0)) ** 2 + 0.1 * variance * bool(steps)
    nodes = NoiseNodes(
        *np.array([[-45.0], [5.0], [0.0]]),
        nuddot=np.array([[nuddot, nuddot - sum(repaid)]]),
        variance=np.array([[variance, 0.6 * variance + of_repaid]]),
        with_glitch=np.zeros(1, bool),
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
