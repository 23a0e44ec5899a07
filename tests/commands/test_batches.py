"""However a study is cut into tasks and whoever writes them, it stores the same numbers."""

import os
from pathlib import Path

import pytest
import xarray as xr

import raybrake
from raybrake.pipeline import batches, sweeps
from raybrake.store.shards import Shard
from raybrake.store.sweep import SweepWriter
from raybrake.studies import variables
from tests.helpers import assert_same_numbers

SMALL = {"pulsars": 3, "engine": "quadrature", "likelihood": "paper", "realizations": 70, "progress": False}


@pytest.fixture(autouse=True)
def short_shards(monkeypatch):
    monkeypatch.setattr(variables, "_LONGEST_SHARD", 16)


@pytest.mark.parametrize("place", ["disk", "s3"])
@pytest.mark.slow
def test_workers_killed_in_the_middle_of_writing(ray, s3, tmp_path, monkeypatch, place):
    driver = os.getpid()

    class Dying(Shard):
        def write(self, rows):
            if os.getpid() != driver and self.first == 16:
                Shard(*self).write(dict(list(rows.items())[:5]))
                (tmp_path / "died").touch()
                os.kill(os.getpid(), 9)
            Shard(*self).write(rows)

    expected, by_workers = raybrake.study(out=tmp_path / "whole", writers="driver", **SMALL), []
    out, mark_done = "s3://bucket/killed.zarr" if place == "s3" else tmp_path / "s", SweepWriter.mark_done
    monkeypatch.setattr(SweepWriter, "shard", lambda self, *key: Dying(self.url, self.packing, *key))
    monkeypatch.setattr(SweepWriter, "mark_done", lambda *key: by_workers.append(key[2]) or mark_done(*key))
    assert raybrake.study(out=out, writers="workers", **SMALL)["cells"] == expected["cells"]
    assert ((tmp_path / "died").exists(), sorted(by_workers)) == (True, [0, 32, 48])
    assert_same_numbers(out, tmp_path / "whole")
    assert raybrake.status(out)["cells"] == expected["cells"]


@pytest.mark.parametrize("writers", ["driver", "workers"])
@pytest.mark.slow
def test_a_failure_stays_in_its_own_realization(ray, tmp_path, monkeypatch, writers):
    def faulty(realizers, *rest):
        return batches.FitBatch({(): lambda index: 1 / 0 if index == 21 else realizers[()](index)}, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(sweeps, "FitBatch", faulty)
        found = raybrake.study(out=tmp_path / "s", writers=writers, **SMALL)
    assert ([each["realization"] for each in found["failures"]], found["cells"][0]["done"]) == ([21], 69)
    raybrake.study(out=tmp_path / "s", writers=writers, retry_failed=True, **SMALL)
    raybrake.study(out=tmp_path / "whole", workers=1, **SMALL)
    assert_same_numbers(tmp_path / "s", tmp_path / "whole")


@pytest.mark.slow
def test_keeping_only_the_population_gives_the_same_summary(ray, tmp_path):
    whole, lean = (
        raybrake.study(out=tmp_path / keep, keep=keep, **SMALL)["cells"][0] for keep in ("pulsars", "population")
    )
    for key in ("coverage90", "uniformity_p", "median_width90"):
        assert lean[key] == whole[key]
    assert xr.open_zarr(tmp_path / "population").sizes["pulsar"] == 1
    assert Path(raybrake.write_report(tmp_path / "population", tmp_path / "report")).exists()
