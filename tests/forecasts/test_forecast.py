import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import raybrake
from analysis import backtest
from analysis.generators import decades
from raybrake.store.sample import read_sample

QUIET = {"workers": 1, "progress": False}


def made(rng, log10_amplitude, **more):
    return decades.pulsar(
        rng, kyr=10, index=rng.normal(2.5, 0.3), log10_amplitude=log10_amplitude, toas=40, years=8, **more
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Three pulsars that count, a hopeless one, a glitching one, and a quoted index."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("forecast")
    pulsars = [made(rng, -9.8) for _ in range(3)] + [made(rng, -6), made(rng, -10.5, recovery=20, wait_years=5)]
    quoted = {"name": np.array(["Q"], object), "n_meas": np.array([2.6]), "n_meas_err": np.array([0.5])}
    quoted |= {"nu_hz": np.array([5.0]), "nudot_hz_s": np.array([-1e-11])}
    table = raybrake.Measurements.join([decades.table(pulsars), raybrake.Measurements(quoted)])
    settings = {"likelihood": "spectral", "engine": "quadrature", "noise_prior": "learned", "index": "long_term"}
    raybrake.fit(table, out=folder / "fit.zarr", priors="real", draws=100, **settings)
    return folder, table


@pytest.mark.xdist_group("forecast")
def test_from_a_fit_to_a_plan(folder, run):
    Path("new.csv").write_text("name,nu_hz,nudot_hz_s\nP0,5,-1e-11\nYoung,6,-5e-11\nMagnetar,0.13,-1e-11\n")
    words = "--years 8 --observations 60 --candidates new.csv --out plan.csv --report r --workers 1 --json"
    status, out, error = run(f"forecast {folder[0]}/fit.zarr {words}")
    assert status == 0, error
    summary, plan = json.loads(out), pd.read_csv("plan.csv", index_col="name")
    assert list(plan.columns[:5]) == ["width_now", "width_q05", "width_median", "width_q95", "gain"]
    assert summary["kept"] == {"Q": "it is only a quoted index"}
    assert plan.loc["Q", "width_median"] == plan.loc["Q", "width_now"] > 3.29 * 0.5  # with its timing noise
    assert plan.loc["P3", "gain"] < 1e-3 < plan.loc[["P0", "P1", "P2"], "gain"].min()
    assert plan.loc["P4", "what_helps"] == "the next glitch"
    assert list(plan.index[plan["is_candidate"] > 0]) == ["Young"]
    assert 0 < plan["proposed_observations"].sum() <= 60
    assert summary["mu_pl"]["width_median"] < summary["mu_pl"]["width_now"]
    assert {"plan.csv", "plan.tex", "population.pdf", "pulsars.pdf"} <= {path.name for path in Path("r").rglob("*")}


@pytest.mark.xdist_group("forecast")
def test_a_store_keeps_the_timing_models(folder):
    stored = read_sample(raybrake.open_store(folder[0] / "fit.zarr"))
    assert [model.glitches for model in stored.models] == [model.glitches for model in folder[1].models]


@pytest.mark.xdist_group("forecast")
def test_a_store_without_them_is_refused_with_the_remedy(folder):
    tree = raybrake.open_store(folder[0] / "fit.zarr").drop_nodes("timing_models")
    with pytest.raises(raybrake.InputError, match="Make a new fit with: raybrake analyse"):
        raybrake.forecast(raybrake.Fit({}, tree), 5)
    with pytest.raises(raybrake.InputError, match="years = 1000"):
        raybrake.forecast(folder[0] / "fit.zarr", 1000)


@pytest.mark.slow
@pytest.mark.long
def test_a_study_with_more_years_agrees(ray, tmp_path):
    rng = np.random.default_rng(1)
    table = decades.table([made(rng, -9.5) for _ in range(5)])
    raybrake.fit(table, out=tmp_path / "fit", likelihood="spectral", engine="quadrature", priors="real")
    quick = raybrake.forecast(tmp_path / "fit", 16, **QUIET).summary["mu_pl"]
    (full,) = raybrake.study(like=tmp_path / "fit", years=16, realizations=16, out=tmp_path / "s", progress=False)[
        "cells"
    ]
    assert raybrake.open_store(tmp_path / "s")["t_obs_days"].values == pytest.approx(24 * 365.25)
    assert full["coverage90"]["n_pl"] > 0.75
    assert quick["width_median"] == pytest.approx(full["median_width90"]["mu_pl"], rel=0.4)  # widths scatter by half


@pytest.mark.slow
@pytest.mark.long
def test_a_forecast_from_half_of_the_data_holds_what_all_of_them_give():
    rng = np.random.default_rng(2)
    table = decades.table(decades.population(rng, "rising", loud=False, count=18, years=20, toas=80))
    half, whole = (raybrake.noise(each, progress=False) for each in (backtest.without_last(table, 10), table))
    as_analysed = raybrake.fit(half, engine="quadrature", noise_prior="learned", population="torque")
    holds, ratio = backtest.compare(raybrake.forecast(as_analysed, 10, progress=False), whole)
    assert holds.sum() >= 12  # at 88%, fewer has a probability of under 1%
    assert 0.65 < np.median(ratio) < 1.55  # each scatters by 0.55 in its logarithm, and so their median by 0.16
