import numpy as np
import pytest

import raybrake
from raybrake.errors import InputError
from raybrake.inputs.cgro import read_cgro
from raybrake.inputs.series import read_series
from raybrake.inputs.series_fit import MAX_VALUES
from tests import series

T = np.linspace(0, 10 * series.YEAR, 80)
MJD = series.FIRST_MJD + T / series.DAY
NU, NUDOT = series.spin(T, 20.0, -1e-10, 2.5)
GRO = "0531+21  05 34 31.972  22 00 52.07 {} {} {}.000000166  30.0002159614899 -3.79132D-10   1.21D-20  2.3 J\n"


def write(path, header, *columns):
    rows = (",".join(repr(float(value)) for value in row) for row in zip(*columns, strict=True))
    path.write_text("\n".join([header, *rows]))
    return path


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("mjd,nu_hz,nu_err_hz", (NU, 1e-9 + 0 * T)),
        ("Epoch (MJD),F0,F1", (NU, NUDOT)),
        ("MJD,P (ms),Pdot (1e-15)", (1e3 / NU, -1e15 * NUDOT / NU**2)),
        (
            "MJD,nu (Hz),-nudot (1e-15 Hz/s),e_nudot (1e-15 Hz/s)",
            (np.where(T == 0, NU, np.nan), -1e15 * NUDOT, 1 + 0 * T),
        ),
    ],
)
def test_each_form_gives_the_index_and_nudot(tmp_path, header, columns):
    found = raybrake.noise(write(tmp_path / "psr.csv", header, MJD, *columns))
    assert (found.columns["name"], found.columns["n_median"]) == (["psr"], pytest.approx([2.5], abs=0.005))
    np.testing.assert_allclose(found.nudot["nudot_hz_s"], np.interp(found.nudot["mjd"], MJD, NUDOT), rtol=1e-5)


@pytest.mark.slow
def test_intervals_hold_the_truth_under_red_noise(tmp_path):
    count = 40
    found = raybrake.noise(series.write_noisy(tmp_path / "s.csv", count, np.random.default_rng(0))).columns
    for low, high, share in (("n_q05", "n_q95", 0.9), ("n_q25", "n_q75", 0.5)):
        margin = 3 * (share * (1 - share) / count) ** 0.5
        assert np.mean((found[low] < 3) & (found[high] > 3)) == pytest.approx(share, abs=margin)


def test_a_glitch_that_mostly_recovers_is_not_taken_for_outliers(tmp_path):
    since = T - (T[50] + T[51]) / 2
    glitch = (since > 0) * 1e-6 * (0.05 + np.exp(-since.clip(0) / (80 * series.DAY)))
    nu = NU + glitch + np.random.default_rng(1).normal(0, 1e-8, T.size)
    found = raybrake.noise(write(tmp_path / "psr.csv", "mjd,nu_hz,nu_err_hz", MJD, nu, 1e-8 + 0 * T))
    assert found.glitches["mjd"] == pytest.approx([MJD[50]], abs=50)
    assert found.columns["n_median"] == pytest.approx(2.5, abs=0.01)


def test_a_bad_row_names_its_line_and_stops_no_other_pulsar(tmp_path):
    rng = np.random.default_rng(2)
    rows = ["name,mjd,nu_hz,nu_err_hz", *series.noisy_rows("good", rng, 20), "bad,50000,3.x,1e-9"]
    (tmp_path / "s.csv").write_text("\n".join(rows))
    summary = raybrake.noise(tmp_path / "s.csv").summary
    assert summary["pulsars"] == 1
    assert "s.csv, row 22, column nu_hz" in summary["failures"]["bad"]


def test_a_series_past_the_limit_is_refused(tmp_path):
    mjd = np.linspace(50_000, 55_000, MAX_VALUES + 1)
    with pytest.raises(InputError, match="20,000"):
        raybrake.noise(write(tmp_path / "s.csv", "mjd,nu_hz,nu_err_hz", mjd, 5 - 1e-9 * mjd, 1e-9 + 0 * mjd))


def test_errors_in_brackets(tmp_path):
    (tmp_path / "s.csv").write_text("PSR,MJD,F0\nB1,50000,5.000012(3)\nB1,50010,5.00001(2)\n")
    np.testing.assert_allclose(read_series(tmp_path / "s.csv").pulsars[0].nu_error, [3e-6, 2e-5])


def test_ephemerides_that_share_their_days_count_once(tmp_path):
    spans = [(47000, 47030), (47030, 47060), (47030, 47060)]
    (tmp_path / "a.gro").write_text("".join(GRO.format(first, last, first + 15) for first, last in spans))
    (crab,) = read_cgro(tmp_path / "a.gro").pulsars
    assert (crab.name, list(crab.mjd), crab.nudot[0]) == ("B0531+21", [47015, 47045, 47045], -3.79132e-10)
    np.testing.assert_allclose(crab.nu_error / crab.nu_error[0], [1, 2**0.5, 2**0.5])


def test_a_damaged_ephemeris_names_its_line(tmp_path):
    line = GRO.format(47000, 47030, 47015)
    (tmp_path / "a.gro").write_text(line + line.replace("30.0002159614899", ""))
    assert "a.gro, line 2" in read_cgro(tmp_path / "a.gro").failures["B0531+21"]
