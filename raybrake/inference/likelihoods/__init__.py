"""The three likelihoods, each a function from a measurement table to a ChiTable."""

from collections.abc import Callable

from raybrake.inference.likelihoods import calibrated, paper, toa
from raybrake.inference.likelihoods.interface import ChiTable, Constants
from raybrake.inference.priors import Priors
from raybrake.population.measurements import Measurements

Likelihood = Callable[[Measurements, Priors, Constants], ChiTable]
LIKELIHOODS: dict[str, Likelihood] = {"paper": paper.tabulate, "calibrated": calibrated.tabulate, "toa": toa.tabulate}
