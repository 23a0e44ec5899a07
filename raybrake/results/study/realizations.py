"""Single realizations of a study, and the numbers that the paper quotes of one."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from raybrake.compiled import Floats
from raybrake.results.noise.stored import pulsar_frame
from raybrake.results.study.tally import CellTally
from raybrake.store.layout import DONE
from raybrake.studies.scoring import is_covered, noise_scatter


def select_cell(store: xr.Dataset, cell: CellTally) -> xr.Dataset:
    """One cell of a study, without the padding that larger populations need."""
    picked = store.isel(dict(zip(store["status"].dims[:-1], cell.index, strict=True)), drop=True)
    return picked.isel(pulsar=slice(cell.settings["pulsars"])) if "pulsar" in picked.dims else picked


def first_realization(store: xr.Dataset, cell: CellTally) -> pd.DataFrame:
    picked = select_cell(store, cell)
    row = picked.isel(realization=int((picked["status"] == DONE).values.argmax())).compute()
    return pulsar_frame(row.assign_coords(pulsar=[f"m = {m + 1}" for m in range(row.sizes["pulsar"])]))


def realization_statistics(cell: xr.Dataset) -> dict[str, Floats]:
    """The numbers that the paper quotes of its one realization, for each finished one of ours."""
    found: dict[str, Any] = {"informative": cell["informative_pulsars"]}
    for name in ("mu_pl", "sigma_pl"):
        low, median, high = (cell[f"{name}_quantiles"].isel(quantile=q, drop=True) for q in range(3))
        found |= {name: median, f"{name}_up": high - median, f"{name}_down": median - low}
        found[f"{name}_err"] = cell[f"{name}_err"]
    for name in ("n_pl", "chi"):
        error = cell[f"{name}_err"]
        found[f"{name}_covered"] = 100 * is_covered(cell[f"{name}_rank"]).mean("pulsar")
        found |= {f"{name}_err_{how}": getattr(error, how)("pulsar", skipna=False) for how in ("min", "max", "mean")}
    scatter = noise_scatter(*(cell[name] for name in ("chi_true", "nu_hz", "nudot_hz_s", "t_obs_days")))
    missed = ~is_covered(cell["chi_rank"])
    displaced = abs(cell["n_meas"] - cell["n_pl_true"]) > scatter
    found |= {
        "chi_overestimated": (cell["chi_rank"] < 0.05).sum("pulsar"),
        "category_I": (missed & displaced).sum("pulsar"),
        "category_I_quiet": (missed & displaced & (scatter <= 0.5)).sum("pulsar"),
        "category_II": (missed & ~displaced).sum("pulsar"),
        "log10_n_meas_max": np.log10(abs(cell["n_meas"]).max("pulsar", skipna=False)),
        "n_pl_min": cell["n_pl_true"].min("pulsar", skipna=False),
        "n_pl_max": cell["n_pl_true"].max("pulsar", skipna=False),
    }
    computed = xr.Dataset(found).compute()
    done = cell["status"].values == DONE
    return {name: computed[name].values[done].astype(float) for name in found}
