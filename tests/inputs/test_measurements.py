import numpy as np
import pytest

import raybrake
from raybrake.timing.fit import Measurement


def test_table_and_residuals_read_back_exactly(young, tmp_path):
    young.write(tmp_path / "t.csv")
    read = raybrake.read_measurements(tmp_path / "t.csv", residuals=True)
    for name in ("name", *Measurement._fields):
        np.testing.assert_array_equal(read[name], young[name])
    np.testing.assert_array_equal(np.hstack(read.residuals), np.hstack(young.residuals))
    raybrake.Measurements(young.columns | {"s_meas_s": 2 * young["s_meas_s"]}).write(tmp_path / "t.csv")
    with pytest.raises(raybrake.InputError, match="do not give its S"):
        raybrake.read_measurements(tmp_path / "t.csv", residuals=True)
