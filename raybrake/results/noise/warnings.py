"""Warnings on single pulsars, each with the MJD concerned and the overrides that would answer it."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from raybrake.errors import some_names
from raybrake.inputs.glitch_list import RIVAL_DATES
from raybrake.inputs.measurement_columns import ALIASES, RECOVERING
from raybrake.inputs.measurements import Measurements
from raybrake.physics.units import DAY
from raybrake.population.checks.actions import Action, Concern
from raybrake.population.checks.old_pulsars import OldPulsars, describe_old_pulsars
from raybrake.pulsar_noise.state_space.evidence import LIKELY_GLITCH
from raybrake.store.fit import FittedNoise
from raybrake.timing.measured import Alias

_EXCLUDE = {"exclude": True}


class _Case(NamedTuple):
    """One pulsar's part in a warning. `mjds` are NaN where its data have no dates."""

    mjds: list[float]
    overrides: dict[str, Any]
    joined_by: str = ", "


def _concern(text: str, cases: Mapping[str, _Case]) -> Iterator[Concern]:
    """`text` has braces where the pulsars' names go."""

    def dated(name: str, case: _Case) -> str:
        is_dated = bool(case.mjds) and np.isfinite(case.mjds).all()
        return f"{name} (MJD {case.joined_by.join(f'{mjd:.0f}' for mjd in case.mjds)})" if is_dated else name

    if cases:
        to_paste = {
            name: case.overrides if np.isfinite(case.mjds).all() else _EXCLUDE
            for name, case in cases.items()
            if case.overrides
        }
        yield Concern(Action.CHECK, text.format(some_names(dated(*pair) for pair in cases.items())), to_paste)


def _rival_dates(text: str) -> _Case:
    pairs = [[float(mjd) for mjd in pair.split("/")] for pair in text.split()]
    ranges = [[round(chosen - 0.1, 2), round(chosen + 0.1, 2)] for chosen, _ in pairs]
    return _Case(np.ravel(pairs).tolist(), {"no_glitch": ranges, "add_glitches": [other for _, other in pairs]}, " or ")


def noise_warnings(measurements: Measurements, noise: FittedNoise, check: OldPulsars | None) -> Iterator[Concern]:
    table, columns = measurements.take(noise.rows), noise.columns
    unlisted, rivals, unsteady, unrepaid, unsettled = (dict[str, _Case]() for _ in range(5))
    middles, declared, dates = table.get("mid_mjd", np.nan), table.get(RECOVERING, np.nan), table.get(RIVAL_DATES, "")
    for row, (name, fit) in enumerate(zip(table["name"], noise.fits, strict=True)):
        span = (middles[row] + fit.stretches.edges[[0, -1]] / DAY).tolist()
        likely = [each for each in fit.unlisted if each.log_bayes > LIKELY_GLITCH]
        if mjds := [round(float(middles[row] + each.epoch / DAY), 2) for each in likely]:
            unlisted[name] = _Case(mjds, {"add_glitches": mjds})
        if dates[row]:
            rivals[name] = _rival_dates(dates[row])
        if columns["unsteady"][row]:
            curve = fit.spin_curve
            unsteady[name] = _Case([middles[row] + curve.t[abs(curve.nudot - fit.nudot).argmax()] / DAY], {})
        if columns["unrepaid"][row] and np.isnan(declared[row]):
            unrepaid[name] = _Case(span, {"recovering": False}, " to ")
        if not fit.converged:
            unsettled[name] = _Case(span, {}, " to ")
    yield from _concern(
        "A glitch that no par file lists is likely in {}. The intervals allow for it. Look at the residuals, and "
        "confirm it with these overrides, or forbid it with no_glitch:",
        unlisted,
    )
    yield from _concern(
        "The list of glitches and the pulsar's own file date one glitch differently in {}. It is fitted once, at the "
        "first of those dates, which the data prefer. For the other, use these overrides:",
        rivals,
    )
    yield from _concern(
        "The model does not fit {}: ν̇ changes by over half of itself, as a magnetar's does. No braking index "
        "describes that, so do not trust its interval. It does not count towards a population.",
        unsteady,
    )
    yield from _concern(
        "In {}, ν̇ climbs faster than most torques allow, and no glitch in the data takes that back. The long-term "
        "index is given as measured, but it may be a recovery from a glitch. If you know that it is not, use these "
        "overrides:",
        unrepaid,
    )
    yield from _concern(
        "The fit of the noise did not converge for {}, whose intervals may be wrong. Look at the residuals. Such a "
        "pulsar does not count towards a population.",
        unsettled,
    )
    for name, text in zip(table["name"], table.get(ALIASES, ""), strict=True):
        if aliases := "; ".join(alias.in_words() for alias in Alias.all_in(text)):
            yield Concern(
                Action.CHECK,
                f"The times of observation alias the ν of {name}: {aliases}. That changes the size of any glitch "
                "there, but hardly n. A few TOAs at another hour angle would settle it.",
            )
    if check and check["verdict"] == "too narrow":
        yield Concern(Action.CHECK, f"{describe_old_pulsars(check)} The noise is not all that the model takes it for.")
