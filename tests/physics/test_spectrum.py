import numpy as np
import pytest

from raybrake.physics.spectrum import draw_red_noise, log10_amplitude, power
from tests import dense


@pytest.mark.parametrize("slope", [2, 4, 7])
def test_draws_have_the_spectrums_variance_in_each_polynomial(slope):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 3e8, 40))
    polynomials = np.linalg.qr(np.vander(t / 1.5e8 - 1, 14, increasing=True))[0][:, 3:]
    drawn = np.array([draw_red_noise(t, 1.0, 2.0, slope, 0.05, rng) for _ in range(1500)]) @ polynomials
    expected = np.diag(polynomials.T @ dense.red_covariance(t, 2.0, slope, 0.05) @ polynomials)
    np.testing.assert_allclose(np.mean(drawn**2, axis=0), expected, rtol=4 * (2 / 1500) ** 0.5)


def test_amplitude_is_in_the_fields_convention():
    amplitude, year = 10 ** log10_amplitude(np.log(1e-20), 2.0, 4.5), dense.YEAR
    assert power(3 / year, 1e-20, 2.0, 4.5, 0) == pytest.approx(amplitude**2 / (12 * np.pi**2) * 3**-4.5 * year**3)
