import numpy as np
import pytest
from scipy import stats

import raybrake


def test_recipe_draws_the_papers_distributions():
    table = raybrake.simulate(pulsars=2000, seed=1)
    assert stats.kstest(table["n_pl_true"], stats.norm(4, 0.5).cdf).pvalue > 0.01
    assert stats.kstest(table["t_obs_days"] / 365.25, stats.uniform(7, 8).cdf).pvalue > 0.01
    assert (table["n_toa"].min(), table["n_toa"].max()) == (80, 300)
    # log₁₀ χ is the difference of two uniform variates, of widths 3.5 and 2.
    assert stats.kstest(np.log10(table["chi_true"]), stats.trapezoid(2 / 5.5, 3.5 / 5.5, -22.5, 5.5).cdf).pvalue > 0.01


def test_noise_in_nu_alone_is_a_random_walk():
    quiet = {"log10_sigma2_min": -90, "log10_sigma2_max": -90, "toa_err_us": 1e-3, "span_years": 10, "toas": 300}
    table = raybrake.simulate(pulsars=400, sigma2_nu=1e-24, nudot_max=1e-14, **quiet)
    # What a cubic leaves of an integrated Wiener process has a mean square of σ² T³ / 6930.
    ratio = (table["s_meas_s"] * table["nu_hz"]) ** 2 / (1e-24 * table.span**3 / 6930)
    assert ratio.mean() == pytest.approx(1, abs=4 * ratio.std() / 20)


def test_given_epochs_and_errors(tmp_path):
    (tmp_path / "e.csv").write_text(
        "MJD,error (us)\n" + "".join(f"{55000 + d},{d}\n" for d in (900, 1, 50, 70, 300, 500, 600))
    )
    left = raybrake.simulate(pulsars=1, epochs=tmp_path / "e.csv").residuals[0]
    np.testing.assert_allclose((left.t - left.t[0]) / 86400 + 1, left.error * 1e6, atol=1e-4)
