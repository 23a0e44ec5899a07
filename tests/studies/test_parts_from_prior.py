import dataclasses

import numpy as np
import pytest

import raybrake
from raybrake.probability.priors import PRESETS
from raybrake.studies.parts_from_prior import _SILENCED, _with_parts

NONE = dict.fromkeys(("p_shallow", "p_dm", "p_periodic", "p_switching", "p_damped", "p_recovery"), 0.0)
QUIET = {"nudot_min": 1e-12, "toas": 60, "noise": "powerlaw", "log10_sigma2_max": -54, "slope": 6}


def with_parts(table, priors):
    return _with_parts(
        dataclasses.replace(table, columns=table.columns | {"chi_true": table["chi_true"] * _SILENCED}),
        priors,
        np.random.default_rng(0),
    )


def test_the_red_noise_is_as_loud_as_the_recipes_own():
    loud, quiet = (
        raybrake.simulate(pulsars=60, **QUIET | {"log10_sigma2_min": level, "log10_sigma2_max": level})
        for level in (-47, -70)
    )
    quiet.columns["chi_true"] = loud["chi_true"]
    drawn = with_parts(quiet, PRESETS["real"].model_copy(update=NONE))
    assert np.mean(np.log(drawn["s_meas_s"] / loud["s_meas_s"])) == pytest.approx(0, abs=0.25)  # each scatters by 0.6


@pytest.mark.slow
def test_parts_that_bend_the_spin_down_leave_the_true_index():
    large = {"log10_glitch_min": -7, "log10_glitch_max": -6}
    table = raybrake.simulate(pulsars=8, glitch_rate=0.2, glitches_listed=1, **large, **QUIET)
    priors = PRESETS["real"].model_copy(update=NONE | {"p_recovery": 0.01})
    drawn = with_parts(table, priors)
    found = raybrake.noise(drawn, priors=priors, progress=False).columns
    width = found["n_q95"] - found["n_q05"]
    assert (abs(drawn["n_meas"] - table["n_meas"]) > 3 * width).any()
    assert np.sum(abs(found["n_median"] - table["n_pl_true"]) < width) >= 7  # a width is 3.3 sigmas


def test_it_needs_truths_from_the_prior(tmp_path):
    with pytest.raises(raybrake.InputError, match="needs truth = 'prior'"):
        raybrake.study(parts="prior", out=tmp_path / "s")
