import numpy as np
import pytest

import raybrake
from raybrake import InputError
from tests.timing_files import delayed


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


def test_chain_follows_headers_in_tempo2s_folder_and_gaps_need_leave(pair, monkeypatch):
    (folder := pair.folder / "clock").mkdir()
    monkeypatch.setenv("TEMPO2", str(pair.folder))
    (folder / "a.clk").write_text("# UTC(mo) UTC(maser)\n50000 0\n60000 0\n")
    (folder / "b.clk").write_text("# UTC(maser) UTC(GPS)\n50000 0\n60000 0\n")
    toas = [line.replace("bat", "mo") for line in pair.toas]
    plain = pair.measure(toas=toas).row
    (folder / "b.clk").write_text("# UTC(maser) UTC(GPS)\n50000 0\n55000 0\n55000.001 0.5\n60000 0.5\n")
    stepped = pair.measure(toas=[*toas[:20], *(delayed(line, -0.5) for line in toas[20:])]).row
    assert stepped.n_meas == pytest.approx(plain.n_meas, rel=1e-8)
    monkeypatch.delenv("TEMPO2")
    with pytest.raises(InputError, match="--allow-clock-gaps"):
        raybrake.measure(pair.folder / "psr.par", progress=False)
    assert (
        "clock_gap"
        in raybrake.measure(pair.folder / "psr.par", allow_clock_gaps=True, progress=False).table["flags"][0]
    )
