import numpy as np
import pytest

import raybrake
from raybrake.probability.priors import PRESETS
from raybrake.studies.parts_from_prior import with_parts

NONE = dict.fromkeys(("p_shallow", "p_dm", "p_periodic", "p_switching", "p_recovery"), 0.0)
QUIET = {"nudot_min": 1e-12, "toas": 60, "noise": "powerlaw", "log10_sigma2_max": -54, "slope": 6}


def test_without_parts_the_pulsars_stay_as_they_are():
    table = raybrake.simulate(pulsars=3, **QUIET)
    same = with_parts(table, PRESETS["real"].model_copy(update=NONE), np.random.default_rng(0))
    np.testing.assert_allclose(same["n_meas"], table["n_meas"], rtol=1e-6)
    np.testing.assert_allclose(same["s_meas_s"], table["s_meas_s"], rtol=1e-6)


def test_parts_that_bend_the_spin_down_leave_the_true_index():
    table = raybrake.simulate(pulsars=8, glitch_rate=0.2, glitches_listed=1, **QUIET)
    priors = PRESETS["real"].model_copy(update=NONE | {"p_recovery": 0.01})
    drawn = with_parts(table, priors, np.random.default_rng(0))
    found = raybrake.noise(drawn, priors=priors, progress=False).columns
    width = found["n_q95"] - found["n_q05"]
    assert (abs(drawn["n_meas"] - table["n_meas"]) > 3 * width).any()
    assert np.sum(abs(found["n_median"] - table["n_pl_true"]) < width) >= 7  # a width is 3.3 sigmas


def test_it_needs_truths_from_the_prior(tmp_path):
    with pytest.raises(raybrake.InputError, match="needs truth = 'prior'"):
        raybrake.study(parts="prior", out=tmp_path / "s")
