import numpy as np
import pytest

import raybrake
from tests.helpers import DATA, needs_data


def fit(table, **settings):
    return raybrake.fit(table, engine="quadrature", **settings).summary


@pytest.mark.slow
def test_simulated_files_come_back_through_pint_and_a_bad_one_stops_nothing(ray, tmp_path):
    table = raybrake.simulate(pulsars=12, epochs="random", toa_err_dex=0.3, seed=4, toas_dir=tmp_path / "flat")
    (tmp_path / "bad").mkdir()
    (tmp_path / "bad" / "lonely.par").write_text("F0 1\n")
    found = raybrake.measure(tmp_path, out=tmp_path / "t.csv", progress=False)
    assert "no lonely.tim" in found.failures[str(tmp_path / "bad" / "lonely.par")]
    table = table.take(np.argsort(table["name"]))
    assert (table["s_meas_s"] * table["nu_hz"]).max() > 0.5
    assert (abs(found.table["nuddot_hz_s2"] - table["nuddot_hz_s2"]) < 0.01 * table["nuddot_err_hz_s2"]).all()
    np.testing.assert_allclose(found.table["s_meas_s"], table["s_meas_s"], rtol=1e-3)
    assert fit(tmp_path / "t.csv", likelihood="toa")["mu_pl"] == pytest.approx(
        fit(table, likelihood="toa")["mu_pl"], abs=0.01
    )


@needs_data
@pytest.mark.slow
def test_real_pulsars_match_the_reference(ray):
    reference = raybrake.read_measurements(DATA / "utmost" / "measurements.csv")
    reference = reference.take((reference["flags"] != "") | (np.arange(200) % 10 == 0))
    pars = [DATA / "utmost" / "pulsars" / f"{name}.par" for name in reference["name"]]
    found = raybrake.measure(pars, clock_dir=DATA / "utmost" / "clock", progress=False)
    assert [("J1600-3053" in par, "M2 is negative" in why) for par, why in found.failures.items()] == [(True, True)]
    reference = reference.take(reference["name"] != "J1600-3053")
    # Vela's ν̈ is known to 3e-5 of itself, so the choice of epoch shows.
    error = np.maximum(0.1 * reference["nuddot_err_hz_s2"], 1e-4 * abs(reference["nuddot_hz_s2"]))
    assert (abs(found.table["nuddot_hz_s2"] - reference["nuddot_hz_s2"]) < error).all()
    np.testing.assert_allclose(found.table["s_meas_s"], reference["s_meas_s"], rtol=0.01)
    flags = dict(zip(found.table["name"], found.table["flags"], strict=True))
    assert (flags["J0835-4510"], flags["J0437-4715"]) == ("glitch", "binary recycled")
    assert "the ephemeris DE430 is replaced by DE421" in found.warnings
