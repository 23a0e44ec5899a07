"""Archives of ephemerides, catalogues and PINT's objects, each beside a plain file that holds the same."""

import json

import astropy.table
import numpy as np
import pandas as pd
import pytest
from astropy import units

import raybrake
from raybrake.inputs.catalogue import _angle, load_catalogue
from raybrake.inputs.cgro import read_cgro
from raybrake.inputs.glitch_list import read_glitch_list
from raybrake.inputs.spin import SPIN_COLUMNS
from raybrake.physics.units import YEAR
from raybrake.tables.columns import identify
from raybrake.timing import barycentre
from tests.helpers import DATA, interval, needs_data

ARCHIVES = DATA / "archive-inputs"


def row_of(path, **options):
    found = raybrake.noise(path, progress=False, **options)
    return found.summary["per_pulsar"][0], found


@needs_data
@pytest.mark.parametrize(
    ("folder", "odd", "plain", "share"),
    [  # of the interval's width. The last two have other errors than their controls
        ("cgro-pulse-before-midnight", "early.gro", "control.gro", 1e-6),
        ("cgro-rms-fills-column", "wide-rms.gro", "control.gro", 1e-6),
        ("mission-ephemeris-table", "d4.fits", "control.csv", 0.1),
        ("wideband-dmx", "psr", "control", 0.1),
    ],
)
def test_an_archive_gives_what_its_control_does(folder, odd, plain, share):
    (row, found), (wanted, _) = (row_of(ARCHIVES / folder / name) for name in (odd, plain))
    assert interval(row) == pytest.approx(interval(wanted), abs=share * np.ptp(interval(wanted)))
    assert not len(found.glitches["name"])


@needs_data
def test_lines_at_other_positions_are_named():
    (pulsar,) = read_cgro(ARCHIVES / "cgro-lines-at-other-positions" / "moved.gro").pulsars
    assert pulsar.warnings[0].endswith("lines 15, 16")
    (row, found), (wanted, _) = (
        row_of(ARCHIVES / "cgro-lines-at-other-positions" / name) for name in ("moved.gro", "control.gro")
    )
    assert not len(found.glitches["name"])
    assert row["n_q05"] < wanted["n_median"] < row["n_q95"]


@needs_data
def test_the_real_archive_is_read_whole():
    series = read_cgro(DATA / "cgro" / "ephem_xte.psrtime")
    assert (series.failures, sum(each.mjd.size for each in series.pulsars)) == ({}, 1264)


@needs_data
def test_each_stretch_has_its_own_nudot():
    folder = ARCHIVES / "stretch-index-after-nudot-step"
    _, found = row_of(folder / "spin.csv", glitches=folder / "glitches.csv")
    assert found.stretches["n_median"] == pytest.approx([2.5, 1.5], abs=0.02)  # twice their errors
    assert found.glitches["dnudot_over_nudot"] == pytest.approx([0.30], abs=0.005)


@needs_data
def test_a_plain_list_of_glitches_keeps_its_steps():
    folder = ARCHIVES / "glitch-list-steps-dropped"
    plain, atnf = (
        [each.nudot_step for each in read_glitch_list(folder / name)] for name in ("jodrell.csv", "control.db")
    )
    assert plain == pytest.approx(atnf)
    assert plain[0] == pytest.approx(6.1e-3)


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("dF/F,dF1/F1", "1800,6.1(3)"),
        ("dnu_over_nu,dnudot_over_nudot", "1.8e-6,0.0061"),
        ("Δν/ν (10^-9),Δν̇/ν̇ (10^-3)", "1800,6.1"),
        ("size,df1 (1e-4)", "1,61"),
    ],
)
def test_steps_under_other_headings(tmp_path, headings, cells):
    (tmp_path / "g.csv").write_text(f"name,mjd,{headings}\nJ1113-2230,50100,{cells}\n")
    assert read_glitch_list(tmp_path / "g.csv")[0].nudot_step == pytest.approx(6.1e-3)


@needs_data
def test_a_catalogues_f2_is_a_quoted_index():
    options = {"quoted_noise": "none", "population": "gaussian", "engine": "quadrature", "draws": 100}
    found, wanted = (
        raybrake.fit(ARCHIVES / "catalogue-f2-as-index" / name, **options).summary
        for name in ("export.csv", "control.csv")
    )
    assert found["mu_pl"] == pytest.approx(wanted["mu_pl"], abs=2e-3)  # F2_ERR has three digits


@needs_data
def test_positions_with_letters(caplog):
    found = load_catalogue(ARCHIVES / "catalogue-position-letters" / "magnetars.csv")
    assert (len(found.names), found.ra[0], found.dec[0]) == (3, pytest.approx(15.66875), pytest.approx(-70.175))
    assert "row 2, column Period" in caplog.text
    assert _angle("−70°10′30″".replace("−", "-"), hours=False) == pytest.approx(-70.175)


@pytest.mark.parametrize(
    ("heading", "scale"),
    [("F0 (mHz)", 1e-3), ("F0 [MHz]", 1e6), ("F0_kHz", 1e3), ("Pdot (s/yr)", 1 / YEAR), ("P (min)", 60)],
)
def test_astropy_converts_other_units(heading, scale):
    assert identify(heading, SPIN_COLUMNS).scale == pytest.approx(scale, rel=1e-12)


@needs_data
@pytest.mark.parametrize(
    ("par_lines", "edit"),
    [
        ("", lambda tim: tim),
        ("TNEQ -f a -3.7\n", lambda tim: tim.replace(" -pn", " -f a -pn")),
        ("", lambda tim: tim.replace("PHASE 1", "PHASE 1\nJUMP") + "JUMP\n"),
        ("", lambda tim: tim.replace("\nfake", "\n Cfake", 5)),
    ],
)
def test_pints_objects_give_what_their_files_do(tmp_path, par_lines, edit):
    par, tim = tmp_path / "psr.par", tmp_path / "psr.tim"
    par.write_text((ARCHIVES / "pint-phase" / par.name).read_text() + par_lines)
    tim.write_text(edit((ARCHIVES / "pint-phase" / tim.name).read_text()))
    with barycentre._contained(download=False):
        model = barycentre.pint.models.get_model(par)
        toas = barycentre.pint.toa.get_TOAs(tim, ephem=barycentre._use_ephemeris("DE421"), include_bipm=False)
        given = raybrake.measure((model, toas), progress=False).table
    wanted = raybrake.measure(par, progress=False).table
    for column in ("n_meas", "n_meas_err", "n_toa"):
        assert given[column] == pytest.approx(wanted[column], rel=1e-3)
    assert wanted["n_meas"] == pytest.approx(3, abs=0.2)


@needs_data
def test_pints_cache_can_be_switched_off(tmp_path, monkeypatch):
    folder = ARCHIVES / "pint-phase"
    (tmp_path / "psr.par").write_text((folder / "psr.par").read_text().replace("SPHERE N", "SPHERE Y"))
    (tmp_path / "psr.tim").write_text((folder / "psr.tim").read_text().replace(" coe ", " pks "))
    wanted = raybrake.measure(tmp_path, allow_clock_gaps=True, progress=False).table["n_meas"]
    monkeypatch.setenv("PINT_DISABLE_CACHE", "1")
    assert raybrake.measure(tmp_path, allow_clock_gaps=True, progress=False).table["n_meas"] == pytest.approx(wanted)


@needs_data
@pytest.mark.slow
def test_ties_are_broken_at_random(ray, run):
    folder = ARCHIVES / "sbc-ties"
    own = f"--simulator {folder}/sim.py:survey --stan-program {folder}/model.stan"
    (cell,) = json.loads(run(f"study {own} --realizations 300 --out s.zarr --quiet --json")[1])["cells"]
    assert min(cell["uniformity_p"].values()) > 0.01
    assert raybrake.open_store("s.zarr")["converged"].mean() > 0.95


def test_tables_in_memory_lose_nothing(young):
    frame = young.to_frame().head(4).assign(name=["#1", "=B", "C, c", "D"])
    layered = frame.set_axis(pd.MultiIndex.from_product([["timing"], frame.columns]), axis=1)
    with_units = astropy.table.QTable.from_pandas(frame.rename(columns={"nu_hz": "F0"}))
    with_units["F0"] = (with_units["F0"] * units.Hz).to(units.mHz)
    for table in (
        frame,
        frame.set_axis(list("wxyz")),
        frame.set_index("name", drop=False),
        frame.assign(survey="x").set_index(["survey", "name"]),
        layered,
        with_units,
        frame.to_dict("list"),
    ):
        found = raybrake.read_measurements(table)
        assert list(found["name"]) == list(frame["name"])
        np.testing.assert_array_equal(found["n_meas"], frame["n_meas"])
        np.testing.assert_allclose(found["nu_hz"], frame["nu_hz"], rtol=1e-14)
