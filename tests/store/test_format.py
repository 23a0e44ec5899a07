import shutil
import warnings

import pytest
import xarray as xr
import zarr

import raybrake


@pytest.mark.parametrize("kind", ["study", "calibration", "fit"])
def test_stores_explain_themselves_to_plain_xarray(stores, kind):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        xr.open_zarr(stores / f"{kind}.zarr")
        tree = xr.open_datatree(stores / f"{kind}.zarr").load()
    assert {"raybrake_format", "spec", "seed", "versions", "stan"} <= tree.attrs.keys()
    assert (tree["observed_data"] if kind == "fit" else tree)["s_meas_s"].attrs["units"] == "s"


def test_newer_format_is_refused_by_name(stores, tmp_path):
    shutil.copytree(stores / "fit.zarr", tmp_path / "s")
    zarr.open_group(tmp_path / "s").attrs["raybrake_format"] = 99
    with pytest.raises(raybrake.InputError, match="has format version 99"):
        raybrake.status(tmp_path / "s")


def test_arviz_summarises_a_stored_fit(stores):
    from arviz_stats.base import array_stats

    draws = raybrake.open_store(stores / "fit.zarr")["posterior"]["mu_pl"]
    rhat = xr.apply_ufunc(array_stats.rhat, draws, input_core_dims=[["chain", "draw"]])  # as ArviZ does; Dask's fail
    assert rhat < 1.01
