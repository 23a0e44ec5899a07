"""Everything that one pulsar's data say of its ν̈ and its noise.

1. Settle the white noise and choose the parts (`settle.py`), adding any glitch that is beyond doubt (`unlisted.py`).
2. Sample the parts' parameters (`branches.py`).
3. Spread those draws over χ, with and without one more glitch (`lattice.py`).
4. If it glitches, fit the cycle of its glitches, which gives the long-term index (`cycles/`).

A likely glitch changes the noise that is left. So it gets a scenario of its own, in which steps 1 to 3 are repeated.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.indices import BETWEEN, LONG_TERM, NodeSet, NoiseNodes
from raybrake.pulsar_noise.spectral import findings
from raybrake.pulsar_noise.spectral.branches import Branches, sample_branches
from raybrake.pulsar_noise.spectral.cycles.fit import LN_CHI_STEP, CycleFit, PhaseData, fit_cycles
from raybrake.pulsar_noise.spectral.findings import FoundGlitch, RedSpectrum, Series, SpinCurve
from raybrake.pulsar_noise.spectral.lattice import lattice_step, spread_over_chi
from raybrake.pulsar_noise.spectral.noise_sum import NoiseSum
from raybrake.pulsar_noise.spectral.observed import Observed
from raybrake.pulsar_noise.spectral.peak import find_peak
from raybrake.pulsar_noise.spectral.posterior import Cycle, NoisePosterior
from raybrake.pulsar_noise.spectral.projection import Projection
from raybrake.pulsar_noise.spectral.quantities import Stretches, second_index, stretches
from raybrake.pulsar_noise.spectral.settle import Settled, glitch_sizes
from raybrake.pulsar_noise.spectral.unlisted import BEYOND_DOUBT, Scenario, find_glitches, has_room, scenario
from raybrake.pulsar_noise.spectral.white import LN_RATIOS
from raybrake.pulsar_noise.spectral.white_factor import sum_white_factors

_NEGLIGIBLE = 30.0  # in ln weight
_LIKELY = 1.0  # in ln B: from here a glitch gets a scenario
_MOST_DOUBTFUL = 3  # scenarios, each of which costs a whole fit
_DOUBTFUL_TURNS = 0.35  # a miscount leaves up to half a turn


class NoiseFit(NamedTuple):
    """`to_index` is ν/ν̇² for the mean `nudot` of the span, and `step` the nodes' spacing in ln χ.

    `equad` and `jitter` are in seconds.
    `log_bayes` is for each part, and `facts` are the parts' own. `glitches` are those that are listed or beyond doubt,
    and `candidate` is the best of any more. `second_index` has the quantiles of m. `miscount_epoch` is NaN unless
    pulses may have been miscounted.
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
    jitter: float
    glitches: list[FoundGlitch]
    candidate: FoundGlitch | None
    series: Series
    spin_curve: SpinCurve
    miscount_epoch: float
    nudot: float
    stretches: Stretches
    converged: bool
    second_index: Floats
    cycle: CycleFit | None
    posterior: NoisePosterior

    def node_set(self, target: int = BETWEEN) -> NodeSet:
        """The nodes that know this index best. Those of a cycle hold both, with their covariance."""
        if target == LONG_TERM and self.cycle is not None:
            return NodeSet(self.cycle.nodes, LN_CHI_STEP, self.to_index, has_cycle=True)
        return NodeSet(self.nodes, self.step, self.to_index, has_cycle=False)

    @property
    def unlisted(self) -> list[FoundGlitch]:
        return [glitch for glitch in self.glitches if not math.isnan(glitch.log_bayes)]

    @property
    def best_glitch(self) -> FoundGlitch | None:
        return max(self.unlisted, key=lambda glitch: glitch.log_bayes, default=self.candidate)


def _scenarios(pulsar: Observed, priors: Priors) -> list[Scenario]:
    """The glitches beyond doubt, and then those with each likely one more in turn."""
    certain, with_candidate = find_glitches(pulsar, priors)
    found = [certain]
    while len(found) <= _MOST_DOUBTFUL:
        last = found[-1]
        if last.candidate is None or last.candidate.log_bayes < _LIKELY or not has_room(last):
            break
        if last is certain and with_candidate is not None:
            found.append(with_candidate)
        else:
            found.append(scenario(pulsar, [*last.glitches, last.candidate], priors, last))
    return found


def _log_shares(scenarios: list[Scenario]) -> Floats:
    """Each scenario weighs odds × B times the one before."""
    gains = [
        each.candidate.log_bayes + each.trials.log_odds for each in scenarios[:-1] if each.candidate and each.trials
    ]
    return np.append(0.0, np.cumsum(gains))


def _nodes(scenarios: list[Scenario], branches: list[Branches], span: float, step: float, priors: Priors) -> NoiseNodes:
    """Only the last scenario sums over one more glitch."""
    each = []
    for found, own, log_share in zip(scenarios, branches, _log_shares(scenarios), strict=True):
        nodes = spread_over_chi(own, span, step, found.trials if found is scenarios[-1] else None, priors)
        nodes.with_glitch[:] |= found is not scenarios[0]
        each.append(nodes.scaled(log_share))
    return NoiseNodes.join(each)


def _phase_data(pulsar: Observed, settled: Settled) -> PhaseData:
    design, white = settled.peak.noise.projection.design, settled.white
    shared = white.jitter * np.bincount(pulsar.observation)  # so that each observation's mean has its jitter
    variance = math.exp(2 * settled.peak.ln_e) * (white.variance + shared[pulsar.observation])
    return PhaseData(
        design.y + design.known(pulsar.epochs), variance, design.columns[len(design.terms) :], settled.spin.nudot
    )


def _cycle(pulsar: Observed, scenarios: list[Scenario], priors: Priors) -> CycleFit | None:
    """Once any glitch is beyond doubt, ν is free at the doubtful ones too. That holds whether or not they are real."""
    settled = scenarios[-1].settled
    if not scenarios[0].settled.steps:
        return None
    sizes = np.array([size for _, size in glitch_sizes(pulsar, settled.steps, settled.peak)])
    return fit_cycles(pulsar, _phase_data(pulsar, settled), settled.epochs, sizes, priors)


def _moments(cycle: CycleFit, priors: Priors) -> Cycle:
    nodes, weights = cycle.nodes, special.softmax(cycle.nodes.log_posterior(priors))
    means = np.array([nodes.nuddot[:, LONG_TERM], nodes.nuddot[:, BETWEEN] - nodes.nuddot[:, LONG_TERM]])
    variances = np.array([nodes.variance[:, LONG_TERM], abs(nodes.variance.sum(axis=1) - 2 * nodes.covariance)])
    mean = means @ weights
    sd = np.sqrt((variances + (means - mean[:, None]) ** 2) @ weights)
    return Cycle(mean[0], sd[0], mean[1], sd[1])


def _log_evidence_without_red(pulsar: Observed, settled: Settled) -> float:
    """ln Z of white noise, alone or with the parts that are not achromatic red noise."""
    noise = settled.peak.noise
    projection, factor = noise.projection, noise.stage.factor
    if settled.white.fast is not None:
        projection = Projection(projection.design, settled.white._replace(fast=None).whitener(pulsar))
    unfitted = (projection.data.outside + projection.data.inside @ projection.directions)[0, : projection.count]
    usual = settled.white.usual_variance
    typical = np.array([np.median(usual[pulsar.backend == each]) for each in range(pulsar.backend.max() + 1)])
    growth = 1 + np.append(0.0, np.exp(2 * LN_RATIOS))[:, None] * typical[pulsar.backend] / usual
    summed, _ = sum_white_factors((1 / growth) @ unfitted**2, factor)
    best = float((summed - projection.dof * np.log(growth).mean(axis=1) / 2).max())
    best += noise.projection.log_det - projection.log_det
    others = {name: part for name, part in noise.parts.items() if part.spectrum is None}
    if others and settled.white.fast is None:
        best = max(best, find_peak(NoiseSum(noise.stage, others), settled.peak.values).log_evidence)
    return best


def _miscount_epoch(pulsar: Observed, certain: Scenario, glitches: list[FoundGlitch]) -> float:
    """Where a TOA lies far from the phase that the others predict, or a glitch adds turns within its gap."""
    if not pulsar.has_phase:
        return math.nan
    unlisted, is_toa = glitches[len(glitches) - len(certain.glitches) :], pulsar.epochs.order == 0
    slips = [abs(glitch.size) * np.ptp(own.gap) for glitch, own in zip(unlisted, certain.glitches, strict=True)]
    turns = pulsar.nu * np.nan_to_num(np.append(abs(certain.settled.left_out.data.miss[is_toa]), slips))
    epochs = np.append(pulsar.t[is_toa], [glitch.epoch for glitch in unlisted])
    return float(epochs[turns.argmax()]) if turns.max() > _DOUBTFUL_TURNS else math.nan


def _candidate(pulsar: Observed, scenarios: list[Scenario]) -> FoundGlitch | None:
    """The best glitch that is in doubt. Its size is known only if it had a scenario."""
    if len(scenarios) > 1:
        return findings.measured_glitches(pulsar, scenarios[1])[-1]
    best = scenarios[0].candidate
    return None if best is None else FoundGlitch(best.epoch, best.log_bayes)


def _has_more_glitches(certain: Scenario) -> bool:
    """Whether the search ran out of room or of time, with a glitch left that is beyond doubt."""
    return certain.candidate is not None and certain.candidate.log_bayes > BEYOND_DOUBT and not has_room(certain)


def fit_noise(pulsar: Observed, priors: Priors) -> NoiseFit:
    scenarios = _scenarios(pulsar, priors)
    branches = [sample_branches(found.settled.choice) for found in scenarios]
    certain = scenarios[0]
    settled = scenarios[0].settled
    step = lattice_step(branches[0])
    log_bayes_red = branches[0].log_evidence - _log_evidence_without_red(pulsar, settled)
    nodes = _nodes(scenarios, branches, pulsar.span, step, priors).scaled(log_bayes_red)  # counted from no red noise
    glitches = findings.measured_glitches(pulsar, certain)
    e = math.exp(settled.peak.ln_e)
    white, is_toa = settled.white, pulsar.epochs.order == 0
    series, data, cycle = (
        findings.series(pulsar, settled),
        _phase_data(pulsar, settled),
        _cycle(pulsar, scenarios, priors),
    )
    likeliest, best = branches[0].likeliest, int(_log_shares(scenarios).argmax())
    return NoiseFit(
        nodes=nodes.take(nodes.log_weight > nodes.log_weight.max() - _NEGLIGIBLE),
        step=step,
        to_index=pulsar.nu / settled.spin.nudot**2,
        log_bayes_red=log_bayes_red,
        log_bayes=branches[0].log_bayes,
        facts=findings.part_facts(branches[0]),
        spectrum=findings.red_spectrum(pulsar, branches[0]),
        efac=e,
        equad=e * math.sqrt(np.median(white.added[is_toa])) if pulsar.has_phase else math.nan,
        jitter=e * math.sqrt(np.median(white.usual_jitter[pulsar.observation])),
        glitches=sorted(glitches, key=lambda glitch: glitch.epoch),
        candidate=_candidate(pulsar, scenarios),
        series=series,
        spin_curve=findings.spin_curve(pulsar, likeliest, settled.epochs),
        miscount_epoch=_miscount_epoch(pulsar, certain, glitches),
        nudot=settled.spin.nudot,
        stretches=stretches(pulsar, likeliest, settled.epochs, data.y + series.timing, data.variance),
        converged=settled.converged and branches[0].converged and not _has_more_glitches(certain),
        second_index=second_index(pulsar, likeliest, settled.epochs, settled.spin.nudot),
        cycle=cycle,
        posterior=NoisePosterior.of(pulsar, scenarios[best].settled, branches[best], cycle and _moments(cycle, priors)),
    )
