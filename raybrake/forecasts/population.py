"""What the pulsars' outlooks mean for the population: the widths of μ and σ, and each pulsar's part in that."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.inputs.measurements import Measurements
from raybrake.population.engines.components import Components, compress, thinned
from raybrake.population.engines.integrals import each_log_likelihood
from raybrake.population.engines.solution import posterior_of
from raybrake.population.fit_model import Model
from raybrake.population.model import Hyper
from raybrake.population.population import SUMMARIES, Population
from raybrake.population.posterior import Marginal
from raybrake.probability.densities import QUANTILES
from raybrake.probability.nodes import Nodes
from raybrake.probability.weights import effective_count
from raybrake.pulsar_noise.likelihoods.spectral import nodes_of
from raybrake.pulsar_noise.state_space.outlook import Outlook

_DRAWS = 1000  # of today's posterior
_FEWEST_EFFECTIVE = 60  # of them, after reweighting. A width is then good to 11%, and with fewer it is solved afresh
_PLAUSIBLE = 32  # indices for each pulsar in each trial


def _widths(marginals: Mapping[str, Marginal]) -> Floats:
    return np.array([np.ptp(marginals[name].quantile(QUANTILES)) for name in SUMMARIES])


def widths(components: Components, population: Population, effective: float) -> Floats:
    """Of the 90% intervals of μ_pl and σ_pl."""
    return _widths(posterior_of(components, population, effective).marginals())


def plausible_indices(model: Model, table: Measurements, hyper: Hyper, trials: int, rng: np.random.Generator) -> Floats:
    """Shaped (pulsar, trial, target, value), between glitches and long-term. A trial has one draw of the population."""
    rows = rng.integers(hyper["mu_pl"].size, size=trials).repeat(_PLAUSIBLE)
    drawn = model.applied_to(table).draw_indices({name: values[rows] for name, values in hyper.items()}, rng)
    long_term = (drawn.n_pl + drawn.anomaly).reshape(len(table), trials, _PLAUSIBLE)
    between = long_term + drawn.recovery.reshape(long_term.shape)
    if not model.choices.takes_both:  # it describes one index, and of the other only if no glitch parts the two
        unknown = long_term if model.choices.which_index == "between" else between
        unknown[table.has_flag("glitch")] = np.nan
    return np.stack([between, long_term], axis=2)


class Prospects:
    """One model's view of a table. Its first rows have `outlooks`, and the others' nodes are `kept`.

    A later posterior is today's, with each draw reweighted by L_later/L_today of the pulsars that are timed.
    """

    def __init__(self, model: Model, table: Measurements, outlooks: Sequence[Outlook], kept: Nodes | None) -> None:
        self.model, self.table, self.outlooks, self.kept = model, table, outlooks, kept
        self.hyper = posterior_of(*self._problem({}, 0)).draw(_DRAWS, np.random.default_rng(0))
        self._today = self._levels({}, 0)
        self._ratios: dict[tuple[int, int], Floats] = {}

    def _problem(self, timed: Mapping[int, int], trial: int) -> tuple[Components, Population]:
        sets = []
        for row, own in enumerate(self.outlooks):
            chosen = own.trials[timed[row]][trial] if row in timed else own.now
            nodes = chosen.nodes._replace(log_weight=chosen.nodes.log_weight + own.log_ratio)
            sets.append(chosen._replace(nodes=nodes))
        joined = nodes_of(sets, self.model.choices)
        if self.kept is not None:
            joined = Nodes.join([joined._replace(slope=np.empty(0)), self.kept])
        return compress(joined, self.model.priors), self.model.applied_to(self.table, joined)

    def _levels(self, timed: Mapping[int, int], trial: int) -> Floats:
        components, population = self._problem(timed, trial)
        few = components if self.model.priors.truncate else thinned(components)
        return each_log_likelihood(few, population, self.hyper)[: len(self.outlooks)]

    def _log_ratio(self, campaign: int, trial: int) -> Floats:
        """Shaped (pulsar, draw)."""
        if (campaign, trial) not in self._ratios:
            later = self._levels(dict.fromkeys(range(len(self.outlooks)), campaign), trial) - self._today
            self._ratios[campaign, trial] = (later - later.max(axis=1, keepdims=True)).astype(np.float32)
        return self._ratios[campaign, trial]

    def widths(self, timed: Mapping[int, int], trial: int) -> Floats:
        """`timed` holds the campaign of each row that gets one. The others stay as they are."""
        log_weights = sum((self._log_ratio(its, trial)[row] for row, its in timed.items()), np.zeros(_DRAWS))
        weights = special.softmax(log_weights)
        if effective_count(weights) < _FEWEST_EFFECTIVE:
            return widths(*self._problem(timed, trial), 2 * _FEWEST_EFFECTIVE)
        return _widths({name: Marginal.of_weighted(self.hyper[name], weights) for name in SUMMARIES})

    def gains(self, campaign: int, trials: int) -> Floats:
        """The share of the variance of μ_pl that each pulsar would remove by itself.

        By the law of total variance, that is the mean square by which its new data would move the posterior mean.
        """
        z = (self.hyper["mu_pl"] - self.hyper["mu_pl"].mean()) / self.hyper["mu_pl"].std()
        shifts = [special.softmax(self._log_ratio(campaign, trial), axis=1) @ z for trial in range(trials)]
        return np.minimum(np.square(shifts).mean(axis=0), 1.0)
