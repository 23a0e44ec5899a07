"""Find the glitches that are beyond doubt, one at a time, and the best candidate for one more."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.physics.glitch import typical_nudot_step
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.spectral.choice import columns_of, sum_of
from raybrake.pulsar_noise.spectral.design import Step, build_design, listed_steps
from raybrake.pulsar_noise.spectral.glitch_search import Trials, cell_edges, refined, search
from raybrake.pulsar_noise.spectral.lines import Modes, along, amplitude_range, find_modes
from raybrake.pulsar_noise.spectral.main_law import MAIN, SLOPE
from raybrake.pulsar_noise.spectral.noise_sum import SINUSOIDS, NoiseSum, Values
from raybrake.pulsar_noise.spectral.observed import Observed
from raybrake.pulsar_noise.spectral.projection import Projection
from raybrake.pulsar_noise.spectral.settle import Settled, settle
from raybrake.pulsar_noise.spectral.white import log_predictive
from raybrake.pulsar_noise.spectral.whitener import Whitener

BEYOND_DOUBT = 10.0  # in ln B. The chance that such a glitch is absent moves no interval
_SHAPES_THE_NOISE = 30.0  # in ln B
_MAY_BE_MASKED = 0.0  # in ln B: from here a glitch is tried together with a second one
_WORTH_A_LOOK = -1.0  # in ln B: the best epoch is then looked at more closely
_MOST_GLITCHES, _DATA_FOR_A_GLITCH = 30, 10  # the first bounds the work, and each glitch takes three terms
_SIZE_MARGIN = 3.0  # the prior on a found glitch's Δν̇ is that of one this much larger
_GAPS_AT_A_KINK = 3  # on each side
_SLOPES, _LN_R_STEP = 5, 0.5  # coarse, as the best epoch depends little on the noise
_NEGLIGIBLE = 8.0  # in ln L
_COST_OF_A_PART = 2.0  # in ln L: about what a part pays for being held at its best values rather than marginalised
_SHORTEST_RUN = 2  # of outliers side by side, for a glitch to be tried in their place
_MOST_KINKS = 3  # runs that are tried among TOAs, where each costs a whole search
_NEIGHBOURS = 3  # of a new glitch, itself included, that are located again


class Candidate(NamedTuple):
    """`epoch` lies between the data at `gap`, in seconds from mid-span. `size` is the scale of its Δν/ν."""

    log_bayes: float
    epoch: float
    gap: tuple[float, float]
    size: float


class Scenario(NamedTuple):
    """Some unlisted glitches, the noise that they leave, and the search for one more, if that is on."""

    glitches: list[Candidate]
    settled: Settled
    candidate: Candidate | None = None
    trials: Trials | None = None


class _Shape(NamedTuple):
    """One of a few forms of the noise that stand for all while the span is scanned."""

    modes: Modes
    log_prior: float


def _shapes(noise: NoiseSum, values: Values, priors: Priors) -> list[_Shape]:
    """A few slopes of the main law, with the other parts as fitted, less those that may hide a glitch."""
    slopes = np.linspace(priors.slope_min, priors.slope_max, _SLOPES)[1:-1]
    slopes = np.union1d(slopes, values[MAIN][0, SLOPE])
    sets = [list(values)]
    if (bare := [name for name in values if name == MAIN or not _mimics_a_glitch(noise, name)]) != sets[0]:
        sets.append(bare)
    shapes = []
    for names in sets:
        for slope in slopes:
            own = {name: values[name].copy() for name in names}
            own[MAIN][0, SLOPE] = slope
            if (modes := find_modes(noise, own)) is not None:
                log_prior = priors.log_slope_density(np.array(slope)) - _COST_OF_A_PART * len(names)
                shapes.append(_Shape(modes, float(log_prior)))
    return shapes


def _mimics_a_glitch(noise: NoiseSum, name: str) -> bool:
    part = noise.parts[name]
    return part.is_spin or part.spectrum is not None


def _log_prior_mass(ln_r: Floats, noise: NoiseSum) -> Floats:
    """Of the cell about each ln r. The first stands for all fainter ones too."""
    below = noise.parts[MAIN].parameters[0].cdf(ln_r + noise.stage.ln_e + _LN_R_STEP / 2)
    return np.log(np.diff(below, prepend=0.0) + 1e-30)


def _scan(trials: Trials, shapes: list[_Shape]) -> tuple[Candidate, list[_Shape]]:
    """The best glitch under a coarse sum over the noise, and the shapes that matter with or without it."""
    without, with_one, epochs, sizes = [], [], [], []
    for modes, log_prior in shapes:
        ln_r = np.arange(*amplitude_range(modes), _LN_R_STEP)
        line = along(modes, ln_r[: along(modes, ln_r).log_likelihood.argmax() + 6])  # a glitch calls for no more noise
        glitch = search(trials, modes, line)
        level = line.log_likelihood + _log_prior_mass(line.ln_r, modes.noise)
        weights = special.softmax(level + glitch.log_bayes)
        without.append(np.logaddexp.reduce(level) + log_prior)
        with_one.append(np.logaddexp.reduce(level + glitch.log_bayes) + log_prior)
        epochs.append(weights @ glitch.epoch)
        sizes.append(weights @ glitch.size)
    matters = (np.array(with_one) > max(with_one) - _NEGLIGIBLE) | (np.array(without) > max(without) - _NEGLIGIBLE)
    epoch, size = (special.softmax(with_one) @ np.array(each) for each in (epochs, sizes))
    cell = int((epoch / np.sqrt(np.ptp(trials.cells, axis=1))).argmax())  # between the densest cell and the heaviest
    candidate = Candidate(
        log_bayes=float(np.logaddexp.reduce(with_one) - np.logaddexp.reduce(without)),
        epoch=float(trials.epochs[cell]),
        gap=(float(trials.cells[cell, 0]), float(trials.cells[cell, 1])),
        size=math.exp(size @ np.log(trials.sizes) / size.sum()),
    )
    return candidate, [shape for shape, is_kept in zip(shapes, matters, strict=True) if is_kept]


def _about_the_kink(pulsar: Observed, modes: Modes) -> Floats:
    """The epochs about the sharpest bend, where a step in ν has the greatest product with C⁻¹ y.

    A large glitch fits only in its own gap, so a scan over wider cells can miss it altogether.
    """
    projection, t, order = modes.noise.projection, pulsar.t, pulsar.epochs.order
    line = along(modes, np.arange(*amplitude_range(modes), _LN_R_STEP))
    solved = modes.vectors @ (line.kept[line.log_likelihood.argmax()] * modes.data)
    pull = projection.whitener.transposed(projection.data.outside + solved @ projection.directions)[0]

    def later(values: Floats) -> Floats:
        return values[::-1].cumsum()[::-1]

    product = later(pull * t * (order == 0)) - t * later(pull * (order == 0)) + later(pull * (order == 1))
    visits = pulsar.visit_times
    peak = int(np.searchsorted(visits, t[abs(product).argmax()]))
    return visits[max(peak - _GAPS_AT_A_KINK, 0) : peak + _GAPS_AT_A_KINK + 1]


def _locate(pulsar: Observed, noise: NoiseSum, values: Values, priors: Priors) -> tuple[Candidate, Trials]:
    """Scan the span, and then the best epoch's neighbourhood until it is down to a gap between visits."""
    visits = pulsar.visit_times
    shapes = _shapes(noise, values, priors)
    edges = np.union1d(cell_edges(visits, visits[0], visits[-1]), _about_the_kink(pulsar, shapes[-2].modes))
    after = np.searchsorted(visits, np.ravel(pulsar.no_glitch))  # so that a forbidden range takes no more than its gaps
    edges = np.union1d(edges, visits[np.append(after - 1, after).clip(0, visits.size - 1)])
    while True:
        trials = Trials(pulsar, noise.projection, edges, priors)
        candidate, shapes = _scan(trials, shapes)
        edges = refined(edges, visits, int(np.searchsorted(edges, candidate.epoch)) - 1)
        if candidate.log_bayes < _WORTH_A_LOOK or edges.size == trials.edges.size:
            return candidate, trials


def _steps(pulsar: Observed, glitches: list[Candidate]) -> list[Step]:
    """The listed glitches, and then these."""
    prior_sds = (float(typical_nudot_step(pulsar.nudot, _SIZE_MARGIN * glitch.size)) for glitch in glitches)
    return listed_steps(pulsar) + [
        Step(glitch.epoch, sd, size=glitch.size) for glitch, sd in zip(glitches, prior_sds, strict=True)
    ]


def _one_in_each_gap(pulsar: Observed, glitches: list[Candidate]) -> list[Candidate]:
    """No data can part two steps in one gap. The second shows only that the first one's size was put too low."""
    by_gap: dict[int, Candidate] = {}
    for glitch in glitches:
        gap = int(np.searchsorted(pulsar.t, glitch.epoch))
        first = by_gap.get(gap)
        by_gap[gap] = glitch if first is None else first._replace(size=first.size + glitch.size)
    return list(by_gap.values())


def _is_searched(pulsar: Observed, priors: Priors) -> bool:
    return bool(priors.glitch_rate and pulsar.may_glitch(pulsar.visit_times[:-1], pulsar.visit_times[1:]).any())


def scenario(pulsar: Observed, glitches: list[Candidate], priors: Priors, before: Scenario | None = None) -> Scenario:
    """It starts from the fit `before`, unless a new glitch is so strong that the noise had to stand in for it."""
    glitches = _one_in_each_gap(pulsar, glitches)
    is_like = before and not any(each.log_bayes > _SHAPES_THE_NOISE for each in set(glitches) - set(before.glitches))
    settled = settle(pulsar, _steps(pulsar, glitches), priors, before.settled if before and is_like else None)
    if not _is_searched(pulsar, priors):
        return Scenario(glitches, settled)
    return Scenario(glitches, settled, *_locate(pulsar, settled.peak.noise, settled.peak.values, priors))


def has_room(found: Scenario) -> bool:
    """Whether the data can bear one more glitch in the linear model."""
    return len(found.glitches) < _MOST_GLITCHES and found.settled.peak.noise.projection.dof >= _DATA_FOR_A_GLITCH


def _located_again(
    pulsar: Observed, epoch: float, others: list[Candidate], settled: Settled, priors: Priors
) -> Candidate:
    """One glitch that was put near `epoch`, given the others and the noise that they all leave."""
    white = settled.white
    stage = settled.peak.noise.stage
    steps = _steps(pulsar, others)
    after = int(np.searchsorted(pulsar.t, epoch))
    # A glitch that is put in the wrong gap makes outliers of the TOAs beside it.
    if white.any_outlier(pulsar)[after - 1 : after + 1].max() > 0.5:
        whitener = Whitener(pulsar, white.usual_variance, white.usual_jitter, white.fast)
    else:
        whitener = stage.projection.whitener
    design = build_design(pulsar, steps, settled.spin)
    projection = Projection(design, whitener).extended(SINUSOIDS, stage.sinusoids.curves(pulsar.epochs))
    parts = settled.peak.noise.parts
    columns = {name: columns_of(pulsar, part) for name, part in parts.items()}
    noise = sum_of(stage._replace(projection=projection), parts, columns)
    return _locate(pulsar, noise, settled.peak.values, priors)[0]


def _revised(pulsar: Observed, found: Scenario, priors: Priors) -> list[Candidate]:
    """The glitches, with the newest and its neighbours located again. One that is not needed goes."""
    kept, newest = list(found.glitches), found.glitches[-1]
    for glitch in sorted(found.glitches, key=lambda other: abs(other.epoch - newest.epoch))[:_NEIGHBOURS][::-1]:
        kept.remove(glitch)
        again = _located_again(pulsar, glitch.epoch, kept, found.settled, priors)
        if again.log_bayes > BEYOND_DOUBT / 2:
            kept.append(again._replace(log_bayes=max(glitch.log_bayes, again.log_bayes)))
    return kept


def _is_a_pair(first: Candidate, second: Candidate | None) -> bool:
    """Two glitches can each pass for the red noise that hides the other. Then only the pair is beyond doubt."""
    if second is None:
        return False
    return second.log_bayes > BEYOND_DOUBT / 2 and first.log_bayes + second.log_bayes > BEYOND_DOUBT


def _with_clear_glitches(pulsar: Observed, found: Scenario, priors: Priors) -> tuple[Scenario, Scenario | None]:
    """The scenario with each glitch that the search puts beyond doubt and, if it was fitted, with one more too."""
    for _ in range(_MOST_GLITCHES):
        candidate = found.candidate
        if candidate is None or candidate.log_bayes <= _MAY_BE_MASKED or not has_room(found):
            break
        beside = (run for run in _outlier_runs(pulsar, found) if _borders_on(run, candidate, pulsar))
        if (run := next(beside, None)) is not None and (more := _in_place_of(run, pulsar, found, priors)) is not found:
            found = more  # a glitch that passes for outliers leaves a false one, often negative, where they end
            continue
        more = scenario(pulsar, [*found.glitches, candidate], priors, found)
        if len(more.glitches) == len(found.glitches):  # it only enlarged one of them
            found = more
            continue
        if candidate.log_bayes <= BEYOND_DOUBT:
            if more.candidate is None or not _is_a_pair(candidate, more.candidate) or not has_room(more):
                return found, more
            more = scenario(pulsar, [*more.glitches, more.candidate], priors, more)
        revised = _revised(pulsar, more, priors)
        before = _epochs(found.glitches)
        if _epochs(revised) == before:  # it was not needed after all
            return found, None
        found = more if _epochs(revised) == _epochs(more.glitches) else scenario(pulsar, revised, priors, more)
    return found, None


def _epochs(glitches: list[Candidate]) -> list[float]:
    return sorted(glitch.epoch for glitch in glitches)


def _outlier_runs(pulsar: Observed, found: Scenario) -> list[Floats]:
    """The epochs of each run of outliers that has data before it, the longest first."""
    visits = pulsar.visit_times
    outliers = pulsar.t[found.settled.white.any_outlier(pulsar) > 0.5]
    rows = np.flatnonzero(np.isin(visits, outliers))
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    return sorted((visits[run] for run in runs if run.size >= _SHORTEST_RUN and run[0] > 0), key=len, reverse=True)


def _borders_on(run: Floats, candidate: Candidate, pulsar: Observed) -> bool:
    last, at = np.searchsorted(pulsar.visit_times, [run[-1], candidate.epoch])
    return bool(candidate.epoch > run[0] and at - last <= _GAPS_AT_A_KINK)


def _trial_for(run: Floats, pulsar: Observed, found: Scenario, priors: Priors) -> Candidate | None:
    """A glitch that might explain a run of outliers: at a kink among TOAs, or else just before a series' run."""
    if pulsar.has_phase:
        kink = _located_again(pulsar, float(run[0]), found.glitches, found.settled, priors)
        near = _GAPS_AT_A_KINK * pulsar.span / pulsar.visits
        is_a_recovery = any(abs(step.epoch - kink.epoch) < near for step in found.settled.steps)  # as Vela's, of a day
        is_at_the_run = abs(run - kink.epoch).min() < near
        return kink if is_at_the_run and not is_a_recovery and kink.log_bayes > BEYOND_DOUBT else None
    before, start = float(pulsar.visit_times[pulsar.visit_times < run[0]][-1]), float(run[0])
    size = float(abs(found.settled.left_out.data.miss[(pulsar.t == start) & (pulsar.epochs.order == 1)]).max(initial=0))
    return (
        Candidate(math.nan, (before + start) / 2, (before, start), size)
        if size and pulsar.may_glitch(before, start)
        else None
    )


def _in_place_of(run: Floats, pulsar: Observed, found: Scenario, priors: Priors) -> Scenario:
    """The scenario with a glitch at a run of outliers, if that explains them. Otherwise it is unchanged.

    The two differ in their outliers, so ln B is the gain in how well each datum is predicted by the others.
    """

    def outliers(each: Scenario) -> float:
        return float(each.settled.white.any_outlier(pulsar).sum())

    def score(each: Scenario) -> float:
        white = math.exp(2 * each.settled.peak.ln_e) * each.settled.white.usual_variance
        return log_predictive(each.settled.left_out.data, white, priors.outlier_share)

    if not has_room(found) or (trial := _trial_for(run, pulsar, found, priors)) is None:
        return found
    more = scenario(pulsar, [*found.glitches, trial], priors, found)
    if len(more.glitches) == len(found.glitches):  # its gap has one already
        return found
    log_bayes = score(more) - score(found)
    if outliers(found) - outliers(more) < _SHORTEST_RUN - 0.5 or log_bayes < BEYOND_DOUBT / 2:
        return found
    return more._replace(glitches=[*found.glitches, trial._replace(log_bayes=log_bayes)])


def find_glitches(pulsar: Observed, priors: Priors) -> tuple[Scenario, Scenario | None]:
    """The glitches that are beyond doubt and, if it was fitted, the same with their best candidate too.

    A glitch can pass for a few outliers, which the search does not see: in a spin series if it mostly recovers, and
    among TOAs if loud red noise can follow all but its corner.
    """
    found, with_candidate = _with_clear_glitches(pulsar, scenario(pulsar, [], priors), priors)
    if not _is_searched(pulsar, priors):
        return found, with_candidate
    more = found
    for run in _outlier_runs(pulsar, found)[: _MOST_KINKS if pulsar.has_phase else _MOST_GLITCHES]:
        more = _in_place_of(run, pulsar, more, priors)
    return (found, with_candidate) if more is found else _with_clear_glitches(pulsar, more, priors)
