"""Glitches' epochs from the ATNF glitch table or a plain table, for pulsars whose own files do not list them."""

import logging
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from raybrake.errors import InputError
from raybrake.files.columns import DAY
from raybrake.files.numbers import parse_number
from raybrake.files.table import read_table
from raybrake.files.text import PathLike, read_head, read_lines
from raybrake.inputs.measurements import Measurements
from raybrake.inputs.names import group_by_pulsar
from raybrake.inputs.series import EPOCH, FIRST_MJD, LAST_MJD
from raybrake.inputs.spin import NAME
from raybrake.physics.glitch import Glitch
from raybrake.timing.model import TimingModel
from raybrake.timing.same_glitch import TWO_SOURCES, is_among

_MAX_LINES, _MAX_BYTES = 100_000, 32 * 2**20
_ATNF_HEADING = re.compile(r"^\s*Name\s+J2000\s+Glitch\s+Epoch", re.IGNORECASE | re.MULTILINE)
_ATNF_REMARK = re.compile(r"\s*(#|Name\b|_{4}|-{4}|$)", re.IGNORECASE)
_EPOCH = replace(EPOCH, aliases=f"{EPOCH.aliases} glep glitchepoch glitchmjd tg tglitch", is_optional=True)
_DITTO = ("", "-", "--", "–", "—", "*", "...", "…", '"', "〃")
log = logging.getLogger(__name__)


class ListedEpoch(NamedTuple):
    """`error` is in days, and NaN where none is given."""

    names: tuple[str, ...]
    mjd: float
    error: float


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
        epochs.append(ListedEpoch(tuple(name for name in words[:2] if name not in "-*"), mjd, error))
    return epochs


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
    return [
        ListedEpoch(tuple(name for name in own if name not in _DITTO), day, error)
        for own, day, error in zip(every_name, mjd.tolist(), table.uncertainties["mjd"].tolist(), strict=True)
        if day > 0
    ]


def _with_epochs(model: TimingModel, t: np.ndarray, mid_mjd: float, epochs: list[ListedEpoch]) -> TimingModel:
    """The model, with those of these glitches that lie within the span and that it does not have already."""
    added: list[Glitch] = []
    for listed in sorted(epochs, key=lambda each: (np.nan_to_num(each.error), each.mjd)):  # the best dated first
        epoch, leeway = (listed.mjd - mid_mjd) * DAY, 2 * np.nan_to_num(listed.error) * DAY
        is_known = is_among(epoch, model.glitches, t, max(leeway, TWO_SOURCES)) or is_among(epoch, added, t, leeway)
        if t[0] < epoch <= t[-1] and not is_known:
            added.append(Glitch(epoch))
    return model._replace(glitches=(*model.glitches, *sorted(added)))


def with_glitches(measurements: Measurements, path: PathLike, epochs: list[ListedEpoch]) -> Measurements:
    """The table with those glitches listed. Their steps are left to the noise model, which fits them."""
    if measurements.residuals is None:
        log.warning("%s is not used, as no pulsar has TOAs or a spin series.", path)
        return measurements
    count = len(measurements)
    listed_names = list(dict.fromkeys(epoch.names for epoch in epochs))
    names = [[name] for name in measurements["name"]] + [list(own) for own in listed_names]
    models = list(measurements.models or (TimingModel.bare(own.t.size) for own in measurements.residuals))
    flags = measurements.get("flags", "").astype(object)
    middles = measurements.get("mid_mjd", np.nan)
    matched = 0
    for group in group_by_pulsar(names, [np.nan] * len(names)):
        its_names = {listed_names[row - count] for row in group if row >= count}
        for row in (row for row in group if row < count and its_names and measurements.residuals[row].t.size):
            if np.isnan(middles[row]):
                raise InputError(f"{path}: lists {names[row][0]}, whose table has no mid_mjd to date its TOAs by.")
            own = [epoch for epoch in epochs if epoch.names in its_names]
            models[row] = _with_epochs(models[row], measurements.residuals[row].t, middles[row], own)
            matched += 1
            if models[row].glitches and "glitch" not in flags[row]:
                flags[row] = f"glitch {flags[row]}".strip()
    if not matched:
        log.warning("%s names none of these pulsars.", path)
    return Measurements(measurements.columns | {"flags": flags}, measurements.residuals, models)
