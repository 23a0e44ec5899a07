import numpy as np
import pandas as pd
import pytest

import raybrake
from analysis.generators import ONE_POWER_LAW, independent
from tests.helpers import DATA, needs_data

PROMISED = """name n_q05 n_q25 n_median n_q75 n_q95 nuddot_hz_s2 nuddot_err_hz_s2 slope_q05 slope_median slope_q95
log10_amplitude_q05 log10_amplitude_median log10_amplitude_q95 log_bayes_red outliers log_bayes_glitch glitch_mjd"""


def test_plain_table_gives_the_promised_columns_and_a_bad_row_stops_nothing(tmp_path):
    rng = np.random.default_rng(0)
    independent.table([independent.pulsar(rng, 4, toas=40) for _ in range(3)]).write(tmp_path / "t.csv")
    rows = pd.read_csv(tmp_path / "t.csv")
    rows.loc[1, "nu_hz"] = -1
    rows.to_csv(tmp_path / "t.csv", index=False)
    summary = raybrake.noise(tmp_path / "t.csv", out=tmp_path / "n.csv").summary
    written = pd.read_csv(tmp_path / "n.csv")
    assert set(PROMISED.split()) <= set(written)
    assert (list(written["name"]), list(summary["failures"])) == (["P0", "P2"], ["P1"])
    assert written["glitch_mjd"].isna().all()
    with pytest.raises(raybrake.InputError, match="would be overwritten"):
        raybrake.noise(tmp_path / "t.csv", out=tmp_path / "t.csv")


@pytest.mark.slow
def test_check_on_old_pulsars_catches_intervals_that_are_too_narrow():
    rng = np.random.default_rng(1)
    table = independent.table([independent.pulsar(rng, 6, toas=40, nudot=-1e-16, loudness=30) for _ in range(40)])
    blind = raybrake.Priors(slope_max=2, glitch_rate=0, **ONE_POWER_LAW)  # hardly any power below 1/T
    honest, narrow = (raybrake.noise(table, priors=each, progress=False).summary for each in ("real", blind))
    assert honest["old_pulsars"]["verdict"] != narrow["old_pulsars"]["verdict"] == "too narrow"
    assert "not all that the model takes it for" in narrow["warnings"][-1]


@needs_data
@pytest.mark.slow
@pytest.mark.long
def test_real_old_pulsars_hold_three_as_often_as_they_claim(ray):
    red = pd.read_csv(DATA / "utmost" / "red-pulsars.csv")
    pars = [DATA / "utmost" / "pulsars" / f"{name}.par" for name in red["name"]]
    table = raybrake.measure(pars, clock_dir=DATA / "utmost" / "clock", progress=False).table
    found = raybrake.noise(table, progress=False).to_frame()
    assert 0.35 <= np.mean((found.n_q25 < 3) & (found.n_q75 > 3)) <= 0.65
    assert np.mean((found.n_q05 < 3) & (found.n_q95 > 3)) >= 0.8
    assert np.median((found.n_q95 - found.n_q05) / red["toa_width90"]) < 0.5
    assert "spectral" in " ".join(raybrake.fit(table, engine="quadrature", paper=True).summary["warnings"])
