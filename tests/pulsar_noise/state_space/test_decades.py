"""Pulsars with decades of data. `python -m analysis.long_series` runs the same kinds in bulk."""

import re

import numpy as np
import pandas as pd
import pytest

import raybrake
from analysis.generators import decades, young
from analysis.hosts import wait_until
from raybrake.cluster import runner as progress
from raybrake.physics.glitch import Glitch
from raybrake.pulsar_noise.state_space import converge
from tests.helpers import DATA, interval, needs_data


def noise(pulsars, **options):
    return raybrake.noise(decades.table(pulsars), workers=1, progress=False, **options)


def made(kind, count):
    return [decades.KINDS[kind](np.random.default_rng([5, m])) for m in range(count)]


@pytest.mark.slow
@pytest.mark.long
def test_switching_is_no_glitch_and_hides_none():
    found = noise(made("switching", 3) + made("switching, with a glitch", 2)).columns
    assert list(found["log_bayes_glitch"] > 5) == [False] * 3 + [True] * 2
    assert found["converged"].all()


@pytest.mark.slow
def test_slow_recoveries_are_fitted_and_leave_a_sharp_long_term_index():
    found = noise(made("recovering", 5))
    low, _, high = interval(found.columns, "n_long_term")
    assert np.sum((low < 3) & (high > 3)) >= 4
    assert np.median(high - low) < 10
    for days in (found.glitches["slow_recovery_days"], found.columns["slow_recovery_days"]):
        assert np.isfinite(days).mean() > 0.4
        assert 365 < np.nanmedian(days) < 3 * 365  # as they are drawn


def test_with_no_glitch_in_view_the_long_term_index_is_the_one_measured():
    rng, quiet = np.random.default_rng(0), {"kyr": 20, "log10_amplitude": -11, "wait_years": 1e4, "toas": 60}
    cases = [(2.5, 0), (6, 0), (8, 0), (-5, 0), (2.5, 30)]
    found = noise([decades.pulsar(rng, index=index, recovery=recovery, **quiet) for index, recovery in cases])
    assert found.columns["n_long_term_median"] == pytest.approx(np.sum(cases, axis=1), abs=0.15)
    np.testing.assert_allclose(interval(found.columns, "n_long_term"), interval(found.columns))
    assert list(found.columns["unrepaid"]) == [0, 1, 1, 0, 1]
    (warning,) = (text for text in found.summary["warnings"] if "may be a recovery" in text)
    assert re.findall(r"P\d", warning.split("\n")[0]) == ["P1", "P2", "P4"]


def test_each_stretch_has_its_own_index_and_the_age_has_the_steps(tmp_path):
    rng, nu, nudot, span = np.random.default_rng(0), 10.0, -1e-11, 10 * decades.YEAR
    t = span * np.linspace(-0.5, 0.5, 80)
    later = 20 * (nudot / nu) ** 2 * np.maximum(t, 0) ** 3 / 6
    glitches = (Glitch(0.0, nu_step=1e-5, nudot_step=0.04 * nudot),)
    table = young.table(
        [young.observed(t, later + rng.normal(0, 1e-4, 80), np.full(80, 1e-4), nu, nudot, glitches=glitches)]
    )
    found = raybrake.noise(table, out=tmp_path / "n.csv", progress=False)
    stretches = pd.read_csv(tmp_path / "n.stretches.csv")
    assert list(stretches["n_median"]) == pytest.approx([3, 23 / 1.04**2], abs=0.4)
    assert table.mean_nudot == pytest.approx(found.columns["mean_nudot_hz_s"], rel=1e-3)
    assert table.mean_nudot == pytest.approx(1.02 * nudot, rel=5e-3)


def test_a_fit_that_did_not_settle_is_named(monkeypatch):
    monkeypatch.setattr(converge, "AGREED", 0.0)
    monkeypatch.setattr(converge, "MOST_SWEEPS", 20)
    found = noise([decades.pulsar(np.random.default_rng(0), kyr=50, index=3, log10_amplitude=-10, toas=40)])
    assert not found.columns["converged"][0]
    assert any("did not converge for P0" in text for text in found.summary["warnings"])


def test_hundreds_of_listed_glitches_are_refused():
    one = decades.pulsar(np.random.default_rng(0), kyr=50, index=3, log10_amplitude=-10, toas=900)
    with pytest.raises(raybrake.InputError, match="at most 100"):
        noise([one._replace(glitches=tuple(Glitch(epoch + 1) for epoch in one.residuals.t[1:-1:3]))])


def test_the_bar_names_a_pulsar_that_holds_up_the_run(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0.01)
    shown = []

    def wait_to_be_named(_):
        wait_until(lambda: shown.append(capsys.readouterr().err) or "waiting for" in "".join(shown), 20)

    progress.RayRun(1, None, True).each_pulsar(wait_to_be_named, [0], name="x", local_up_to=1, labels=["slow one"])
    assert "waiting for slow one" in "".join(shown)


@needs_data
@pytest.mark.slow
def test_the_reference_series():
    found = raybrake.noise([DATA / "decades" / name for name in ("switching", "recovering")], progress=False)
    rows = {row["name"]: row for row in found.summary["per_pulsar"]}
    assert rows["P1"]["log_bayes_glitch"] < 5
    for name in ("P0", "P3"):
        low, _, high = interval(rows[name], "n_long_term")
        assert low < 2 < high < low + 10


def test_a_stretch_of_two_toas_has_no_index_and_stops_nothing():
    found = noise([decades.KINDS["recovering"](np.random.default_rng([35, 10]))])
    assert list(np.isnan(found.stretches["n_median"])) == [True] + [False] * 7
