"""The likelihood of the residuals under a red spectrum of free shape, with outliers and glitches.

`pulsar_noise/spectral` does the work for each pulsar. Here its nodes get their prior, and ν̈ becomes n.
"""

from collections.abc import Sequence

import numpy as np

from raybrake.errors import InputError
from raybrake.inputs.measurements import Measurements
from raybrake.probability.nodes import Choices, Likelihood, Nodes
from raybrake.pulsar_noise.spectral.fit import NoiseFit, fit_noise
from raybrake.pulsar_noise.spectral.observed import observed
from raybrake.pulsar_noise.spectral.targets import BETWEEN, LONG_TERM

# Nodes are ordered by variance, and within such a bin by mean, so that alike ones are neighbours.
_LN_VARIANCE_BIN = 0.4


def _nodes(fit: NoiseFit, choices: Choices) -> Nodes:
    target = LONG_TERM if choices.which_index == "long_term" else BETWEEN
    mean = fit.nodes.nuddot[:, target] * fit.to_index
    variance = fit.nodes.variance[:, target] * fit.to_index**2
    order = np.lexsort((mean, np.floor(np.log(variance) / _LN_VARIANCE_BIN)))
    fields = fit.nodes.ln_chi, fit.nodes.log_posterior(choices.priors), mean, variance, fit.nodes.slope
    return Nodes.of_one(fit.step, *(values[order] for values in fields))


def nodes_of(fits: Sequence[NoiseFit], choices: Choices) -> Nodes:
    return Nodes.join([_nodes(fit, choices) for fit in fits])


def tabulate(measurements: Measurements, choices: Choices) -> Nodes:
    fits = []
    for name, pulsar in zip(measurements["name"], observed(measurements), strict=True):
        try:
            fits.append(fit_noise(pulsar, choices.priors))
        except InputError as error:
            raise InputError(f"{name}: {error}.") from None
    return nodes_of(fits, choices)


LIKELIHOOD = Likelihood(
    tabulate,
    "its timing residuals under a red spectrum of free amplitude, slope and corner frequency, including its power "
    "below 1/T, with the white noise, outlying TOAs, the timing model, listed glitches and unlisted ones summed out",
    needs_residuals=True,
    has_slope=True,
)
