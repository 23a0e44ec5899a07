"""What an engine returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import NDArray

from raybrake.compiled import Floats
from raybrake.probability.densities import QUANTILES

SIGMAS_IN_90 = 3.29  # the width of a Gaussian's 90% interval
STRONG_EVIDENCE = 3.0  # in ln(Bayes factor): odds of 20 to 1
DIPOLE_INDEX = 3.0  # an anomaly is a departure from this
EVIDENCE_KEYS: tuple[str, ...] = ("log_evidence", "log_evidence_error", "log_bayes_factor", "log_bayes_factor_error")
EVIDENCE_KEYS += ("log_bayes_trend", "log_bayes_trend_error")  # against the same shape with no trend
_LARGEST_RHAT, _FEWEST_EFFECTIVE = 1.01, 400  # as Vehtari et al. (2021) advise


class Diagnostics(TypedDict, total=False):
    """`rank_error` is quadrature's, and the keys after it are Stan's. The Bayes factor is against one Gaussian."""

    log_evidence: float
    log_evidence_error: float
    log_bayes_factor: float
    log_bayes_factor_error: float
    log_bayes_trend: float
    log_bayes_trend_error: float
    rank_error: float
    misfit: int
    divergences: int
    rhat_max: float
    ess_min: float
    ess: dict[str, float]


def chain_faults(diagnostics: Diagnostics) -> set[str]:
    """Which of Stan's diagnostics fail."""
    passes = {
        "divergences": not diagnostics["divergences"],
        "rhat_max": diagnostics["rhat_max"] <= _LARGEST_RHAT,
        "ess_min": diagnostics["ess_min"] >= _FEWEST_EFFECTIVE,
    }
    return {name for name, passed in passes.items() if not passed}


class Marginal(NamedTuple):
    """A distribution, as its CDF at increasing values."""

    values: Floats
    cdf: Floats

    @classmethod
    def of_draws(cls, draws: Floats) -> "Marginal":
        return cls(np.sort(draws, axis=None), np.linspace(0, 1, draws.size))

    @classmethod
    def of_weighted(cls, draws: Floats, weights: Floats) -> "Marginal":
        """Of those draws that are finite, as a user's derived quantity need not be. With none, it is NaN."""
        if not (is_finite := np.isfinite(draws)).any():
            return cls(np.full(1, np.nan), np.ones(1))
        if not is_finite.all():
            draws, weights = draws[is_finite], weights[is_finite] / weights[is_finite].sum()
        order = np.argsort(draws)
        return cls(draws[order], np.cumsum(weights[order]) - weights[order] / 2)

    def quantile(self, levels: Any) -> Floats:
        return np.interp(levels, self.cdf, self.values)

    def rank(self, value: Any) -> Floats:
        return np.interp(value, self.values, self.cdf)

    def distance(self, other: "Marginal") -> float:
        """The most that the two disagree on the probabilities of the reported quantiles."""
        return float(abs(other.rank(self.quantile(QUANTILES)) - QUANTILES).max())


class PulsarPosteriors(NamedTuple):
    """One row a pulsar. Ranks are the posterior CDF at the injected values, or NaN.

    `p_secular` is the probability that |n_pl − 3| exceeds |n_meas − n_pl|. `n_variance` is the variance
    of the measured n about n_pl. `groups` has the probability of each of the model's groups.
    """

    n_pl: Floats
    chi: Floats
    n_pl_rank: Floats
    chi_rank: Floats
    p_secular: Floats
    n_variance: Floats
    groups: dict[str, Floats]


@dataclass
class Posterior:
    """Marginals of the hyperparameters and of each pulsar. `draws` are shaped (chain, draw, ...)."""

    hyper: dict[str, Marginal]
    pulsars: PulsarPosteriors
    diagnostics: Diagnostics
    draws: dict[str, Floats] = field(default_factory=dict)
    sample_stats: dict[str, NDArray[Any]] = field(default_factory=dict)
    log_likelihood: Floats | None = None  # with the draws, shaped (chain, draw, pulsar)
    own_sigma: Floats | None = None  # where they differ, each pulsar's spread for some draws, (pulsar, draw)

    @property
    def information(self) -> Floats:
        """The posterior mean of σ²/(σ² + v) for each pulsar. Its sum is the number of informative pulsars."""
        sigma = (
            self.hyper["sigma_pl"].quantile((np.arange(50) + 0.5) / 50) if self.own_sigma is None else self.own_sigma
        )
        return (1 / (1 + self.pulsars.n_variance[:, None] / sigma**2)).mean(axis=1)


def secular_probability(n_meas: Floats, below_midpoint: Floats) -> Floats:
    """From the posterior CDF of n_pl at the midpoint between 3 and n_meas."""
    return np.where(n_meas > DIPOLE_INDEX, 1 - below_midpoint, below_midpoint)
