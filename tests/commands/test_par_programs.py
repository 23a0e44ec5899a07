"""The fitted par files, in the two programs that they are for."""

import re
import shutil
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import raybrake
from tests.helpers import DATA
from tests.timing_programs import at_the_geocentre, by_pint, by_tempo2, f2_by_tempo2, needs_tempo2

NU, NUDOT, ERROR = Decimal(10), Decimal("-1e-11"), 1e-4
HEAD = f"PSRJ J0800-4000\nRAJ 08:00:00\nDECJ -40:00:00\nF0 {NU} 1\nF1 {NUDOT} 1\nPEPOCH 55000\nUNITS TDB\nTRACK -2\n"


def written(folder, days, late, glitches=(), flags=None):
    """A pulsar whose pulses near these days, from MJD 55000, are `late` (s). A glitch is (day, Δν, recoveries)."""

    def phase(t):
        total = NU * t + NUDOT * t * t / 2
        for day, step, recoveries in glitches:
            if (since := float(t) - 86400 * day) > 0:
                fading = sum(size * 86400 * tau * -np.expm1(-since / 86400 / tau) for size, tau in recoveries)
                total += Decimal(step * since + fading)
        return total

    lines, first = ["FORMAT 1"], None
    for row, day in enumerate(days):
        t = Decimal(86400 * day)
        pulse = round(phase(t))
        for _ in range(4):
            t -= (phase(t) - pulse) / (NU + NUDOT * t)
        first = pulse if first is None else first
        mjd = 55000 + (t + Decimal(late[row])) / 86400
        lines.append(
            f"toa {1400 + row % 4} {mjd:.18f} {1e6 * ERROR:g} bat -pn {pulse - first} {flags[row] if flags else ''}"
        )
    par = HEAD
    for number, (day, step, recoveries) in enumerate(glitches, 1):
        par += f"GLEP_{number} {55000 + day}\nGLF0_{number} {step} 1\n"
        for suffix, (size, tau) in zip(("", "2"), recoveries, strict=False):
            par += f"GLF0D{suffix}_{number} {size} 1\nGLTD{suffix}_{number} {tau}\n"
    (folder / "psr.par").write_text(par)
    (folder / "psr.tim").write_text("\n".join(lines) + "\n")


def red(days, rms, rng):
    walk = np.interp(days, np.linspace(days[0], days[-1], 2000), rng.standard_normal(2000).cumsum().cumsum().cumsum())
    walk -= np.polyval(np.polyfit(days, walk, 2), days)
    return rms * walk / walk.std()


def with_jitter(folder, rng, flag="", apart=0.0):
    """Four TOAs for each observation, which share a jitter of three times their error."""
    days = np.sort(rng.uniform(-1000, 1000, 70)).repeat(4) + np.tile(np.arange(4), 70) * (apart + 0.2) / 86400
    late = red(days, 3e-3, rng) + 3 * ERROR * rng.standard_normal(70).repeat(4) + ERROR * rng.standard_normal(280)
    written(folder, days, late, flags=[flag] * 280)


def with_glitches(folder, rng, count, recoveries):
    days = np.linspace(-2500, 2500, 12 * (count + 1)) + rng.uniform(-2, 2, 12 * (count + 1))
    epochs = np.linspace(-2500, 2500, count + 2)[1:-1].round()
    glitches = [(day, rng.uniform(1e-6, 3e-6), recoveries) for day in epochs.tolist()]
    written(folder, days, red(days, 3e-3, rng) + ERROR * rng.standard_normal(days.size), glitches)


def with_jump_pairs(folder, rng):
    """Two pairs in the tim file, beside a jump of the par file's."""
    days, rows = np.sort(rng.uniform(-1000, 1000, 90)), np.arange(90)
    late = 0.01 * (rows // 20 == 1) - 0.02 * (rows // 20 == 3) + 0.005 * (rows % 3 == 0)
    flags = ["-f B" if row % 3 == 0 else "-f A" for row in rows]
    written(folder, days, late + red(days, 1e-3, rng) + ERROR * rng.standard_normal(90), flags=flags)
    lines = (folder / "psr.tim").read_text().splitlines()
    for place in (81, 61, 41, 21):
        lines.insert(place, "JUMP")
    (folder / "psr.tim").write_text("\n".join(lines) + "\n")
    (folder / "psr.par").write_text(HEAD + "JUMP -f B 0 1\n")


def copied(name):
    def copy(folder, _):
        if not DATA.is_dir():
            pytest.skip("the reference data are not beside this clone")
        for suffix in (".par", ".tim"):
            shutil.copy(DATA / f"{name}{suffix}", folder / f"psr{suffix}")

    return copy


def geocentric(make, units="TDB"):
    def move(folder, rng):
        make(folder, rng)
        par = folder / "psr.par"
        par.write_text(re.sub(r"^(UNITS TDB)", r"\1\nNE_SW 0\nPLANET_SHAPIRO N", par.read_text(), flags=re.M))
        (folder / "psr.tim").write_text(at_the_geocentre(par, folder / "psr.tim"))
        par.write_text(par.read_text().replace("UNITS TDB", f"UNITS {units}"))

    return move


CASES = {
    "crab": copied("crab/hxmt_pre_glitch"),
    **{name: copied(f"cycles/traced/like-{name}") for name in ("B1800-21", "B1823-13", "J2229+6114")},
    "geocentric": geocentric(copied("cycles/traced/like-J2229+6114")),
    "geocentric in TCB": geocentric(copied("cycles/traced/like-J2229+6114"), "TCB"),
    "jump-in-tim": copied("odd-timing-files/jump-in-tim/psr"),
    "jump pairs": with_jump_pairs,
    "jitter with a flag": lambda folder, rng: with_jitter(folder, rng, "-f A"),
    "jitter over minutes": lambda folder, rng: with_jitter(folder, rng, "-f A", apart=60.0),
    "jitter with no flag": geocentric(with_jitter),
    "21 glitches": geocentric(lambda folder, rng: with_glitches(folder, rng, 21, ((2e-8, 15.0), (3e-8, 80.0)))),
    "42 glitches": lambda folder, rng: with_glitches(folder, rng, 42, ()),
}


@pytest.fixture(scope="module", params=[pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in CASES])
def fitted(request, tmp_path_factory):
    """The tim file, the folder of fitted files, and the pulsar's row of NOISE.csv."""
    folder = tmp_path_factory.mktemp("programs")
    CASES[request.param](folder, np.random.default_rng(1))
    clocks = {"clock_dir": DATA / "utmost" / "clock"} if request.param == "jump-in-tim" else {}
    found = raybrake.noise(folder / "psr.par", par_dir=folder / "par", workers=1, progress=False, **clocks)
    assert not found.summary["failures"]
    return folder / "psr.tim", folder / "par", found.summary["per_pulsar"][0]


def the_file(folder: Path, name, ending, program):
    own = folder / f"{name}{ending}.{program}.par"
    return own if own.exists() else folder / f"{name}{ending}.par"


def assert_white(residuals, errors, par, folder, name):
    """Beside the fitted white noise, and beside what the file itself says of it."""
    white = pd.read_csv(folder / f"{name}.whitened.csv")["white_noise_s"]
    has_jitter = residuals.size == 280
    assert np.sqrt(np.mean(residuals**2 / (white**2 + has_jitter * (3 * ERROR) ** 2))) < 1.3
    ecorr = 1e-6 * sum(map(float, re.findall(r"^ECORR \S+ \S+ (\S+)", par.read_text(), re.M)))
    assert 0.5 < np.sqrt(np.mean(residuals**2 / (errors**2 + ecorr**2))) < 1.3


@pytest.mark.slow
def test_pint_finds_white_residuals(fitted):
    tim, folder, row = fitted
    par = the_file(folder, row["name"], ".white", "pint")
    assert_white(*by_pint(par, tim)[:2], par, folder, row["name"])


@pytest.mark.slow
@needs_tempo2
def test_tempo2_finds_white_residuals(fitted):
    tim, folder, row = fitted
    par = the_file(folder, row["name"], ".white", "tempo2")
    assert_white(*by_tempo2(par, tim), par, folder, row["name"])


@pytest.mark.slow
@needs_tempo2
def test_a_refit_in_tempo2_gives_about_our_f2_and_its_error(fitted):
    tim, folder, row = fitted
    value, error = f2_by_tempo2(the_file(folder, row["name"], "", "tempo2"), tim)
    assert 0.7 < error / row["nuddot_err_hz_s2"] < 1.4
    assert value == pytest.approx(row["nuddot_hz_s2"], abs=row["nuddot_err_hz_s2"])
