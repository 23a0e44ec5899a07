import numpy as np
import pytest
import xarray as xr
from scipy import stats

import raybrake
from raybrake.probability.uniformity import band, central_intervals, uniformity_p


def test_study_summary_matches_loading_it_whole(stores):
    whole = xr.open_zarr(stores / "study.zarr", chunks=None)
    for cell in raybrake.status(stores / "study.zarr")["cells"]:
        own = whole.sel({key: cell["settings"][key] for key in ("pulsars", "likelihood")}).dropna("pulsar", how="all")
        for name, share in cell["coverage90"].items():
            low, high = (own[f"{name}_quantiles"].sel(quantile=q, drop=True) for q in (0.05, 0.95))
            inside = (low <= own[f"{name}_true"]) & (own[f"{name}_true"] <= high)
            assert share == pytest.approx(float(inside.mean()), abs=0.003)  # a truth may lie on the very edge
        assert cell["median_err"]["chi"] == pytest.approx(float(own["chi_err"].median()), rel=0.025)  # one bin


def test_calibration_summary_matches_scipy(stores):
    whole = xr.open_zarr(stores / "calibration.zarr", chunks=None).isel(chi2=slice(1, None))
    ratio = (whole["s_meas_s"] / np.sqrt(whole["residual_power"])).values.ravel()
    found = raybrake.status(stores / "calibration.zarr")
    assert (found["C1"], found["C0"], found["errors"]["C1"]) == pytest.approx(
        (ratio.mean(), ratio.var(), stats.sem(ratio)), rel=1e-5
    )
    for name, family in (("lognormal", stats.lognorm), ("gamma", stats.gamma)):
        shape, _, scale = family.fit(ratio, floc=0)
        assert (found[name]["shape"], found[name]["scale"]) == pytest.approx((shape, scale), rel=1e-5)
        assert found[name]["ks_distance"] == pytest.approx(
            stats.kstest(ratio, family(shape, 0, scale).cdf)[0], abs=3e-4
        )


def test_band_holds_whole_curves_at_its_level():
    counts = np.random.default_rng(5).multinomial(200, np.full(100, 0.01), 4000)
    curves = np.pad(counts.cumsum(axis=1), ((0, 0), (1, 0))) / 200
    shares = [
        ((low <= curves) & (curves <= high)).all(axis=1).mean()
        for low, high in (band(200, 100, 0.95), band(200, 100, 0.95, simultaneous=False))
    ]
    assert shares[0] == pytest.approx(0.95, abs=0.015)  # four errors of the two simulations
    assert shares[1] < 0.7
    assert np.mean([uniformity_p(each) < 0.2 for each in counts[:200]]) == pytest.approx(0.2, abs=0.09)


def test_central_intervals_fold_about_the_median():
    assert list(central_intervals(np.array([1, 2, 4, 8]))) == [6, 9]
