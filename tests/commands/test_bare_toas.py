"""From TOAs with no pulse numbers to the index, the table of glitches, and files that keep count."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest

import raybrake
from analysis.generators import bare_toas
from analysis.recounted import stripped
from tests.helpers import DATA, needs_data
from tests.timing_programs import at_the_geocentre, by_pint, by_tempo2, needs_tempo2

QUIET = {"workers": 1, "progress": False}
pytestmark = pytest.mark.slow


def glitching(monkeypatch, glitches, **settings):
    """Each glitch is its Δν/ν, Δν̇/ν̇, Q and τ."""
    wanted = iter(glitches)
    monkeypatch.setattr(
        bare_toas, "_glitch", lambda rng, day, size: bare_toas.Glitch(bare_toas.START + day, *next(wanted))
    )
    settings = {"cadence_days": 7, "visits": 160, "red_turns": 0.003, "jump_turns": 0} | settings
    return bare_toas.pulsar(np.random.default_rng(1), glitches=len(glitches), **settings)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bare")
    with pytest.MonkeyPatch.context() as patch:
        made = glitching(patch, [(2e-6, 4e-3, 0.05, 60), (-2e-7, 1e-3, 0, 1)], jump_turns=0.2)
    listed = {"name": ["psr"] * 2, "mjd": [made.glitches[0].mjd, 50020], "dF/F (1e-9)": [2001, 3]}
    outputs = {"par_dir": folder / "par", "report": folder / "report"}
    return made, raybrake.noise(made.write(folder), glitches=listed, **outputs, **QUIET), folder


def test_each_glitch_has_its_physics(fitted):
    made, found, _ = fitted
    unseen, first, second = pd.DataFrame(found.glitches).to_dict("records")
    for row, true in zip((first, second), made.glitches, strict=True):
        truths = {
            "total_dnu_over_nu": true.size,
            "dnudot_over_nudot": true.nudot_size,
            "recovered_share": true.recovered,
        }
        for column, truth in truths.items():
            assert row[column] == pytest.approx(truth, abs=3.5 * row[f"{column}_err"]), column
    assert first["recovery_days"] == pytest.approx(60, abs=3 * first["recovery_days_err"])
    assert first["recovery_days_err"] < 10 and first["recovered_share_err"] < 0.01
    assert np.isnan(second["recovery_days"])
    assert second["mjd"] == pytest.approx(made.glitches[1].mjd, abs=2 * second["mjd_err"])
    assert first["wait_days"] == pytest.approx(second["mjd"] - first["mjd"])
    assert first["dnuddot_hz_s2"] == pytest.approx(0, abs=3.5 * first["dnuddot_hz_s2_err"])
    assert [row["catalogued_dnu_over_nu"] for row in (unseen, first)] == pytest.approx([3e-9, 2.001e-6])
    assert [(row["detected"], row["anti_glitch"]) for row in (unseen, first, second)] == [(0, 0), (1, 0), (1, 1)]
    assert unseen["probability"] < 0.6
    assert np.isnan(unseen["total_dnu_over_nu"]) and abs(unseen["dnu_over_nu"]) < 3 * unseen["dnu_over_nu_err"]


def test_the_pulsars_row_counts_only_the_glitches_that_are_seen(fitted):
    _, found, folder = fitted
    row = found.to_frame().iloc[0]
    years = np.ptp(pd.read_csv(folder / "par" / "psr.whitened.csv")["mjd"]) / 365.25
    assert row["glitches_detected"] == 2
    assert row["glitch_activity_per_yr"] == pytest.approx(1.8e-6 / years, rel=0.03)
    assert row["n_q05"] < bare_toas.INDEX < row["n_q95"]
    assert row["recounted_gaps"] > 50 > 20 > row["doubtful_gaps"] > 0


def test_the_table_for_a_paper_has_a_row_for_each_glitch(fitted):
    latex = (fitted[2] / "report" / "tables" / "glitches.tex").read_text()
    unseen, first, second = re.findall(r"^psr &.*", latex, re.M)
    assert ("not seen" in unseen, "& 2001 &" in first, "anti-glitch" in second) == (True, True, True)
    assert r"\caption{The glitches" in latex


@pytest.mark.parametrize("program", [by_pint, pytest.param(by_tempo2, marks=needs_tempo2)])
@pytest.mark.parametrize("numbered", [True, False])
def test_both_programs_keep_count_with_the_files_that_come_back(fitted, program, numbered):
    made, _, folder = fitted
    par, for_tempo2 = folder / "par" / "psr.par", folder / "par" / "psr.tempo2.par"
    tim = (folder / "par" if numbered else folder) / "psr.tim"
    turns = made.nu * program(for_tempo2 if program is by_tempo2 and for_tempo2.exists() else par, tim)[0]
    assert abs(turns[~made.is_outlier]).max() < 0.1


def test_the_pulse_numbers_are_the_true_ones_and_read_back(fitted):
    made, _, folder = fitted
    pulses = np.array(re.findall(r"-pn (\d+)", (folder / "par" / "psr.tim").read_text()), int)
    assert np.count_nonzero(np.diff((pulses - made.pulses)[~made.is_outlier])) <= 4  # beside the glitches
    again = raybrake.measure(folder / "par" / "psr.par", progress=False)
    assert "recounted_gaps" not in again.table.columns
    assert list(raybrake.measure(folder, progress=False).table["n_toa"]) == [160]  # our copies are passed over


def test_a_tim_file_of_the_users_beside_the_par_files_stays(tmp_path, caplog):
    par = bare_toas.pulsar(np.random.default_rng(0), visits=30, glitches=0).write(tmp_path)
    (tmp_path / "par").mkdir()
    shutil.copy(par.with_suffix(".tim"), tmp_path / "par")
    raybrake.noise(par, par_dir=tmp_path / "par", **QUIET)
    assert (tmp_path / "par" / "psr.tim").read_text() == par.with_suffix(".tim").read_text()
    assert "psr.tim is yours" in caplog.text


def test_the_position_and_the_proper_motion_come_back(tmp_path):
    made = bare_toas.pulsar(
        np.random.default_rng(2), visits=120, glitches=0, red_turns=0, outlier_share=0, jump_turns=0
    )
    par = made.write(tmp_path)
    moving = par.read_text() + "POSEPOCH 51000\nPMRA 80\nPMDEC -60\nEPHEM DE421\nNE_SW 0\nPLANET_SHAPIRO N\n"
    par.write_text(moving)
    par.with_suffix(".tim").write_text(at_the_geocentre(par, par.with_suffix(".tim")))
    wrong = moving.replace("08:00:00", "08:00:00.5").replace("-40:00:00", "-40:00:04")
    par.write_text(wrong.replace("PMRA 80\nPMDEC -60", "PMELONG 5"))  # as a catalogue may mix the frames
    raybrake.noise(par, par_dir=tmp_path / "par", **QUIET)
    residuals, errors, model = by_pint(tmp_path / "par" / "psr.white.par", tmp_path / "par" / "psr.tim")
    assert np.std(residuals / errors) < 1.2
    for name, truth, most in (("RAJ", 8, 0.02 / 3600), ("DECJ", -40, 0.3 / 3600), ("PMRA", 80, 40), ("PMDEC", -60, 40)):
        error = float(model[name].uncertainty.to_value(model[name].units))
        assert error < most
        assert float(model[name].value) == pytest.approx(truth, abs=3.5 * error), name


@pytest.mark.parametrize(("factor", "is_seen"), [(2.5, True), (0.1, False)])
def test_a_glitch_is_found_from_about_the_size_that_is_stated(tmp_path, monkeypatch, factor, is_seen):
    def fit(size):
        made = glitching(monkeypatch, [(size, 0, 0, 1)], visits=100, red_turns=0.02, outlier_share=0)
        return raybrake.noise(made.write(tmp_path), **QUIET).columns

    assert (fit(factor * fit(0.0)["smallest_glitch"][0])["log_bayes_glitch"][0] > 5) == is_seen


def test_a_free_phase_does_not_move_the_long_term_index(tmp_path, monkeypatch):
    """The cubic fit puts a false step between two solutions, which the fit of the cycles once took in part for ν̈."""
    made = glitching(monkeypatch, [(2e-6, 3e-3, 0, 1)] * 3, cadence_days=25, outlier_share=0)
    whole = raybrake.noise(made.write(tmp_path, pulses=made.pulses), **QUIET).columns
    par = made.write(tmp_path, pulses=made.pulses)
    par.write_text(par.read_text() + f"JUMP MJD {made.glitches[1].mjd + 300} 99999 0 1\n")
    with_a_jump = raybrake.noise(par, **QUIET).columns
    width = whole["n_long_term_q95"] - whole["n_long_term_q05"]
    assert abs(with_a_jump["n_long_term_median"] - whole["n_long_term_median"]) < 0.15 * width


@needs_data
def test_velas_glitches_from_its_bare_toas_and_a_catalogues_ephemeris(tmp_path):
    stripped(DATA / "utmost" / "glitches" / "J0835-4510.par", tmp_path, DATA / "psrcat.db")
    found = raybrake.noise(tmp_path, clock_dir=DATA / "utmost" / "clock", par_dir=tmp_path / "par", **QUIET)
    large = pd.DataFrame(found.glitches).query("total_dnu_over_nu > 1e-7")
    assert (abs(large["mjd"] - [57734.48, 58515.59]) < 2 * large["mjd_err"]).all()
    assert large["mjd_err"].max() < 8
    assert list(large["total_dnu_over_nu"]) == pytest.approx([1.4398e-6, 2.5012e-6], rel=0.02)
    assert np.std(by_pint(tmp_path / "par" / "J0835-4510.par", tmp_path / "par" / "J0835-4510.tim")[0]) < 1e-4


def test_a_recovery_that_falls_between_two_toas_may_be_like_the_others(tmp_path, monkeypatch):
    made = glitching(monkeypatch, [(2e-8, 1e-4, 0.85, 8)] * 6, cadence_days=25, outlier_share=0)
    listed = {"name": ["psr"] * 6, "mjd": [each.mjd for each in made.glitches]}
    found = raybrake.noise(made.write(tmp_path, pulses=made.pulses), glitches=listed, **QUIET).glitches
    misses = ((found["total_dnu_over_nu"] - 2e-8) / found["total_dnu_over_nu_err"])[found["detected"] == 1]
    assert misses.size >= 4 and abs(misses).max() < 2
