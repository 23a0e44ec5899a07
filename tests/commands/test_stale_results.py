"""A result is that of its inputs, whatever the folder held before."""

import dataclasses
import json
import shutil

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import raybrake
from raybrake.results.page.report import Report
from raybrake.store import record
from raybrake.store.folder import ResultFolder, claimed_folder
from tests import series
from tests.timing_files import delayed

QUICK = {"engine": "quadrature", "progress": False, "noise_prior": "fixed", "draws": 100}
GLITCHING = {"pulsars": 2, "toas": 40, "nudot_min": 1e-12, "glitch_rate": 0.3, "glitches_listed": 1}


@pytest.fixture
def no_figures(monkeypatch):
    """They take most of the time, and other tests draw them."""
    write = Report.write
    monkeypatch.setattr(Report, "plots", [])
    monkeypatch.setattr(Report, "write", lambda report, *where: write(dataclasses.replace(report, lead=None), *where))
    monkeypatch.setattr("raybrake.results.page.report.Section.__bool__", lambda section: False)


def write_inputs(folder):
    """Two pulsars, and every kind of file that can change a number.

    One is timed at an observatory. It spins so slowly that the Earth's orbit loses no pulse.
    """
    rng = np.random.default_rng(0)
    for name in ("psr", "clock"):
        (folder / name).mkdir()
    raybrake.simulate(pulsars=1, toas=30, nudot_min=1e-12, toas_dir=folder / "other")
    tim = folder / "psr" / "a.tim"
    series.write_solution(folder / "psr" / "a", "J0534+2200", 0.0, rng, nu=2e-4, nudot=-1e-16, error=30.0)
    tim.write_text(tim.read_text().replace(" bat", " pks"))
    (folder / "clock" / "pks2gps.clk").write_text("# UTC(pks) UTC(GPS)\n40000 0\n50100 0\n60000 0\n")
    (folder / "priors.toml").write_text('base = "real"\n')
    (folder / "glitches.csv").write_text("name,mjd\nJ0534+2200,40000\n")


def analyse(folder, out, **method):
    files = {"clock_dir": folder / "clock", "priors": folder / "priors.toml", "glitches": folder / "glitches.csv"}
    summary = raybrake.analyse([folder / "psr", folder / "other"], out=folder / out, **files, **QUICK | method).summary
    return summary["per_pulsar"], summary["mu_pl"], (folder / out / "noise.csv").read_text()


def change(folder, what, size):
    """Alter one input, and return any changed settings."""

    def replace(name, old, new):
        (folder / name).write_text((folder / name).read_text().replace(old, new))

    if what == "toa":
        line = (folder / "psr" / "a.tim").read_text().splitlines()[size]
        replace("psr/a.tim", line, delayed(line, 20))
    elif what == "name":
        replace("psr/a.par", "J0534+2200", f"J0534+220{size}")
    elif what == "clock":
        replace("clock/pks2gps.clk", "50100 0", f"50100 {size * 1e-4}")
    elif what == "prior":
        replace("priors.toml", "\n", f"\nslope_mean = {size / 2}\n")
    elif what == "glitch":
        replace("glitches.csv", "40000", str(50100 + 10 * size))
    return {"population": "student"} if what == "setting" else {}


@pytest.mark.slow
def test_any_one_change_gives_the_result_of_a_fresh_run(tmp_path, no_figures):
    (first := tmp_path / "first").mkdir()
    write_inputs(first)
    before = analyse(first, "out")
    kept = shutil.copytree(first, tmp_path / "kept")

    @settings(max_examples=1)
    @given(st.sampled_from(["toa", "name", "clock", "prior", "glitch", "setting"]), st.integers(1, 9))
    @example("toa", 5)
    @example("name", 1)
    @example("clock", 9)
    @example("prior", 3)
    @example("glitch", 8)
    @example("setting", 1)
    def check(what, size):
        shutil.rmtree(first)
        shutil.copytree(kept, first)
        method = change(first, what, size)
        assert analyse(first, "out", **method) == analyse(first, "fresh", **method) != before

    check()


@pytest.mark.slow
def test_a_folder_holds_one_run_and_keeps_the_users_files(tmp_path, no_figures):
    out = tmp_path / "out"
    out.mkdir()
    (out / "priors.toml").write_text("# mine\n")
    raybrake.simulate(out=tmp_path / "a.csv", **GLITCHING)
    raybrake.analyse(tmp_path / "a.csv", out=out, **QUICK)
    raybrake.analyse(tmp_path / "a.csv", out=out, index="long_term", **QUICK)
    assert raybrake.status(out / "fit-before-1.zarr")["index"] == "between"
    assert (out / "noise.csv").exists()

    (tmp_path / "b.csv").write_text("name,n\nA,2.5(1)\nB,2.9(1)\n")
    raybrake.analyse(tmp_path / "b.csv", out=out, **QUICK)
    assert sorted(page.name for page in (out / "pulsars").iterdir()) == ["A.html", "A.pdf", "B.html", "B.pdf"]
    assert not list(out.glob("noise*"))
    assert (out / "priors.toml").read_text() == "# mine\n"
    assert not [
        path for path in out.rglob("*") if path.is_file() and path.read_bytes()[:2] in (b"\x80\x04", b"\x80\x05")
    ]


def test_two_runs_cannot_share_a_folder(tmp_path):
    (tmp_path / "b.csv").write_text("name,n\nA,2.5(1)\n")
    with claimed_folder(tmp_path / "out", (), ResultFolder), pytest.raises(raybrake.RaybrakeError, match="in use"):
        raybrake.analyse(tmp_path / "b.csv", out=tmp_path / "out", **QUICK)


@pytest.mark.slow
def test_work_is_reused_only_by_the_same_code(tmp_path, monkeypatch, no_figures):
    raybrake.simulate(out=tmp_path / "a.csv", **GLITCHING)
    counts = []
    for code in ("one", "one", "two"):
        monkeypatch.setitem(record.versions(), "code", code)
        raybrake.analyse(tmp_path / "a.csv", out=tmp_path / "out", **QUICK)
        counts.append(len(list((tmp_path / "out").glob("*.zarr"))))
    assert counts == [1, 1, 2]
    assert json.loads(raybrake.open_store(tmp_path / "out" / "fit.zarr").attrs["versions"])["code"] == "two"


def test_a_renamed_pulsar_keeps_its_glitches_and_a_lost_model_is_an_error(tmp_path):
    table = raybrake.simulate(out=tmp_path / "t.csv", **GLITCHING)
    before = raybrake.noise(tmp_path / "t.csv")
    assert before.glitches["listed"].any()

    def rename_in(name):
        (tmp_path / name).write_text((tmp_path / name).read_text().replace(table["name"][0], "Vela"))

    rename_in("t.csv")
    with pytest.raises(raybrake.InputError, match="If you renamed the pulsar"):
        raybrake.noise(tmp_path / "t.csv")
    rename_in("t.residuals.csv")
    np.testing.assert_array_equal(raybrake.noise(tmp_path / "t.csv").columns["n_median"], before.columns["n_median"])
    for lost in ("t.model.npz", "t.residuals.csv"):
        (tmp_path / lost).unlink()
        with pytest.raises(raybrake.InputError, match=lost.removeprefix("t")):
            raybrake.analyse(tmp_path / "t.csv", out=tmp_path / "out", **QUICK)
