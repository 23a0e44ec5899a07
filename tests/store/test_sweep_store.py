import errno
import itertools
import json
import os
import shutil
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from moto.server import ThreadedMotoServer

import raybrake
from raybrake.store.claim import Claim
from raybrake.store.format import header
from raybrake.store.sweep import DONE, Layout, Variable, write_sweep
from tests.helpers import assert_same_numbers, free_port

SMALL = {"pulsars": 5, "engine": "quadrature", "progress": False}


def fill(url, realizations):
    layout = Layout({"x": [1, 2]}, {}, {"a": Variable("a"), "b": Variable("b", dtype="int32")}, chunk=3)
    with write_sweep(
        str(url), layout, header("study", {"seed": 0, "realizations": realizations}, {}, "none")
    ) as writer:
        for cell, rows in writer.missing(False, 2):
            writer.record(cell, rows, {"a": np.array(rows) + cell[0] / 2, "b": np.array(rows)}, DONE)


def test_disk_that_fills_at_any_write_leaves_a_store_that_resumes(tmp_path, monkeypatch):
    fill(tmp_path / "whole", 7)
    real = zarr.storage._local._put
    for allowed in itertools.count():
        writes = itertools.count()

        def put(*arguments, allowed=allowed, writes=writes, **options):
            if next(writes) >= allowed:
                raise OSError(errno.ENOSPC, "No space left on device")
            return real(*arguments, **options)

        with monkeypatch.context() as patch:
            patch.setattr(zarr.storage._local, "_put", put)
            try:
                fill(tmp_path / str(allowed), 4)
                fill(tmp_path / str(allowed), 7)
                break
            except raybrake.RaybrakeError as error:
                assert "disk is full" in str(error)
        fill(tmp_path / str(allowed), 7)
        assert_same_numbers(tmp_path / str(allowed), tmp_path / "whole")
        assert json.loads(xr.open_zarr(tmp_path / str(allowed)).attrs["spec"])["realizations"] == 7
    assert allowed > 30


def test_extending_keeps_what_is_there_and_equals_one_run(ray, tmp_path):
    raybrake.study(out=tmp_path / "whole", realizations=9, workers=1, **SMALL)
    raybrake.study(out=tmp_path / "grown", realizations=4, **SMALL)
    evidence = zarr.open_array(tmp_path / "grown" / "log_evidence")
    first, evidence[0] = evidence[0], 42.0
    raybrake.study(out=tmp_path / "grown", realizations=9, **SMALL)
    evidence = zarr.open_array(tmp_path / "grown" / "log_evidence")
    assert evidence[0] == 42
    evidence[0] = first
    assert_same_numbers(tmp_path / "grown", tmp_path / "whole")
    assert raybrake.study(out=tmp_path / "grown", realizations=2, **SMALL)["cells"][0]["done"] == 9


def test_other_spec_or_changed_file_is_refused_but_a_moved_file_is_not(ray, tmp_path):
    for name in "ab":
        (tmp_path / name).write_text("name,F0,F1\nA,2,-1e-13\n")
    raybrake.study(out=tmp_path / "s", realizations=1, catalogue=tmp_path / "a", **SMALL)
    raybrake.study(out=tmp_path / "s", realizations=2, catalogue=tmp_path / "b", **SMALL)
    with pytest.raises(raybrake.InputError, match="seed was 0 and is now 1"):
        raybrake.study(out=tmp_path / "s", seed=1, catalogue=tmp_path / "a", **SMALL)
    (tmp_path / "b").write_text("name,F0,F1\nA,3,-1e-13\n")
    with pytest.raises(raybrake.InputError, match="contents of catalogue changed"):
        raybrake.study(out=tmp_path / "s", catalogue=tmp_path / "b", **SMALL)
    with pytest.raises(raybrake.InputError, match="not a raybrake store"):
        raybrake.study(out=tmp_path, **SMALL)


def test_claims(tmp_path):
    url, file = str(tmp_path / "s"), tmp_path / "s.claim"
    with Claim(url) as claim:
        with pytest.raises(raybrake.InputError, match="in use by process"):
            fill(url, 2)
        owner = json.loads(file.read_text())
        file.write_text(json.dumps(owner | {"host": "elsewhere"}))
        with pytest.raises(raybrake.RaybrakeError, match="taken over"):
            claim.check()
    with pytest.raises(raybrake.InputError, match="on elsewhere"):
        fill(url, 2)
    os.utime(file, (time.time() - 100,) * 2)
    fill(url, 2)
    file.write_text(json.dumps(owner | {"started": 0}))  # the process id now belongs to another process
    fill(url, 3)
    assert not file.exists()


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
    zarr.open_group(tmp_path / "s").attrs["raybrake_format"] = 2
    with pytest.raises(raybrake.InputError, match="has format version 2"):
        raybrake.status(tmp_path / "s")


def test_stores_of_format_1_still_open_resume_and_report(ray, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format-1.zip"), tmp_path)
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


def test_s3(ray, young, tmp_path, monkeypatch):
    import fsspec

    port = free_port()
    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    for key, value in {
        "ACCESS_KEY_ID": "a",
        "SECRET_ACCESS_KEY": "b",
        "ENDPOINT_URL": f"http://127.0.0.1:{port}",
    }.items():
        monkeypatch.setenv(f"AWS_{key}", value)
    server.start()
    try:
        fsspec.filesystem("s3").mkdir("bucket")
        raybrake.study(out=tmp_path / "s", realizations=4, **SMALL)
        for count in (2, 4):
            raybrake.study(out="s3://bucket/s.zarr", realizations=count, **SMALL)
        assert_same_numbers("s3://bucket/s.zarr", tmp_path / "s")
        with Claim("s3://bucket/s.zarr"), pytest.raises(raybrake.InputError, match="in use"):
            raybrake.study(out="s3://bucket/s.zarr", realizations=5, **SMALL)
        summary = raybrake.fit(young, out="s3://bucket/f.zarr", engine="quadrature").summary
        assert raybrake.status("s3://bucket/f.zarr") == summary
        with pytest.raises(raybrake.InputError, match="cannot be reached"):
            raybrake.study(out="s3://no-such-bucket/s.zarr", **SMALL)
    finally:
        server.stop()
