"""Everything that one pulsar's residuals say of its ν̈ and its noise."""

import math
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.inference.noise.amplitudes import fitted_red_noise, white_residuals
from raybrake.inference.noise.design import Observed
from raybrake.inference.noise.grid import NoiseGrid, NoiseNodes
from raybrake.inference.noise.settle import Settled
from raybrake.inference.noise.unlisted import Candidate, best_candidate, find_glitches
from raybrake.inference.noise.white import leave_one_out, log_likelihood_without_red
from raybrake.inference.priors import Priors

_NEGLIGIBLE = 30.0  # in ln weight


class Series(NamedTuple):
    """For plots, at the most likely noise. `fitted` (s) is all but the white noise in the residuals, and `white`
    the white noise's standard deviation. `whitened` is each TOA's miss from what the others predict, in sigmas."""

    fitted: Floats
    white: Floats
    whitened: Floats
    p_outlier: Floats


class NoiseFit(NamedTuple):
    """`to_index` is ν/ν̇², and `step` the nodes' spacing in ln χ. `equad` is in seconds.

    `glitches` are the unlisted ones that are beyond doubt, and `candidate` is the best of any more.
    """

    nodes: NoiseNodes
    step: float
    to_index: float
    log_bayes_red: float
    efac: float
    equad: float
    glitches: list[Candidate]
    candidate: Candidate | None
    series: Series

    @property
    def best_glitch(self) -> Candidate | None:
        return max(self.glitches, default=self.candidate)


def _series(pulsar: Observed, settled: Settled) -> Series:
    projection, e = settled.projection, math.exp(settled.best.ln_e)
    white_part = white_residuals(projection, settled.best)[: projection.weights.size] / projection.weights
    prediction, white = leave_one_out(projection, settled.best), e * np.sqrt(settled.white.usual_variance)
    whitened = -prediction.miss / np.sqrt(prediction.variance + white**2)
    return Series(pulsar.residuals.residual + white_part, white, whitened, settled.white.p_outlier)


def _measured(pulsar: Observed, found: list[Candidate], settled: Settled) -> list[Candidate]:
    """With each glitch's fitted size, and its epoch where the phases before and after it meet."""
    projection = settled.projection
    red = projection.whiten(fitted_red_noise(projection, settled.best, pulsar.nu)[None])[0]
    steps = (projection.inverse @ (projection.y - red))[len(projection.inverse) - 3 * len(found) :].reshape(-1, 3)
    return sorted(
        (
            glitch._replace(epoch=float(np.clip(glitch.epoch - phase / size, *glitch.gap)), size=float(size))
            for glitch, (phase, _, size) in zip(found, steps, strict=True)
        ),
        key=lambda glitch: glitch.epoch,
    )


def fit_noise(pulsar: Observed, priors: Priors) -> NoiseFit:
    found, settled, trials = find_glitches(pulsar, priors)
    grid = NoiseGrid(pulsar, settled, trials, priors)
    nodes, glitch_posterior = grid.fill(settled.best.modes.slope)
    log_posterior = nodes.log_posterior(priors)
    without_glitch, with_glitch = (
        np.logaddexp.reduce(log_posterior[nodes.with_glitch == has]) for has in (False, True)
    )
    candidate = None
    if trials and glitch_posterior:
        candidate = best_candidate(
            trials, float(with_glitch - without_glitch - grid.log_glitch_odds), *glitch_posterior
        )
    white_only = log_likelihood_without_red(settled.projection, settled.white, settled.errors, priors)
    efac = math.exp(settled.best.ln_e)
    nodes = nodes._replace(log_weight=nodes.log_weight - white_only)  # the evidence is counted from white noise alone
    return NoiseFit(
        nodes.take(nodes.log_weight > nodes.log_weight.max() - _NEGLIGIBLE),
        grid.step,
        pulsar.nu / settled.nudot**2,
        float(without_glitch - white_only),
        efac,
        efac * settled.white.ratio * float(np.median(settled.errors)),
        _measured(pulsar, found, settled),
        candidate,
        _series(pulsar, settled),
    )
