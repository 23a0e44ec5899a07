"""A law is any population model that gives the torque's index. It may also predict the second braking index."""

import numpy as np
from scipy import special, stats

from raybrake.compiled import Floats
from raybrake.population.model import PopulationModel
from raybrake.population.user_model import UserModel
from raybrake.probability.nodes import Nodes
from raybrake.registry import load_law
from raybrake.user_code.loading import load_code, once_per_command
from raybrake.user_code.names import names_code

NO_LAW = "none"
_M_WITHOUT_A_LAW, _M_DISTURBED = 10.0, 100.0  # scales of m − n (2n − 1): the laws' span about 10, and a recovery's more


@once_per_command
def named_law(name: str) -> PopulationModel | None:
    """A built-in law, or the user's. This runs their file."""
    if name == NO_LAW:
        return None
    return UserModel(load_code(name)) if names_code(name) else load_law(name)()


def with_second_indices(nodes: Nodes, law: PopulationModel, m: Floats, error: Floats) -> Nodes:
    """Each node weighted by how much better than no law the law predicts its pulsar's measured m, if that is not NaN.

    With no law, m is Gaussian about the n (2n − 1) of a fixed index. With or without one, there are even odds that a
    recovery or unmodelled noise has disturbed m, which gives it a broad Cauchy distribution.
    """
    if not (rows := np.flatnonzero(np.isfinite(m + error)[nodes.owner])).size:
        return nodes
    n, m, error = nodes.mean[rows], m[nodes.owner[rows]], error[nodes.owner[rows]]
    if (predicted := law.second_index(n)) is None:
        return nodes
    fixed, error = n * (2 * n - 1), np.hypot(error, (4 * n - 1) * np.sqrt(nodes.variance[rows]))
    disturbed = stats.cauchy.logpdf(m, fixed, np.hypot(_M_DISTURBED, error))
    with_law = special.logsumexp([disturbed, stats.norm.logpdf(m, predicted, error)], axis=0)
    without = special.logsumexp([disturbed, stats.norm.logpdf(m, fixed, np.hypot(_M_WITHOUT_A_LAW, error))], axis=0)
    log_weight = nodes.log_weight.copy()
    log_weight[rows] += with_law - without
    return nodes._replace(log_weight=log_weight)
