"""Each number that Vargas, Carlin & Melatos state, beside ours."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import stats

from raybrake.compiled import Floats
from raybrake.results.calibration.tally import CalibrationTally, estimates
from raybrake.results.study.realizations import realization_statistics, select_cell
from raybrake.results.study.tally import CellTally

# What it states for M = 50, 100 and 300, and for K̇ ≠ 0. It gives one χ coverage, 70%, for the sizes together.
_STATED = {
    "mu_pl": ("median of μ_pl", 4.25, 3.89, 4.07, 0.8),
    "mu_pl_up": ("μ_pl, 95% point less median", 0.24, 0.24, 0.16, None),
    "mu_pl_down": ("μ_pl, median less 5% point", 0.29, 0.23, 0.17, None),
    "sigma_pl": ("median of σ_pl", 0.23, 0.43, 0.44, 50.66),
    "sigma_pl_up": ("σ_pl, 95% point less median", 0.39, 0.21, 0.15, None),
    "sigma_pl_down": ("σ_pl, median less 5% point", 0.13, 0.14, 0.1, None),
    "mu_pl_err": ("ERR(μ_pl)", 0.063, 0.028, 0.02, 0.58),
    "sigma_pl_err": ("ERR(σ_pl)", 0.54, 0.14, 0.12, 0.013),
    "n_pl_covered": ("n_pl inside its 90% interval (%)", 66, 87, 87, 93),
    "chi_covered": ("χ inside its 90% interval (%)", 70, 69, 70, 78),
    "n_pl_err_min": ("least ERR(n_pl)", 0.013, 0.0014, 0.00023, None),
    "n_pl_err_max": ("greatest ERR(n_pl)", 0.82, 0.48, 0.78, None),
    "chi_err_min": ("least ERR(χ)", 0.078, 0.0042, 0.0088, None),
    "chi_err_max": ("greatest ERR(χ)", 750, 42, 180, None),
    "n_pl_err_mean": ("mean ERR(n_pl)", None, 0.096, None, None),
    "chi_err_mean": ("mean ERR(χ)", None, 1.7, None, None),
    "chi_overestimated": ("pulsars with χ overestimated", None, 31, None, None),
    "category_I": ("category I pulsars", None, 29, None, None),
    "category_I_quiet": ("category I pulsars with χs ≤ 0.5", None, 5, None, None),
    "category_II": ("category II pulsars", None, 2, None, None),
    "log10_n_meas_max": ("log₁₀ of the greatest |n_meas|", None, 10, None, None),
    "n_pl_min": ("least injected index", None, None, None, -128),
    "n_pl_max": ("greatest injected index", None, None, None, 100),
}
_SIZES = (50, 100, 300)
# What the paper leaves unstated, as inferred from its results by analysis/paper_readings.py.
INFERRED = {"nudot_min": 1e-13, "toa_err_us": 300, "epochs": "random"}
_PAPER_BATCH = 1000  # realizations in the paper's calibration


class Comparison(NamedTuple):
    """`first` is our first realization; the rest describe all of ours."""

    case: str
    quantity: str
    paper: float
    first: float
    median: float
    low: float
    high: float

    @classmethod
    def of(cls, case: str, quantity: str, paper: float, ours: Floats) -> "Comparison":
        ours = ours if ours.size else np.array([np.nan])
        return cls(case, quantity, paper, ours[0], *np.quantile(ours, (0.5, 0.05, 0.95)))

    @property
    def agrees(self) -> bool:
        return self.low <= self.paper <= self.high


def compare_calibration(summary: CalibrationTally, store: xr.Dataset) -> Iterator[Comparison]:
    """Our spread is over batches as large as the paper's calibration, at χ² = 1e-38."""
    cell = store.sel(chi2=1e-38)
    batches = (
        cell["s_meas_s"].coarsen(realization=_PAPER_BATCH, boundary="trim").construct(realization=("batch", "each"))
    )
    rms = batches.values
    ratio = rms / math.sqrt(cell["residual_power"].values)
    logs = np.log(rms)
    ks = [stats.kstest(batch, stats.norm(batch.mean(), batch.std()).cdf).pvalue for batch in logs]
    factor = estimates(summary.pooled)
    for quantity, paper, ours in (
        ("C₀ = Var(S)/A", 0.063, ratio.var(axis=1)),
        ("⟨S²⟩/A, which the text calls C₀", 0.063, (ratio**2).mean(axis=1)),
        ("C₁ = ⟨S⟩/√A", 0.45, ratio.mean(axis=1)),
        ("standard deviation of ln S", 0.52, logs.std(axis=1)),
        ("mean of ln S", -3.1, logs.mean(axis=1)),
        ("mean S (s)", 0.052, rms.mean(axis=1)),
        ("range of S (dex)", 1.4, np.ptp(np.log10(rms), axis=1)),
        ("KS p-value of the log-normal", 0.12, np.array(ks)),
    ):
        yield Comparison.of("Appendix B", quantity, paper, ours)
    for quantity, key in (
        ("Var(n)/χ²s², two epochs", "two_epoch_factor"),
        ("Var(n)/χ²s², cubic fit", "n_variance_factor"),
    ):
        value = factor[key]
        margin = 1.645 * factor["errors"][key] * math.sqrt(summary.pooled["done"] / _PAPER_BATCH)
        yield Comparison(
            case="Appendix B",
            quantity=quantity,
            paper=1,
            first=value,
            median=value,
            low=value - margin,
            high=value + margin,
        )


def compare_study(cells: Iterable[CellTally], store: xr.Dataset) -> Iterator[Comparison]:
    for cell in cells:
        ours = realization_statistics(select_cell(store, cell))
        size = cell.settings["pulsars"]
        if cell.settings["torque"] == "evolving":
            case = f"K̇ ≠ 0, {cell.settings['priors']} priors"
            column = len(_SIZES)
        else:
            case, column = f"M = {size}", _SIZES.index(size)
        for key, (label, *stated) in _STATED.items():
            if (value := stated[column]) is not None:
                yield Comparison.of(case, label, value, ours[key])
