"""Which parts a pulsar has. Each is weighed with and without, given those that have been chosen so far."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.spectral.main_law import MAIN, SLOPE, main_law
from raybrake.pulsar_noise.spectral.noise_sum import NoiseSum, Stage, with_part
from raybrake.pulsar_noise.spectral.observed import Observed
from raybrake.pulsar_noise.spectral.own_part import own_part, part_name
from raybrake.pulsar_noise.spectral.part import Context, Offer, Part
from raybrake.pulsar_noise.spectral.peak import Peak, find_peak
from raybrake.pulsar_noise.spectral.predictions import probe
from raybrake.registry import NOISE_PARTS, load_part

Sizes = list[tuple[float, float]]  # each glitch's epoch and Δν/ν
_FORCED = 1e3  # the log odds of a part that the user forces
_CLEAR_GAIN = 0.5  # in ln evidence: a smaller one is not worth settling the white noise again


class Rival(NamedTuple):
    """The chosen parts with one added or taken away, and ln B for that one."""

    part: Part
    peak: Peak
    log_bayes: float


class Choice(NamedTuple):
    """`glances` are the ln B of the parts that were not worth a fit."""

    pulsar: Observed
    chosen: Peak
    rivals: dict[str, Rival]
    glances: dict[str, float]

    @property
    def better(self) -> Peak | None:
        """The best rival, if it is clearly more probable than the chosen parts."""
        gains = {name: self.log_odds(name) for name in self.rivals}
        best = max(gains, key=gains.__getitem__, default=None)
        return self.rivals[best].peak if best is not None and gains[best] > _CLEAR_GAIN else None

    def with_both(self, first: str, second: str) -> Peak:
        """The chosen parts with the changes of two rivals."""
        peak = self.rivals[first].peak
        if second in peak.noise.parts:
            return _removed(peak, second).peak
        return _added(self.pulsar, peak, second, self.rivals[second].part).peak

    def log_odds(self, name: str) -> float:
        """Of one rival against the chosen parts."""
        rival = self.rivals[name]
        with_part = rival.log_bayes + math.log(rival.part.probability / (1 - rival.part.probability))
        with_part = _FORCED if self.pulsar.ruled_parts.get(name) else with_part
        return -with_part if name in self.chosen.noise.parts else with_part


def columns_of(pulsar: Observed, part: Part) -> Floats | None:
    return None if part.curves is None else part.curves(pulsar.epochs)


def _log_bayes(with_it: Peak, without: Peak, part: Part) -> float:
    """Laplace's evidences hold the probability that the part is there, but not that it is absent."""
    return with_it.log_evidence - math.log(part.probability) - without.log_evidence


def _added(pulsar: Observed, chosen: Peak, name: str, part: Part) -> Rival:
    stage = chosen.noise.stage
    wider = stage._replace(projection=with_part(stage.projection, name, part, columns_of(pulsar, part)))
    peak = find_peak(NoiseSum(wider, chosen.noise.parts | {name: part}), chosen.values)
    return Rival(part, peak, _log_bayes(peak, chosen, part))


def _removed(chosen: Peak, name: str) -> Rival:
    parts = dict(chosen.noise.parts)
    part = parts.pop(name)
    known = {key: own for key, own in chosen.values.items() if key != MAIN}  # the main law must take up the slack
    peak = find_peak(NoiseSum(chosen.noise.stage, parts), known)
    return Rival(part, peak, _log_bayes(chosen, peak, part))


def offers(pulsar: Observed) -> dict[str, Callable[[Context], Offer]]:
    """What offers each part: those that are built in, and any of the user's."""
    found = {name: load_part(name).offer for name in NOISE_PARTS}
    if (code := pulsar.own_part) is not None:
        found[part_name(code)] = lambda context: Offer((own_part(code, context.pulsar.span),))
    return found


def offered_again(
    pulsar: Observed, places: Mapping[str, tuple[float, ...]], glitches: Sizes, priors: Priors
) -> dict[str, Part]:
    """The named parts of an earlier fit, for these data and glitches. Each stays where the data had placed it."""
    parts, makers = {MAIN: main_law(pulsar, priors)}, offers(pulsar)
    for name in (name for name in places if name != MAIN):
        for part in makers[name](Context(pulsar, priors, glitches, priors.slope_max, None, place=places[name])).parts:
            parts[name] = part
    return parts


def weigh_parts(pulsar: Observed, chosen: Peak, glitches: Sizes, priors: Priors) -> Choice:
    """Fit each rival of the chosen parts."""
    context = Context(pulsar, priors, glitches, float(chosen.values[MAIN][0, SLOPE]), partial(probe, chosen))
    rivals, glances = {}, {}
    for name, make_offer in offers(pulsar).items():
        if name in chosen.noise.parts:
            rivals[name] = _removed(chosen, name)
            continue
        ruling = pulsar.ruled_parts.get(name)
        offer = Offer() if ruling is False else make_offer(context._replace(is_forced=bool(ruling)))
        possible = [part for part in offer.parts if part.probability > 0 and part.least_slope < priors.slope_max]
        if possible:
            rivals[name] = max((_added(pulsar, chosen, name, part) for part in possible), key=lambda r: r.log_bayes)
        elif ruling:
            raise InputError(f"the overrides force the component {name}, which its data or the priors cannot have")
        else:
            glances[name] = offer.log_bayes
    return Choice(pulsar, chosen, rivals, glances)


def sum_of(stage: Stage, parts: Mapping[str, Part], columns: Mapping[str, Floats | None]) -> NoiseSum:
    """The sum of these parts, on a stage whose projection has only the sinusoids so far."""
    projection = stage.projection
    for name, part in parts.items():
        projection = with_part(projection, name, part, columns[name])
    return NoiseSum(stage._replace(projection=projection), parts)
