"""The likelihood of data z under a Gaussian process whose covariance is K = K₀ + Σ_j φ_j K_j, for many φ at once:

−2 ln L = zᵀ K⁻¹ z + ln det K.
"""

import numpy as np

from raybrake.compiled import Floats, Ints, bare_kernel
from raybrake.pulsar_noise.state_space.lanes import LANES, root, spread, upto, view, zeros

ROUNDING = 1e-10  # of each variance, which keeps every covariance positive definite
_AT_ONCE = 8 * LANES  # draws, to stay in the cache


@bare_kernel
def _whiten(triangles: Floats, place: Ints, data: Floats, work: Floats, diagonals: Floats, whitened: Floats) -> None:
    """With the data as one more row of K, that row of its Cholesky factor is the whitened data."""
    entries, factor, size = view(triangles), view(work), data.size
    for batch in range(triangles.shape[1]):
        for j in upto(0, size):
            for i in upto(j, size + 1):
                left = entries[place[i, j], batch] if i < size else spread(data[j])
                for k in upto(0, j):
                    left -= factor[i, k] * factor[j, k]
                if i == j:
                    view(diagonals)[j, batch] = factor[j, j] = root(left)
                    inverse = 1.0 / factor[j, j]
                else:
                    factor[i, j] = left * inverse
            view(whitened)[j, batch] = factor[size, j]


class SummedProcess:
    """Only the lower triangles are summed. `place` says where each entry is in one."""

    def __init__(self, data: Floats, fixed: Floats, kernels: Floats) -> None:
        rows, columns = np.tril_indices(data.size)
        self.data, self.place = data, np.zeros(fixed.shape, np.int64)
        self.place[rows, columns] = np.arange(rows.size)
        self.triangles = np.concatenate([fixed[None], kernels])[:, rows, columns].T
        self.triangles[rows == columns] *= 1 + ROUNDING

    def _of_some(self, phi: Floats) -> Floats:
        """`phi` is shaped (1 + kernel, draw), and its first row is one."""
        triangles = (self.triangles @ phi).reshape(len(self.triangles), -1, LANES)
        diagonals, whitened = np.empty((2, self.data.size, *triangles.shape[1:]))
        _whiten(triangles, self.place, self.data, zeros(self.data.size + 1, self.data.size), diagonals, whitened)
        return np.asarray(-(np.log(diagonals) + whitened**2 / 2).sum(axis=0).ravel())

    def log_likelihood(self, phi: Floats) -> Floats:
        """For `phi` shaped (draw, kernel)."""
        padded = np.pad(phi.T, ((1, 0), (0, -len(phi) % LANES)), constant_values=1.0)
        each = [self._of_some(padded[:, k : k + _AT_ONCE]) for k in range(0, len(phi), _AT_ONCE)]
        return np.fmax(np.concatenate(each)[: len(phi)], -np.inf)
