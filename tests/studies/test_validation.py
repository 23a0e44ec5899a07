"""Whole studies, against what theory or an independent prototype says they must give."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import ks_2samp

import raybrake
from raybrake.studies import calibration
from raybrake.studies.calibration import CalibrationCell, Calibrator


@pytest.fixture
def run(ray, tmp_path):
    return lambda spec, **settings: raybrake.study(spec, out=tmp_path / "s.zarr", progress=False, **settings)["cells"]


def assert_honest(cell):
    # 3.3 binomial errors and p > 0.001: some thirty such checks then pass 97% of seeds.
    margin = 3.3 * (0.09 / cell["done"]) ** 0.5
    assert cell["failed"] == 0
    assert cell["coverage90"] == pytest.approx(dict.fromkeys(cell["coverage90"], 0.9), abs=margin)
    assert min(cell["uniformity_p"].values()) > 0.001


@pytest.mark.parametrize("preset", ["sbc", "sbc-young", "sbc-white", "sbc-random"])
@pytest.mark.parametrize(("likelihood", "pulsars", "count"), [("calibrated", 30, 600), ("toa", 6, 500)])
def test_truths_from_the_prior_are_covered(run, preset, likelihood, pulsars, count):
    assert_honest(*run(preset, likelihood=likelihood, pulsars=pulsars, realizations=count))


def test_mixture_covers_truths_from_its_prior(run):
    assert_honest(*run("sbc-young", likelihood="calibrated", population="mixture", pulsars=20, realizations=300))


def test_the_same_check_fails_the_papers_likelihood_on_chi(run):
    (cell,) = run("sbc", likelihood="paper", pulsars=30, realizations=600)
    assert cell["coverage90"]["chi"] < 0.8
    assert cell["uniformity_p"]["chi"] < 0.001


def test_likelihoods_see_the_same_data_and_toa_is_sharpest(run, tmp_path):
    errors = [cell["median_err"]["chi"] for cell in run("likelihoods", realizations=8)]
    # The prototype's medians; 800 pulsars give each to about 5%.
    assert errors == pytest.approx([0.48, 0.33, 0.12], rel=0.17)
    assert not xr.open_zarr(tmp_path / "s.zarr")["n_meas"].diff("likelihood").values.any()


def test_evolving_torque_is_recovered(run):
    for cell in run("kdot", engine="quadrature", likelihood="calibrated", realizations=100):
        assert [cell["coverage90"][name] for name in ("mu_pl", "sigma_pl", "n_pl")] == pytest.approx([0.9] * 3, abs=0.1)


def test_mixture_is_found_only_where_it_is(run, tmp_path):
    single, mixture = run("mixture", realizations=6)
    assert (single["mixture_favoured"], mixture["mixture_favoured"]) == (0, 1)
    store = xr.open_zarr(tmp_path / "s.zarr", chunks=None).sel(injection="mixture")
    for name, truth in (("mu_1", 3), ("mu_2", 5)):
        np.testing.assert_allclose(store[f"{name}_quantiles"].sel(quantile=0.5), truth, atol=0.3)  # four errors
    sure = abs(store["p_first"].values - 0.5) > 0.49
    assert sure.mean() > 0.3
    assert np.mean((store["p_first"].values > 0.5)[sure] == (store["component_true"].values == 1)[sure]) > 0.98


def test_appendix_b_constants(stores):
    found = raybrake.status(stores / "calibration.zarr")
    expected = {"C1": 0.477, "C0": 0.0654, "second_moment": 0.293, "sigma_log_s": 0.554, "n_variance_factor": 700 / 429}
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=0.02)
    assert found["two_epoch_factor"] == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize("dense_up_to", [0, 1000])
def test_calibration_batches_match_pulsars_simulated_one_by_one(monkeypatch, dense_up_to):
    monkeypatch.setattr(calibration, "_DENSE_TOAS", dense_up_to)
    own = Calibrator.plan(CalibrationCell(chi2=1e-43, epochs="random", nudot_hz_s=-4e-12), 0, None)
    batch, rng = own(range(3000)), np.random.default_rng(0)
    rows = [raybrake.fit_cubic(raybrake.simulate_toas(own.pulsar, own.t, own.errors, rng))[0] for _ in range(3000)]
    for name in ("s_meas_s", "n_meas"):
        assert ks_2samp(batch[name], [getattr(row, name) for row in rows]).pvalue > 0.005
    np.testing.assert_array_equal(own(range(777, 1234))["n_meas"], batch["n_meas"][777:1234])


def test_calibration_on_a_measured_pulsar_feeds_a_fit(ray, young, tmp_path):
    young.write(tmp_path / "t.csv")
    own = {"table": tmp_path / "t.csv", "pulsar": young["name"][0], "chi2": 1e-36, "progress": False}
    cubic, quintic = (raybrake.calibrate(out=tmp_path / f"{d}.zarr", degree=d, **own) for d in (3, 5))
    assert quintic["C1"] < cubic["C1"] / 2
    usual, changed = (raybrake.fit(young, engine="quadrature", calibration=tmp_path / f"{d}.zarr") for d in (3, 5))
    assert changed.tree["pulsars"]["chi_quantiles"].median() > 1.3 * usual.tree["pulsars"]["chi_quantiles"].median()
