import mpmath
import numpy as np
import pytest

from raybrake.physics.spindown import phase_beyond_quadratic, two_epoch_index


@pytest.mark.parametrize(("n", "k_dim"), [(3, 0), (7.5, 0), (-20, 0), (3, 60), (3, -120)])
def test_phase_matches_the_integrated_torque_law(n, k_dim):
    nu, nudot, t = 2.4, -2e-11, np.array([-2e8, 3e7, 2e8])
    ratio = 1 - np.sign(k_dim) * 0.5  # K₂/K₁
    tau = (n - 1) * (1 - ratio) * nu / ((n - 1) * abs(nudot)) / k_dim if k_dim else 1e9

    def excess_frequency(time):
        torque = ratio * time + (1 - ratio) * tau * (1 - mpmath.exp(-time / tau))
        return nu * (1 + (1 - n) * torque * nudot / nu) ** (1 / mpmath.mpf(1 - n)) - nu - time * nudot

    with mpmath.workdps(40):
        expected = [float(mpmath.quad(excess_frequency, [0, end])) for end in t]
    np.testing.assert_allclose(phase_beyond_quadratic(t, nu, nudot, float(n), float(k_dim), 0.5), expected, rtol=1e-10)


def test_two_epoch_index_is_exact_for_a_power_law():
    nu, nudot, n, span = 3.0, -1e-11, 4.2, 3e8
    later = nu * (1 + (1 - n) * nudot / nu * span) ** (1 / (1 - n))
    assert two_epoch_index(nu, nudot, later, nudot * (later / nu) ** n, span) == pytest.approx(n, rel=1e-10)
