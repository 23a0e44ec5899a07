import re
import shutil

import numpy as np
import pandas as pd
import pytest

import raybrake
from tests.helpers import interval
from tests.timing_programs import by_pint

QUIET = {"workers": 1, "progress": False}
JUMP = 2e-3  # s


@pytest.fixture(scope="module", params=["TDB", "TCB"])
def fitted(request, tmp_path_factory):
    """A noisy pulsar with glitches that its par file lists, an EFAC of 2, and a jump whose value it lacks."""
    folder = tmp_path_factory.mktemp("par")
    glitches = {"glitch_rate": 0.15, "glitches_listed": 1, "log10_glitch_min": -8, "log10_glitch_max": -7}
    noise = {"log10_sigma2_min": -51, "log10_sigma2_max": -51, "log10_gamma_min": -6, "log10_gamma_max": -6, "efac": 2}
    raybrake.simulate(pulsars=1, nudot_min=1e-12, toas=120, toas_dir=folder / "in", seed=1, **glitches, **noise)
    (par,), (tim,) = ((folder / "in").glob(pattern) for pattern in ("*.par", "*.tim"))
    assert "GLEP_1" in par.read_text()
    head, *lines = tim.read_text().splitlines()
    lines = [f"{line} -f A" if row % 2 else f"{line} -f B -to {JUMP}" for row, line in enumerate(lines)]
    tim.write_text("\n".join([head, *lines, ""]))
    par.write_text(par.read_text().replace("TDB", request.param) + "JUMP -f B 0 1\n")
    return par, tim, raybrake.noise(par, par_dir=folder / "out", **QUIET), folder / "out"


def test_pint_finds_white_residuals_with_the_second_file(fitted, tmp_path):
    par, tim, _, out = fitted
    residuals, errors, model = by_pint(out / f"{par.stem}.white.par", tim)
    assert np.median(errors) == pytest.approx(2e-4, rel=0.2)  # 120 TOAs measure it to 7%
    assert 0.6 < np.sqrt(np.mean((residuals / errors) ** 2)) < 1.1  # the fit takes up a few degrees of freedom
    assert model.JUMP1.value == pytest.approx(-JUMP, abs=3 * model.JUMP1.uncertainty_value)
    written = pd.read_csv(out / f"{par.stem}.whitened.csv")
    assert np.std(residuals - written["whitened_residual_s"]) < 2e-6
    assert np.std(by_pint(out / par.name, tim)[0]) < 1.01 * np.std(residuals)  # it has the offsets too, to fold with
    (tmp_path / "p.par").write_text(re.sub(r"S?IFUNC\d* .*\n", "", (out / par.name).read_text()))
    noisy = by_pint(tmp_path / "p.par", tim)[0]
    assert np.std(noisy) > 10 * np.std(residuals)
    assert np.std(noisy - written["residual_s"]) < 1e-3 * np.std(noisy)  # PINT divides by F0, and we by the mid-span ν


def test_the_first_file_holds_the_reported_values_and_gives_them_again(fitted, tmp_path):
    par, tim, found, out = fitted
    model = by_pint(out / par.name, tim)[2]
    assert model.F2.value == pytest.approx(found.columns["nuddot_hz_s2"][0], rel=1e-6)
    assert model.F2.uncertainty_value == pytest.approx(found.columns["nuddot_err_hz_s2"][0], rel=1e-3)
    step, error = (found.glitches[key][0] * float(model.F0.value) for key in ("dnu_over_nu", "dnu_over_nu_err"))
    assert model.GLF0_1.value == pytest.approx(step, abs=0.5 * error)
    assert f"UNITS          {'TCB' if 'TCB' in par.read_text() else 'TDB'}" in (out / par.name).read_text()
    again = raybrake.noise(out / par.name, tim=tim, par_dir=tmp_path, **QUIET).columns
    assert np.ravel(interval(again)) == pytest.approx(
        np.ravel(interval(found.columns)), abs=0.15 * np.ptp(np.ravel(interval(found.columns)))
    )
    assert (tmp_path / par.name).read_text().count("Written by raybrake") == 1


def test_no_file_of_the_users_is_replaced(fitted, tmp_path):
    par, *_ = fitted
    before = par.read_text()
    with pytest.raises(raybrake.InputError, match="is an input"):
        raybrake.noise(par, par_dir=par.parent, **QUIET)
    shutil.copy(par, tmp_path)
    with pytest.raises(raybrake.InputError, match="not written by raybrake"):
        raybrake.noise(par, par_dir=tmp_path, **QUIET)
    assert par.read_text() == (tmp_path / par.name).read_text() == before
