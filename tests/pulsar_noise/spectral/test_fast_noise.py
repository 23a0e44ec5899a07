"""The filter of the fast red noise, against a dense covariance that is summed from its spectrum."""

import numpy as np
import pytest

from raybrake.pulsar_noise.spectral.fast_noise import FastNoise
from raybrake.pulsar_noise.spectral.observed import Observed
from raybrake.pulsar_noise.spectral.whitener import Whitener
from raybrake.timing.fit import Residuals
from raybrake.timing.model import TimingModel

FAST = FastNoise(split=2e-8, power=3e7, zero=5.0, poles=(0.7, 2.5))


def dense_covariance(t, order):
    """∫ P(f) ω^(a+b) cos(ωτ + (a − b) π/2) df, for derivatives of orders a and b."""
    f = (np.arange(40_000) + 0.5) * FAST.split / 40
    waves = (2j * np.pi * f) ** order[:, None] * np.exp(2j * np.pi * np.outer(t, f))
    return ((waves * FAST.spectrum(f) * FAST.split / 40) @ waves.conj().T).real


@pytest.mark.parametrize(("channels", "orders"), [(1, 1), (3, 1), (1, 2)])
def test_whitener_matches_the_dense_covariance(channels, orders):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(-1e8, 1e8, 20)).repeat(channels * orders)
    order = np.arange(t.size) % orders
    variance = rng.uniform(0.02, 0.2, t.size) * 1e-14**order
    model = TimingModel.bare(t.size)._replace(order=order)
    pulsar = Observed(1.0, -1e-15, 0.0, Residuals(t, 0 * t, variance**0.5), model)
    jitter = np.full(pulsar.observation.max() + 1, 0.05 * (channels > 1))
    shared = jitter[pulsar.observation] * (pulsar.observation[:, None] == pulsar.observation)
    covariance = dense_covariance(t, order) + np.diag(variance) + shared
    scale = np.outer(variance**-0.5, variance**-0.5)

    whitener = Whitener(pulsar, variance, jitter, FAST)
    root = whitener.whiten(np.eye(t.size)).T
    np.testing.assert_allclose(root @ covariance @ root.T, np.eye(t.size), atol=1e-5)
    np.testing.assert_allclose(whitener.transposed(np.eye(t.size)) * variance**0.5, root * variance**0.5, atol=1e-9)
    np.testing.assert_allclose(whitener.precision, (root**2).sum(axis=0), rtol=1e-8)
    assert whitener.log_det == pytest.approx(np.linalg.slogdet(covariance)[1] / 2, abs=1e-4)
    draws = np.array([whitener.draw(rng) for _ in range(2000)])
    assert np.abs(np.cov(root @ draws.T) - np.eye(t.size)).max() < 5 * (2 / 2000) ** 0.5
    assert (covariance * scale - np.eye(t.size)).max() > 10  # so the fast noise is what was tested
