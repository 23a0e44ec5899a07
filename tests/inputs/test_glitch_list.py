import numpy as np
import pytest

import raybrake
from raybrake.inputs.glitch_list import read_glitch_list
from tests import series

ATNF = """Name        J2000       Glitch Epoch  Frac Freq Incr
            Name        (MJD)         (E-9)
______________________________________________________
B0531+21    J0534+2200  51000.5(3)    7.2(4)
B0531+21    J0534+2200  -             -
J1119-6127  J1119-6127  53290[s]      330(40)
"""


def test_the_atnf_table(tmp_path):
    (tmp_path / "glitch.db").write_text(ATNF)
    crab, other = read_glitch_list(tmp_path / "glitch.db")
    assert (crab.names, crab.mjd, crab.error, other.mjd) == (
        ("B0531+21", "J0534+2200"),
        51000.5,
        pytest.approx(0.3),
        53290,
    )
    (tmp_path / "glitch.db").write_text(ATNF.replace("51000.5(3)", ""))
    with pytest.raises(raybrake.InputError, match=r"line 4: '7.2\(4\)' is not a glitch's MJD"):
        read_glitch_list(tmp_path / "glitch.db")


@pytest.mark.parametrize("text", [ATNF, "PSR;Glitch epoch\nB0531+21;51000,5\nB0531+21;59000\n"])
def test_a_listed_epoch_reaches_the_pulsar_under_its_other_name(tmp_path, text):
    rows = series.noisy_rows("J0534+2200", np.random.default_rng(0), 60)
    (tmp_path / "s.csv").write_text("\n".join(["name,mjd,nu_hz,nu_err_hz", *rows]))
    (tmp_path / "list.txt").write_text(text)
    glitches = raybrake.noise(tmp_path / "s.csv", glitches=tmp_path / "list.txt").glitches
    assert (glitches["mjd"], glitches["listed"]) == (pytest.approx([51000.5]), [1])
