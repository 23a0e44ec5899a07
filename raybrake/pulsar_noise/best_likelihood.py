"""A mixture of inputs: each pulsar under the chosen likelihood or, where its data do not allow that, the next best."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from raybrake.errors import InputError
from raybrake.inputs.measurement_columns import ALSO_LONG_TERM
from raybrake.inputs.measurements import Measurements
from raybrake.probability.nodes import Choices, Nodes
from raybrake.probability.priors import Priors
from raybrake.probability.user_likelihood import user_likelihood
from raybrake.pulsar_noise.both_indices import with_quoted_long_term
from raybrake.pulsar_noise.likelihoods.quoted import expected_noise
from raybrake.registry import load_likelihood
from raybrake.user_code.names import names_code

_SLOPES = 9  # as many as the learned law has knots


def likelihood_of_each(measurements: Measurements, chosen: str) -> NDArray[np.object_]:
    names = np.full(len(measurements), chosen, dtype=object)
    if names_code(chosen):
        return names
    if load_likelihood(chosen).needs_residuals and measurements.residuals is not None:
        names[~measurements.has_residuals] = "calibrated"
    names[~measurements.has_summary] = "quoted"
    return names


def _at_any_slope(nodes: Nodes, priors: Priors) -> Nodes:
    """One pulsar's nodes, from a likelihood that says nothing of the slope, repeated across the slope's prior."""
    slopes, width = np.linspace(*priors.main_slopes, _SLOPES, retstep=True)
    trapezoid = np.where((slopes == slopes[0]) | (slopes == slopes[-1]), width / 2, width)
    copies = nodes.repeated(priors.log_slope_density(slopes) + np.log(trapezoid))
    return copies._replace(slope=np.resize(slopes, copies.mean.size))


def tabulate_mixed(
    measurements: Measurements, chosen: str, choices: Choices, ready: Mapping[str, Nodes] | None = None
) -> Nodes:
    """Every pulsar's nodes. `ready` holds those of any likelihood that has been tabulated for its pulsars already."""
    if choices.user_likelihood is not None:
        return user_likelihood(choices.user_likelihood).tabulate(measurements, choices)
    if load_likelihood(chosen).needs_residuals and measurements.residuals is None:
        raise InputError(f"The {chosen} likelihood needs residuals: read the table with residuals=True.")
    names = likelihood_of_each(measurements, chosen)
    found = dict(ready or {})
    for name in set(names) - found.keys():
        rows = np.flatnonzero(names == name)
        own_choices = choices if name == chosen else choices._replace(constants=load_likelihood(name).constants)
        found[name] = load_likelihood(name).tabulate(
            measurements if rows.size == len(names) else measurements.take(rows), own_choices
        )
    index, error, *span_and_claim = ALSO_LONG_TERM
    noise = expected_noise(measurements, *span_and_claim) * (choices.quoted_noise != "none")
    quoted = np.transpose([measurements.get(index, np.nan), measurements.get(error, np.nan), noise])
    has_two = np.isfinite(quoted).all(axis=1) & choices.takes_both
    if (names == chosen).all() and not has_two.any():
        return found[chosen]
    pulsars, used = [], dict.fromkeys(found, 0)
    for row, name in enumerate(names):
        nodes, used[name] = found[name].pulsar(used[name]), used[name] + 1
        nodes = with_quoted_long_term(nodes, *quoted[row]) if has_two[row] else nodes
        needs_slopes = load_likelihood(chosen).has_slope and not nodes.slope.size
        pulsars.append(_at_any_slope(nodes, choices.priors) if needs_slopes else nodes)
    return Nodes.join(pulsars)
