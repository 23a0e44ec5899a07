"""What the pulsars' outlooks mean for the population: the widths of μ and σ, and each pulsar's part in that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.inputs.measurements import Measurements
from raybrake.population.applied import SUMMARIES, Population
from raybrake.population.engines.components import Components, compress
from raybrake.population.engines.integrals import each_log_likelihood
from raybrake.population.engines.solution import posterior_of
from raybrake.population.method import Model
from raybrake.population.model import Hyper
from raybrake.probability.densities import QUANTILES
from raybrake.probability.nodes import Nodes
from raybrake.pulsar_noise.likelihoods.spectral import nodes_of
from raybrake.pulsar_noise.spectral.outlook import Outlook

_EFFECTIVE = 150  # draws for one trial's posterior, whose width is then good to 7%
_FOR_GAINS = 400  # draws of today's posterior
_PLAUSIBLE = 32  # indices for each pulsar in each trial


class Problem(NamedTuple):
    components: Components
    population: Population


def widths(problem: Problem) -> Floats:
    """Of the 90% intervals of μ_pl and σ_pl."""
    marginals = posterior_of(*problem, _EFFECTIVE).marginals()
    return np.array([np.ptp(marginals[name].quantile(QUANTILES)) for name in SUMMARIES])


def plausible_indices(model: Model, table: Measurements, hyper: Hyper, trials: int, rng: np.random.Generator) -> Floats:
    """Indices between glitches, shaped (pulsar, trial, value). Each trial has one draw of the population."""
    rows = rng.integers(hyper["mu_pl"].size, size=trials).repeat(_PLAUSIBLE)
    drawn = model.applied_to(table).draw_indices({name: values[rows] for name, values in hyper.items()}, rng)
    return (drawn.n_pl + drawn.anomaly + drawn.recovery).reshape(len(table), trials, _PLAUSIBLE)


@dataclass(frozen=True)
class Prospects:
    """One model's view of a table. Its first rows have `outlooks`, and the others keep their nodes, which are `kept`."""

    model: Model
    table: Measurements
    outlooks: Sequence[Outlook]
    kept: Nodes | None

    def problem(self, timed: Mapping[int, int], trial: int) -> Problem:
        """`timed` holds the campaign of each row that gets one. The others stay as they are."""
        sets = []
        for row, own in enumerate(self.outlooks):
            chosen = own.trials[timed[row]][trial] if row in timed else own.now
            sets.append(
                chosen._replace(nodes=chosen.nodes._replace(log_weight=chosen.nodes.log_weight + own.log_ratio))
            )
        nodes = nodes_of(sets, self.model.choices)
        if self.kept is not None:
            nodes = Nodes.join([nodes._replace(slope=np.empty(0)), self.kept])
        return Problem(compress(nodes, self.model.priors), self.model.applied_to(self.table, nodes))

    def gains(self, campaigns: Sequence[int], trials: int) -> Floats:
        """The share of the variance of μ_pl that each pulsar would remove by itself, shaped (campaign, pulsar).

        By the law of total variance, that is the mean square by which its new data would move the posterior mean.
        """
        now = self.problem({}, 0)
        hyper = posterior_of(*now, _FOR_GAINS).draw(_FOR_GAINS, np.random.default_rng(0))
        before, z = each_log_likelihood(*now, hyper), (hyper["mu_pl"] - hyper["mu_pl"].mean()) / hyper["mu_pl"].std()
        squares = np.zeros((len(campaigns), len(self.table)))
        for place, campaign in enumerate(campaigns):
            for trial in range(trials):
                after = each_log_likelihood(
                    *self.problem(dict.fromkeys(range(len(self.outlooks)), campaign), trial), hyper
                )
                squares[place] += (special.softmax(after - before, axis=1) @ z) ** 2
        return np.minimum(squares / trials, 1.0)[:, : len(self.outlooks)]
