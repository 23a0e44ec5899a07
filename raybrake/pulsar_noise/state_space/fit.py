"""Everything that one pulsar's data say of its ν̈ and its noise.

1. Build the state-space model (`model.py`), whose filter gives ln L and a Gaussian in ν̈ (`kalman.py`).
2. Warm up (`warm_up.py`). Sample its parameters, glitches and outliers (`sampler.py`) for long enough (`converge.py`).
3. Spread the draws over χ, which gives the nodes for the population (`nodes.py`).
4. Draw whole spin histories (`paths.py`), and read the glitches' steps and ν̇(t) off them.
5. If it glitches, fit the cycle of its glitches, which gives the long-term index (`cycles/`).
"""

import contextlib
import hashlib
import math
import pickle
from collections.abc import Iterator
from contextvars import ContextVar
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.physics.glitch import Glitch
from raybrake.physics.units import DAY
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.indices import BETWEEN, LONG_TERM, NodeSet, NoiseNodes
from raybrake.pulsar_noise.state_space import evidence, findings
from raybrake.pulsar_noise.state_space.converge import sample
from raybrake.pulsar_noise.state_space.cycles.fit import LN_CHI_STEP, CycleFit, PhaseData, fit_cycles
from raybrake.pulsar_noise.state_space.findings import RedSpectrum, Series, SpinCurve
from raybrake.pulsar_noise.state_space.glitch_steps import (
    FoundGlitch,
    Stretches,
    is_recovery,
    jumps,
    measured_glitches,
    slow_timescale,
    stretches,
    with_recoveries,
)
from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.pulsar_noise.state_space.paths import PATH_DRAWS, Paths
from raybrake.pulsar_noise.state_space.posterior import Cycle, NoisePosterior
from raybrake.pulsar_noise.state_space.system import NUDOT
from raybrake.registry import NOISE_PARTS

_shared: ContextVar[dict[bytes, "NoiseFit"] | None] = ContextVar("shared_fits", default=None)
_KEPT_DRAWS = 256


class NoiseFit(NamedTuple):
    """`to_index` is ν/ν̇² for the mean `nudot` of the span, and `step` the nodes' spacing in ln χ.

    `log_bayes` is for each part, and `facts` are the parts' own. `glitches` are those that are listed or likely,
    and `candidate` is the best of any more. `second_index` has the quantiles of m.
    """

    nodes: NoiseNodes
    step: float
    to_index: float
    log_bayes_red: float
    log_bayes: dict[str, float]
    facts: dict[str, float]
    spectrum: RedSpectrum
    efac: float
    equad: float
    jitter: Floats
    glitches: list[FoundGlitch]
    smallest_glitch: float
    candidate: FoundGlitch | None
    p_glitch: float
    series: Series
    spin_curve: SpinCurve
    nudot: float
    stretches: Stretches
    converged: bool
    second_index: Floats
    cycle: CycleFit | None
    posterior: NoisePosterior

    @property
    def has_long_term(self) -> bool:
        """With no glitch it is the index that is measured. With one, it takes a cycle."""
        return self.cycle is not None or not self.glitches

    def node_set(self, target: int = BETWEEN) -> NodeSet:
        """The nodes that know this index best. Those of a cycle hold both, with their covariance."""
        if target == LONG_TERM and self.cycle is not None:
            return NodeSet(self.cycle.nodes, LN_CHI_STEP, self.to_index, has_cycle=True)
        nodes = self.nodes if self.has_long_term else self.nodes.without_long_term(self.to_index)
        return NodeSet(nodes, self.step, self.to_index, has_cycle=False)

    @property
    def unlisted(self) -> list[FoundGlitch]:
        return [glitch for glitch in self.glitches if not glitch.is_listed]

    @property
    def best_glitch(self) -> FoundGlitch | None:
        return max(self.unlisted, key=lambda glitch: glitch.log_bayes, default=self.candidate)


def _moments(cycle: CycleFit, priors: Priors) -> Cycle:
    nodes, weights = cycle.nodes, special.softmax(cycle.nodes.log_posterior(priors))
    means = np.array([nodes.nuddot[:, LONG_TERM], nodes.nuddot[:, BETWEEN] - nodes.nuddot[:, LONG_TERM]])
    variances = np.array([nodes.variance[:, LONG_TERM], abs(nodes.variance.sum(axis=1) - 2 * nodes.covariance)])
    mean = means @ weights
    sd = np.sqrt((variances + (means - mean[:, None]) ** 2) @ weights)
    return Cycle(mean[0], sd[0], mean[1], sd[1])


def _at_fitted_size(model: Model, row: int, glitch: FoundGlitch, nudot: float) -> Glitch:
    steps = {"nu_step": glitch.size * model.pulsar.nu, "nudot_step": np.nan_to_num(glitch.nudot_size) * nudot}
    return model.glitches.listed.get(row, Glitch(glitch.epoch))._replace(**steps)


@contextlib.contextmanager
def sharing_fits() -> Iterator[None]:
    """Within this block, a pulsar is fitted only once under the same priors on its noise."""
    token = _shared.set({})
    try:
        yield
    finally:
        _shared.reset(token)


def fit_noise(pulsar: Observed, priors: Priors, seed: int = 0) -> NoiseFit:
    if (shared := _shared.get()) is None:
        return _fit(pulsar, priors, seed)
    key = hashlib.sha256(pickle.dumps((pulsar, priors.of_the_noise, seed))).digest()
    if key not in shared:
        shared[key] = _fit(pulsar, priors, seed)
    return shared[key]


@np.errstate(all="ignore")  # a proposal may be absurd, and is then rejected
def _fit(pulsar: Observed, priors: Priors, seed: int) -> NoiseFit:
    model, rng = Model(pulsar, priors), np.random.default_rng(seed)
    found = sample(model, rng)
    seen = evidence.glitches_seen(model, found.draws)
    candidate = evidence.further_glitch(model, found.draws, seen)
    names = {*NOISE_PARTS, *(part.name for part in (model.user_part.parts if model.user_part else ()))}
    log_bayes = evidence.parts_log_bayes(model, found.draws, names, bool(seen))

    kept = evidence.with_glitches_in_place(found.draws.evenly(_KEPT_DRAWS), seen)
    few, epochs = kept.evenly(PATH_DRAWS), model.glitches.epochs[[each.row for each in seen]]
    paths = Paths(model, few, rng)
    series, white = findings.residuals(paths, few)
    spin_curve, nudot = findings.spin_curve(paths, epochs)
    glitches = measured_glitches(paths, seen, nudot, log_bayes.get("slow_recovery", -math.inf) > 0) if seen else []
    is_event = [not is_recovery(each, glitches, priors.cycle_transient_days * DAY) for each in glitches]
    seen, glitches, epochs = (
        list(compress(seen, is_event)),
        list(compress(glitches, is_event)),
        epochs[is_event],
    )

    design = model.design
    phase = design.y + design.known(pulsar.epochs) - paths.timing
    cycle, facts = None, findings.part_facts(model, found.draws)
    if seen:
        facts["slow_recovery_days"] = slow_timescale(paths, [each.row for each in seen]) / DAY
        step = np.sqrt(np.mean([jumps(paths, each.row).lasting[NUDOT] ** 2 for each in seen])) * pulsar.nu / abs(nudot)
        data = PhaseData(phase, white.variance, design.timing[design.is_flat_timing], nudot, step)
        cycle = fit_cycles(pulsar, data, epochs, np.array([each.size for each in glitches]), priors, rng)
    fitted = [_at_fitted_size(model, each.row, glitch, nudot) for each, glitch in zip(seen, glitches, strict=True)]
    between = stretches(model, few, seen, phase, white.variance, rng)
    return NoiseFit(
        nodes=found.nodes,
        step=found.step,
        to_index=pulsar.nu / nudot**2,
        log_bayes_red=evidence.red_log_bayes(model, found),
        log_bayes=log_bayes,
        facts=facts,
        spectrum=findings.red_spectrum(model, found.draws),
        efac=white.efac,
        equad=white.equad,
        jitter=white.jitter,
        glitches=list(with_recoveries(paths, few, seen, glitches, between.steps, rng)),
        smallest_glitch=evidence.smallest_glitch(model, few),
        candidate=candidate
        and FoundGlitch(model.glitches.epochs[candidate.row], candidate.log_bayes, candidate.probability),
        p_glitch=float(found.draws.glitches[~model.glitches.is_listed].any(axis=0).mean()),
        series=series,
        spin_curve=spin_curve,
        nudot=nudot,
        stretches=between,
        converged=found.converged,
        second_index=findings.second_index(model, found.draws, nudot, rng),
        cycle=cycle,
        posterior=NoisePosterior.of(model, kept, fitted, nudot, cycle and _moments(cycle, priors)),
    )
