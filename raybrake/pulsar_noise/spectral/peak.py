"""The most probable parameters of a sum of parts, by Fisher scoring, and the Gaussian about them.

With a = Bᵀ C⁻¹ d, S = Bᵀ C⁻¹ B and J = ∂Φ/∂z, the log posterior has the gradient and the expected curvature

    g = ½ J (a²/e² − diag S) − z,        H = ½ J S² Jᵀ + 1,

where S² is squared entry by entry. Any ties to the fast noise add their terms as in least squares.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.pulsar_noise.spectral.main_law import LN_CHI, MAIN
from raybrake.pulsar_noise.spectral.noise_sum import NoiseSum, Values
from raybrake.pulsar_noise.spectral.white_factor import sum_white_factors

UNEXPLAINED = "no χ that the priors allow explains its residuals. Widen the priors, or leave it out"
_DIFFERENCE = 1e-5  # in z
_MOST_STEPS, _ENOUGH = 25, 0.005  # scoring ends when a step promises less than this in ln L
_STRETCHES = np.array([0.1, 0.4, 1.0, 2.5])  # of a step: the expected curvature is only a guide
_LONGEST_STEP = 1.0  # in z
_SCAN_STEP = 1.5  # in ln amplitude
_FAINTEST = 0.03  # of the white variance, summed over a part's curves


class Peak(NamedTuple):
    """`values` hold one draw. `root` is L there, and `log_evidence` is Laplace's approximation."""

    noise: NoiseSum
    z: Floats
    values: Values
    curvature: Floats
    root: Floats
    ln_e: float
    log_evidence: float

    @property
    def absolute(self) -> Values:
        """The values with the factor e that they call for, in place of the one that was held."""
        return self.noise.absolute(self.values, self.ln_e)


def _log_posterior(noise: NoiseSum, z: Floats) -> Floats:
    return noise.log_weight(z) - (z**2).sum(axis=1) / 2


def _amplitudes(noise: NoiseSum, values: Values, name: str) -> Floats:
    """ln amplitudes of one part, from one that hardly shows to one that could explain all the data."""
    own, prior = values[name], noise.parts[name].parameters[0]
    loudness = float(noise.variances({name: own})[0] @ noise.loudness) + 1e-300
    low, high = (own[0, 0] + math.log(level / loudness) / 2 for level in (_FAINTEST, 1 + noise.data @ noise.data))
    origin = values[MAIN][0, LN_CHI] if noise.parts[name].follows_main else 0.0
    low, high = np.clip((low, high + _SCAN_STEP), origin + prior.low, origin + prior.high)
    return np.append(np.arange(low, high, _SCAN_STEP), high)


def _with_amplitudes(values: Values, name: str, ln_amplitudes: Floats) -> Values:
    repeated = {key: own.repeat(ln_amplitudes.size, axis=0) for key, own in values.items()}
    repeated[name][:, 0] = ln_amplitudes
    return repeated


def _scanned(noise: NoiseSum, values: Values, *names: str) -> Values:
    """The values, with the amplitude of each of these parts in turn at the best of a coarse scan."""
    for name in names:
        trials = _with_amplitudes(values, name, _amplitudes(noise, values, name))
        best = int(_log_posterior(noise, noise.z(trials)).argmax())
        values = {key: own[best : best + 1] for key, own in trials.items()}
    return values


def _start(noise: NoiseSum, known: Values) -> Floats:
    """z to climb from. A new part is tried beside the others as they are, and also in their place."""
    typical = noise.values(np.zeros((1, len(noise.parameters))))
    values = {name: known.get(name, own) for name, own in typical.items()}
    new = [name for name in values if name not in known]
    old = [name for name in values if name in known]
    starts = [_scanned(noise, values, *new)]
    if new and old:
        loud = typical
        for name in new:
            loud = _with_amplitudes(loud, name, _amplitudes(noise, loud, name)[-1:])
        starts.append(_scanned(noise, loud, *old, *new, *old))
    z = np.vstack([noise.z(start) for start in starts]).clip(-4.0, 4.0)
    return z[_log_posterior(noise, z).argmax()]


class _Slope(NamedTuple):
    gradient: Floats
    curvature: Floats
    root: Floats
    ln_e: float


def _slope_at(noise: NoiseSum, z: Floats) -> _Slope:
    values = noise.values(z + _DIFFERENCE * np.eye(z.size + 1, z.size, -1))
    at_z, *moved = noise.variances(values)
    if (root := noise.root(at_z)) is None:
        raise InputError(UNEXPLAINED)
    jacobian = (np.array(moved) - at_z) / _DIFFERENCE
    factor = noise.stage.factor
    loadings = blas.dtrsm(1.0, root, noise.loadings, lower=1)
    data = blas.dtrsv(root, noise.data, lower=1)
    overlap = loadings.T @ loadings
    misfit = noise.white_misfit + data @ data
    level, ln_e = sum_white_factors(misfit * np.array([1, 1 + _DIFFERENCE]), factor)
    inverse_e2 = 2 * (level[0] - level[1]) / (_DIFFERENCE * misfit + 1e-300)
    gradient = jacobian @ ((data @ loadings) ** 2 * inverse_e2 - overlap.diagonal()) / 2 - z
    # e takes up whatever scales all the noise alike.
    scaling = jacobian @ overlap.diagonal()
    information = jacobian @ overlap**2 @ jacobian.T - np.outer(scaling, scaling) / (factor.dof + 1)
    curvature = information / 2 + np.eye(z.size)
    if noise.stage.ties.frequency.size:
        strains = noise.strains(values)
        rates = (strains[1:] - strains[0]) / _DIFFERENCE
        gradient -= rates @ strains[0]
        curvature += rates @ rates.T
    return _Slope(gradient, curvature, root, float(ln_e[0]))


def find_peak(noise: NoiseSum, known: Values) -> Peak:
    """`known` are the values to start from, for the parts that have some."""
    z = _start(noise, known)
    if not np.isfinite(level := _log_posterior(noise, z[None])[0]):
        z = _start(noise, {})
        level = _log_posterior(noise, z[None])[0]
    slope = _slope_at(noise, z)
    for _ in range(_MOST_STEPS):
        step = np.linalg.solve(slope.curvature, slope.gradient)
        if step @ slope.gradient < 2 * _ENOUGH:
            break
        trials = z + _STRETCHES[:, None] * step / max(abs(step).max() / _LONGEST_STEP, 1.0)
        levels = _log_posterior(noise, trials)
        if not levels.max() > level + _ENOUGH / 5:
            break
        z, level = trials[levels.argmax()], levels.max()
        slope = _slope_at(noise, z)
    log_evidence = float(level - np.linalg.slogdet(slope.curvature)[1] / 2)
    return Peak(
        noise=noise,
        z=z,
        values=noise.values(z[None]),
        curvature=slope.curvature,
        root=slope.root,
        ln_e=slope.ln_e,
        log_evidence=log_evidence,
    )
