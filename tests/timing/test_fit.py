import numpy as np
import pytest

from raybrake import InputError, Pulsar, fit_cubic, simulate_toas
from raybrake.timing.fit import rms_with_error
from raybrake.timing.toas import make_epochs

SPAN = 3e8


@pytest.mark.parametrize(("n", "k_dim"), [(3, 0), (5.5, 0), (3, 47), (3, -80)])
def test_noise_free_pulsar_returns_its_index(n, k_dim):
    pulsar = Pulsar(2.0, -1e-13, n, k_dim=k_dim)
    row, _ = fit_cubic(simulate_toas(pulsar, make_epochs(SPAN, 100), 1e-14, np.random.default_rng(0)))
    assert row.n_meas == pytest.approx(n + k_dim, rel=1e-6)  # the next term is (n ν̇ T / ν)² / 10


def test_young_pulsar_keeps_the_secular_residual():
    nu, nudot, n = 3.0, -2e-11, 3.0
    row, _ = fit_cubic(simulate_toas(Pulsar(nu, nudot, n), make_epochs(SPAN, 4000), 1e-9, np.random.default_rng(0)))
    assert row.s_meas_s == pytest.approx(n * (2 * n - 1) * abs(nudot) ** 3 * SPAN**4 / (5040 * nu**3), rel=0.005)


def test_fit_matches_numpy_with_unequal_errors():
    rng = np.random.default_rng(1)
    pulsar, errors = Pulsar(1.5, -5e-14, diffusion=(0, 0, 0, 1e-50)), 10 ** rng.uniform(-5, -3, 80)
    toas = simulate_toas(pulsar, make_epochs(SPAN, 80, rng), errors, rng)
    row, left = fit_cubic(toas)
    coefficients, covariance = np.polyfit(toas.t, toas.excess, 3, w=1 / (errors * row.nu_hz), cov="unscaled")
    assert row.nuddot_hz_s2 == pytest.approx(6 * coefficients[0], rel=1e-8, abs=0)
    assert row.nuddot_err_hz_s2 == pytest.approx(6 * covariance[0, 0] ** 0.5, rel=1e-8, abs=0)
    np.testing.assert_allclose(left.residual, (np.polyval(coefficients, toas.t) - toas.excess) / row.nu_hz, atol=1e-10)


def test_toas_fall_on_whole_pulses():
    toas = simulate_toas(
        Pulsar(7.0, -1e-12, diffusion=(0, 0, 0, 1e-46)), make_epochs(SPAN, 50), 1e-4, np.random.default_rng(2)
    )
    phase = toas.t * (toas.nu + toas.nudot * toas.t / 2) + toas.excess
    assert np.ptp(toas.excess) > 10
    assert abs(phase - toas.pulse_numbers).max() < 1e-5  # a double's precision at 1e9 turns


@pytest.mark.parametrize(("count", "red"), [(10, 0), (150, 0), (150, 30)])
def test_rms_error_matches_the_literal_bootstrap(count, red):
    rng = np.random.default_rng(3)
    errors = 10 ** rng.uniform(-0.3, 0.3, count)
    residuals = rng.normal(0, np.hypot(errors, red))
    literal = np.sqrt(np.mean(rng.normal(residuals, errors, (100_000, count)) ** 2, axis=1)).std()
    # The bootstrap's own error is 0.2%; the gamma approximation adds up to 2% at ten TOAs.
    assert rms_with_error(residuals, errors)[1] == pytest.approx(literal, rel=0.025 if count == 10 else 0.008)


def test_too_few_distinct_epochs_are_refused():
    toas = simulate_toas(Pulsar(2.0, -1e-13), np.repeat([0, 1e8, 2e8], 3), 1e-12, np.random.default_rng(0))
    with pytest.raises(InputError, match="distinct epochs"):
        fit_cubic(toas)
