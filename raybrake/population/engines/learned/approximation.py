"""A first answer: the noise law at its most probable value, and the nodes under the prior that it predicts."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from raybrake.compiled import Floats
from raybrake.population.engines.integrals import each_term, pieces
from raybrake.population.engines.learned.patches import Patches, Reach, without_prior
from raybrake.population.model import Hyper
from raybrake.population.noise_law import LN_10, NoiseLaw
from raybrake.population.population import Population
from raybrake.probability.densities import TINY, log_normal_density
from raybrake.probability.nodes import Nodes
from raybrake.probability.priors import Priors

_DIFFERENCE = 1e-3  # of the prior's standard deviation, for derivatives
_LEAST_CURVATURE = 0.3  # of the prior's, where the posterior is flat or skewed at its peak
_REACH_LEVEL, _REACH_DRAWS = 0.995, 400  # the patches must serve all but the rarest populations


class LawPeak(NamedTuple):
    """A Gaussian in η: `root` times standard normals, about `centre`."""

    centre: Floats
    root: Floats


def _levels(
    patches: Patches, law: NoiseLaw, eta: Floats, population: Population, hyper: Hyper
) -> Iterator[tuple[slice, slice, Floats]]:
    """Runs of the draws and of the pulsars, with their ln L_m less its log_scale."""
    is_held = hyper["mu_pl"].size < len(eta)
    rows_each = patches.mean.size / population.count * (len(eta) if is_held else 1)
    for draws, pulsars, gaussians in pieces(population, hyper, rows_each):
        start, draws = patches.start[pulsars.start : pulsars.stop + 1], slice(None) if is_held else draws
        of_index = each_term(patches.terms, start, gaussians, population.priors)
        in_patches = patches.noise_factors(law, eta[draws], pulsars) * of_index
        yield draws, pulsars, np.log(np.add.reduceat(in_patches, start[:-1] - start[0]) + TINY)


def log_likelihood(patches: Patches, law: NoiseLaw, eta: Floats, population: Population, hyper: Hyper) -> Floats:
    """Σ_m ln L_m for each draw of η. `hyper` has as many draws, or one."""
    total = np.full(len(eta), patches.log_scale.sum())
    for draws, _, levels in _levels(patches, law, eta, population, hyper):
        total[draws] += levels.sum(axis=0)
    return total


def each_log_likelihood(patches: Patches, law: NoiseLaw, population: Population, hyper: Hyper) -> Floats:
    """ln L_m, shaped (pulsar, draw), for draws that hold η too."""
    found = np.empty((population.count, hyper["mu_pl"].size))
    for draws, pulsars, levels in _levels(patches, law, law.unnamed(hyper), population, hyper):
        found[pulsars, draws] = levels + patches.log_scale[pulsars, None]
    return found


def reach_of(hyper: Hyper, population: Population) -> Reach:
    """Where each pulsar's population lies, from draws of the parameters."""
    priors, count = population.priors, population.count
    finest = np.full(count, np.quantile(hyper["sigma_pl"], 1 - _REACH_LEVEL))
    if priors.truncate:
        middle, half = (priors.mu_min + priors.mu_max) / 2, (priors.mu_max - priors.mu_min) / 2
        return Reach(np.full(count, middle), np.full(count, half), finest)
    if not population.is_shared:
        hyper = {name: values[:_REACH_DRAWS] for name, values in hyper.items()}
        finest = np.full(count, np.quantile(population.widths(hyper), 1 - _REACH_LEVEL, axis=1))
    n_pl, anomaly, recovery, _ = population.draw_indices(hyper, np.random.default_rng(0), each_pulsar=False)
    centre = np.median(indices := n_pl + anomaly + recovery, axis=1)
    radius = np.quantile(abs(indices - centre[:, None]), _REACH_LEVEL, axis=1)
    return Reach(np.full(count, centre), np.full(count, radius), finest)


def _laplace(log_posterior: Callable[[Floats], Floats], law: NoiseLaw) -> LawPeak:
    """In units of the prior, with derivatives by central differences, all in one call."""
    steps = _DIFFERENCE * np.eye(law.prior_sd.size)

    def cost(z: Floats) -> Floats:
        return -log_posterior(law.prior_mean + law.prior_sd * z.reshape(-1, len(steps))).reshape(z.shape[:-1])

    def with_gradient(z: Floats) -> tuple[float, Floats]:
        ahead, behind = cost(z + np.array([steps, -steps]))
        return float((ahead + behind).mean() / 2), (ahead - behind) / (2 * _DIFFERENCE)

    peak = optimize.minimize(
        with_gradient,
        np.zeros(len(steps)),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-6, 6)] * len(steps),
        options={"ftol": 1e-6},
    ).x
    together, apart = steps[:, None] + steps, steps[:, None] - steps
    curvature = (cost(peak + together) + cost(peak - together) - cost(peak + apart) - cost(peak - apart)) / (
        2 * _DIFFERENCE
    ) ** 2
    values, vectors = np.linalg.eigh(np.asarray(curvature))
    return LawPeak(
        law.prior_mean + law.prior_sd * peak,
        law.prior_sd[:, None] * vectors / np.sqrt(np.maximum(values, _LEAST_CURVATURE)),
    )


def find_peak(patches: Patches, law: NoiseLaw, hyper: Hyper, population: Population) -> LawPeak:
    """With the population held at one Gaussian, as wide as the draws `hyper` predict."""
    width = math.hypot(np.quantile(hyper["sigma_pl"], 0.75), np.std(hyper["mu_pl"]))
    held = {"mu_pl": np.array([np.median(hyper["mu_pl"])]), "sigma_pl": np.array([width])}
    return _laplace(lambda eta: law.log_prior(eta) + log_likelihood(patches, law, eta, population.plain, held), law)


def predicted_nodes(nodes: Nodes, law: NoiseLaw, peak: LawPeak, priors: Priors) -> Nodes:
    """Under a prior on ln χ that is the law's scatter widened by the law's own uncertainty."""
    eta, owner = peak.centre[None], nodes.owner
    uncertainty = LN_10**2 * ((law.covariates @ peak.root[: law.linear]) ** 2).sum(axis=1)
    centre = law.ln_chi_centre(eta)[owner, 0]
    sd = np.sqrt(law.ln_chi_scatter(eta) ** 2 + uncertainty)[owner]
    log_prior = log_normal_density(nodes.ln_chi, centre, sd)
    step, lowest = nodes.step[owner], math.log(priors.chi_min)
    is_open = nodes.ln_chi < lowest + step  # these stand for all smaller χ too
    log_prior[is_open] = special.log_ndtr(((lowest + step - centre) / sd)[is_open]) - np.log(step[is_open])
    if law.knots.size:
        log_prior += np.log(np.interp(nodes.slope, law.knots, law.slope_density(eta)[:, 0]) + TINY)
    return nodes._replace(log_weight=without_prior(nodes, priors) + log_prior)
