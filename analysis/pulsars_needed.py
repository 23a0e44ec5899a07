"""How many pulsars, of what kind, pin μ_pl to ±0.1? Give it the store of specs/precision.toml."""

import sys

import numpy as np
import xarray as xr

HALF_WIDTH = 0.1

study = xr.open_zarr(sys.argv[1])
quantiles = study["mu_pl_quantiles"]
half_width = (quantiles.sel(quantile=0.95) - quantiles.sel(quantile=0.05)) / 2
typical = np.exp(np.log(half_width).mean("realization")).compute()
print("Half-width of the 90% interval on μ_pl (geometric mean):")
print(typical.to_pandas().round(3))

for cut in study["nudot_min"].values:
    line = typical.sel(nudot_min=cut)
    # Small samples are bounded by the prior, so the power law is fitted to the three largest.
    slope, offset = np.polyfit(np.log(line["pulsars"][-3:]), np.log(line[-3:]), 1)
    needed = np.exp((np.log(HALF_WIDTH) - offset) / slope)
    note = "" if needed <= line["pulsars"].max() else " (extrapolated)"
    print(f"|ν̇| > {cut:g} Hz/s: about {needed:.0f} pulsars{note}")
