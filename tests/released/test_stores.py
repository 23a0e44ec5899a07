import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import raybrake
from raybrake.store import migrations
from raybrake.store.format import FORMAT_VERSION
from tests.helpers import assert_probabilities


@pytest.mark.parametrize("archive", [f"format-{number}.zip" for number in range(1, 6)])
@pytest.mark.slow
def test_stores_still_open_resume_and_report(ray, tmp_path, archive):
    shutil.unpack_archive(Path(__file__).with_name(archive), tmp_path)
    for kind, expected in json.loads((tmp_path / "expected.json").read_text()).items():
        found = raybrake.status(tmp_path / f"{kind}.zarr")
        for path, value in expected.items():
            seen = found
            for key in path.split("/"):
                seen = seen[int(key) if key.isdecimal() else key]
            assert seen == pytest.approx(value, rel=1e-9)
        assert raybrake.write_report(tmp_path / f"{kind}.zarr", tmp_path / kind).exists()
    stored = xr.open_zarr(tmp_path / "study.zarr", chunks=None).load()
    spec = json.loads(stored.attrs["spec"])
    assert raybrake.study(spec, out=tmp_path / "study.zarr", realizations=3, progress=False)["cells"][0]["done"] == 3
    again = raybrake.replay(tmp_path / "study.zarr", 1).tree["observed_data"]["n_meas"]
    np.testing.assert_allclose(again, stored["n_meas"][0, 1, : again.size], rtol=1e-6)


@pytest.mark.slow
def test_each_kind_of_format_1_resumes_to_the_numbers_of_a_new_store(ray, tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("format-1-resumable.zip"), tmp_path)
    monkeypatch.chdir(tmp_path)
    method = {
        "paper": True,
        "likelihood": "toa",
        "engine": "quadrature",
        "population": "mixture",
        "draws": 100,
        "chains": 2,
    }
    stored = raybrake.status("fit.zarr")
    again = raybrake.fit("t.csv", **method | {"draws": 5000}).tree["posterior"]["mu_pl"].values
    # The stored mixture was summed on a grid, and today's is sampled.
    assert_probabilities([np.mean(again < value) for value in stored["mu_pl"].values()], effective=1000)

    study = {"pulsars": 2, "toas": 12, "engine": "quadrature", "truth": "prior", "population": ["gaussian", "mixture"]}
    for run, kind, spec in ((raybrake.study, "study", study), (raybrake.calibrate, "calibration", {"chi2": 1e-38})):
        zarr.open_array(f"{kind}.zarr/status")[..., 1] = -1  # as if its driver had been killed
        for out in (f"{kind}.zarr", f"new-{kind}.zarr"):
            run(spec, out=out, realizations=40, progress=False)
        old, new = (
            xr.open_zarr(out, chunks=None).drop_vars("failure", errors="ignore")
            for out in (f"{kind}.zarr", f"new-{kind}.zarr")
        )
        assert (old.attrs["raybrake_format"], old["status"].values.any()) == (1, False)
        new = new[list(old.data_vars)]  # an old store gains no variables
        if kind == "study":
            np.testing.assert_allclose(old["mu_pl_rank"], new["mu_pl_rank"], atol=0.06)
            np.testing.assert_allclose(old["n_meas"], new["n_meas"], rtol=1e-5)
            xr.testing.assert_allclose(*(each.sel(population="gaussian") for each in (old, new)), rtol=1e-5, atol=1e-7)
            old, new = (each.isel(realization=[1, *range(4, 40)]) for each in (old, new))  # those that were added
        xr.testing.assert_allclose(old, new, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
def test_format_4_resumes_extends_and_widens_with_its_users_code(ray, tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("format-4.zip"), tmp_path)
    monkeypatch.chdir(tmp_path)
    own = {"simulator": "understated.py:survey", "likelihood": "quoted", "engine": "quadrature", "progress": False}
    built_in = {"nudot_min": 1e-13, "toas": 30, "engine": "quadrature", "progress": False}
    for out, spec, sizes in (("own.zarr", own, [4]), ("study.zarr", built_in, [3, 4])):
        before = xr.open_zarr(out, chunks=None)["mu_pl_rank"].values.ravel()
        raybrake.study(out=out, pulsars=sizes, realizations=3, **spec)
        assert xr.open_zarr(out).attrs["raybrake_format"] == 4
        wider = raybrake.study(out=out, pulsars=[*sizes, 5], realizations=3, **spec)
        assert [cell["done"] for cell in wider["cells"]] == [3] * (len(sizes) + 1)
        np.testing.assert_array_equal(raybrake.open_store(out)["mu_pl_rank"].values[:-1, :2].ravel(), before)
    assert raybrake.calibrate(out="calibration.zarr", chi2=1e-38, realizations=80, progress=False)["cells"]
    quick, spectral = {"paper": True, "chains": 2, "draws": 100}, {"likelihood": "spectral", "priors": "real"}
    with pytest.raises(raybrake.InputError, match="its likelihood has no glitches"):  # as all these pulsars have
        raybrake.fit("t.csv", out="own-fit.zarr", population="with_field.py:WithField", **quick)
    assert raybrake.status("own-fit.zarr")["mu_pl"]
    for out, settings in (
        ("fit.zarr", spectral | {"engine": "quadrature"}),
        ("torque.zarr", spectral | {"population": "torque"}),
    ):
        old = raybrake.status(out)
        new = raybrake.fit("t.csv", out=out, **quick, **settings)  # by this code, and not the old result
        assert raybrake.status(out.replace(".zarr", "-before-1.zarr")) == old != new.summary == raybrake.status(out)
        assert json.loads(new.tree.attrs["versions"])["raybrake"] == raybrake.__version__
    with pytest.raises(raybrake.InputError, match=r"was made by raybrake 0\.3"):
        raybrake.fit("t.csv", out="fit-before-1.zarr")
    for out in ("fit-before-1.zarr", "torque-before-1.zarr"):
        assert raybrake.forecast(out, years=3, progress=False)
        assert raybrake.study(like=out, out=f"like-{out}", realizations=1, progress=False)["cells"][0]["done"] == 1


@pytest.mark.slow
def test_format_5_says_what_its_second_fit_gave(ray, tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("format-5.zip"), tmp_path)
    monkeypatch.chdir(tmp_path)
    centre = f"centres on {raybrake.status('two-fits.zarr')['torque']['mu_pl']['median']:.3g}"
    assert centre in raybrake.write_report("two-fits.zarr", "report").read_text()
    assert centre in " ".join(raybrake.compare(["two-fits.zarr", "torque.zarr"])["warnings"])
    assert centre in " ".join(raybrake.forecast("two-fits.zarr", years=3, progress=False).summary["warnings"])
    assert raybrake.open_store("two-fits.zarr")["torque"]["mu_pl"].size == 200
    assert not raybrake.compare(["fit.zarr", "fit.zarr"])["strong"]


@pytest.mark.slow
def test_a_study_of_the_old_noise_model_opens_and_is_not_extended(ray, tmp_path, monkeypatch):
    spec = {"likelihood": "spectral", "engine": "quadrature", "pulsars": 1, "toas": 20, "progress": False}
    raybrake.study(out=tmp_path / "s.zarr", realizations=1, **spec)
    monkeypatch.setattr(migrations, "NOISE_MODEL_SINCE", FORMAT_VERSION + 1)  # as a later model will
    with pytest.raises(raybrake.InputError, match="cannot hold two methods"):
        raybrake.study(out=tmp_path / "s.zarr", realizations=2, **spec)
    with pytest.raises(raybrake.InputError, match="cannot hold two methods"):
        raybrake.replay(tmp_path / "s.zarr", 0)
    assert raybrake.status(tmp_path / "s.zarr")["cells"][0]["done"] == 1
