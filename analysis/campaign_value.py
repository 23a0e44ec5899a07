"""Is it better to time for longer, or more precisely? Give it the store of specs/campaign.toml."""

import sys

import xarray as xr

study = xr.open_zarr(sys.argv[1])
informative = study["informative_pulsars"].mean("realization").compute()
print("Informative pulsars in each sample:")
print(informative.to_pandas().round(1))

usual = informative.sel(span_years=10, toa_err_us=100)
print(f"Twice the span: {float(informative.sel(span_years=20, toa_err_us=100) / usual):.2f} times as many")
print(f"A tenth of the TOA error: {float(informative.sel(span_years=10, toa_err_us=10) / usual):.2f} times as many")
