"""Which pulse each TOA belongs to: what the files state, and what counting makes of that."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints
from raybrake.errors import InputError, some_names
from raybrake.physics.units import DAY
from raybrake.timing import phase_terms
from raybrake.timing.barycentre import Phases, site_name
from raybrake.timing.counting.count import CERTAIN, count
from raybrake.timing.counting.model import SAME_VISIT, Train
from raybrake.timing.measured import Alias
from raybrake.timing.model import POSITION
from raybrake.timing.prepare import Prepared
from raybrake.timing.runs import runs_of
from raybrake.timing.selectors import Picked, Selector

BY_PULSE_NUMBER = -2  # the value of TRACK
_MISSTATED = 1e-4  # the prior weight of a count other than the one that the files state
_LOST = 0.1  # the doubt in a count
_HOLDS = 0.25  # turns: residuals that move by less leave no doubt
_SIGNIFICANT = 5.0  # standard deviations, from which an offset that the par file lacks is fitted
_DOUBT, _DOUBT_IN_MOTION = 0.3, 0.1  # turns: the prior on each correction to the timing model
_FEWEST_CERTAIN, _MOST_DOUBTFUL, _DOUBTFUL_FOR_EACH = 4, 300, 3  # gaps between visits


class Stated(NamedTuple):
    """Each TOA's residual (turns) from the pulse that the files give it, or else from the nearest.

    `numbers` are its -pn flags, or NaN. As in tempo2, they give the pulse only under TRACK -2, since they may be left
    from an earlier ephemeris. `added` are the turns that PHASE lines add.
    """

    residuals: Floats
    pulses: Floats
    numbers: Floats
    is_numbered: np.ndarray
    added: Floats


class Connected(NamedTuple):
    """The `pulses` to add to each TOA's, and the TOAs that end a gap whose count is `doubtful`.

    It `is_lost` in those where the doubt is not merely slight, as at a large glitch.
    The par file lacks these `jumps`, and the free `terms`, which the TOAs need.
    """

    pulses: Floats
    doubtful: Ints
    is_lost: np.ndarray
    aliases: tuple[Alias, ...] = ()
    jumps: tuple[Picked, ...] = ()
    terms: Mapping[str, Floats] = {}


class Remarks(NamedTuple):
    warnings: list[str]
    notes: list[str]


def stated_pulses(prepared: Prepared, phases: Phases, own_turns: Floats) -> Stated:
    fraction = phases.fraction + own_turns
    fraction -= fraction[0]
    nearest = phases.turns + np.rint(fraction)
    numbers = np.array([np.nan if each.pulse_number is None else each.pulse_number for each in prepared.arrivals])
    slips, is_numbered = nearest - numbers, np.isfinite(numbers) & (prepared.par.number("TRACK") == BY_PULSE_NUMBER)
    slips = np.where(is_numbered, slips - slips[is_numbered.argmax()], 0.0)
    added = phase_terms.whole_turns(prepared.par, prepared.arrivals)
    of_the_tim = np.rint([each.extra_turns for each in prepared.arrivals])
    return Stated(
        fraction - np.rint(fraction) + slips + added, nearest - slips - of_the_tim, numbers, is_numbered, added
    )


def _holds_throughout(days: Floats, residuals: Floats, is_stated: np.ndarray) -> bool:
    """A stated count must leave small steps. Without one the whole range must be small, even across the longest gap."""
    if is_stated.all():
        return bool(abs(np.diff(residuals)).max() < _HOLDS)
    return bool(np.ptp(residuals) < _HOLDS * (1 - np.diff(days).max() / np.ptp(days)))


def _backend_jumps(prepared: Prepared, order: Ints) -> list[Picked]:
    """One for each backend but the commonest, if the par file leaves the backends no offsets of their own."""
    if any(jump.key == "JUMP" for jump in prepared.jumps):
        return []
    selector, selectors = Selector(prepared.par, prepared.arrivals, site_name), dict[tuple[str, str], int]()
    for row in order:
        own = prepared.arrivals[row].backend_flag or ("TEL", site_name(prepared.arrivals[row].site))
        selectors[own] = selectors.get(own, 0) + 1
    return [selector.free_jump(*words) for words in sorted(selectors, key=selectors.__getitem__)[:-1]]


def _columns(days: Floats, design: dict[str, Floats]) -> Floats:
    """Shaped (TOA, term): each of the design's rows, and then the proper motion."""
    rows = {name: row / abs(row).max() for name, row in design.items()}
    motion = [row * (days - days.mean()) / np.ptp(days) for name, row in rows.items() if name in POSITION]
    columns = [*(_DOUBT * row for row in rows.values()), *(_DOUBT_IN_MOTION * row for row in motion)]
    return np.reshape(columns, (-1, days.size)).T


def _refuse_unconnected(prepared: Prepared, mjd: Floats, is_certain: np.ndarray) -> None:
    """A fit to a small part would pass for one to the whole span, in which no glitch had been seen."""
    between_visits = np.diff(mjd) > min(SAME_VISIT, 1e-3 * np.ptp(mjd))
    certain, doubtful = (int(np.sum(each & between_visits)) for each in (is_certain, ~is_certain))
    if doubtful <= min(_MOST_DOUBTFUL, _DOUBTFUL_FOR_EACH * certain) and (certain >= _FEWEST_CERTAIN or not doubtful):
        return
    advice = "Give an ephemeris that holds for some stretch of them, or pulse numbers with TRACK -2."
    if certain >= _FEWEST_CERTAIN:
        longest = max(runs_of(is_certain), key=lambda run: between_visits[run].sum())
        advice += (
            f" MJD {mjd[longest.start]:.1f} to {mjd[longest.stop]:.1f} can be fitted alone, with START and FINISH."
        )
    raise InputError(
        f"{prepared.par.path}: the pulses cannot be counted in {doubtful} of the {certain + doubtful} gaps between its "
        f"observations. {advice}"
    )


def connect(
    prepared: Prepared, phases: Phases, stated: Stated, errors: Floats, offsets: dict[str, Floats], order: Ints
) -> Connected:
    """For the TOAs in this `order`, which is that of time. `offsets` are the shapes of the par file's free jumps."""
    (nu, nudot, _), days, is_numbered = phases.spin, phases.t[order] / DAY, stated.is_numbered[order]
    is_by_hand = stated.added.any()  # PHASE lines state every count, and are obeyed
    residuals, is_stated = stated.residuals[order], (is_numbered[1:] & is_numbered[:-1]) | is_by_hand
    jumps, terms = [], {}
    if not is_stated.all():  # pulse numbers come from a solution, which has all the terms that it needs
        jumps, dispersion = _backend_jumps(prepared, order), phase_terms.dispersion(phases.frequency)
        if dispersion is not None and not any(name.startswith("DM") for name in phases.design):
            terms["DM"] = dispersion
    lacking = {jump.label: jump.mask.astype(float) for jump in jumps} | terms
    if not lacking and _holds_throughout(days, residuals, is_stated):
        return Connected(np.zeros(order.size), np.empty(0, int), np.empty(0, bool))

    position = {name: row for name, row in phases.design.items() if name in POSITION or name == "DM"}
    design = {name: row[order] for name, row in (lacking | offsets | position).items() if row[order].any()}
    misstated = np.append(1.0, np.where(is_stated, _MISSTATED, 1.0))
    found = count(Train(days, -residuals, nu * errors, _columns(days, design), misstated, nu * DAY, nudot * DAY**2))
    turns, doubt = (0 * found.turns, np.maximum(found.doubt, found.turns != 0)) if is_by_hand else found[:2]
    _refuse_unconnected(prepared, phases.pepoch + days, doubt < CERTAIN)
    needed = {name for name, sigmas in zip(design, found.significance, strict=False) if sigmas > _SIGNIFICANT}
    return Connected(
        pulses=np.append(0.0, turns.cumsum()),
        doubtful=np.flatnonzero(doubt >= CERTAIN) + 1,
        is_lost=doubt[doubt >= CERTAIN] > _LOST,
        aliases=tuple(Alias(phases.pepoch + days[toa], *np.divide(rest, DAY).tolist()) for toa, *rest in found.aliased),
        jumps=tuple(jump for jump in jumps if jump.label in needed),
        terms={name: row for name, row in terms.items() if name in needed},
    )


def counting_remarks(connected: Connected, mjd: Floats, slips: Floats) -> Remarks:
    """What the user should know of the count. `slips` are the changes to their own pulse numbers, or NaN."""

    def before(rows: Ints) -> str:
        return f"before MJD {some_names(f'{day:.2f}' for day in mjd[rows])}"

    warnings, notes = [], []
    if (mended := np.flatnonzero(np.nan_to_num(np.diff(slips))) + 1).size:
        warnings.append(f"its pulse numbers slip {before(mended)}, which is mended")
    if counted := np.count_nonzero(np.diff(connected.pulses)[np.isnan(np.diff(slips))]):
        notes.append(f"the par file loses count of the pulses in {counted} gaps, which are counted from the TOAs")
    if connected.doubtful.size:
        notes.append(f"the count of pulses is in doubt {before(connected.doubtful)}, so the phase is free there")
    warnings += [f"the times of observation alias its ν: {alias.in_words()}" for alias in connected.aliases]
    for term in (*(jump.label for jump in connected.jumps), *connected.terms):
        notes.append(f"the TOAs need a free {term}, which the par file lacks, so it is fitted")
    return Remarks(warnings, notes)
