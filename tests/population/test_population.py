import sys
import types

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import raybrake
from raybrake.population.catalogue import load_catalogue
from raybrake.population.inject import Survey
from raybrake.population.recipe import Recipe
from tests.helpers import DATA, needs_data


def test_recipe_draws_the_papers_distributions():
    table = raybrake.simulate(pulsars=2000, seed=1)
    assert stats.kstest(table["n_pl_true"], stats.norm(4, 0.5).cdf).pvalue > 0.01
    assert stats.kstest(table["t_obs_days"] / 365.25, stats.uniform(7, 8).cdf).pvalue > 0.01
    assert (table["n_toa"].min(), table["n_toa"].max()) == (80, 300)
    # log₁₀ χ is the difference of two uniform variates, of widths 3.5 and 2.
    assert stats.kstest(np.log10(table["chi_true"]), stats.trapezoid(2 / 5.5, 3.5 / 5.5, -22.5, 5.5).cdf).pvalue > 0.01


def test_noise_in_nu_alone_is_a_random_walk():
    quiet = {"log10_sigma2_min": -90, "log10_sigma2_max": -90, "toa_err_us": 1e-3, "span_years": 10, "toas": 300}
    table = raybrake.simulate(pulsars=400, sigma2_nu=1e-24, nudot_max=1e-14, **quiet)
    # What a cubic leaves of an integrated Wiener process has a mean square of σ² T³ / 6930.
    ratio = (table["s_meas_s"] * table["nu_hz"]) ** 2 / (1e-24 * table.span**3 / 6930)
    assert ratio.mean() == pytest.approx(1, abs=4 * ratio.std() / 20)


def test_stand_in_has_the_catalogues_share_of_young_pulsars():
    braking = -load_catalogue().nudot
    assert [np.mean(braking > cut) for cut in (1e-14, 1e-13, 1e-12)] == pytest.approx([0.45, 0.17, 0.045], abs=0.01)


def test_given_epochs_and_errors(tmp_path):
    (tmp_path / "e.csv").write_text(
        "MJD,error (us)\n" + "".join(f"{55000 + d},{d}\n" for d in (900, 1, 50, 70, 300, 500, 600))
    )
    left = raybrake.simulate(pulsars=1, epochs=tmp_path / "e.csv").residuals[0]
    np.testing.assert_allclose((left.t - left.t[0]) / 86400 + 1, left.error * 1e6, atol=1e-4)


def test_catalogue_forms_agree(tmp_path, monkeypatch):
    (tmp_path / "c.db").write_text(
        "PSRJ A\nRAJ 06:30 1 x\nDECJ -00:30:00\nP0 0.5 1 x\nP1 1E-15\n@---\nPSRJ B\nP0 1\n@---\n"
    )
    (tmp_path / "c.csv").write_text("PSRJ;RAJ;DECJ;F0;F1\nA;06:30:00;-00:30;2;-4e-15\nB;*;*;1;*\n")
    frame = pd.DataFrame(
        {"PSRJ": ["A", "B"], "F0": [2, 1], "F1": [-4e-15, None], "RAJD": [97.5, 0], "DECJD": [-0.5, 0]}
    )
    monkeypatch.setitem(
        sys.modules, "psrqpy", types.SimpleNamespace(QueryATNF=lambda **_: types.SimpleNamespace(pandas=frame))
    )
    for source in (tmp_path / "c.db", tmp_path / "c.csv", "atnf"):
        found = load_catalogue(source)
        assert list(found.names) == ["A"]
        np.testing.assert_allclose([found.nu, found.nudot, found.ra, found.dec], [[2], [-4e-15], [97.5], [-0.5]])


@needs_data
def test_psrcat_agrees_with_psrqpy():
    from psrqpy import QueryATNF

    ours = Survey.plan(Recipe(catalogue=str(DATA / "psrcat.db"))).candidates
    theirs = QueryATNF(loadfromdb=str(DATA / "psrcat.db")).pandas.set_index("PSRJ").loc[ours.names]
    assert ours.nu.size == 1434
    np.testing.assert_allclose([ours.nu, ours.nudot], [theirs["F0"], theirs["F1"]], rtol=1e-9)
    np.testing.assert_allclose([ours.ra, ours.dec], [theirs["RAJD"], theirs["DECJD"]], atol=0.01)


def test_table_and_residuals_read_back_exactly(young, tmp_path):
    young.write(tmp_path / "t.csv")
    assert raybrake.read_measurements(tmp_path / "t.csv", residuals=True).digest() == young.digest()
    raybrake.Measurements(young.columns | {"s_meas_s": 2 * young["s_meas_s"]}).write(tmp_path / "t.csv")
    with pytest.raises(raybrake.InputError, match="do not give its S"):
        raybrake.read_measurements(tmp_path / "t.csv", residuals=True)
