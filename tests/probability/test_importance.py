import numpy as np
import pytest
from scipy import stats

from raybrake.probability.importance import sample
from tests.helpers import assert_probabilities


def test_a_gaussian_in_twelve_dimensions_gives_its_closed_form_without_the_fallback():
    """A sampler whose two stages disagree goes on to 150,000 points, which would hide a fault in the second."""
    seen, errors, points = np.linspace(-2, 2, 12), np.geomspace(0.01, 3, 12), []

    def log_likelihood(z):
        points.append(len(z))
        return stats.norm.logpdf(seen, z, errors).sum(axis=1)

    found = sample(log_likelihood, 12, 1200, np.random.default_rng(0))
    assert sum(points) < 40_000
    evidence = stats.norm.logpdf(seen, 0, np.hypot(1, errors)).sum()
    assert found.log_evidence == pytest.approx(evidence, abs=4 * found.error)
    assert found.error < 0.05
    for z, value, error in zip(found.z.T, seen, errors, strict=True):
        exact = stats.norm(value / (1 + error**2), error / np.hypot(1, error))
        assert_probabilities([found.weights @ (z < each) for each in exact.ppf((0.05, 0.5, 0.95))], effective=800)
