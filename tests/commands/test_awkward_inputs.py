"""Files that another program wrote, each one spelling of a kind of input that could go wrong in silence."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import raybrake
from tests.helpers import DATA, interval, needs_data

FILES = DATA / "awkward-inputs"
pytestmark = needs_data


def noise(*names, glitches=None, **options):
    paths = [FILES / name for name in names]
    return raybrake.noise(paths, glitches=glitches and FILES / glitches, progress=False, **options)


def row(*names, **options):
    (found,) = noise(*names, **options).summary["per_pulsar"]
    return found


def assert_alike(found, control, name="n", share=0.2):
    """The ends of two intervals agree to a share of the width: one datum, or a day in an epoch, moves them less."""
    low, _, high = interval(control, name)
    assert interval(found, name) == pytest.approx(interval(control, name), abs=share * (high - low))


def quoted(path, **settings):
    settings = {"likelihood": "quoted", "priors": "real", "engine": "quadrature"} | settings
    return raybrake.fit(FILES / path, **settings)


@pytest.mark.slow
def test_a_report_spares_the_input_and_the_output(run):
    for file in (FILES / "deletes-own-input").iterdir():
        shutil.copy(file, file.name)
    assert run("analyse ser.csv q.csv --out r --engine quadrature --quiet")[0] == 0
    before = {file: file.read_bytes() for file in Path("r").glob("pulsars.*")}
    assert run("noise r/pulsars.csv --out r/noise.csv --report r --quiet")[0] == 2
    assert run("noise r/pulsars.csv --out r/noise.csv --report r/noise --quiet")[0] == 0
    assert len(before) == 3
    assert before == {file: file.read_bytes() for file in before}
    assert len(list(Path("r").glob("noise*.csv"))) >= 3


def test_neighbours_are_kept_apart(run):
    assert not noise("neighbours/series.csv", glitches="../crab/glitch.db").glitches["mjd"].size
    _, out, _ = run(f"analyse {FILES}/neighbours/one.csv {FILES}/neighbours/two.csv --out r --engine quadrature --json")
    assert json.loads(out)["pulsars"] == 4


@pytest.mark.parametrize("name", ["typo-0.1Hz.csv", "typo-1Hz.csv"])
def test_a_typo_is_an_outlier(name):
    """The tails turn on the point that is lost, so the next test compares them with a series that lacks it."""
    points = ["n_q05", "n_q25", "n_median", "n_q75", "n_q95"]
    found, clean = (  # one seed in several moves a point by as much as is allowed here
        pd.DataFrame([row(f"series-outlier/{each}", seed=seed) for seed in range(3)])[points].median().to_numpy()
        for each in (name, "clean.csv")
    )
    assert found[:-1] == pytest.approx(clean[:-1], abs=0.1 * np.ptp(clean))


@pytest.mark.parametrize(("place", "hertz"), [(0, 90), (30, 1e-3), (30, -9e-4), (59, 1e-4), (20, 1e-6), (7, 1e5)])
def test_typos_of_any_size_and_place(tmp_path, place, hertz):
    table = pd.read_csv(FILES / "series-outlier/clean.csv")
    table.drop(place).to_csv(tmp_path / "without.csv", index=False)
    table.loc[place, "nu_hz"] += hertz
    table.to_csv(tmp_path / "typo.csv", index=False)
    assert_alike(row(tmp_path / "typo.csv"), row(tmp_path / "without.csv"), share=0.5)  # a long tail


def test_one_point_fewer_moves_only_the_far_tail():
    """A steep law may hide under this noise. Its share is a few percent, so it decides where the 5% point lies."""
    whole, fewer = row("drop-one/all.csv"), row("drop-one/less-one.csv")
    width = whole["n_q95"] - whole["n_q05"]
    for point in ("n_q25", "n_median", "n_q75", "n_q95"):
        assert fewer[point] == pytest.approx(whole[point], abs=0.3 * width)
    assert fewer["n_q95"] - fewer["n_q05"] < 2.5 * width


def test_a_nudot_that_contradicts_nu_is_refused():
    with pytest.raises(raybrake.InputError, match="falls, but its ν̇ has the opposite sign"):
        noise("nudot-sign/unsigned.csv")
    assert row("nudot-sign/good.csv")["n_median"] == pytest.approx(2.7, abs=0.2)


@pytest.mark.parametrize(
    ("given", "control"),
    [
        (["recoveries-as-repeated-glep/psr.par", None], ["recoveries-as-repeated-glep/control/psr.par", None]),
        ([f"glitch-listed-twice/{name}.csv" for name in ("spin", "glitches")], ["", "glitch-listed-twice/control.csv"]),
        (["close-glitches/series.csv", "close-glitches/twice.csv"], ["", "close-glitches/once.csv"]),
        (["close-glitches/pair.csv", "close-glitches/pair-list.csv"], ["", "close-glitches/once.csv"]),
    ],
)
@pytest.mark.slow
def test_glitches_in_one_gap_are_one_step(given, control):
    found, wanted = noise(given[0], glitches=given[1]), noise(control[0] or given[0], glitches=control[1])
    assert found.glitches["dnu_over_nu"] == pytest.approx(wanted.glitches["dnu_over_nu"], rel=0.01)  # NaN would fail
    assert_alike(found.summary["per_pulsar"][0], wanted.summary["per_pulsar"][0], "n_long_term")


def test_a_pulsar_that_a_table_has_twice_is_refused():
    with pytest.raises(raybrake.InputError, match=r"'J0534\+2200' is 'B0531\+21' of row 2"):
        quoted("same-pulsar-twice/twice.csv")


def test_repeated_rows_and_toas_count_once(tmp_path, caplog):
    assert interval(row("repeated-rows/four-times.csv")) == pytest.approx(interval(row("repeated-rows/once.csv")))
    par, tim = (FILES / "stray-orbit-key-isolated" / name for name in ("psr.par", "psr.tim"))
    (tmp_path / "twice.tim").write_text(2 * tim.read_text())
    assert interval(row(par, tim=tmp_path / "twice.tim")) == interval(row(par))
    assert "180 repeated values" in caplog.text
    assert "40 repeated TOAs" in caplog.text


def test_a_far_limit_says_nothing_and_a_wild_value_says_much():
    four, limit, wild = (quoted(f"far-limit/{name}.csv").summary for name in ("four", "limit", "wild"))
    for name in ("mu_pl", "sigma_pl"):
        assert list(limit[name].values()) == pytest.approx(list(four[name].values()), rel=0.02)
    assert wild["sigma_pl"]["q05"] > 1e6
    assert wild["per_pulsar"][-1]["n_pl"]["median"] == pytest.approx(1e7, abs=10)


def test_a_table_shows_a_limit_as_one(tmp_path):
    quoted("deletes-own-input/q.csv", out=tmp_path / "fit.zarr")
    raybrake.write_report(tmp_path / "fit.zarr", tmp_path / "r")
    shown = pd.read_csv(tmp_path / "r/tables/pulsars.csv", index_col="Pulsar").loc["E"]
    assert shown["n, median"] == "< 3"
    assert np.isnan(shown["n, 95%"])


def test_a_series_in_tcb_is_no_glitch(tmp_path):
    text = (FILES / "tcb-series/tcb.csv").read_text()
    (tmp_path / "stated.csv").write_text(text.replace("mjd", "MJD (TCB)"))
    control = row("tcb-series/psr.par", "tcb-series/tdb.csv")
    for name in ("tcb-series/tcb.csv", tmp_path / "stated.csv"):
        found = row("tcb-series/psr.par", name)
        assert found["log_bayes_glitch"] < 3
        assert_alike(found, control)


def test_a_numbered_jump():
    table = raybrake.measure(FILES / "tempo-numbered-jump/psr.par", progress=False).table
    assert table["n_meas"][0] == pytest.approx(2.98, abs=0.01)


def test_a_wrap_is_no_second_glitch():
    assert noise("wrapped-after-unlisted-glitch/psr.par").glitches["mjd"] == pytest.approx([57540], abs=10)


def test_a_magnetar_is_warned_of():
    assert any("The model does not fit P1" in text for text in noise("magnetar/bump.csv").summary["warnings"])
    assert not row("series-outlier/clean.csv")["unsteady"]


def test_errors_in_braces():
    last = quoted("braces/q.csv").tree["observed_data"].to_dataset().isel(pulsar=-1)
    assert [last[name] for name in ("n_meas", "n_err_minus", "n_err_plus")] == [1.7, 0.2, 0.3]


@pytest.mark.parametrize(
    ("name", "options", "n"),
    [
        ("stray-orbit-key-isolated/psr.par", {}, 3),
        ("tim-command-long-spelling/psr.par", {}, 3),
        ("glitch-list-dash-rows/spin.csv", {"glitches": "glitch-list-dash-rows/glitches.csv"}, 3),
        ("par-with-other-suffix/psr.par.post", {"tim": FILES / "par-with-other-suffix/psr.tim"}, 3),
        ("monthly-text-ephemeris/psr2.txt", {}, 2.6),
        ("gbm-frequency-history/psr.csv", {}, 2.8),
    ],
)
def test_other_forms_are_read(name, options, n):
    low, median, high = interval(row(name, **options))
    assert abs(median - n) < max(high - low, 0.005) < 1.2  # the width is 3.3 sigmas
