"""The posterior of the parts' parameters, for each set of parts that is probable enough to matter.

Such a set is a branch: the chosen parts, those with one more or one fewer, or with the two likeliest such changes. Each
is sampled on its own, since a part that is absent has no parameters, and its evidence gives it its share.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats, Ints
from raybrake.errors import InputError
from raybrake.probability.importance import Proposal, Weighted, evenly_among, sample_posterior
from raybrake.pulsar_noise.spectral.choice import Choice
from raybrake.pulsar_noise.spectral.main_law import LN_CORNER, SLOPE
from raybrake.pulsar_noise.spectral.noise_sum import NoiseSum, Values, part_power
from raybrake.pulsar_noise.spectral.peak import UNEXPLAINED, Peak

_IMPROBABLE = -4.5  # in ln odds against the chosen parts
_FEWEST_EFFECTIVE = 20  # fewer leave the ends of an interval in doubt by a fifth of its width
_SLOW, _SEEN = np.geomspace(0.003, 1, 12), 3.0  # cycles in the span: those that mimic ν̈, and those that are measured
_CLOSER = 1.6  # the share beyond the k-th last representative grows as this power of k
_BATCH, _MOST_DRAWS = 128, 1024  # powers of two, for evenly spread points
_MINOR = 0.2  # a branch with less probability gets fewer draws at most, in proportion
_EFFECTIVE = 200  # for a branch that has all the probability; evenly spread draws are worth several times as many


class Branch(NamedTuple):
    """`ln_e` is the factor on all the noise that each draw of the sample calls for."""

    peak: Peak
    sample: Weighted
    ln_e: Floats
    share: float

    def values(self, row: int) -> Values:
        """Those of one draw, for the e that is held."""
        return self.peak.noise.values(self.sample.z[[row]])

    @property
    def absolute(self) -> Values:
        """The values of all the draws, each with its own e."""
        noise = self.peak.noise
        return noise.absolute(noise.values(self.sample.z), self.ln_e)

    def representatives(self, count: int) -> Ints:
        """Rows of draws of equal weight, spread evenly over the slope and the corner, which matter most to n."""
        z, weights = self.sample.z, self.sample.weights
        by_slope = np.argsort(z[:, SLOPE])
        below = np.empty(weights.size)
        below[by_slope] = weights[by_slope].cumsum() - weights[by_slope] / 2
        band = np.floor(below * math.ceil(count / 3))
        return evenly_among(weights, np.lexsort((z[:, LN_CORNER], band)), count)

    def weighted_representatives(self, count: int, span: float) -> tuple[Ints, Floats]:
        """Rows of draws, and the share that each stands for.

        The few draws with most slow power decide the ends of n's interval, so they lie closer together there.
        """
        noise, weights = self.peak.noise, self.sample.weights
        power = part_power(noise.parts, noise.values(self.sample.z), np.append(_SLOW, _SEEN) / span)
        nuddot_variance = power[:, :-1] @ _SLOW**7  # ∝ ∫ f⁶ P df, in equal steps of ln f
        order = np.argsort(nuddot_variance / power[:, -1])
        edges = 1 - np.linspace(1, 0, count + 1) ** _CLOSER
        rows = np.searchsorted(weights[order].cumsum(), (edges[1:] + edges[:-1]) / 2)
        return order[np.minimum(rows, order.size - 1)], np.diff(edges)

    def at_draws(self, count: int, noise: NoiseSum | None = None) -> list[Peak]:
        """The peak, moved to each of some representatives. `noise` is the same parts under another design."""
        noise, moved = noise or self.peak.noise, []
        for row in self.representatives(count):
            values = self.values(row)
            if (root := noise.root(noise.variances(values)[0])) is not None:
                moved.append(self.peak._replace(noise=noise, values=values, root=root, ln_e=self.ln_e[row]))
        return moved


class Branches(NamedTuple):
    """`log_bayes` is for each part that applies to this pulsar."""

    each: list[Branch]
    log_evidence: float
    log_bayes: dict[str, float]

    @property
    def likeliest(self) -> Branch:
        return max(self.each, key=lambda branch: branch.share)

    @property
    def converged(self) -> bool:
        """Whether all the branches' draws are together worth enough independent ones."""
        return sum(branch.share**2 / branch.sample.effective for branch in self.each) < 1 / _FEWEST_EFFECTIVE


def _matters(choice: Choice, name: str) -> bool:
    rival = choice.rivals[name]
    is_unwanted = rival.part.is_rare and name not in choice.chosen.noise.parts and rival.log_bayes < 1
    return choice.log_odds(name) > _IMPROBABLE and not is_unwanted


def _sampled(peak: Peak, choice: Choice, names: list[str], share: float) -> tuple[Weighted, Floats]:
    """The weighted draws, and the ln e of each."""
    absent = tuple(choice.rivals[name].part for name in names if name not in peak.noise.parts)
    noise = NoiseSum(peak.noise.stage, peak.noise.parts, absent)
    start = Proposal(peak.z, np.linalg.cholesky(np.linalg.inv(peak.curvature)).astype(float))
    ln_e = []

    def log_weight(z: Floats) -> Floats:
        log_likelihood, own_ln_e = noise.sum_over_e(noise.values(z))
        ln_e.append(own_ln_e)
        return log_likelihood + noise.log_prior

    effective, most = _EFFECTIVE * math.sqrt(share), math.ceil(_MOST_DRAWS * min(share / _MINOR, 1.0))
    sample = sample_posterior(log_weight, start, batch=_BATCH, effective=effective, most=most)
    return sample, np.concatenate(ln_e)


def sample_branches(choice: Choice) -> Branches:
    names = [name for name in choice.rivals if _matters(choice, name)]
    peaks = [choice.chosen, *(choice.rivals[name].peak for name in names)]
    log_odds = [0.0, *map(choice.log_odds, names)]
    pair = sorted(names, key=choice.log_odds)[-2:]
    if len(pair) == 2 and (of_both := sum(map(choice.log_odds, pair))) > _IMPROBABLE:
        peaks.append(choice.with_both(*pair))
        log_odds.append(of_both)
    guesses = special.softmax(log_odds)
    sampled = [_sampled(peak, choice, names, share) for peak, share in zip(peaks, guesses, strict=True)]
    shares = special.softmax([sample.log_evidence for sample, _ in sampled])
    for k in np.flatnonzero(shares > np.maximum(2 * guesses, _MINOR / 2)):  # Laplace's guess gave it too few draws
        sampled[k] = _sampled(peaks[k], choice, names, shares[k])
    samples, ln_es = zip(*sampled, strict=True)
    evidences = np.array([sample.log_evidence for sample in samples])
    if not np.isfinite(evidences).all():
        raise InputError(UNEXPLAINED)
    log_bayes = choice.glances | {name: rival.log_bayes for name, rival in choice.rivals.items()}
    for name, gain in zip(names, evidences[1:] - evidences[0], strict=False):
        prior = choice.rivals[name].part.probability
        log_bayes[name] = float(-gain if name in choice.chosen.noise.parts else gain) - math.log(prior / (1 - prior))
    branches = [Branch(*each) for each in zip(peaks, samples, ln_es, special.softmax(evidences), strict=True)]
    return Branches(branches, float(np.logaddexp.reduce(evidences)), log_bayes)
