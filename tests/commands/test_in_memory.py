"""Data that are in memory, and results as data."""

import astropy.table
import numpy as np
import pandas as pd
import pytest
from astropy import units

import raybrake
from analysis.generators import independent
from raybrake.pipeline import noise_fits
from raybrake.pulsar_noise.likelihoods import spectral
from raybrake.timing import barycentre
from tests.helpers import assert_probabilities

QUICK = {"engine": "quadrature", "draws": 100}


def test_tables_give_the_numbers_of_their_files(young, tmp_path):
    young.write(tmp_path / "t.csv")
    frame, residuals = (pd.read_csv(tmp_path / name) for name in ("t.csv", "t.residuals.csv"))
    with_units = astropy.table.QTable.from_pandas(frame.rename(columns={"t_obs_days": "Tobs"}))
    with_units["Tobs"] = (with_units["Tobs"] * units.day).to(units.s)
    wanted = raybrake.fit(tmp_path / "t.csv", likelihood="calibrated", **QUICK).summary["mu_pl"]
    for table in (frame, frame.set_index("name"), with_units):
        assert raybrake.fit(table, **QUICK).summary["mu_pl"] == pytest.approx(wanted, rel=1e-9)
    np.testing.assert_allclose(raybrake.read_measurements(frame, residuals=residuals).residuals[3], young.residuals[3])
    with pytest.raises(raybrake.InputError, match=r"^<table 1>/DataFrame, row 2, column nu_hz"):
        raybrake.fit(frame.assign(nu_hz=-1.0))


def test_pints_objects_give_the_numbers_of_their_files(tmp_path):
    raybrake.simulate(pulsars=1, nudot_min=1e-12, toas=40, toas_dir=tmp_path)
    (par,), (tim,) = tmp_path.glob("*.par"), tmp_path.glob("*.tim")
    with barycentre._contained(download=False):
        model = barycentre.pint.models.get_model(par)
        toas = barycentre.pint.toa.get_TOAs(tim, ephem=barycentre._use_ephemeris("DE421"), include_bipm=False)
        given = raybrake.measure((model, toas), progress=False).table
    wanted = raybrake.measure(par, progress=False).table
    assert list(given["name"]) == list(wanted["name"])
    assert given["n_meas"] == pytest.approx(wanted["n_meas"], abs=1e-3 * wanted["n_meas_err"][0])
    assert given["s_meas_s"] == pytest.approx(wanted["s_meas_s"], rel=1e-4)


@pytest.fixture(scope="module")
def noise():
    rng = np.random.default_rng(0)
    return raybrake.noise(independent.table([independent.pulsar(rng, 4, toas=40) for _ in range(3)]), progress=False)


def test_draws_of_one_pulsar_follow_its_quantiles(noise):
    row = noise.summary["per_pulsar"][1]
    draws = noise.draws(row["name"], 20_000)
    assert_probabilities([np.mean(draws < row[f"n_{point}"]) for point in ("q05", "median", "q95")], draws.size)
    with pytest.raises(raybrake.InputError, match="No pulsar is called"):
        noise.draws("nobody", 1)


def test_a_finished_noise_fit_is_not_repeated(noise, monkeypatch):
    wanted = raybrake.fit(noise._fitted.measurements, likelihood="spectral", priors="real", **QUICK).summary
    for module in (noise_fits, spectral):
        monkeypatch.setattr(module, "fit_noise", None)
    assert raybrake.fit(noise, **QUICK).summary == wanted
    with pytest.raises(raybrake.InputError, match="fitted with another log_chi_sd"):
        raybrake.fit(noise, priors="wide", **QUICK)


@pytest.mark.parametrize("noise_prior", ["fixed", "learned"])
def test_loo_agrees_with_leaving_each_pulsar_out(young, noise_prior):
    """p(one pulsar | the others) is the ratio of the evidences with it and without it."""
    from arviz_stats import loo

    table = young.take(np.arange(12))
    options = {"likelihood": "calibrated", "population": "gaussian", "engine": "quadrature", "noise_prior": noise_prior}
    whole = raybrake.fit(table, **options)
    found = loo(whole.tree, pointwise=True, reff=1.0)
    for m in np.argsort(-whole.tree["pulsars"]["information"].values)[[0, 2, 11]]:
        without = raybrake.fit(table.take(np.arange(12) != m), **options, draws=100).summary
        error = np.hypot(whole.summary["log_evidence_error"], without["log_evidence_error"])
        assert found.elpd_i[m] == pytest.approx(
            whole.summary["log_evidence"] - without["log_evidence"], abs=0.1 + 3 * error
        )
