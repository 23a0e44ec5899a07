"""Glitches' epochs from the ATNF glitch table or a plain table, for pulsars whose own files do not list them."""

import contextlib
import logging
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from raybrake.errors import InputError
from raybrake.files.numbers import decimal_marks, parse_number
from raybrake.files.text import PathLike, read_head, read_lines
from raybrake.inputs.measurements import Measurements
from raybrake.inputs.names import group_by_pulsar
from raybrake.inputs.series import EPOCH, FIRST_MJD, LAST_MJD
from raybrake.physics.glitch import Glitch
from raybrake.physics.units import DAY, YEAR
from raybrake.tables.columns import NAME, spelt_out
from raybrake.tables.table import Table, read_table
from raybrake.timing.editing import better_date, restated
from raybrake.timing.measured import Measured
from raybrake.timing.model import TimingModel
from raybrake.timing.same_glitch import TWO_SOURCES, is_among

RIVAL_DATES = "rival_glitch_dates"  # a column: "chosen/other" MJDs, for each glitch that two sources date differently
CATALOGUED = "catalogued_steps"  # a column: "MJD:Δν̇/ν̇" for each glitch of the list, so that overrides can count anew
CATALOGUED_SIZES = "catalogued_sizes"  # a column: "MJD:Δν/ν" for each that has a size
_MISDATED = 200 * DAY  # by which two sources may differ on a glitch in a poorly sampled stretch
_MAX_LINES, _MAX_BYTES = 100_000, 32 * 2**20
_ATNF_HEADING = re.compile(r"^\s*Name\s+J2000\s+Glitch\s+Epoch", re.IGNORECASE | re.MULTILINE)
_ATNF_REMARK = re.compile(r"\s*(#|Name\b|_{4}|-{4}|$)", re.IGNORECASE)
_ATNF_NU_UNIT, _ATNF_NUDOT_UNIT = 1e-9, 1e-3
_NUDOT_STEP = re.compile(r"d(?:elta)?(f1|fdot|nudot)(?:(?:over)?\1)?(?:x?(?:10|1?e)[+-]?0?(?P<power>\d))?")
_NU_STEP = re.compile(r"d(?:elta)?(f0?|nu)(?:(?:over)?\1)?")
_SIZE = re.compile(r"d(?:elta)?(f0?|nu)g?(?:over)?\1(?:x?(?:10|1?e)[+-]?0?(?P<power>\d))?")
_LARGEST_RATIO = 1e-3  # of Δν/ν, while in units of 10⁻⁹ almost every glitch is larger
_MOST_THAT_LASTS = 0.01  # in Δν̇/ν̇, as in Vela. A catalogue's larger steps include a part that fades within days
_SHORTEST_WATCH = 10 * YEAR  # for which a pulsar in a list of glitches is taken to have been timed
_EPOCH = replace(EPOCH, aliases=f"{EPOCH.aliases} glep glitchepoch glitchmjd tg tglitch", is_optional=True)
_DITTO = ("", "-", "--", "–", "—", "*", "...", "…", '"', "〃")
log = logging.getLogger(__name__)


class ListedEpoch(NamedTuple):
    """`error` is in days, `nudot_step` is Δν̇/ν̇ and `size` is Δν/ν. Each is NaN where none is given."""

    names: tuple[str, ...]
    mjd: float
    error: float
    nudot_step: float = math.nan
    size: float = math.nan


def _number(words: list[str], place: int) -> float:
    try:
        return parse_number(words[place], {"."})[0]
    except (ValueError, IndexError):
        return math.nan


def _read_atnf(path: PathLike) -> list[ListedEpoch]:
    """Its lines hold a name, a J name and an epoch. Further recoveries of one glitch repeat those, or have dashes."""
    epochs, has_begun = [], False
    for number, line in enumerate(read_lines(path, _MAX_LINES, _MAX_BYTES), 1):
        has_begun |= _ATNF_HEADING.match(line) is not None
        words, place = line.split(), f"{path}, line {number}"
        if not has_begun or _ATNF_REMARK.match(line) or words[2:3] in (["-"], ["*"]):
            continue
        try:
            mjd, error = parse_number(re.sub(r"\[\w\]$", "", "".join(words[2:3])), {"."})
        except ValueError as problem:
            raise InputError(f"{place}, the epoch: {problem}.") from None
        if not FIRST_MJD < mjd < LAST_MJD:
            raise InputError(f"{place}: '{words[2]}' is not a glitch's MJD. Check that no column is missing.")
        steps = _ATNF_NUDOT_UNIT * _number(words, 4), _ATNF_NU_UNIT * _number(words, 3)
        epochs.append(ListedEpoch(tuple(name for name in words[:2] if name not in "-*"), mjd, error, *steps))
    return epochs


def _numbers(table: Table, heading: str) -> np.ndarray:
    """NaN for a cell such as Jodrell Bank's X."""
    cells = table.others[heading]
    values, marks = np.full(cells.size, np.nan), decimal_marks(cells) or {"."}
    for row, cell in enumerate(cells):
        with contextlib.suppress(ValueError):
            values[row] = parse_number(cell, marks)[0]
    return values


def _plain_headings(table: Table) -> dict[str, str]:
    return {heading: re.sub(r"[^a-z0-9+-]", "", spelt_out(heading).lower()) for heading in table.others}


def _sizes(table: Table) -> np.ndarray:
    """Δν/ν. With no power of ten in its heading it is a plain ratio, or else in the catalogues' 10⁻⁹."""
    for heading, word in _plain_headings(table).items():
        if found := _SIZE.fullmatch(word):
            sizes = _numbers(table, heading)
            is_ratio = (np.nan_to_num(abs(sizes)) < _LARGEST_RATIO).all()
            return sizes * (10.0 ** -int(found["power"]) if found["power"] else 1.0 if is_ratio else _ATNF_NU_UNIT)
    return np.full(len(table.rows), np.nan)


def _nudot_steps(table: Table) -> np.ndarray:
    """Δν̇/ν̇. With no power of ten in its heading it is in the catalogues' 10⁻³, unless Δν/ν is a plain ratio."""
    plain = _plain_headings(table)
    steps = [(heading, found) for heading, word in plain.items() if (found := _NUDOT_STEP.fullmatch(word))]
    if not steps:
        return np.full(len(table.rows), np.nan)
    heading, found = steps[0]
    if found["power"]:  # "× 10³" and "(10⁻³)" mean the same
        return _numbers(table, heading) * 10.0 ** -int(found["power"])
    sizes = [_numbers(table, each) for each, word in plain.items() if _NU_STEP.fullmatch(word)]
    is_ratio = (np.nan_to_num(abs(sizes[0])) < _LARGEST_RATIO).all() if sizes else "over" in plain[heading]
    return _numbers(table, heading) * (1.0 if is_ratio else _ATNF_NUDOT_UNIT)


def read_glitch_list(path: PathLike) -> list[ListedEpoch]:
    if _ATNF_HEADING.search(read_head(path)):
        return _read_atnf(path)
    table = read_table(path, (NAME, _EPOCH))
    table.require("name", "mjd")
    names, mjd = table.known["name"], table.known["mjd"]
    goes_on = np.array([name in _DITTO for name in names])  # with the pulsar above, and with its glitch if undated
    for row in np.flatnonzero(goes_on[1:]) + 1:
        names[row] = names[row - 1]
    table.require_text("name", unique=False)
    for row in np.flatnonzero(np.isnan(mjd) & ~(goes_on | np.append(False, names[1:] == names[:-1]))):
        table.fault(row, table.headers["mjd"], "the glitch's epoch is missing")
    table.refuse_faults()
    every_name = zip(names, *(cells for key, cells in table.others.items() if key.startswith("other ")), strict=True)
    numbers = np.transpose([mjd, table.uncertainties["mjd"], _nudot_steps(table), _sizes(table)]).tolist()
    return [
        ListedEpoch(tuple(name for name in each if name not in _DITTO), *own)
        for each, own in zip(every_name, numbers, strict=True)
        if own[0] > 0
    ]


def _with_epochs(solution: Measured, epochs: list[ListedEpoch]) -> tuple[Measured, list[str]]:
    """The solution with those of these glitches that lie within its span and that it lacks, and any rival dates.

    A glitch that only the solution has, and a nearby one that only the list has, are one. The data choose its date.
    """
    t, own, added, rivals = solution.residuals.t, list(solution.model.glitches), list[Glitch](), []
    lone = [glitch for glitch in own if t[0] < glitch.epoch <= t[-1]]
    for listed in sorted(epochs, key=lambda each: (np.nan_to_num(each.error), each.mjd)):  # the best dated first
        epoch, leeway = (listed.mjd - solution.mid_mjd) * DAY, 2 * np.nan_to_num(listed.error) * DAY
        lone = [glitch for glitch in lone if not is_among(epoch, [glitch], t, max(leeway, TWO_SOURCES))]
        is_known = is_among(epoch, own, t, max(leeway, TWO_SOURCES)) or is_among(epoch, added, t, leeway)
        if t[0] < epoch <= t[-1] and not is_known:
            added.append(Glitch(epoch))
    for glitch in lone:
        rival = min(added, key=lambda other: abs(other.epoch - glitch.epoch), default=None)
        if rival is None or abs(rival.epoch - glitch.epoch) > _MISDATED:
            continue
        added.remove(rival)
        chosen = better_date(solution, glitch, rival.epoch)
        own[own.index(glitch)] = glitch.dated(chosen)
        days = solution.mid_mjd + np.array([chosen, glitch.epoch + rival.epoch - chosen]) / DAY
        rivals.append("{:.2f}/{:.2f}".format(*days))
    if own != list(solution.model.glitches):
        solution = restated(solution, np.full(t.size, True), own)
    return solution._replace(model=solution.model._replace(glitches=(*solution.model.glitches, *sorted(added)))), rivals


def _catalogued_recovery(epochs: list[ListedEpoch], data: tuple[float, float], age: float) -> float:
    """The recovery that the steps in ν̇ of the glitches outside the data would repay: 2τ Σ(Δν̇/ν̇) over their time.

    `data` are the first and last MJD of the data, or NaN, and `age` is τ. It is 0 where no step is known.
    """
    outside = (each for each in epochs if each.nudot_step > 0 and not data[0] < each.mjd <= data[1])
    steps = {each.mjd: min(each.nudot_step, _MOST_THAT_LASTS) for each in outside}
    days = [*(each.mjd for each in epochs), *data]
    watched = (np.nanmax(days) - np.nanmin(days) - np.nan_to_num(data[1] - data[0])) * DAY
    return float(np.nan_to_num(2 * age * sum(steps.values()) / max(watched, _SHORTEST_WATCH)))


def _epochs_of_each(measurements: Measurements, epochs: list[ListedEpoch]) -> dict[int, list[ListedEpoch]]:
    """The listed glitches of each row that has any."""
    count, listed_names = len(measurements), list(dict.fromkeys(epoch.names for epoch in epochs))
    names = [[name] for name in measurements["name"]] + [list(each) for each in listed_names]
    complete = {
        row for row, each in enumerate(names) if len(each) > 1
    }  # the ATNF repeats a J name for want of a B name
    found: dict[int, list[ListedEpoch]] = {}
    for group in group_by_pulsar(names, [np.nan] * len(names), complete):
        if group[0] < count and (its_names := {listed_names[row - count] for row in group if row >= count}):
            found |= {row: [each for each in epochs if each.names in its_names] for row in group if row < count}
    return found


def with_glitches(measurements: Measurements, path: PathLike, epochs: list[ListedEpoch]) -> Measurements:
    """The table with those glitches. The noise model fits the steps of those within the data.

    Those outside it are evidence of a recovery, in the columns `catalogued_glitches` and `catalogued_recovery`.
    """
    middles, has_residuals, solutions = measurements.get("mid_mjd", np.nan), measurements.has_residuals, {}
    rivals, steps, sizes = np.full((3, len(measurements)), "", object)
    if not (of_each := _epochs_of_each(measurements, epochs)):
        log.warning("%s names none of these pulsars.", path)
    for row, own in of_each.items():
        steps[row] = " ".join(f"{each.mjd!r}:{each.nudot_step!r}" for each in own)
        sizes[row] = " ".join(f"{each.mjd!r}:{each.size:.8g}" for each in own if math.isfinite(each.size))
        if has_residuals[row]:
            if np.isnan(middles[row]):
                name = measurements["name"][row]
                raise InputError(f"{path}: lists {name}, whose table has no mid_mjd to date its TOAs by.")
            solutions[row], own_rivals = _with_epochs(measurements.solution(row), own)
            rivals[row] = " ".join(own_rivals)
    table = measurements.with_solutions(solutions)
    columns = {"flags": table.get("flags", "").astype(object), CATALOGUED: steps}
    columns |= {"catalogued_glitches": np.zeros(len(table)), "catalogued_recovery": np.zeros(len(table))}
    columns |= {name: texts for name, texts in ((RIVAL_DATES, rivals), (CATALOGUED_SIZES, sizes)) if any(texts)}
    models = table.models or [TimingModel.bare(each.t.size) for each in table.residuals or ()]
    listed = Measurements(table.columns | columns, table.residuals, models or None)
    return with_catalogue_counted(listed, dict.fromkeys(of_each, ()))


def catalogued_pairs(table: Measurements, column: str, row: int) -> list[tuple[float, float]]:
    """The `MJD:value` entries of one cell."""
    entries = table.get(column, "")[row].split()
    try:
        return [(float(mjd), float(value)) for mjd, value in (entry.split(":") for entry in entries)]
    except ValueError:
        raise InputError(f"{table['name'][row]}: its {column} are not as raybrake wrote them.") from None


def with_catalogue_counted(table: Measurements, forbidden: Mapping[int, Sequence[tuple[float, float]]]) -> Measurements:
    """With the evidence of the list counted for these rows' data, apart from the glitches in their ranges of MJD."""
    if CATALOGUED not in table.columns:
        return table
    counts, recoveries = (table.filled(name, 0.0) for name in ("catalogued_glitches", "catalogued_recovery"))
    middles, ages, has_residuals = table.get("mid_mjd", np.nan), table.ages, table.has_residuals
    for row, ranges in forbidden.items():
        pairs = catalogued_pairs(table, CATALOGUED, row)
        own = [ListedEpoch((), mjd, math.nan, step) for mjd, step in pairs if not any(a <= mjd <= b for a, b in ranges)]
        data = math.nan, math.nan
        if table.residuals and has_residuals[row]:
            data = tuple(middles[row] + table.residuals[row].t[[0, -1]] / DAY)
        counts[row] = len({each.mjd for each in own})
        recoveries[row] = _catalogued_recovery(own, data, ages[row]) if own else 0.0
    return replace(table, columns=table.columns | {"catalogued_glitches": counts, "catalogued_recovery": recoveries})
