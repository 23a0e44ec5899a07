"""What every store has in common: where it is, its format version, and the record of its spec."""

import contextlib
import errno
import functools
import json
import warnings
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import fsspec
import xarray as xr
import zarr

from raybrake._version import __version__
from raybrake.errors import InputError, RaybrakeError, missing_extra
from raybrake.files.text import PathLike

FORMAT_VERSION = 2
_PACKAGES = ("numpy", "scipy", "numba", "ray", "stanli", "cmdstanpy", "xarray", "zarr")
_JSON_ATTRIBUTES = ("spec", "inputs", "versions", "summary")  # as text, so that netCDF can hold them too


def locate(store: PathLike) -> str:
    """An absolute path or a URL."""
    url = str(store).removeprefix("file://")
    if "://" not in url:
        return str(Path(url).expanduser().resolve())
    try:
        fsspec.get_filesystem_class(url.partition("://")[0])
    except (ImportError, ValueError) as error:
        raise missing_extra("s3", url) if url.startswith("s3") else InputError(f"{url}: {error}") from None
    return url.rstrip("/")


@functools.cache
def versions() -> dict[str, str]:
    return {"raybrake": __version__} | {name: version(name) for name in _PACKAGES}


def header(kind: str, spec: Mapping[str, Any], inputs: Mapping[str, Any], stan: str) -> dict[str, Any]:
    """`inputs` records what the files named in the spec held. `ready` is set once the layout is whole."""
    return {
        "raybrake_format": FORMAT_VERSION,
        "kind": kind,
        "ready": 0,
        "seed": spec["seed"],
        "spec": json.dumps(spec),
        "inputs": json.dumps(inputs),
        "versions": json.dumps(versions()),
        "stan": stan,
    }


def decode(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    return {key: json.loads(value) if key in _JSON_ATTRIBUTES else value for key, value in attributes.items()}


@contextlib.contextmanager
def storage_errors(url: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            raise RaybrakeError(
                f"{url}: the disk is full. What is stored is safe: free some space, then run the same command."
            ) from None
        if isinstance(error, OSError) or type(error).__module__.startswith(("botocore", "aiohttp")):
            raise InputError(f"{url}: the store cannot be reached or written ({error}).") from None
        raise


def existing_header(url: str) -> dict[str, Any] | None:
    """The header of the store at `url`, or None if nothing is there."""
    with storage_errors(url):
        files, path = fsspec.url_to_fs(url, use_listings_cache=False)
        if not files.exists(f"{path}/zarr.json"):
            names = files.ls(path, detail=False) if files.exists(path) else []
            if all(name.endswith(".partial") for name in names):
                return None
            raise InputError(f"{url}: exists, but is not a raybrake store. Check the path.")
        text = files.cat_file(f"{path}/zarr.json")
    try:
        attributes = json.loads(text)["attributes"]
        stored = int(attributes["raybrake_format"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{url}: not a raybrake store, or its zarr.json is damaged. Check the path.") from None
    if stored > FORMAT_VERSION:
        raise InputError(
            f"{url}: has format version {stored}, and raybrake {__version__} reads up to version "
            f"{FORMAT_VERSION}. Upgrade raybrake."
        )
    return decode(attributes)


def read_header(store: PathLike, kind: str | None = None) -> dict[str, Any]:
    found = existing_header(locate(store))
    if found is None:
        raise InputError(f"{store}: no store is there. Check the path.")
    if kind not in (None, found["kind"]):
        raise InputError(f"{store}: holds a {found['kind']}, not a {kind}.")
    if not found["ready"]:
        raise InputError(f"{store}: is still being laid out. Wait, or run the command that made it again.")
    return found


def open_store(store: PathLike) -> xr.DataTree:
    """Open any store lazily, after checking its format version. A sweep's arrays are Dask's."""
    is_fit = read_header(store)["kind"] == "fit"  # ArviZ cannot summarise chunked draws
    return xr.open_datatree(locate(store), engine="zarr", chunks=None if is_fit else {})


def _same_input(old: Any, new: Any) -> bool:
    """Priors that an older release did not have are left out of the comparison: no fit of its kind uses them."""
    if isinstance(old, dict) and isinstance(new, dict):
        return all(_same_input(value, new.get(key)) for key, value in old.items())
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_same_input, old, new))
    return bool(old == new)


def refuse_differences(
    url: str, stored: Mapping[str, Any], wanted: Mapping[str, Any], defaults: Mapping[str, Any]
) -> None:
    """A file may move or be renamed, but what it holds may not change. Realizations may be added.

    A setting that is newer than the store counts as having had its value in `defaults`.
    """
    if stored["kind"] != wanted["kind"]:
        raise InputError(f"{url}: already holds a {stored['kind']}. Choose another --out.")
    found = []
    for key, new in wanted["spec"].items():
        old = stored["spec"].get(key, defaults.get(key, new))
        old_input, new_input = stored["inputs"].get(key), wanted["inputs"].get(key)
        if key == "realizations" or (old == new if new_input is None else _same_input(old_input, new_input)):
            continue
        found.append(f"{key} was {old!r} and is now {new!r}" if old != new else f"the contents of {key} changed")
    if found:
        raise InputError(f"{url}: was made with another spec: {'; '.join(found)}. Choose another --out.")


def mark_ready(group: zarr.Group) -> None:
    """Consolidate the metadata, without which xarray warns, and then declare the layout whole."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Consolidated metadata|Object at")
        zarr.consolidate_metadata(group.store).update_attributes({"ready": 1})
