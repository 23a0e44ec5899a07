import mpmath
import numpy as np
import pytest

from raybrake.physics.brownian import sample_paths, transitions
from tests.helpers import exact_step


@pytest.mark.parametrize("gamma_step", 10.0 ** np.arange(-6, 5))
@pytest.mark.parametrize(
    ("slow", "diffusion"), [((1e-13, 2e-13), (0, 0, 0, 1e-50)), ((3e-8, 4e-7), (1e-14, 1e-26, 1e-38, 1e-50))]
)
def test_transition_matches_eigenvector_solution(gamma_step, slow, diffusion):
    damping, steps = np.array([0, *slow, 1e-6]), gamma_step / 1e-6 * np.array([1, 0.01])
    phi, q = transitions(steps, damping, np.array(diffusion, float))
    for s, step in enumerate(steps):
        with mpmath.workdps(200):
            exact_phi, exact_q = (np.array(m.tolist(), float) for m in exact_step(step, damping, diffusion))
        # Each of up to 16 doublings can double the rounding error.
        np.testing.assert_allclose(q[..., s], exact_q, rtol=1e-9)
        np.testing.assert_allclose(phi[..., s], exact_phi, rtol=1e-9, atol=1e-100)


@pytest.mark.parametrize("epochs", [[0, 1e3, 1e3, 4e6, 9e7, 3e8], np.linspace(0, 3e8, 6)])
def test_many_steps_have_the_covariance_of_one_long_step(epochs):
    damping, diffusion = np.array([0, 1e-13, 2e-13, 1e-6]), np.array([0, 0, 0, 1e-50])
    # Paths are linear in the normals, so unit vectors give the covariance exactly.
    last = sample_paths(np.array(epochs, float), damping, diffusion, np.eye(24).reshape(24, 6, 4))[:, -1]
    with mpmath.workdps(200):
        expected = np.array(exact_step(3e8, damping, diffusion)[1].tolist(), float)
    np.testing.assert_allclose(last.T @ last, expected, rtol=1e-8)
