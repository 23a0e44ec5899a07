"""Nodes by dense least squares under each pulsar's true noise, which takes milliseconds and not a noise fit."""

import numpy as np

from raybrake.pulsar_noise.likelihoods.spectral import nodes_of
from raybrake.pulsar_noise.spectral.design import Spin, build_design, listed_steps
from raybrake.pulsar_noise.spectral.lattice import NodeSet, NoiseNodes
from raybrake.pulsar_noise.spectral.observed import observed
from tests import decades


def _fit(pulsar, red):
    steps = listed_steps(pulsar)
    spin = Spin(pulsar.nudot, pulsar.nuddot, 3.0, np.array([step.listed.nudot_step for step in steps]))
    noise = np.linalg.qr(np.vstack([red, np.diag(pulsar.residuals.error)]), mode="r").T
    for _ in range(2):
        design = build_design(pulsar, steps, spin)
        columns = np.vstack([np.linalg.solve(noise, design.columns.T), np.diag(1 / design.prior_sd)])
        norms = np.linalg.norm(columns, axis=0) + 1e-300
        estimators = design.effects @ (np.linalg.pinv(columns / norms, rcond=1e-12) / norms[:, None])
        mean = design.offsets + estimators[:, : pulsar.t.size] @ np.linalg.solve(noise, design.y)
        spin = spin._replace(nudot=mean[2], nuddot=mean[0])
    covariance, cycle = estimators @ estimators.T, design.targets.cycle_sd**2
    nodes = NoiseNodes(
        *np.array([[-45.0], [5.0], [0.0]]),
        nuddot=mean[None, :2],
        variance=np.array([[covariance[0, 0], covariance[1, 1] + cycle]]),
        with_glitch=np.zeros(1, bool),
        covariance=covariance[:1, 1],
        cycle_variance=np.array([cycle]),
        repayment_scatter=np.array([design.targets.repayment_scatter]),
    )
    return NodeSet(nodes, 0.5, pulsar.nu / mean[2] ** 2, bool(steps))


def fits(table, pulsars):
    return [_fit(own, each.red) for own, each in zip(observed(table), pulsars, strict=True)]


def table_and_nodes(pulsars, *choices):
    """The table, and its nodes for each of the choices."""
    table = decades.table(pulsars)
    found = fits(table, pulsars)
    return table, *(nodes_of(found, each) for each in choices)
