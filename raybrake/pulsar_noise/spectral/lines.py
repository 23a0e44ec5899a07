"""The likelihood at every amplitude of the main power law, with all other parameters held.

Let R be the covariance at χ = e of that law and the parts that follow it, and Q that of the other parts. The modes V
make Vᵀ (1 + Q) V = 1 and Vᵀ R V = λ.
With r = χ/e and the data d along the modes, generalised least squares then gives

    misfit   = |white rest|² + Σ d²/(1 + r²λ)
    estimate = least squares − Σ c d/(1 + r²λ),         c = r² c_R + c_Q
    variance = white + r² scatter_R + scatter_Q − Σ c²/(1 + r²λ)
    ln L     = −ln det(1 + Q)/2 − Σ ln(1 + r²λ)/2 − dof ln e − misfit/2e²,

where c ties a mode to the noise in a target's least-squares estimate, and `scatter` is that noise's variance.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from raybrake.compiled import Floats
from raybrake.pulsar_noise.spectral.main_law import LN_CHI, MAIN
from raybrake.pulsar_noise.spectral.noise_sum import LOUDEST, NoiseSum, Values
from raybrake.pulsar_noise.spectral.white_factor import sum_white_factors

_FAINTEST = 1e-3  # the share of the other noise below which the main law changes nothing


class Tie(NamedTuple):
    """c, shaped (target, mode), and the covariance of the targets' scatter."""

    covariance: Floats
    scatter: Floats


class Modes(NamedTuple):
    """`variance` is λ, and `log_det` is ln det(1 + Q)/2."""

    noise: NoiseSum
    vectors: Floats
    variance: Floats
    data: Floats
    log_det: float
    main: Tie
    others: Tie


def find_modes(noise: NoiseSum, values: Values) -> Modes | None:
    """For one draw, whatever its χ. None where the other parts are too loud for a double."""
    scaled = {name: own.copy() for name, own in values.items() if name == MAIN or noise.parts[name].follows_main}
    for own in scaled.values():
        own[:, 0] += noise.stage.ln_e - values[MAIN][0, LN_CHI]
    of_main = noise.variances(scaled)[0]
    others = {name: own for name, own in values.items() if name not in scaled}
    of_others = noise.variances(others)[0] if others else np.zeros(of_main.size)
    covariance, log_det = next(noise.covariances(of_main[None])), 0.0
    if others:
        if (root := noise.root(of_others)) is None:
            return None
        covariance = lapack.dsygst(covariance, root, lower=1)[0]
        log_det = float(np.log(root.diagonal()).sum())
    variance, vectors = np.linalg.eigh(covariance)
    if others:
        vectors = blas.dtrsm(1.0, root, vectors, lower=1, trans_a=1)
    targets = np.hstack([noise.projection.bases[name].targets for name in noise.bases])
    main, rest = (
        Tie((targets * own) @ noise.loadings.T @ vectors, (targets * own) @ targets.T) for own in (of_main, of_others)
    )
    return Modes(
        noise=noise,
        vectors=vectors,
        variance=np.maximum(variance, 0.0),
        data=noise.data @ vectors,
        log_det=log_det,
        main=main,
        others=rest,
    )


class Line(NamedTuple):
    """One entry for each ln r. `kept`, shaped (r, mode), is 1/(1 + r²λ)."""

    ln_r: Floats
    kept: Floats
    misfit: Floats
    log_likelihood: Floats
    ln_e: Floats


def along(modes: Modes, ln_r: Floats) -> Line:
    kept = 1 / (1 + np.exp(2 * ln_r)[:, None] * modes.variance)
    misfit = modes.noise.white_misfit + kept @ modes.data**2
    log_likelihood, ln_e = sum_white_factors(misfit, modes.noise.stage.factor)
    return Line(ln_r, kept, misfit, log_likelihood + np.log(kept).sum(axis=1) / 2 - modes.log_det, ln_e)


def targets_along(modes: Modes, line: Line) -> tuple[Floats, Floats]:
    """Each target's estimate, and the targets' covariance for e = 1, shaped (r, target) and (r, target, target)."""
    projection = modes.noise.projection
    r2 = np.exp(2 * line.ln_r)[:, None]
    ties = r2[:, :, None] * modes.main.covariance + modes.others.covariance
    weighted = ties * line.kept[:, None, :]
    mean = projection.design.offsets + projection.data.targets - weighted @ modes.data
    unseen = r2[:, :, None] * modes.main.scatter + modes.others.scatter - weighted @ ties.transpose(0, 2, 1)
    diagonal = np.arange(mean.shape[1])
    unseen[:, diagonal, diagonal] = np.maximum(unseen[:, diagonal, diagonal], 0.0)
    return mean, projection.white_covariance + unseen


def amplitude_range(modes: Modes) -> tuple[float, float]:
    """The ln r between which the main law matters, and can be computed."""
    loudest = modes.variance[-1] + 1e-300
    largest_effect = max(loudest, (modes.main.scatter.diagonal() / modes.noise.projection.white_variance).max())
    return math.log(_FAINTEST / largest_effect) / 2, math.log(10 * LOUDEST / loudest) / 2
