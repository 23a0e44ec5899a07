"""The four-state Brownian model, sampled exactly at any epochs.

The deviation X = (δφ, δν, δν̇, δν̈) from secular spin-down obeys dX = A X dt + Σ dB, where A has ones
above a diagonal of (0, −γ_ν, −γ_ν̇, −γ_ν̈). Over a step h, X → Φ X + noise of covariance Q:

    Φ = exp(A h),    Q = ∫₀ʰ exp(A s) Σ² exp(Aᵀ s) ds.

Q spans some 40 decades. It is summed as a series over a fraction of the step with γ h < 1/4, and then
doubled. Doubling adds only positive terms, so each entry keeps its own relative precision.
"""

import math

import numpy as np

from raybrake.compiled import Floats, kernel, largest, vector_kernel

_TERMS = 20  # Q's phase entry starts at the seventh power, which leaves 13 for a factor of 1/2 each


@kernel
def _series(step: float, damping: Floats, diffusion: Floats) -> tuple[Floats, Floats]:
    """Taylor terms of Φ and Q, in a frame of zeros that stands for the neighbours of the last state."""
    phi, q = np.zeros((_TERMS, 5, 5)), np.zeros((_TERMS, 5, 5))
    for i in range(4):
        phi[0, i, i] = 1.0
    for k in range(1, _TERMS):
        for i in range(4):
            for j in range(4):
                phi[k, i, j] = (phi[k - 1, i + 1, j] - damping[i] * phi[k - 1, i, j]) * step / k
                drift = q[k - 1, i + 1, j] + q[k - 1, i, j + 1] - (damping[i] + damping[j]) * q[k - 1, i, j]
                q[k, i, j] = (diffusion[i] if k == 1 and i == j else drift) * step / k
    return phi, q


@vector_kernel
def _add_product(out: Floats, left: Floats, right: Floats, transposed: np.bool_) -> None:
    """out += left · right (or rightᵀ) for each step, with the zeros of a triangular Φ skipped."""
    states = len(out)
    for i in range(states):
        for j in range(states):
            for k in range(j if transposed else i, states):
                total = out[i, j]
                a = left[i, k]
                b = right[j, k] if transposed else right[k, j]
                for s in range(total.size):
                    total[s] += a[s] * b[s]


@vector_kernel
def transitions(steps: Floats, damping: Floats, diffusion: Floats) -> tuple[Floats, Floats]:
    """Return Φ and Q, shaped (4, 4, step), for damping (0, γ_ν, γ_ν̇, γ_ν̈) and the diagonal of Σ²."""
    longest = max(largest(steps), 1e-300)
    doublings = math.ceil(math.log2(max(4 * largest(damping) * longest, 1.0)))
    phi_terms, q_terms = _series(longest / 2.0**doublings, damping, diffusion)
    states = damping.size  # given a literal 4, the compiler spends seconds unrolling the loops
    phi = np.zeros((states, states, steps.size))
    q = np.zeros((states, states, steps.size))
    for i in range(states):
        for j in range(states):
            phi_ij, q_ij = phi[i, j], q[i, j]
            for k in range(_TERMS - 1, -1, -1):
                phi_term, q_term = phi_terms[k, i, j], q_terms[k, i, j]
                for s in range(steps.size):
                    fraction = steps[s] / longest
                    phi_ij[s] = phi_ij[s] * fraction + phi_term
                    q_ij[s] = q_ij[s] * fraction + q_term
    spare = np.empty(phi.shape)
    plain, transposed = np.bool_(False), np.bool_(True)  # Numba would compile anew for each literal
    for _ in range(doublings):
        spare.fill(0.0)
        _add_product(spare, phi, q, plain)
        _add_product(q, spare, phi, transposed)
        spare.fill(0.0)
        _add_product(spare, phi, phi, plain)
        phi, spare = spare, phi
    return phi, q


@kernel
def _factorise(q: Floats) -> None:
    """Cholesky in place. Pivots are judged against their own diagonal, so the scale does not matter."""
    for s in range(q.shape[2]):
        for j in range(4):
            for i in range(j, 4):
                rest = q[i, j, s]
                for k in range(j):
                    rest -= q[i, k, s] * q[j, k, s]
                if i == j:
                    q[j, j, s] = math.sqrt(rest) if rest > 1e-14 * q[j, j, s] else 0.0
                else:
                    q[i, j, s] = rest / q[j, j, s] if q[j, j, s] > 0 else 0.0


@kernel
def _walk(phi: Floats, root: Floats, normals: Floats) -> Floats:
    """X → Φ X + root · normals at each step. One Φ and one root stand for equal steps."""
    even = phi.shape[2] == 1
    paths = np.zeros(normals.shape)
    for p in range(normals.shape[0]):
        for t in range(1, normals.shape[1]):
            s = 0 if even else t - 1
            for i in range(4):
                total = 0.0
                for j in range(i, 4):
                    total += phi[i, j, s] * paths[p, t - 1, j]
                for j in range(i + 1):
                    total += root[i, j, s] * normals[p, t, j]
                paths[p, t, i] = total
    return paths


@kernel
def _are_equal(steps: Floats) -> bool:
    furthest = 0.0
    for step in steps:
        furthest = max(furthest, abs(step - steps[0]))
    return bool(furthest <= 1e-12 * steps[0])


@kernel
def sample_paths(epochs: Floats, damping: Floats, diffusion: Floats, normals: Floats) -> Floats:
    """Return X, shaped (path, epoch, 4) like the standard normals that drive it. X is zero at first."""
    steps = epochs[1:] - epochs[:-1]
    phi, root = transitions(steps[:1] if _are_equal(steps) else steps, damping, diffusion)
    _factorise(root)
    return _walk(phi, root, normals)


def residual_power(chi: Floats | float, span: Floats | float, nu: Floats | float) -> Floats:
    """A = χ² T⁵ / (160 π⁶ ν²), the paper's ⟨S²⟩ in s², to which every calibration constant refers."""
    return np.asarray(chi**2 * span**5 / (160 * math.pi**6 * nu**2))
