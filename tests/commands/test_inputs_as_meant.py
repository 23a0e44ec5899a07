"""Inputs that were once read as something else than their owner meant."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import raybrake
from raybrake.timing.prepare import Preparer
from tests.helpers import WRONG, needs_data
from tests.timing_files import Pair, delayed

QUIET = {"workers": 1, "progress": False}


@pytest.fixture
def pair(tmp_path):
    return Pair(tmp_path)


def prepared(pair, par="", site="bat", flags=""):
    pair.folder.joinpath("psr.par").write_text(pair.par + par)
    lines = (f"{line.replace(' bat ', f' {site} ')} {flags}" for line in pair.toas)
    pair.folder.joinpath("psr.tim").write_text("\n".join(["FORMAT 1", *lines]))
    return Preparer(None, None, False, allow_clock_gaps=True).prepare(pair.folder / "psr.par", pair.folder / "psr.tim")


@pytest.mark.parametrize("code", "256kpyK")
def test_a_site_code_with_two_meanings_is_refused_unless_pint_wrote_it(pair, code):
    with pytest.raises(raybrake.InputError, match=r"line 2: the site code '.' has two meanings"):
        prepared(pair, site=code)
    assert len(prepared(pair, "# PINT_version: 1.1\n", site=code).arrivals) == 40


@pytest.mark.parametrize("code", ["q", "j", "l", "n", "hob"])
def test_codes_that_only_tempo2_has(pair, code):
    assert len(prepared(pair, site=code).arrivals) == 40


def test_toas_that_are_flagged_as_cut_are_left_out(pair):
    bad = [
        f"{delayed(line, 0.004)} {flag}" for line, flag in zip(pair.toas, ("-cut snr", "-CUT", "-cut 1"), strict=False)
    ]
    assert pair.assert_clean(toas=[*pair.toas, *bad]).notes == ("3 TOAs that are flagged -cut are left out",)


def test_dmefac_and_dmequad_scale_the_errors_of_measured_dms(pair):
    scaled = prepared(pair, "DMEFAC -fe L 2\nDMEQUAD -fe L 4e-4\nDMEFAC -fe S 9\n", flags="-fe L -pp_dm 1 -pp_dme 3e-4")
    np.testing.assert_allclose(scaled.dm_errors, 1e-3)


@needs_data
@pytest.mark.parametrize(
    ("case", "sites", "toas", "n"),
    [("toas-flagged-as-cut", None, 57, 2.627), ("site-list-unused-bad-line", "observatories.dat", None, 2.672)],
)
def test_the_index_is_that_of_the_clean_files(case, sites, toas, n):
    found = raybrake.measure(next((WRONG / case).glob("*.par")), sites=sites and WRONG / case / sites, **QUIET).table
    assert found["n_meas"][0] == pytest.approx(n, abs=1e-3)
    assert toas in (None, found["n_toa"][0])


@pytest.mark.parametrize("line", ["382284.6 -153802.3 5086285.9 MINE mine", "3822846 5086285 mine", "x y z mine"])
def test_a_faulty_site_is_an_error_only_if_it_is_used(pair, line):
    (sites := pair.folder / "sites.dat").write_text(f"3822846.7 -153802.3 5086285.9 GOOD good\n{line}\n")
    assert len(raybrake.measure(pair.folder, sites=sites, **QUIET).table) == 1
    prepared(pair, site="jb")
    tim = pair.folder / "psr.tim"
    tim.write_text(tim.read_text().replace(" jb ", " mine "))
    with pytest.raises(raybrake.InputError, match=r"sites.dat, line 2.*psr.tim, line 2 uses that site"):
        raybrake.measure(pair.folder, sites=sites, **QUIET)


@pytest.mark.parametrize(
    ("start", "finish", "expected"), [(54500, 55500, (54700, 55300)), (54800, 55200, (54800, 55200))]
)
def test_an_override_never_widens_the_par_files_cuts(pair, start, finish, expected):
    (pair.folder / "psr.par").write_text(pair.par + "START 54700 1\nFINISH 55300 1\n")
    (pair.folder / "o.toml").write_text(f"[psr]\nstart_mjd = {start}\nend_mjd = {finish}")
    raybrake.noise(pair.folder / "psr.par", overrides=pair.folder / "o.toml", par_dir=pair.folder / "par", **QUIET)
    cuts = re.findall(r"^(?:START|FINISH) +(\S+) 1", (pair.folder / "par" / "psr.par").read_text(), re.M)
    assert tuple(map(float, cuts)) == expected


@needs_data
@pytest.mark.slow
def test_a_cut_by_overrides_counts_catalogued_glitches_as_a_cut_table_does(tmp_path):
    case = WRONG / "override-cut-drops-catalogue"

    def fitted(table, **overrides):
        fit = raybrake.fit(raybrake.noise(case / table, glitches=case / "gl.csv", **overrides, **QUIET))
        return fit.tree["observed_data"]["catalogued_recovery"].values, fit.summary["mu_pl"]

    (wanted, centre), (found, again) = fitted("cut.csv"), fitted("all.csv", overrides=case / "cut.toml")
    np.testing.assert_allclose(wanted, [4.17, 6.26, 3.14, 5.2], atol=0.01)
    np.testing.assert_allclose(found, wanted, rtol=1e-4)
    assert again == pytest.approx(centre, abs=0.05 * (centre["q95"] - centre["q05"]))


def test_a_forbidden_glitch_of_the_list_is_no_evidence(tmp_path):
    table = {"name": list("ABC"), "n": ["30(1)"] * 3, "nu_hz": [10] * 3, "nudot_hz_s": [-2e-11] * 3}
    glitches = {"name": list("AABB"), "mjd": [50000, 52000] * 2, "dF1/F1": [5] * 4}
    (tmp_path / "o.toml").write_text("[A]\nno_glitch = [49000, 53000]\n[B]\nno_glitch = [49000, 51000]")
    raybrake.analyse(table, glitches=glitches, out=tmp_path / "an", draws=100, progress=False)
    both, ruled = (
        raybrake.fit(tmp_path / "an" / "pulsars.csv", draws=100, **more).tree["observed_data"]
        for more in ({}, {"overrides": tmp_path / "o.toml"})
    )
    assert ruled["catalogued_glitches"].values.tolist() == [0, 1, 0]
    np.testing.assert_allclose(ruled["catalogued_recovery"], both["catalogued_recovery"] * [0, 0.5, 0])
    assert both["catalogued_recovery"][1] > 1


def test_a_missions_ephemerides_name_their_pulsar_in_a_keyword(tmp_path):
    from astropy.table import Table

    mjd = 52000.0 + 100 * np.arange(12)
    slowed = 1 + 2 * 1e-12 * 86400 * (mjd - mjd[0])  # for n = 3
    columns = {"MJDSTART": mjd - 50, "MJDSTOP": mjd + 50, "TREF0": mjd, "T2PEAK": 0 * mjd + 0.01}
    columns |= {"F0": 10 * slowed**-0.5, "FDOT0": -1e-11 * slowed**-1.5, "FDOTDOT0": 3e-23 * slowed**-2.5}
    Table(columns, meta={"SOURCEID": "J0835-4510"}).write(tmp_path / "ephem.fits")
    (found,) = raybrake.noise(tmp_path / "ephem.fits", **QUIET).summary["per_pulsar"]
    assert (found["name"], found["n_median"]) == ("J0835-4510", pytest.approx(3, abs=0.01))


def test_routine_messages_go_to_the_report(run):
    raybrake.simulate(pulsars=8, toas=20, nudot_min=1e-13, toas_dir="timing")
    for number, par in enumerate(Path("timing").glob("*.par")):
        par.write_text(f"DM {number + 1}\nJUMP -f none{number} 0 1\n{par.read_text()}")
    status, _, error = run("noise timing --report r --workers 1 --quiet")
    assert (status, "twice" in error, "matches no" in error) == (0, False, False)
    notes = pd.read_csv("r/tables/notes.csv")["Note"]
    assert (notes.str.contains("DM is given twice").sum(), notes.str.contains("matches no TOA").sum()) == (1, 8)
    assert run("measure timing --out t.csv --workers 1 --quiet")[2].count("\n") == 1
