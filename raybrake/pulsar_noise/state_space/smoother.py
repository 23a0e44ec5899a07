"""The backward pass: what all the data say of a kick that the model does not have, or of one that it has.

Were the state kicked by δ at datum t, ln L would gain δ · pull − ½ δᵀ information δ (de Jong & Penzer 1998, JASA 93,
796). So one pass gives the Bayes factor of a glitch in every gap, and each datum's prediction from all the others.
A kick of covariance Q that the model does have has the posterior mean Q · pull.
"""

from typing import NamedTuple

from raybrake.compiled import Floats, bare_kernel
from raybrake.pulsar_noise.state_space import lanes
from raybrake.pulsar_noise.state_space.kalman import Filtered
from raybrake.pulsar_noise.state_space.lanes import Lanes, spread, upto, view
from raybrake.pulsar_noise.state_space.system import LOADING, SPIN, System, Variances
from raybrake.pulsar_noise.state_space.transition import count_states, load_step, retreat

DATUM, OBSERVATION = range(2)  # what an outlier may be


class Smoothed(NamedTuple):
    """Each has a last axis of lanes. θ is marginalised."""

    pull: Floats  # (datum, state)
    information: Floats  # (datum, 3, 3): on the phase, ν and ν̇
    own_pull: Floats  # (2, datum): on the datum's white noise, and on its observation's jitter
    own_information: Floats  # (2, datum)
    spare: Floats  # (state + series)

    @classmethod
    def of(cls, found: Filtered) -> "Smoothed":
        count, states, _ = found.gains.shape
        shapes = (count, states), (count, SPIN, SPIN), (2, count), (2, count), (states + len(found.norms),)
        return cls(*(lanes.zeros(*shape) for shape in shapes))


@bare_kernel
def _inform(system: System, found: Filtered, ties: Lanes, t: int, states: int) -> Lanes:
    """N ← (1 − h gainᵀ) N (1 − gain hᵀ) + weight · h hᵀ. It returns the information on the datum itself."""
    information, step, gains, own = view(found.covariance), view(found.step), view(found.gains), view(found.weights)[t]
    for i in upto(0, states):
        tie = spread(0.0)
        for j in upto(0, states):
            tie += information[i, j] * gains[t, j]
        ties[i] = tie
        own += tie * gains[t, i]
    for j in system.seen[t]:
        if j < states:
            ties[j] -= 0.5 * own * step[j, LOADING]
    for j in system.seen[t]:
        if j < states:
            for i in upto(0, states):
                information[j, i] -= step[j, LOADING] * ties[i]
                information[i, j] -= step[j, LOADING] * ties[i]
    return own


@bare_kernel
def _pull(system: System, found: Filtered, own: Lanes, t: int, states: int) -> None:
    """own = weight · miss − gain · r,    r ← r + h · own, for each series, less what the columns before it explain."""
    pulls, step, gains, overlaps = view(found.means), view(found.step), view(found.gains), view(found.overlaps)
    for series in upto(0, len(pulls)):
        miss = view(found.misses)[t, series]
        for column in upto(0, series):
            miss -= view(found.left)[column] * overlaps[column, series]
        view(found.left)[series] = miss
        total = view(found.weights)[t] * miss
        for i in upto(0, states):
            total -= gains[t, i] * pulls[series, i]
        own[series] = total
        for j in system.seen[t]:
            if j < states:
                pulls[series, j] += step[j, LOADING] * total


@bare_kernel
def _with_columns_free(found: Filtered, i: int, j: int) -> Lanes:
    """The information on two states, less what θ could take up."""
    total, pulls = view(found.covariance)[i, j], view(found.means)
    for column in range(len(found.overlaps)):
        total -= pulls[column, i] * pulls[column, j] * view(found.norms)[column]
    return total


@bare_kernel
def run_smoother(system: System, variances: Variances, found: Filtered, out: Smoothed) -> None:
    """After the filter has run on one set of data. It uses up `found`, whose P becomes N and whose means become r."""
    information, pulls, step, inverse_norms = (
        view(found.covariance),
        view(found.means),
        view(found.step),
        view(found.norms),
    )
    states, data = count_states(system, variances), len(found.overlaps)
    ties, own = view(out.spare)[: len(step)], view(out.spare)[len(step) :]
    found.covariance[:], found.means[:] = 0.0, 0.0
    for column in range(data):
        inverse_norms[column] = 1.0 / inverse_norms[column]
    for t in range(system.gaps.size - 1, -1, -1):
        load_step(step, system, variances, t, states)
        on_datum = _inform(system, found, ties, t, states)
        _pull(system, found, own, t, states)
        for column in range(data):
            on_datum -= own[column] * own[column] * inverse_norms[column]
        jitter = system.jitter_state[t]
        view(out.own_pull)[DATUM, t], view(out.own_pull)[OBSERVATION, t] = own[data], pulls[data, jitter]
        view(out.own_information)[DATUM, t] = on_datum
        view(out.own_information)[OBSERVATION, t] = _with_columns_free(found, jitter, jitter)
        for i in upto(0, states):
            view(out.pull)[t, i] = pulls[data, i]
        for i in range(SPIN):
            for j in upto(0, i + 1):
                view(out.information)[t, i, j] = view(out.information)[t, j, i] = _with_columns_free(found, i, j)
        retreat(pulls, len(pulls), step, system.gaps[t], states)
        retreat(information, states, step, system.gaps[t], states)
        retreat(information.T, states, step, system.gaps[t], states)
