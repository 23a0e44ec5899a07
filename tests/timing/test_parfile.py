import re

import numpy as np
import pytest

from raybrake import InputError


def test_par_variants_mean_the_same(pair):
    nu, nudot = pair.truth.nu_hz, pair.truth.nudot_hz_s
    pair.assert_clean(pair.without("F0", "F1") + f"P0 {1 / nu!r} 1\nP1 {-nudot / nu**2!r}\n")
    pair.assert_clean(pair.without("F1") + f"p1 {-nudot / nu**2 * 1e15!r}\n")
    pair.assert_clean(re.sub(r"(\d)e([+-]\d)", r"\1D\2", pair.par).replace("PEPOCH", "C note\npepoch"))
    assert "twice" in pair.assert_clean("F0 2.5\n" + pair.par).notes[0]
    assert "XYZZY" in pair.assert_clean(pair.par + "XYZZY 1\n").notes[0]


def test_terms_that_absorb_timing_noise_are_put_back(pair):
    pair.assert_clean(pair.par + "F3 1e-32\n")
    pair.assert_clean(pair.par + "WAVEEPOCH 55000\nWAVE_OM 0.01\nWAVE1 0.01 0.02\n")
    with pytest.raises(InputError, match="needs WAVE_OM"):
        pair.measure(pair.par + "WAVE1 0.01 0.02\n")


def test_no_units_means_tcb(pair):
    stated = pair.measure(pair.without("UNITS") + "UNITS TCB\n").row
    assert pair.measure(pair.without("UNITS") + "EPHVER 5\n").row == stated
    assert pair.measure(pair.without("UNITS") + "EPHVER 2\n").row == pair.measure().row != stated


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


def test_negative_companion_mass_is_refused(pair):
    with pytest.raises(InputError, match="M2 is negative"):
        pair.measure(pair.par + "BINARY DD\nT0 55000\nM2 -0.1\n")


def test_residuals_far_above_tres_are_flagged(pair):
    assert "tres_excess" not in pair.measure(pair.without("TRES") + "TRES 1e6\n").flags
    assert "tres_excess" in pair.measure(pair.without("TRES") + "TRES 1\n").flags
