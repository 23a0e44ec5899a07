import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import raybrake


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
