"""Open a sweep's store for writing. A spec with more values of some settings widens it, and keeps its cells.

The wider store is built beside the old one, and a marker says when it is whole. Only then does the old one make way.
So after a crash at any moment, one of the two is whole, and the next run goes on from it.
"""

import contextlib
import json
import logging
import re
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import fsspec
import numpy as np
import zarr

from raybrake.store.checksums import nodes_of
from raybrake.store.claim import Claim
from raybrake.store.damage import Inspection
from raybrake.store.format import decode, existing_header, mark_ready
from raybrake.store.layout import PENDING, Cell, Layout
from raybrake.store.migrations import WIDENING_SINCE
from raybrake.store.record import Record, holds_the_same
from raybrake.store.storage import patiently, storage_errors
from raybrake.store.sweep import SweepWriter

_DRAFT = ".wider-by-raybrake"
_DRAFTS, _WHOLE = (_DRAFT, ".wider"), "-is-whole"  # the second is format 4's, and is ours only if it has its marker
_TORN = re.compile(r"\.[0-9a-f]{32}\.partial$")  # as Zarr and we name a file that is being written
_OF_AN_ARRAY = re.compile(r"zarr\.json|c(/\d+)*")
Places = dict[str, dict[int, int]]  # for each setting, where each value that the store has stands: new place, old place

log = logging.getLogger(__name__)


def _identities(record: Record, name: str, default: Any) -> list[Any]:
    """What tells a setting's values apart: what their files held, or else the values."""
    values, held = record.spec.get(name, default), record.inputs.get(name)
    values = values if isinstance(values, list) else [values]
    if held is None:
        return values
    return held if isinstance(held, list) and len(held) == len(values) else [[each, held] for each in values]


def _places(wanted: Record, stored: Record, defaults: Mapping[str, Any]) -> Places | None:
    """None unless the wanted sweep has every cell of the stored one."""
    places = {}
    for name in wanted.spec.keys() - {"realizations"}:
        new, old = _identities(wanted, name, None), _identities(stored, name, defaults.get(name, wanted.spec[name]))
        same = ((i, j) for i, its in enumerate(new) for j, each in enumerate(old) if holds_the_same(each, its))
        places[name] = dict(same)
        if len(set(places[name].values())) < len(old):
            return None
    return places


def _old_cell(cell: Cell, layout: Layout, places: Places, old_axes: list[str]) -> Cell | None:
    at = {name: places[name].get(place) for name, place in zip(layout.axes, cell, strict=True)}
    return None if None in at.values() else tuple(at[name] or 0 for name in old_axes)


def _copy_cells(url: str, stored: Mapping[str, Any], places: Places, writer: SweepWriter) -> None:
    old: Any = zarr.open_group(url, mode="r")
    old_axes, layout = list(old["status"].metadata.dimension_names[:-1]), writer.layout
    for cell, run in writer.missing(retry_failed=False):
        run = range(run.start, min(run.stop, stored["spec"]["realizations"]))
        if not run or (source := _old_cell(cell, layout, places, old_axes)) is None:
            continue
        rows = layout.pending(len(run))
        for name in rows.keys() & set(old):
            values = np.asarray(old[name][(*source, slice(run.start, run.stop))])
            rows[name][tuple(map(slice, values.shape))] = values  # a larger population leaves the rest unset
        if (rows["status"] != PENDING).any():
            writer.record(cell, run, rows)
            writer.flush()


def _keep_users_files(files: Any, path: str, draft: str) -> None:
    """Move all that raybrake did not write from the old store into the new one."""
    arrays = nodes_of(json.loads(files.cat_file(f"{draft}/zarr.json")))
    for file in files.find(path):
        relative = file.removeprefix(f"{path}/")
        array, _, rest = relative.partition("/")
        if not (relative == "zarr.json" or _TORN.search(file) or (array in arrays and _OF_AN_ARRAY.fullmatch(rest))):
            files.makedirs(f"{draft}/{relative}".rpartition("/")[0], exist_ok=True)
            files.mv(file, f"{draft}/{relative}")


def _keep_users_attributes(url: str, draft: str) -> None:
    old, new = (zarr.open_group(each, mode="r+", use_consolidated=False) for each in (url, draft))
    for name, array in new.arrays():
        array.update_attributes((dict(old[name].attrs) if name in old else {}) | dict(array.attrs))
    mark_ready(new)


def _take_its_place(url: str) -> None:
    files, path = fsspec.url_to_fs(url, use_listings_cache=False)
    for draft in (path + suffix for suffix in _DRAFTS):
        if not files.exists(draft + _WHOLE):
            continue
        if files.exists(draft):
            if files.exists(path):
                _keep_users_files(files, path, draft)
                if "://" not in url:
                    shutil.copymode(path, draft)
                files.rm(path, recursive=True)
            (files.copy if "://" in url else files.mv)(draft, path, recursive=True)
        files.rm_file(draft + _WHOLE)
        if files.exists(draft):
            files.rm(draft, recursive=True)
    if files.exists(path + _DRAFT):
        files.rm(path + _DRAFT, recursive=True)


def _widen(claim: Claim, layout: Layout, attributes: dict[str, Any], defaults: dict[str, Any]) -> None:
    url, wanted = claim.url, Record.in_header(decode(attributes))
    _take_its_place(url)
    stored = existing_header(url)
    if not stored or not stored["ready"] or stored["kind"] != wanted.kind or stored["raybrake_format"] < WIDENING_SINCE:
        return
    earlier = Record.in_header(stored)
    if not wanted.differences(earlier, defaults) or (places := _places(wanted, earlier, defaults)) is None:
        return
    log.info("%s is widened, and keeps the cells that it has.", url)
    Inspection(url).clear_damaged_results()
    spec = {**wanted.spec, "realizations": max(wanted.spec["realizations"], earlier.spec["realizations"])}
    kept = {name: json.dumps(stored[name]) for name in ("versions", "resumed_by") if name in stored}
    writer = SweepWriter(url + _DRAFT, claim, layout, attributes | kept | {"spec": json.dumps(spec)}, defaults)
    _copy_cells(url, stored, places, writer)
    _keep_users_attributes(url, url + _DRAFT)
    files, path = fsspec.url_to_fs(url, use_listings_cache=False)
    files.pipe_file(path + _DRAFT + _WHOLE, b"")
    _take_its_place(url)


def whole_header(url: str) -> dict[str, Any] | None:
    """The header of the store at `url`, once any widening that was cut short is done."""
    files, path = fsspec.url_to_fs(url, use_listings_cache=False)
    with storage_errors(url):
        is_cut_short = any(files.exists(path + suffix + _WHOLE) for suffix in _DRAFTS)
    if is_cut_short:
        with Claim(url):
            patiently(url, lambda: _take_its_place(url))
    return existing_header(url)


@contextlib.contextmanager
def write_sweep(
    url: str, layout: Layout, attributes: dict[str, Any], defaults: dict[str, Any]
) -> Iterator[SweepWriter]:
    """Create, resume, extend or widen a store. What has arrived is written however the run ends."""
    whole_header(url)  # refuse a foreign folder before leaving a claim beside it
    with Claim(url) as claim:
        if "://" not in url:
            with storage_errors(url):
                _sweep_up(url)
        patiently(url, lambda: _widen(claim, layout, attributes, defaults))
        writer = patiently(url, lambda: SweepWriter(url, claim, layout, attributes, defaults))
        try:
            yield writer
        finally:
            writer.flush()
        if "://" not in url:
            _sweep_up(url)


def _sweep_up(folder: str) -> None:
    """Remove what a process that was killed left half written."""
    for torn in Path(folder).rglob("*.partial"):
        if _TORN.search(torn.name):
            torn.unlink(missing_ok=True)
