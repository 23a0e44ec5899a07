"""Each number that Vargas, Carlin & Melatos state, beside ours."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import stats

from raybrake.compiled import Floats
from raybrake.summary.calibration import CalibrationSummary, estimates
from raybrake.summary.pulsars import realization_statistics, select_cell
from raybrake.summary.study import StudySummary

_LABELS = {
    "mu_pl": "median of μ_pl",
    "mu_pl_up": "μ_pl, 95% point less median",
    "mu_pl_down": "μ_pl, median less 5% point",
    "sigma_pl": "median of σ_pl",
    "sigma_pl_up": "σ_pl, 95% point less median",
    "sigma_pl_down": "σ_pl, median less 5% point",
    "mu_pl_err": "ERR(μ_pl)",
    "sigma_pl_err": "ERR(σ_pl)",
    "n_pl_covered": "n_pl inside its 90% interval (%)",
    "chi_covered": "χ inside its 90% interval (%)",
    "n_pl_err_min": "least ERR(n_pl)",
    "n_pl_err_max": "greatest ERR(n_pl)",
    "chi_err_min": "least ERR(χ)",
    "chi_err_max": "greatest ERR(χ)",
    "n_pl_err_mean": "mean ERR(n_pl)",
    "chi_err_mean": "mean ERR(χ)",
    "chi_overestimated": "pulsars with χ overestimated",
    "category_I": "category I pulsars",
    "category_I_quiet": "category I pulsars with χs ≤ 0.5",
    "category_II": "category II pulsars",
    "log10_n_meas_max": "log₁₀ of the greatest |n_meas|",
    "n_pl_min": "least injected index",
    "n_pl_max": "greatest injected index",
}
# Sections 4 and 5, in the order of the labels. The paper gives one χ coverage, 70%, for the sizes together.
_SIZES = {
    50: (4.25, 0.24, 0.29, 0.23, 0.39, 0.13, 0.063, 0.54, 66, 70, 0.013, 0.82, 0.078, 750),
    100: (
        3.89,
        0.24,
        0.23,
        0.43,
        0.21,
        0.14,
        0.028,
        0.14,
        87,
        69,
        1.4e-3,
        0.48,
        4.2e-3,
        42,
        0.096,
        1.7,
        31,
        29,
        5,
        2,
        10,
    ),
    300: (4.07, 0.16, 0.17, 0.44, 0.15, 0.10, 0.020, 0.12, 87, 70, 2.3e-4, 0.78, 8.8e-3, 180),
}
_KDOT = {"mu_pl": 0.8, "sigma_pl": 50.66, "mu_pl_err": 0.58, "sigma_pl_err": 0.013}
_KDOT |= {"n_pl_covered": 93, "chi_covered": 78, "n_pl_min": -128, "n_pl_max": 100}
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


def compare_calibration(summary: CalibrationSummary, store: xr.Dataset) -> Iterator[Comparison]:
    """Our spread is over batches as large as the paper's calibration, at χ² = 1e-38."""
    cell = store.sel(chi2=1e-38)
    batches = (
        cell["s_meas_s"].coarsen(realization=_PAPER_BATCH, boundary="trim").construct(realization=("batch", "each"))
    )
    rms = batches.values
    ratio, logs = rms / math.sqrt(cell["residual_power"].values), np.log(rms)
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
        value, margin = (factor[key], 1.645 * factor["errors"][key] * math.sqrt(summary.pooled["done"] / _PAPER_BATCH))
        yield Comparison("Appendix B", quantity, 1, value, value, value - margin, value + margin)


def compare_study(summary: StudySummary, store: xr.Dataset) -> Iterator[Comparison]:
    for cell in summary.cells:
        ours, size = realization_statistics(select_cell(store, cell)), cell.settings["pulsars"]
        if cell.settings["torque"] == "evolving":
            case, stated = f"K̇ ≠ 0, {cell.settings['priors']} priors", _KDOT
        else:
            case, stated = f"M = {size}", dict(zip(_LABELS, _SIZES[size], strict=False))
        yield from (Comparison.of(case, _LABELS[key], value, ours[key]) for key, value in stated.items())
