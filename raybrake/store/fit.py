"""The store of one fit: ArviZ's groups, a summary of each pulsar, and the residuals."""

from typing import Any

import numpy as np
import xarray as xr
import zarr

from raybrake.inference.posterior import QUANTILES, Posterior
from raybrake.population.measurements import Measurements
from raybrake.store.format import mark_ready, storage_errors

UNITS = {
    "nu_hz": "Hz",
    "nudot_hz_s": "Hz s-1",
    "t_obs_days": "day",
    "nuddot_hz_s2": "Hz s-2",
    "nuddot_err_hz_s2": "Hz s-2",
    **dict.fromkeys(("s_meas_s", "s_meas_err_s", "toa_err_s", "t_s", "residual_s"), "s"),
    **dict.fromkeys(("chi", "chi_true", "chi_quantiles"), "s-5/2"),
    **dict.fromkeys(("ra_deg", "dec_deg"), "degree"),
}


def _dataset(dims: tuple[str, ...], arrays: dict[str, Any], **coords: Any) -> xr.Dataset:
    variables = {
        name: (dims[: values.ndim], values, {"units": UNITS.get(name, "1")} if values.dtype != object else {})
        for name, values in arrays.items()
    }
    return xr.Dataset(variables, coords)


def _storable(name: str) -> str:
    """A user's column name, made safe as a Zarr key and distinct from the coordinate."""
    safe = "".join(letter if letter.isalnum() or letter in "_- " else f"%{ord(letter):02X}" for letter in name)
    return f"column {safe}" if safe == "pulsar" or safe.startswith("__") else safe[:200]


def fit_tree(table: Measurements, posterior: Posterior, attributes: dict[str, Any]) -> xr.DataTree:
    chains, draws = posterior.draws["mu_pl"].shape
    steps, names, each = ({"chain": np.arange(chains), "draw": np.arange(draws)}, table["name"], posterior.pulsars)
    summaries = {
        "n_pl_quantiles": each.n_pl,
        "chi_quantiles": each.chi,
        "information": posterior.information,
        "p_secular": each.p_secular,
        "n_meas_sd": np.sqrt(each.n_variance),
    }
    if "mu_1" in posterior.hyper:
        summaries["p_first"] = each.p_first
    observed = {_storable(name): values for name, values in table.columns.items() if name != "name"}
    groups = {
        "/": xr.Dataset(attrs=attributes),
        "posterior": _dataset(("chain", "draw", "pulsar"), posterior.draws, **steps, pulsar=names),
        "sample_stats": _dataset(("chain", "draw"), posterior.sample_stats, **steps),
        "observed_data": _dataset(("pulsar",), observed, pulsar=names),
        "pulsars": _dataset(("pulsar", "quantile"), summaries, pulsar=names, quantile=list(QUANTILES)),
    }
    if table.residuals is not None:
        t, residual, error = map(np.concatenate, zip(*table.residuals, strict=True))
        owner = np.repeat(np.arange(len(table)), [left.t.size for left in table.residuals])
        columns = {"pulsar_index": owner, "t_s": t, "residual_s": residual, "toa_err_s": error}
        groups["residuals"] = _dataset(("toa",), columns)
    return xr.DataTree.from_dict(groups)


def write_fit(url: str, tree: xr.DataTree) -> None:
    """The header goes first, so that a store cut short is recognised as ours and as unfinished."""
    with storage_errors(url):
        attributes = {str(key): value for key, value in tree.attrs.items()} | {"ready": 0}
        root = zarr.open_group(url, mode="a", attributes=attributes, use_consolidated=False)
        root.update_attributes(attributes)
        for name, group in tree.children.items():
            group.to_dataset().to_zarr(url, group=name, mode="w", consolidated=False)
        mark_ready(root)
