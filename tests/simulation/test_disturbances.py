import numpy as np
import pytest

import raybrake

QUIET = {"pulsars": 60, "log10_sigma2_min": -80, "log10_sigma2_max": -80, "toas": 100, "nudot_max": 1e-14}


def in_sigmas(table):
    return np.concatenate([left.residual / left.error for left in table.residuals])


def test_white_noise_and_outliers():
    assert in_sigmas(raybrake.simulate(efac=2, equad=1, **QUIET)).var() == pytest.approx(8 * 0.96, rel=0.06)
    share = np.mean(abs(in_sigmas(raybrake.simulate(outlier_share=0.05, **QUIET))) > 15)
    assert share == pytest.approx(0.05, abs=3 * (0.05 / 6000) ** 0.5)


def test_listed_glitches_are_taken_out_and_unlisted_ones_stay():
    glitches = {"glitch_rate": 0.2, "span_years": 10, "log10_glitch_min": -9, "glitch_recovery": 0.3}
    listed, unlisted = (raybrake.simulate(glitches_listed=share, **glitches, **QUIET) for share in (1, 0))
    counts = np.array([len(model.glitches) for model in listed.models])
    assert counts.mean() == pytest.approx(2, abs=3 * (2 / 60) ** 0.5)
    assert listed["s_meas_s"].max() < 1.3e-4
    assert unlisted["s_meas_s"][counts == 0].max() < 1.3e-4 < np.quantile(unlisted["s_meas_s"][counts > 0], 0.1)
