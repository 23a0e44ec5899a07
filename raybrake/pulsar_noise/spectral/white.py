"""The white noise of each backend: a factor on the errors, an added variance, jitter, and outliers.

A TOA's variance is e² f² (σ² + ρ² σ_typical²), where f and ρ are its backend's, and the TOAs of one observation share a
further variance e² j². With a small probability a TOA, or a whole observation, is an outlier, with Cauchy errors.

Given the red noise, all other data predict each TOA and each observation, with a known variance. f, ρ, j and the
outliers are marginalised against those predictions. The red noise is then fitted again, until both settle.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats, vector_kernel
from raybrake.probability import simd
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.spectral.fast_noise import FastNoise
from raybrake.pulsar_noise.spectral.observed import Observed
from raybrake.pulsar_noise.spectral.predictions import LeftOut, Prediction
from raybrake.pulsar_noise.spectral.whitener import Whitener

OUTLIER_SCALE = 10.0  # of the Cauchy distribution, in units of the TOA's white noise
LN_RATIOS = np.arange(-2.5, 12, 0.5)  # of ρ
_LN_JITTERS = np.arange(-2.5, 14, 0.1)  # over the error of a typical observation's mean
_LN_JITTER_SD = 3.0  # jitter ranges from nothing to hundreds of errors
_OUTLIER_PRIOR_TOAS = 50.0  # the prior on the share of outliers weighs as much as this many TOAs
_MEDIAN_SQUARE = 0.455  # of a standard normal
_MISJUDGED = 2.0  # a median z² this many times off shows that the noise in use is not yet this backend's own
_FEWEST_FOR_A_MEDIAN = 20  # a median of fewer is often half its mean by chance
_BACKEND_SPREAD = 2.0  # the prior on one of several backends' factors is this many times wider than that on e
_SCORING_STEPS = 8  # two or three are usual


class White(NamedTuple):
    """Variances (s², for e = 1) of each TOA and, for the jitter, of each observation.

    `variance` and `jitter` are larger than their usual values for probable outliers. `added` is f² ρ² σ_typical².
    `fast` is any red noise beyond the sinusoids, which is held along with them.
    """

    usual_variance: Floats
    variance: Floats
    added: Floats
    p_outlier: Floats
    usual_jitter: Floats
    jitter: Floats
    p_bad_observation: Floats
    fast: FastNoise | None = None

    @classmethod
    def as_stated(cls, pulsar: Observed, errors: Floats) -> "White":
        none = np.zeros(errors.size)
        no_jitter = np.zeros(pulsar.observation.max() + 1)
        return cls(errors**2, errors**2, none, none, no_jitter, no_jitter, no_jitter)

    def any_outlier(self, pulsar: Observed) -> Floats:
        """The probability that each TOA is an outlier, alone or with its whole observation."""
        return np.maximum(self.p_outlier, self.p_bad_observation[pulsar.observation])

    def with_inliers(self, pulsar: Observed, is_inlier: np.ndarray) -> "White":
        """With these data, and their observations, taken for no outliers."""
        is_sound = np.bincount(pulsar.observation, is_inlier) > 0
        return self._replace(
            variance=np.where(is_inlier, self.usual_variance, self.variance),
            p_outlier=self.p_outlier * ~is_inlier,
            jitter=np.where(is_sound, self.usual_jitter, self.jitter),
            p_bad_observation=self.p_bad_observation * ~is_sound,
        )

    def whitener(self, pulsar: Observed) -> Whitener:
        return Whitener(pulsar, self.variance, self.jitter, self.fast)

    def in_units_of(self, e2: float) -> "White":
        return self._replace(
            usual_variance=self.usual_variance / e2,
            variance=self.variance / e2,
            added=self.added / e2,
            usual_jitter=self.usual_jitter / e2,
            jitter=self.jitter / e2,
            fast=None if self.fast is None else self.fast.scaled(1 / e2),
        )

    def scaled(self, own: float, shared: float) -> "White":
        """With these factors on the usual variances and on the usual jitter. Outliers stay as far off as they were."""
        return self._replace(
            usual_variance=own * self.usual_variance,
            variance=np.maximum(self.variance - self.usual_variance, 0.0) + own * self.usual_variance,
            added=own * self.added,
            usual_jitter=shared * self.usual_jitter,
            jitter=np.maximum(self.jitter - self.usual_jitter, 0.0) + shared * self.usual_jitter,
        )


def _log_densities(prediction: Prediction, white: Floats) -> tuple[Floats, Floats]:
    """Of each miss, if its datum is a usual one and if it is an outlier."""
    usual = prediction.variance + white
    wide = prediction.variance + OUTLIER_SCALE**2 * white
    log_normal = -(prediction.miss**2 / usual + np.log(2 * math.pi * usual)) / 2
    log_cauchy = -np.log(math.pi * np.sqrt(wide) * (1 + prediction.miss**2 / wide))
    return log_normal, log_cauchy


def log_predictive(prediction: Prediction, white: Floats, share: float) -> float:
    """Σ ln p(datum | all the others), where a `share` of the data are outliers."""
    log_normal, log_cauchy = _log_densities(prediction, white)
    return float(np.logaddexp(math.log1p(-share) + log_normal, math.log(share) + log_cauchy).sum())


def _outlier_probability(prediction: Prediction, white: Floats, before: Floats, prior_share: float) -> Floats:
    """P(outlier) = ε Cauchy(miss) / (ε Cauchy(miss) + (1 − ε) Normal(miss)), for a share ε that the data update."""
    if not prior_share:
        return before
    share = (before.sum() + _OUTLIER_PRIOR_TOAS * prior_share) / (before.size + _OUTLIER_PRIOR_TOAS)
    log_normal, log_cauchy = _log_densities(prediction, white)
    probability = special.expit(special.logit(share) + log_cauchy - log_normal)
    z2 = prediction.miss**2 / (prediction.variance + white)
    # An outlier spoils its neighbours' predictions, so of new suspects side by side only the worst is taken.
    new = np.pad(np.where((probability > 0.5) & (before <= 0.5), z2, 0.0), 1)
    overshadowed = (new[1:-1] > 0) & (new[1:-1] < np.maximum(new[:-2], new[2:]))
    return np.where(overshadowed, before, probability)


def _misjudgement(prediction: Prediction, in_use: Floats) -> float:
    """The factor by which the variances are off, if the median miss shows that they are far off, or else 1."""
    robust = float(np.median(prediction.miss**2 / (prediction.variance + in_use))) / _MEDIAN_SQUARE
    is_too_loud = 0 < robust < 1 / _MISJUDGED and in_use.size >= _FEWEST_FOR_A_MEDIAN
    return robust if is_too_loud or robust > _MISJUDGED else 1.0


def _inliers(prediction: Prediction, in_use: Floats, p_outlier: Floats, priors: Priors) -> Floats:
    """The weight of each datum in the fit of the usual noise."""
    if not priors.outlier_share:
        return np.ones(in_use.size)
    return (1 - p_outlier) * (prediction.miss**2 < OUTLIER_SCALE**2 * (prediction.variance + in_use))


@vector_kernel
def _fit_scale(
    prediction: Prediction, weights: Floats, shape: Floats, ln_scale: float, prior_sd: float
) -> tuple[float, float]:
    """The log evidence of white variances scale × `shape`, and the ln scale at its peak, by Fisher scoring."""
    total = information = 0.0
    for _ in range(_SCORING_STEPS):
        scale, prior_precision = math.exp(ln_scale), 0.25 / prior_sd**2
        total = -prior_precision * ln_scale**2 / 2
        score = -prior_precision * ln_scale
        information = prior_precision
        for i in range(shape.size):
            variance = prediction.variance[i] + scale * shape[i]
            z2 = prediction.miss[i] ** 2 / variance
            white_share = scale * shape[i] / variance
            total -= weights[i] * (z2 + simd.log(variance)) / 2
            score += weights[i] * white_share * (z2 - 1) / 2
            information += weights[i] * white_share**2 / 2
        ln_scale += min(max(score / information, -2.0), 2.0)
        if score**2 < 0.02 * information:
            break
    return total - math.log(information) / 2, ln_scale


def _none_or_log_normal(ln_values: Floats, sd: float) -> tuple[Floats, Floats]:
    """Values and their log probabilities: half at zero, and half log-normal about one."""
    if not sd:
        return np.zeros(1), np.zeros(1)
    return np.append(0.0, np.exp(ln_values)), np.append(0.0, special.log_softmax(-0.5 * (ln_values / sd) ** 2))


class _Backend(NamedTuple):
    """In absolute terms: e² f², e² f² ρ² σ_typical², and each TOA's probability of being an outlier."""

    scale: float
    added: float
    p_outlier: Floats


def _fit_backend(
    prediction: Prediction,
    in_use: Floats,
    before: Floats,
    errors: Floats,
    prior_sd: float,
    priors: Priors,
    is_rough: bool,
) -> _Backend:
    if priors.outlier_share and is_rough:
        factor = _misjudgement(prediction, in_use)
        prediction = prediction._replace(variance=min(factor, 1.0) * prediction.variance)
        in_use = factor * in_use
    p_outlier = _outlier_probability(prediction, in_use, before, priors.outlier_share)
    weights = _inliers(prediction, in_use, p_outlier, priors)
    typical = float(np.median(errors)) ** 2

    def fit(ratio2: float) -> tuple[float, float]:
        start = max(math.log(level / (typical * (1 + ratio2))), -8.0)
        return _fit_scale(prediction, weights, errors**2 + typical * ratio2, start, prior_sd)

    level = float(np.median(in_use))
    ratios, log_prior = _none_or_log_normal(LN_RATIOS, priors.ln_equad_sd)
    log_posterior = log_prior + [fit(ratio**2)[0] for ratio in ratios]
    ratio2 = math.expm1(special.softmax(log_posterior) @ np.log1p(ratios**2))
    scale = math.exp(fit(ratio2)[1])
    return _Backend(scale, scale * typical * ratio2, p_outlier)


def _fit_jitter(
    prediction: Prediction, own: Floats, in_use: Floats, before: Floats, priors: Priors, is_rough: bool
) -> tuple[float, Floats]:
    """One backend's e² j², and each observation's probability of being an outlier. `own` is their means' variance."""
    if is_rough:
        in_use = in_use * _misjudgement(prediction, in_use)
    p_outlier = _outlier_probability(prediction, in_use, before, priors.outlier_share)
    ratios, log_prior = _none_or_log_normal(_LN_JITTERS, _LN_JITTER_SD)
    typical = float(np.median(own))
    variance = prediction.variance + own + typical * ratios[:, None] ** 2
    misfit = (prediction.miss**2 / variance + np.log(variance)) @ _inliers(prediction, in_use, p_outlier, priors)
    return typical * math.expm1(special.softmax(log_prior - misfit / 2) @ np.log1p(ratios**2)), p_outlier


def _with_outliers(usual: Floats, prediction: Prediction, p_outlier: Floats) -> Floats:
    """The variance of mean precision. An outlier's variance is its own square."""
    return 1 / ((1 - p_outlier) / usual + p_outlier / (usual + prediction.miss**2))


def update_white(
    pulsar: Observed, white: White, left_out: LeftOut, ln_e: float, errors: Floats, priors: Priors, *, is_rough: bool
) -> tuple[White, float]:
    """The white noise that the predictions call for, and the ln e that goes with it.

    While it `is_rough`, the median miss first corrects a level that is far off. That could swing to and fro for ever.
    """
    e2 = math.exp(2 * ln_e)
    backends = pulsar.backend.max() + 1
    observation = pulsar.observation
    prior_sd = priors.ln_white_sd * (_BACKEND_SPREAD if backends > 1 else 1.0)
    scale, added, p_outlier = np.empty((3, errors.size))
    for backend in range(backends):
        rows = np.flatnonzero(pulsar.backend == backend)
        in_use = e2 * white.usual_variance[rows]
        before = white.p_outlier[rows]
        fitted = _fit_backend(left_out.data.take(rows), in_use, before, errors[rows], prior_sd, priors, is_rough)
        scale[rows], added[rows], p_outlier[rows] = fitted
    usual = scale * errors**2 + added
    variance = _with_outliers(usual, left_out.data, p_outlier)

    usual_jitter, jitter, p_bad = np.zeros((3, white.jitter.size))
    own = 1 / np.bincount(observation, 1 / variance)
    is_shared = np.bincount(observation) > 1
    for backend in np.unique(pulsar.backend[is_shared[observation]]) if priors.fit_jitter else ():
        rows = np.unique(observation[pulsar.backend == backend])
        shared = rows[is_shared[rows]]
        prediction = left_out.observations.take(rows[is_shared[rows]])
        in_use = own[shared] + e2 * white.usual_jitter[shared]
        before = white.p_bad_observation[shared]
        usual_jitter[shared], p_bad[shared] = _fit_jitter(prediction, own[shared], in_use, before, priors, is_rough)
        whole = _with_outliers(own[shared] + usual_jitter[shared], prediction, p_bad[shared])
        jitter[shared] = np.maximum(whole - own[shared], 0.0)
        if 2 * shared.size > rows.size:  # otherwise the added variance has taken up the lone TOAs' jitter
            lone = rows[~is_shared[rows]]
            usual_jitter[lone] = jitter[lone] = usual_jitter[shared[0]]

    common = math.exp(np.log(scale).mean())
    fast = None if white.fast is None else white.fast.scaled(e2)
    absolute = White(usual, variance, added, p_outlier, usual_jitter, jitter, p_bad, fast)
    return absolute.in_units_of(common), math.log(common) / 2


def change_in_weights(pulsar: Observed, old: White, new: White, predicted: Floats) -> Floats:
    """The change in ln variance of each TOA and each observation's mean, as the other data predict them.

    `predicted` is the variance of that prediction. Where it swamps the white noise, that may change without effect.
    """

    def variances(white: White) -> Floats:
        means = 1 / np.bincount(pulsar.observation, 1 / white.variance) + white.jitter
        return np.append(white.variance + predicted, means[pulsar.observation] + predicted)

    return np.log(variances(new) / variances(old))
