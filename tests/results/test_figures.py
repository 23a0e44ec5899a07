import json
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from matplotlib.path import Path
from scipy import stats

import raybrake


def lines(axis):
    return {line.get_label(): line.get_xydata() for line in axis.lines}


def test_corner_contours_hold_their_share_of_the_draws(stores):
    draws = raybrake.open_store(stores / "fit.zarr")["posterior"]
    points = np.column_stack([draws["mu_pl"].values.ravel(), draws["sigma_pl"].values.ravel()])
    top, _, joint, _ = raybrake.figure(stores / "fit.zarr", "corner").axes
    if "log" in joint.get_ylabel():
        points[:, 1] = np.log10(points[:, 1])
    bands = [
        sum(Path(ring).contains_points(points).astype(int) for ring in path.to_polygons()) % 2
        for path in joint.collections[0].get_paths()
    ]
    assert np.mean(bands, axis=1) == pytest.approx([0.2, 0.2, 0.2, 0.3], abs=0.02)
    assert lines(top)["injected"][0, 0] == 4
    np.testing.assert_allclose(lines(top)["prior"][:, 1], 1 / 6)


def test_fit_figures_draw_the_stored_values(stores):
    store, tree = stores / "fit.zarr", raybrake.open_store(stores / "fit.zarr").load()
    n, density = lines(raybrake.figure(store, "predictive").axes[0])["injected"].T
    np.testing.assert_allclose(density, stats.norm.pdf(n, 4, 0.5), rtol=1e-3)
    information = tree["pulsars"]["information"].values
    points = raybrake.figure(store, "p_pdot").axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(np.sort(points[:, 0]), np.sort(1 / tree["observed_data"]["nu_hz"].values))
    axis, quantiles = raybrake.figure(store, "intervals").axes[0], tree["pulsars"]["n_pl_quantiles"].values
    quantiles = quantiles[np.argsort(-information)]
    assert list(axis.lines[0].get_xdata()) == list(quantiles[:, 1])
    np.testing.assert_allclose(np.array(axis.collections[0].get_segments())[..., 0], quantiles[:, ::2])
    quietest = raybrake.figure(store, "residuals").axes[0].lines[0].get_ydata()
    assert np.mean(quietest**2) ** 0.5 == pytest.approx(1e3 * tree["observed_data"]["s_meas_s"].min().item())
    assert sum(bar.get_height() for bar in raybrake.figure(store, "errors").axes[1].patches) == 20


def test_study_figures_draw_the_stored_values(stores):
    store, whole = stores / "study.zarr", xr.open_zarr(stores / "study.zarr", chunks=None)
    ranks = whole["chi_rank"].values[0, 0, :, 0]
    level, share = lines(raybrake.figure(store, "pp").axes[0])[r"$\chi$"][1:].T
    np.testing.assert_allclose(share, [np.mean(abs(2 * ranks - 1) <= x + 1e-12) for x in level])
    level, excess = lines(raybrake.figure(store, "rank_ecdf").axes[0])[r"$\chi$"][1:].T
    np.testing.assert_allclose(excess, [np.mean(ranks <= x) - x for x in level], atol=1e-12)
    widths = np.ptp(whole["mu_pl_quantiles"].sel(likelihood="paper").values, axis=-1)
    drawn = raybrake.figure(store, "precision").axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(drawn.astype(float), np.median(widths, axis=1), rtol=0.1)  # 40 values are far apart
    drawn = raybrake.figure(store, "likelihoods").axes[0].lines[0].get_ydata()
    assert list(drawn) == pytest.approx(
        [100 * cell["coverage90"]["chi"] for cell in raybrake.status(store)["cells"][:2]]
    )


def test_calibration_figures_draw_the_stored_values(stores):
    store, whole = stores / "calibration.zarr", xr.open_zarr(stores / "calibration.zarr", chunks=None)
    axis, rms = raybrake.figure(store, "s_histogram").axes[0], whole["s_meas_s"].values[-1]
    density, edges, _ = axis.patches[0].get_data()
    np.testing.assert_allclose(density * np.diff(edges), np.histogram(rms, edges)[0] / rms.size, atol=3e-4)
    assert lines(axis)[r"the paper's $C_1\sqrt{A}$"][0, 0] == pytest.approx(0.052, abs=5e-4)
    drawn = raybrake.figure(store, "mean_square_n").axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, (whole["n_meas"] ** 2).mean("realization"))
    drawn = raybrake.figure(store, "constants").axes[1].lines[0].get_ydata().astype(float)
    np.testing.assert_allclose(drawn, (whole["s_meas_s"] / whole["residual_power"] ** 0.5).mean("realization"))


@pytest.mark.parametrize("done", [0, 1])
@pytest.mark.slow
def test_run_in_progress_reports_and_its_spec_resumes_it(stores, tmp_path, done):
    shutil.copytree(stores / "study.zarr", tmp_path / "s")
    zarr.open_array(tmp_path / "s" / "status")[..., done:] = -1
    assert f"Only {4 * done} of 160 fits" in raybrake.write_report(tmp_path / "s", tmp_path).read_text()
    found = raybrake.study(tmp_path / "spec.toml", out=tmp_path / "s", progress=False)
    assert json.dumps(found["cells"]) == json.dumps(raybrake.status(stores / "study.zarr")["cells"])
