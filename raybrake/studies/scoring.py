"""How a realization's pulsars compare with their truths."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raybrake.compiled import Floats
from raybrake.inputs.measurements import Measurements
from raybrake.physics.brownian import residual_power
from raybrake.physics.units import DAY
from raybrake.population.posterior import Marginal

DATA_RANK, INFORMATIVE_RANK = "data_rank", "informative_rank"
_SCATTER_FOR_AN_RMS = 1.28 / 0.477  # n's scatter in χs, over S in √A, as the calibrated likelihood has them
PULSAR_COUNTS = {
    "n_pl_scored": "pulsars whose n_pl has a posterior",
    "n_pl_covered": "pulsars whose n_pl is inside its 90% interval",
    "chi_covered": "pulsars whose chi is inside its 90% interval",
    "category_I": "pulsars that miss chi, with n_meas over chi s from n_pl",
    "category_II": "the other pulsars that miss chi",
}


def noise_scatter(chi: Any, nu: Any, nudot: Any, span_days: Any) -> Any:
    """χ s, the paper's standard deviation of n_meas about n_pl."""
    return chi * nu / nudot**2 / (span_days * DAY) ** 0.5


def is_covered(rank: Any) -> Any:
    return abs(rank - 0.5) <= 0.45


def count_pulsars(read: Callable[[str], NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """The PULSAR_COUNTS. `read` gives a variable, whose last axis is the pulsar."""
    scatter = noise_scatter(*map(read, ("chi_true", "nu_hz", "nudot_hz_s", "t_obs_days")))
    chi_rank = read("chi_rank")
    displaced = abs(read("n_meas") - read("n_pl_true")) > scatter
    missed = abs(chi_rank - 0.5) > 0.45  # a quoted index has no χ to miss
    n_rank = read("n_pl_rank")
    counted = (np.isfinite(n_rank), is_covered(n_rank), is_covered(chi_rank), missed & displaced, missed & ~displaced)
    return {name: each.sum(axis=-1) for name, each in zip(PULSAR_COUNTS, counted, strict=True)}


def rough_variance(table: Measurements) -> Floats:
    """Of each measured index, from its formal error and its rms residual. No likelihood under test has a part in it.

    It is infinite for a limit.
    """
    nu, nudot, days, rms = (table.get(name, np.nan) for name in ("nu_hz", "nudot_hz_s", "t_obs_days", "s_meas_s"))
    chi = rms / np.sqrt(residual_power(1.0, days * DAY, nu))
    noise = np.nan_to_num(_SCATTER_FOR_AN_RMS * noise_scatter(chi, nu, nudot, days))
    variance = table.get("n_meas_err", np.nan) ** 2 + noise**2
    return np.where(np.isnan(variance) | (table.filled("n_limit", 0.0) != 0), np.inf, variance)


def data_rank(table: Measurements, variance: Floats, mu_pl: Marginal, truth: float) -> float:
    """The posterior probability that μ fits the data better than its true value does, under a rough likelihood:

        ln L(μ) = −½ Σ (n_meas − μ)² / (1 + variance).

    Whatever that likelihood, this rank is uniform for a correct posterior (Modrák et al. 2023, arXiv:2211.02383). A
    posterior that ignores the data has uniform ranks for each parameter, but this one is then small.
    """
    weights = 1 / (1 + variance)
    if not weights.any():
        return np.nan
    best = np.average(np.nan_to_num(table["n_meas"]), weights=weights)
    below, above = mu_pl.rank([best - abs(truth - best), best + abs(truth - best)])
    return float(above - below)
