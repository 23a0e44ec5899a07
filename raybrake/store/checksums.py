"""Checksums of a store's root zarr.json, which holds its header, a fit's summary, and the metadata of every array.

They cover only what raybrake wrote, so a user may add groups, and attributes anywhere.
"""

import json
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

from raybrake.store.migrations import CHECKSUMS_SINCE

Metadata = dict[str, Any]
_HEADER, _LAYOUT = "header_checksum", "layout_checksum"


def _crc(value: Any) -> int:
    return zlib.crc32(json.dumps(value, sort_keys=True).encode())


def nodes_of(root: Metadata) -> dict[str, Metadata]:
    return dict((root.get("consolidated_metadata") or {}).get("metadata", {}))


def as_written(node: Metadata, kind: str) -> Metadata:
    """An array's or a group's metadata, without the attributes that raybrake never gives it in this kind of store."""
    ours = ("units", "_FillValue", "columns") if kind == "fit" else ("units", "long_name")
    return node | {"attributes": {name: value for name, value in node["attributes"].items() if name in ours}}


def _realizations(node: Metadata) -> list[int]:
    axes = zip(node.get("dimension_names") or (), node.get("shape", ()), strict=False)
    return [length for name, length in axes if name == "realization"]


def _layout_crc(root: Metadata, names: list[str]) -> int:
    """The number of realizations grows as a sweep is extended, so it is only required to be the same everywhere."""
    nodes = [as_written(nodes_of(root)[name], root["attributes"]["kind"]) for name in names]
    fixed = []
    for node in nodes:
        axes = zip(node.get("dimension_names") or (), node.get("shape", ()), strict=False)
        fixed.append(node | {"shape": [length for name, length in axes if name != "realization"]})
    lengths = {length for node in nodes for length in _realizations(node)}
    frame = [sorted(root), root["zarr_format"], root["node_type"], root["consolidated_metadata"] | {"metadata": None}]
    return _crc([frame, fixed, len(lengths)])


def layout_checksum(root: Metadata) -> dict[str, str]:
    if root["attributes"]["raybrake_format"] < CHECKSUMS_SINCE:
        return {}
    names = sorted(nodes_of(root))
    return {_LAYOUT: json.dumps([_layout_crc(root, names), names])}


def header_checksum(attributes: Mapping[str, Any], changed: Iterable[str]) -> dict[str, str]:
    """Of the attributes that it covered already, and those that raybrake has just `changed`."""
    if attributes["raybrake_format"] < CHECKSUMS_SINCE:
        return {}
    covered = json.loads(attributes[_HEADER])[1] if _HEADER in attributes else []
    names = sorted({*covered, *changed} - {_HEADER})
    return {_HEADER: json.dumps([_crc({name: attributes[name] for name in names}), names])}


def is_intact(root: Metadata) -> bool:
    """True too for a store that has no checksums: one of an earlier format, or one that is still being laid out."""
    attributes = root["attributes"]
    try:
        if not attributes["ready"] or (attributes["raybrake_format"] < CHECKSUMS_SINCE and _HEADER not in attributes):
            return True
        crc, names = json.loads(attributes[_LAYOUT])
        return bool(header_checksum(attributes, ())[_HEADER] == attributes[_HEADER] and _layout_crc(root, names) == crc)
    except (KeyError, ValueError, TypeError, AttributeError):
        return False
