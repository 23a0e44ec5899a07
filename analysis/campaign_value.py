"""Is it better to time for longer, or more precisely? Give it the store of specs/campaign.toml."""

import sys

import numpy as np
import xarray as xr

quantiles = xr.open_zarr(sys.argv[1])["mu_pl_quantiles"]
width = quantiles.sel(quantile=0.95) - quantiles.sel(quantile=0.05)
typical = np.exp(np.log(width).mean("realization")).compute()
print("Width of the 90% interval on μ_pl (geometric mean):")
print(typical.to_pandas().round(2))

usual = typical.sel(span_years=10, toa_err_us=100)
for change, span, error in (("Twice the span", 20, 100), ("A tenth of the TOA error", 10, 10)):
    print(f"{change}: {float(typical.sel(span_years=span, toa_err_us=error) / usual):.2f} times as wide")
