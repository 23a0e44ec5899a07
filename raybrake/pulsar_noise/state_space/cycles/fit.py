"""The long-term ν̈ of a pulsar that glitches, averaged over the families of cycles by their evidence.

    ν̇(t) = a + b t + curvature + d(t) + red noise + flutter.

a and b have flat priors, and the rest is a Gaussian process whose covariance is a sum Σ_j φ_j(θ) K_j of fixed matrices.
The red noise is the main power law, whose parameters are inferred again here, beside the cycle that used to pass for
it. Flutter is white noise in ν̇. The two quantities that are wanted are linear in all this:

    ν̈ between glitches = b + the mean slope of d(t),        long-term ν̈ = b + the rate of any lasting steps.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from raybrake.compiled import Floats
from raybrake.physics.curves import monomial
from raybrake.physics.spectrum import power
from raybrake.physics.spindown import third_derivative
from raybrake.physics.units import DAY, YEAR
from raybrake.probability import importance
from raybrake.probability.priors import Priors
from raybrake.probability.weights import evenly_among
from raybrake.pulsar_noise.indices import NoiseNodes
from raybrake.pulsar_noise.state_space.cycles.binned import Binned, bin_nudot, usable_stretches
from raybrake.pulsar_noise.state_space.cycles.families import FAMILIES, Component, Family, Glitches, Theta
from raybrake.pulsar_noise.state_space.cycles.summed import ROUNDING, SummedProcess
from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.pulsar_noise.state_space.part import Parameter
from raybrake.pulsar_noise.state_space.parts.red import main_parameters
from raybrake.pulsar_noise.state_space.sinusoids import Sinusoids

LN_CHI_STEP = 0.5
_FLUTTER = Parameter("ln_flutter", math.log(1e-8), math.log(1e-2))  # of ν̇, over a year. Switching reaches 0.01
_CURVING_INDEX = 4.0  # the torque's own ν⃛ is unknown, and of about the size that this index gives
_EFFECTIVE, _DRAWS = 1200, 2000  # for a family that has all the probability, and the draws that are kept of all
_FEWEST_BINS = 3  # a line needs two


class PhaseData(NamedTuple):
    """What the fit of the noise hands on: the whole phase (s), its white variance, the timing model's columns,
    the mean ν̇, and the rms Δν̇/ν̇ that its posterior gives the glitches."""

    y: Floats
    variance: Floats
    timing: Floats
    nudot: float
    nudot_step: float


class CycleFit(NamedTuple):
    """`probabilities` are those of the families."""

    nodes: NoiseNodes
    probabilities: dict[str, float]


class _Contrasts:
    """Splits z into its least-squares slope, and the contrasts that no straight line can change."""

    def __init__(self, binned: Binned, line: Floats) -> None:
        self.binned, self.span, self.slope = binned, np.ptp(binned.grid), binned.mean_slope()
        scale = np.sqrt(binned.covariance.diagonal() + np.median(binned.covariance.diagonal()) + np.var(binned.nudot))
        scaled = line / scale / abs(line / scale).max(axis=1, keepdims=True)
        to_slope = np.linalg.pinv(scaled.T)[1] / abs(line[1] / scale).max()
        self.rows = np.vstack([linalg.null_space(scaled).T, to_slope * self.span, to_slope * self.span]) / scale

    def kernel(self, in_bins: Floats, effects: Floats | float = 0.0) -> Floats:
        """K of some curves: the covariance of the contrasts, and of least squares' errors in the two quantities."""
        columns = in_bins @ self.rows.T
        columns[:, -2:] -= effects
        return columns.T @ columns

    def of_component(self, component: Component) -> Floats:
        between = component.curves @ self.slope * self.span
        return self.kernel(
            component.curves @ self.binned.response.T, np.column_stack([between, component.lasts + 0 * between])
        )


class _Model:
    """One family, with the noise. Slopes are changes of ν̇ over the span, in units of the mean |ν̇|."""

    def __init__(
        self, pulsar: Observed, binned: Binned, nudot: float, family: Family, step: float, priors: Priors
    ) -> None:
        def in_bins(phases: Floats) -> Floats:
            return phases @ binned.estimator.T

        unit, corner = abs(nudot) / pulsar.nu, Parameter.log_uniform("corner", priors.corner_min, priors.corner_max)
        contrasts = _Contrasts(binned, in_bins(np.array([unit * monomial(pulsar.epochs, k) for k in (2, 3)])))
        self.pulsar, self.family, self.contrasts = pulsar, family, contrasts
        self.parameters = (*main_parameters(priors), corner, _FLUTTER, *family.parameters)
        self.sinusoids = Sinusoids.up_to(binned.t.size, pulsar.span, priors.corner_min)
        self.data = contrasts.rows @ binned.nudot

        curvature = (
            third_derivative(*np.array([pulsar.nu, nudot, _CURVING_INDEX])) / pulsar.nu * monomial(pulsar.epochs, 4)
        )
        self.fixed = contrasts.rows @ binned.covariance @ contrasts.rows.T + contrasts.kernel(in_bins(curvature[None]))
        waves = in_bins(self.sinusoids.curves(pulsar.epochs)).reshape(2, -1, binned.t.size)
        self.kernels = np.array(
            [
                *(contrasts.kernel(pair) for pair in waves.transpose(1, 0, 2)),
                contrasts.kernel(binned.response.T * np.sqrt(YEAR / binned.widths)[:, None]),
                *(step**2 * contrasts.of_component(each) for each in family.components),
            ]
        )
        self.process = SummedProcess(self.data[:-2], self.fixed[:-2, :-2], self.kernels[:, :-2, :-2])

    def theta(self, z: Floats) -> Theta:
        return {each.name: each.quantile(special.ndtr(z[:, [k]])) for k, each in enumerate(self.parameters)}

    def variances(self, theta: Theta) -> Floats:
        """φ, shaped (draw, kernel)."""
        corner = np.exp(theta["ln_corner"]) / self.pulsar.span
        red = power(self.sinusoids.frequency, np.exp(theta["ln_chi"]), self.pulsar.nu, theta["slope"], corner)
        return np.hstack([red * self.sinusoids.width, np.exp(2 * theta["ln_flutter"]), self.family.variances(theta)])

    def covariances(self, phi: Floats) -> Floats:
        """Shaped (draw, row, row): first the contrasts, and then the errors in the two quantities."""
        covariance = np.tensordot(phi, self.kernels, 1)
        covariance += self.fixed
        np.einsum("dii->di", covariance)[:] *= 1 + ROUNDING
        return covariance

    def log_likelihood(self, z: Floats) -> Floats:
        return self.process.log_likelihood(self.variances(self.theta(z)))

    def given(self, theta: Theta, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """For each draw, the mean and the covariance of the two slopes."""
        covariance = self.covariances(self.variances(theta))
        of_data, ties, of_errors = covariance[:, :-2, :-2], covariance[:, :-2, -2:], covariance[:, -2:, -2:]
        gain = np.linalg.solve(of_data, ties)
        mean, spread = self.data[-2:] - self.data[:-2] @ gain, of_errors - ties.transpose(0, 2, 1) @ gain
        if math.isfinite(self.family.events):  # a Poisson rate, over the one in view, has a gamma posterior
            rate = special.gammaincinv(self.family.events, (rng.permutation(len(mean)) + 0.5) / len(mean))
            rate = rate / self.family.events
            mixing = np.array([[1 + 0 * rate, 0 * rate], [1 - rate, rate]]).transpose(2, 0, 1)
            mean, spread = np.einsum("dij,dj->di", mixing, mean), mixing @ spread @ mixing.transpose(0, 2, 1)
        return mean, spread


def _typical_step(binned: Binned, epochs: Floats, is_large: np.ndarray, doubt: float) -> float:
    """The rms jump between the bins on either side of a large glitch, less the usual climb. It includes the noise.

    If no stretch has two bins, they cannot show a climb. The `doubt` of the fit of the noise then takes its place.
    """
    changes, gaps = np.diff(binned.nudot), np.diff(binned.t)
    crossing = np.searchsorted(binned.t, epochs).clip(1, gaps.size) - 1
    slopes = np.delete(changes / gaps, crossing)
    jumps = changes - gaps * np.median(slopes if slopes.size else changes / gaps)
    errors = binned.covariance.diagonal()[1:] + binned.covariance.diagonal()[:-1]
    at_large = crossing[is_large]
    mean_square = np.mean(jumps[at_large] ** 2) + np.min(errors[at_large])
    return math.sqrt(mean_square if slopes.size else mean_square + doubt**2)


def _merged(epochs: Floats, sizes: Floats, doubt: float, binned: Binned, priors: Priors) -> Glitches:
    """The glitches between each two stretches count as one. Those outside all the stretches are left out."""
    gap = np.searchsorted(binned.stretches[:, 0], epochs, "left")
    each = [np.flatnonzero(gap == k) for k in range(1, len(binned.stretches))]
    total = np.array([abs(sizes[own].sum()) for own in each]) + 1e-300
    epochs, sizes = np.array([epochs[own[abs(sizes[own]).argmax()]] for own in each]), total / total.max()
    return Glitches(epochs, sizes, _typical_step(binned, epochs, sizes >= priors.cycle_large_share, doubt))


def _nodes(model: _Model, z: Floats, unit: float, priors: Priors, rng: np.random.Generator) -> NoiseNodes:
    """Draws of equal weight. As nodes, their weights hold no prior on χ or the slope."""
    theta = model.theta(z)
    mean, covariance = model.given(theta, rng)
    lowest = math.log(priors.chi_min)
    ln_chi = lowest + LN_CHI_STEP * (np.floor((theta["ln_chi"][:, 0] - lowest) / LN_CHI_STEP) + 0.5)
    nodes = NoiseNodes(
        ln_chi=np.minimum(ln_chi, math.log(priors.chi_max)),
        slope=theta["slope"][:, 0],
        log_weight=np.zeros(len(z)),
        nuddot=mean * unit,
        variance=covariance.diagonal(axis1=1, axis2=2) * unit**2,
        covariance=covariance[:, 0, 1] * unit**2,
    )
    return nodes._replace(log_weight=-nodes.log_posterior(priors) - math.log(_DRAWS))


def fit_cycles(
    pulsar: Observed, data: PhaseData, epochs: Floats, sizes: Floats, priors: Priors, rng: np.random.Generator
) -> CycleFit | None:
    """For glitches at these epochs and of these Δν/ν. None unless ν̇ is measured on both sides of one."""
    is_large = abs(sizes) >= priors.cycle_large_share * abs(sizes).max()
    stretches = usable_stretches(pulsar, epochs, is_large, priors.cycle_transient_days * DAY)
    if len(stretches) < 2:
        return None
    binned = bin_nudot(pulsar, data.y, data.variance, data.timing, stretches, data.nudot)
    if binned.t.size < _FEWEST_BINS:
        return None
    glitches = _merged(epochs, sizes, data.nudot_step, binned, priors)
    models = {
        name: _Model(pulsar, binned, data.nudot, family(binned.grid, glitches, priors), glitches.step, priors)
        for name, family in FAMILIES.items()
    }
    samples = importance.sample_rivals(
        [(each.log_likelihood, len(each.parameters)) for each in models.values()], _EFFECTIVE, rng
    )
    probabilities = special.softmax([sample.log_evidence for sample in samples])
    nodes, unit = [], abs(data.nudot) / np.ptp(binned.grid)
    for model, sample, probability in zip(models.values(), samples, probabilities, strict=True):
        if count := round(probability * _DRAWS):
            rows = evenly_among(sample.weights, np.argsort(sample.z[:, 0]), count)
            nodes.append(_nodes(model, sample.z[rows], unit, priors, rng))
    return CycleFit(
        nodes=NoiseNodes.join(nodes),
        probabilities=dict(zip(models, probabilities.tolist(), strict=True)),
    )
