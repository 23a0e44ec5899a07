"""Par, tim and clock files, made from a simulated pulsar and then spoilt in the ways that real ones are."""

import re
from decimal import Decimal

import numpy as np
import pytest

import raybrake
from raybrake import InputError
from raybrake.timing import barycentre
from raybrake.timing.export import write_timing_files
from raybrake.timing.observed import Preparer, measure_pulsar
from raybrake.timing.toas import make_epochs
from tests.helpers import DATA, needs_data


class Pair:
    """A quiet pulsar's files, as a par text and a list of TOA lines."""

    def __init__(self, folder):
        pulsar = raybrake.Pulsar(2.0, -1e-14, diffusion=(0, 0, 0, 1e-52))
        toas = raybrake.simulate_toas(pulsar, make_epochs(1e8, 40), 1e-4, np.random.default_rng(0))
        write_timing_files(folder, "psr", toas, 30.0, -40.0)
        self.folder, self.truth = folder, raybrake.fit_cubic(toas)[0]
        self.par, self.toas = (folder / "psr.par").read_text(), (folder / "psr.tim").read_text().splitlines()[1:]

    def measure(self, par=None, toas=None, clock_dir=None, download=False):
        (self.folder / "psr.par").write_text(par or self.par)
        (self.folder / "psr.tim").write_text("\n".join(["FORMAT 1", *(toas or self.toas)]))
        return measure_pulsar(
            Preparer(clock_dir, None, download).prepare(self.folder / "psr.par", self.folder / "psr.tim")
        )

    def assert_clean(self, par=None, toas=None, **options):
        found = self.measure(par, toas, **options)
        assert abs(found.row.nuddot_hz_s2 - self.truth.nuddot_hz_s2) < 0.01 * self.truth.nuddot_err_hz_s2
        assert found.row.s_meas_s == pytest.approx(self.truth.s_meas_s, rel=1e-3)
        assert found.row.n_toa == 40
        return found

    def without(self, *keys):
        return "".join(line for line in self.par.splitlines(True) if line.split()[0] not in keys)


@pytest.fixture
def pair(tmp_path):
    return Pair(tmp_path)


def delayed(line, seconds):
    words = line.split()
    return " ".join([*words[:2], f"{Decimal(words[2]) + Decimal(seconds) / 86400:.18f}", *words[3:]])


def renumbered(line, change):
    return re.sub(r"-pn (\d+)", lambda match: f"-pn {int(match[1]) + change}", line)


def unnumbered(lines):
    return [line.partition(" -pn")[0] for line in lines]


TIM_VARIANTS = {
    "comments": lambda t: ["c " + t[0], "  C " + t[1], "# note", "Clock was reset", "", *t],
    "names like commands": lambda t: [t[0].replace("toa", "time_obs.ar"), t[1].replace("toa", "END"), *t[2:]],
    "dot in column 42": lambda t: [line.replace("toa", " " + "x" * 40 + ".ar") for line in t],
    "out of order": lambda t: t[::-1],
    "some pulse numbers": lambda t: unnumbered(t[:5]) + t[5:30] + unnumbered(t[30:]),
    "no pulse numbers": unnumbered,
    "skip and end": lambda t: ["skip", delayed(t[0], 0.1), "TIME 1", "NOSKIP", *t, "END", "rubbish"],
    "time": lambda t: [*t[:20], "TIME 0.02", "TIME 0.03", *(delayed(line, -0.05) for line in t[20:])],
    "time flags": lambda t: [delayed(t[0], -0.1) + " -to 0.1", delayed(t[1], -1) + " -addsat +1", *t[2:]],
    "phase flags": lambda t: [*t[:9], delayed(t[9], -0.1) + " -padd 0.2", delayed(t[10], -0.1) + " -radd 0.1", *t[11:]],
    "pnadd": lambda t: [*t[:20], renumbered(t[20], -3) + " -pnadd 3", *(renumbered(line, -3) for line in t[21:])],
    "phase": lambda t: [*t[:20], "PHASE 2", *(renumbered(line, 2) for line in t[20:])],
    "error limit": lambda t: ["EMAX 500", *t, delayed(t[3], 0.1).replace(" 100 ", " 900 ")],
}


@pytest.mark.parametrize("variant", TIM_VARIANTS)
def test_tim_variants_mean_the_same(pair, variant):
    pair.assert_clean(toas=TIM_VARIANTS[variant](pair.toas))


def test_pint_alone_reads_and_fits_what_is_written(pair):
    from pint import fitter, models, toa

    with barycentre._contained(download=False):
        toas = toa.get_TOAs(pair.folder / "psr.tim", ephem=barycentre._use_ephemeris("DE421"), include_bipm=False)
        fit = fitter.WLSFitter(toas, models.get_model(pair.folder / "psr.par"))
        fit.fit_toas()
    assert abs(fit.model.F2.value - pair.truth.nuddot_hz_s2) < 0.01 * pair.truth.nuddot_err_hz_s2
    assert fit.resids.time_resids.std().to_value("s") == pytest.approx(pair.truth.s_meas_s, rel=1e-3)


def test_include_needs_no_format_and_inherits_no_time(pair):
    (pair.folder / "sub").mkdir()
    (pair.folder / "sub" / "b.tim").write_text("\n".join(pair.toas[20:]))
    pair.assert_clean(toas=[*pair.toas[:20], "TIME 0.1", "INCLUDE sub/b.tim"])


def test_pulse_numbers_count_only_under_track(pair):
    wrong = [*pair.toas[:20], *(renumbered(line, 1) for line in pair.toas[20:])]
    pair.assert_clean(pair.without("TRACK"), wrong)
    assert pair.measure(toas=wrong).row.s_meas_s > 0.05


def test_par_variants_mean_the_same(pair):
    nu, nudot = pair.truth.nu_hz, pair.truth.nudot_hz_s
    pair.assert_clean(pair.without("F0", "F1") + f"P0 {1 / nu!r} 1\nP1 {-nudot / nu**2!r}\n")
    pair.assert_clean(pair.without("F1") + f"p1 {-nudot / nu**2 * 1e15!r}\n")
    pair.assert_clean(re.sub(r"(\d)e([+-]\d)", r"\1D\2", pair.par).replace("PEPOCH", "C note\npepoch"))
    assert "twice" in pair.assert_clean("F0 2.5\n" + pair.par).warnings[0]
    assert "XYZZY" in pair.assert_clean(pair.par + "XYZZY 1\n").warnings[0]


def test_terms_that_absorb_timing_noise_are_put_back(pair):
    pair.assert_clean(pair.par + "F3 1e-32\n")
    pair.assert_clean(pair.par + "WAVEEPOCH 55000\nWAVE_OM 0.01\nWAVE1 0.01 0.02\n")


def test_no_units_means_tcb(pair):
    stated = pair.measure(pair.without("UNITS") + "UNITS TCB\n").row
    assert pair.measure(pair.without("UNITS") + "EPHVER 5\n").row == stated
    assert pair.measure(pair.without("UNITS") + "EPHVER 2\n").row == pair.measure().row != stated


def test_errors_are_scaled(pair):
    assert pair.measure(pair.par + "TNGlobalEF 2\nTNGLobalEQ -4\n").row.toa_err_s == pytest.approx(5**0.5 * 1e-4)
    assert pair.measure(toas=["EFAC 2", "EQUAD 100", *pair.toas]).row.toa_err_s == pytest.approx(8**0.5 * 1e-4)
    flagged = [line + " -be x" for line in pair.toas]
    assert pair.measure(pair.par + "T2EFAC -be x 3\n", flagged).row.toa_err_s == pytest.approx(3e-4)


def test_jumps_are_fitted_out(pair):
    moved = [delayed(line, 0.05) + " -be x" for line in pair.toas[10:20]]
    in_tim = pair.measure(toas=[*pair.toas[:10], "JUMP", *moved, "JUMP", *pair.toas[20:]])
    in_par = pair.measure(pair.par + "JUMP -be x 0 1\n", [*pair.toas[:10], *moved, *pair.toas[20:]])
    assert in_tim.flags == in_par.flags == "jumps"
    assert in_tim.row.s_meas_s == pytest.approx(in_par.row.s_meas_s)
    assert in_tim.row.s_meas_s <= pair.truth.s_meas_s


@pytest.mark.parametrize(
    "orbit",
    ["T2\nECC 0.1", "DDS\nECC 0.1\nMTOT 2.5", "BT\nFB1 0", "T2\nECC 0\nKIN 80\nKOM 30\nSINI KIN\nPMRA 0\nPMDEC 0"],
)
def test_orbits_that_pint_alone_rejects(pair, orbit):
    """An orbit of no size must leave the pulsar as it was."""
    toas = [line.replace("bat", "coe") for line in pair.toas]
    alone = pair.measure(toas=toas)
    orbiting = pair.measure(pair.par + f"PB 1.5\nA1 1e-9\nT0 55000\nOM 10\nBINARY {orbit}\n", toas)
    np.testing.assert_allclose(orbiting.residuals.residual, alone.residuals.residual, atol=1e-7)
    assert "binary" in orbiting.flags


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("x 1400 55000.5 0 bat", "line 42: the TOA error is 0"),
        ("x 1400 55000.5 1 xyz", "line 42: the site 'xyz' is unknown"),
        ("x 1400 55000.5 1 pks", "line 42: .* needs the clock file pks2gps.clk"),
        ("x 1400 55000.5 nan bat", "line 42: 'nan' is not a finite"),
        ("x 1400 55000.5", "line 42: not a command"),
        ("INCLUDE psr.tim", "line 42: psr.tim includes itself"),
        ("INCLUDE gone.tim", "line 42: the included file"),
    ],
)
def test_bad_tim_lines_are_named(pair, line, message):
    with pytest.raises(InputError, match="psr.tim, " + message):
        pair.measure(toas=[*pair.toas, line])


def test_negative_companion_mass_is_refused(pair):
    with pytest.raises(InputError, match="M2 is negative"):
        pair.measure(pair.par + "BINARY DD\nM2 -0.1\n")


def test_clock_files(pair):
    clock, toas = pair.folder / "mo2gps.clk", [line.replace("bat", "mo") for line in pair.toas]
    clock.write_text("# UTC(mo) UTC(GPS)\n50000 0\n60000 0\n")
    plain = pair.measure(toas=toas, clock_dir=pair.folder).row
    clock.write_text("50000 0\n55000 0\n55000.001 0.5\n60000 0.5\n")
    stepped = pair.measure(toas=[*toas[:20], *(delayed(line, -0.5) for line in toas[20:])], clock_dir=pair.folder).row
    assert stepped.n_meas == pytest.approx(plain.n_meas, rel=1e-8)
    for text, message in (
        ("50000 0\n60000 0\n59000 0\n", "line 3: .* out of order"),
        ("50000 0\n55000 0\n", "covers MJD"),
    ):
        clock.write_text(text)
        with pytest.raises(InputError, match=message):
            pair.measure(toas=toas, clock_dir=pair.folder)


def test_download_takes_clocks_from_pints_repository_and_tries_again_after_a_failure(pair, monkeypatch):
    from pint.observatory import global_clock_corrections

    toas, served = [line.replace("bat", "pks") for line in pair.toas], pair.folder / "served"
    served.mkdir()
    (served / "index.txt").write_text("clock/pks2gps.clk 7 ---\nclock/gps2utc.clk 7 ---\n")
    (served / "gps2utc.clk").write_text("# UTC(GPS) UTC\n50000 0\n60000 0\n")

    def download_file(url, **_):
        file = served / url.rpartition("/")[2]
        return str(file.resolve(strict=True))

    monkeypatch.setattr(global_clock_corrections, "download_file", download_file)
    with pytest.raises(InputError, match="PINT cannot use it"):
        pair.measure(toas=toas, download=True)
    (served / "pks2gps.clk").write_text("# UTC(pks) UTC(GPS)\n50000 0\n55000 0\n55000.001 0.01\n60000 0.01\n")
    fetched, local = pair.measure(toas=toas, download=True), pair.measure(toas=toas, clock_dir=served)
    np.testing.assert_allclose(fetched.residuals.residual, local.residuals.residual, atol=1e-8)


def odd(folder, clock="clock"):
    files = DATA / "odd-timing-files" / folder
    return measure_pulsar(Preparer(DATA / "utmost" / clock, None, False).prepare(files / "psr.par", files / "psr.tim"))


@needs_data
def test_odd_real_files():
    table = raybrake.read_measurements(DATA / "utmost" / "measurements.csv")
    reference = table.take(table["name"] == "J0206-4028")
    special = {"lower-case-comment", "indented-comment", "jump-in-tim", "unknown-site", "zero-error"}
    for folder in {path.name for path in (DATA / "odd-timing-files").iterdir()} - special:
        row = odd(folder).row
        assert row.n_toa == 131
        assert abs(row.nuddot_hz_s2 - reference["nuddot_hz_s2"]) < 1e-3 * row.nuddot_err_hz_s2, folder
        assert row.s_meas_s == pytest.approx(reference["s_meas_s"][0], rel=1e-4), folder
    assert odd("lower-case-comment").row.n_toa == odd("indented-comment").row.n_toa == 130
    left = odd("jump-in-tim").residuals
    assert left.t.size == 131
    assert np.average(left.residual**2, weights=left.error**-2) ** 0.5 < 200e-6
    for folder, clock, message in (
        ("unknown-site", "clock", r"psr.tim, line 2: the site 'xyz'"),
        ("zero-error", "clock", r"psr.tim, line \d+: the TOA error is 0"),
        ("clean", "clock-as-released", "mo2gps.clk, line 168"),
    ):
        with pytest.raises(InputError, match=message):
            odd(folder, clock)
