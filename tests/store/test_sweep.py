import errno
import functools
import itertools
import json

import numpy as np
import pytest
import xarray as xr
import zarr

import raybrake
from raybrake.store import shards
from raybrake.store.claim import Claim
from raybrake.store.format import header
from raybrake.store.layout import DONE, Layout, Variable
from raybrake.store.record import Record
from raybrake.store.widening import write_sweep
from tests.helpers import assert_same_numbers

SMALL = {"pulsars": 5, "engine": "quadrature", "progress": False}


def fill(url, realizations):
    layout = Layout({"x": [1, 2]}, {}, {"a": Variable("a"), "b": Variable("b", dtype="int32")}, longest_shard=4)
    record = Record.of("study", {"seed": 0, "realizations": realizations}, {})
    with write_sweep(str(url), layout, header(record, "none"), {}) as writer:
        for cell, rows in writer.missing(False):
            writer.record(cell, rows, {"a": np.array(rows) + cell[0] / 2, "b": np.array(rows), "status": DONE})


@pytest.mark.slow
def test_disk_that_fills_at_any_write_leaves_a_store_that_resumes(tmp_path, monkeypatch):
    fill(tmp_path / "whole", 7)
    writers = {(zarr.storage._local, "_put"): zarr.storage._local._put, (shards, "put"): shards.put}
    for allowed in itertools.count():
        writes = itertools.count()

        def put(real, *arguments, allowed=allowed, writes=writes, **options):
            if next(writes) >= allowed:
                raise OSError(errno.ENOSPC, "No space left on device")
            return real(*arguments, **options)

        with monkeypatch.context() as patch:
            for (module, name), real in writers.items():
                patch.setattr(module, name, functools.partial(put, real))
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


@pytest.mark.slow
def test_s3(ray, s3, young, tmp_path):
    raybrake.study(out=tmp_path / "s", realizations=4, **SMALL)
    for count in (2, 4):
        raybrake.study(out="s3://bucket/s.zarr", realizations=count, **SMALL)
    assert_same_numbers("s3://bucket/s.zarr", tmp_path / "s")
    with Claim("s3://bucket/s.zarr"), pytest.raises(raybrake.InputError, match="in use"):
        raybrake.study(out="s3://bucket/s.zarr", realizations=5, **SMALL)
    summary = raybrake.fit(young.take(np.arange(3)), out="s3://bucket/f.zarr", engine="quadrature").summary
    assert raybrake.status("s3://bucket/f.zarr") == summary
    assert b"of 3 pulsars" in s3.cat_file(raybrake.write_report("s3://bucket/f.zarr", "s3://bucket/report"))
    assert s3.cat_file("bucket/report/figures/corner.pdf").startswith(b"%PDF")
    with pytest.raises(raybrake.InputError, match="cannot be reached"):
        raybrake.study(out="s3://no-such-bucket/s.zarr", **SMALL)


@pytest.mark.slow
def test_dry_run_gives_true_bytes_and_files(ray, tmp_path):
    for name, run, settings in (("c", raybrake.calibrate, {"progress": False}), ("s", raybrake.study, SMALL)):
        estimate = run(out=tmp_path / name, realizations=300, dry_run=True, **settings)
        run(out=tmp_path / name, realizations=300, **settings)
        sizes = [path.stat().st_size for path in (tmp_path / name).rglob("*") if path.is_file()]
        assert (estimate["storage_bytes"], estimate["storage_files"]) == (sum(sizes), len(sizes))
        assert sum(sizes) < 10**6
