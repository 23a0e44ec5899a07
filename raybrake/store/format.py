"""What every store has in common: where it is, its format version, and the record of its spec."""

import functools
import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import fsspec
import xarray as xr
import zarr
from zarr.codecs import ZstdCodec
from zarr.core.buffer import default_buffer_prototype

from raybrake._version import __version__
from raybrake.errors import InputError
from raybrake.files.text import PathLike
from raybrake.store.checksums import header_checksum, is_intact, layout_checksum
from raybrake.store.damage import EVERY_CHUNK, Damaged, Inspection
from raybrake.store.migrations import upgraded_fit, upgraded_header
from raybrake.store.record import Record
from raybrake.store.storage import locate, patiently, storage_errors

FORMAT_VERSION = 6
CHECKED_ZSTD = ZstdCodec(checksum=True)
_JSON_ATTRIBUTES = ("spec", "inputs", "versions", "resumed_by", "summary")  # as text, so that netCDF can hold them too
_answered: set[str] = set()


def header(record: Record, stan: str) -> dict[str, Any]:
    """A store's attributes. `ready` is set once the layout is whole."""
    return {
        "raybrake_format": FORMAT_VERSION,
        "kind": record.kind,
        "ready": 0,
        EVERY_CHUNK: 1,
        "seed": record.spec["seed"],
        "spec": json.dumps(record.spec),
        "inputs": json.dumps(record.inputs),
        "versions": json.dumps(record.versions),
        "stan": stan,
    }


def as_stored(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    return {key: json.loads(value) if key in _JSON_ATTRIBUTES else value for key, value in attributes.items()}


def decode(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """A store's header, as today's format has it."""
    return upgraded_header(as_stored(attributes))


def _root_metadata(url: str) -> bytes | None:
    files, path = fsspec.url_to_fs(url, use_listings_cache=False)
    if files.exists(f"{path}/zarr.json"):
        return bytes(files.cat_file(f"{path}/zarr.json"))
    names = files.ls(path, detail=False) if files.exists(path) else []
    if all(name.endswith(".partial") for name in names):
        return None
    raise InputError(f"{url}: exists, but is not a raybrake store, or has lost its zarr.json. Check the path.")


def existing_header(url: str) -> dict[str, Any] | None:
    """The header of the store at `url`, or None if nothing is there."""
    # An address that has never answered is more likely wrong than down.
    if url in _answered:
        text = patiently(url, functools.partial(_root_metadata, url))
    else:
        with storage_errors(url):
            text = _root_metadata(url)
    _answered.add(url)
    if text is None:
        return None
    try:
        attributes = (root := json.loads(text))["attributes"]
        stored = int(attributes["raybrake_format"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{url}: not a raybrake store, or its zarr.json is damaged. Check the path.") from None
    if stored > FORMAT_VERSION:
        raise InputError(
            f"{url}: has format version {stored}, and raybrake {__version__} reads up to version "
            f"{FORMAT_VERSION}. Upgrade raybrake."
        )
    if not is_intact(root):
        raise Damaged(f"{url}/zarr.json")
    return decode(attributes)


def read_header(store: PathLike, kind: str | None = None) -> dict[str, Any]:
    """The header of a store that is whole."""
    found = existing_header(url := locate(store))
    if found is None:
        raise InputError(f"{store}: no store is there. Check the path.")
    if kind not in (None, found["kind"]):
        raise InputError(f"{store}: holds a {found['kind']}, not a {kind}.")
    if not found["ready"]:
        raise InputError(f"{store}: is still being laid out. Wait, or run the command that made it again.")
    patiently(url, lambda: Inspection(url).refuse_damage())
    return found


def open_store(store: PathLike) -> xr.DataTree:
    """Open any store lazily, after checking its format version and its files. A sweep's arrays are Dask's."""
    is_fit = read_header(store)["kind"] == "fit"  # ArviZ cannot summarise chunked draws
    return xr.open_datatree(locate(store), engine="zarr", chunks=None if is_fit else {})


def open_fit(source: PathLike | xr.DataTree) -> xr.DataTree:
    """A fit of pulsars, as today's format has it. `source` is its store, the folder of its analysis, or its tree."""
    if not isinstance(tree := source, xr.DataTree):
        store = Path(tree, "fit.zarr") if Path(tree, "fit.zarr").is_dir() else tree
        read_header(store, "fit")
        tree = xr.open_datatree(locate(store), engine="zarr")
    if "pulsars" not in tree.children:
        name = "The fit" if source is tree else source
        raise InputError(f"{name}: holds only the draws of a Stan program, and no pulsars. Open it with ArviZ.")
    return upgraded_fit(tree)


def mark_ready(group: zarr.Group) -> None:
    """Consolidate the metadata, without which xarray warns, and then declare the layout whole."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Consolidated metadata|Object at")
        root = zarr.consolidate_metadata(group.store)
        written = json.loads(root.metadata.to_buffer_dict(default_buffer_prototype())["zarr.json"].to_bytes())
        _update(root, root.attrs.asdict() | {"ready": 1} | layout_checksum(written))


def _update(root: zarr.Group, changes: dict[str, Any]) -> None:
    root.update_attributes(changes | header_checksum(root.attrs.asdict() | changes, changes))


def update_header(url: str, changes: dict[str, Any]) -> None:
    """Change attributes of a store that is ready, with their checksum, in one step."""
    _update(zarr.open_group(url, mode="r+"), changes)
