import pytest

import raybrake


def test_table_and_residuals_read_back_exactly(young, tmp_path):
    young.write(tmp_path / "t.csv")
    assert raybrake.read_measurements(tmp_path / "t.csv", residuals=True).digest() == young.digest()
    raybrake.Measurements(young.columns | {"s_meas_s": 2 * young["s_meas_s"]}).write(tmp_path / "t.csv")
    with pytest.raises(raybrake.InputError, match="do not give its S"):
        raybrake.read_measurements(tmp_path / "t.csv", residuals=True)
