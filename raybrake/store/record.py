"""The one record of what made a result: its settings, what its input files held, and the code.

A store keeps it in its header. Cached work is named after it, resuming compares it, and a folder of results carries its
key, which is how fetching knows one run from another.
"""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from raybrake._version import __version__
from raybrake.errors import InputError
from raybrake.files.text import PathLike
from raybrake.user_code.loading import UserCode
from raybrake.user_code.trials import is_same_code

_PACKAGE = Path(__file__).parents[1]
_PACKAGES = ("numpy", "scipy", "numba", "ray", "stanli", "cmdstanpy", "xarray", "zarr")
_FOR_TIMING = ("pint-pulsar", "astropy", "astropy-iers-data", "skyfield-data")


def _feed(content: Any, value: Any) -> None:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        content.update(f"array{value.shape}".encode())
        content.update(np.ascontiguousarray(value, "<f8").data)
    elif isinstance(value, bytes):
        content.update(b"bytes%d" % len(value) + value)
    elif isinstance(value, Mapping):
        _feed(content, sorted(value.items(), key=lambda pair: pair[0]))
    elif isinstance(value, UserCode):
        _feed(content, value.record)
    elif dataclasses.is_dataclass(value):
        _feed(content, [getattr(value, field.name) for field in dataclasses.fields(value)])
    elif isinstance(value, list | tuple | np.ndarray):
        content.update(b"list%d" % len(value))
        for item in value:
            _feed(content, item)
    else:
        content.update(repr(value.item() if isinstance(value, np.generic) else value).encode() + b"\0")


def digest(value: Any) -> str:
    """A short name for the whole contents of any nest of arrays, containers, records and plain values."""
    content = hashlib.sha256()
    _feed(content, value)
    return content.hexdigest()[:32]


def file_digest(path: PathLike) -> str | None:
    """The digest of a file's contents, or None if no file can be read there."""
    try:
        with Path(path).open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()[:32]
    except OSError:
        return None


@functools.cache
def versions() -> dict[str, str]:
    """`code` is a digest of raybrake's source, which in a checkout changes more often than its version."""
    stan = _PACKAGE / "_stan" if (_PACKAGE / "_stan").is_dir() else _PACKAGE.parent / "stan"
    sources = {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for folder, patterns in ((_PACKAGE, ("*.py", "*.html", "*.js", "*.j2")), (stan, ("*.stan",)))
        for pattern in patterns
        for path in folder.rglob(pattern)
    }
    found = {"raybrake": __version__, "code": digest(sources)[:12]}
    for name in (*_PACKAGES, *_FOR_TIMING):
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:  # an extra that is not installed
            continue
    return found


def holds_the_same(old: Any, new: Any) -> bool:
    """Whether two inputs agree. Priors that an older release did not have are left out of the comparison."""
    if isinstance(old, dict) and isinstance(new, dict):
        if "behaviour" in new:
            return is_same_code(old, new)
        return all(holds_the_same(value, new.get(key)) for key, value in old.items())
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(holds_the_same, old, new))
    return bool(old == new)


class Record(NamedTuple):
    """`inputs` holds, under a setting's name, what the file or preset that it names held."""

    kind: str
    spec: Mapping[str, Any]
    inputs: Mapping[str, Any]
    versions: Mapping[str, str]

    @classmethod
    def of(cls, kind: str, spec: Mapping[str, Any], inputs: Mapping[str, Any]) -> "Record":
        """Of work that this code is about to do, in the form in which a header gives it back."""
        return cls(kind, json.loads(json.dumps(spec)), json.loads(json.dumps(inputs)), versions())

    @classmethod
    def in_header(cls, header: Mapping[str, Any]) -> "Record":
        return cls(*(header[name] for name in cls._fields))

    @property
    def key(self) -> str:
        """It is the same exactly when the result would be, wherever the input files lie."""
        settings = {name: value for name, value in self.spec.items() if self.inputs.get(name) is None}
        return digest([self.kind, settings, self.inputs, self.versions])

    def differences(self, stored: "Record", defaults: Mapping[str, Any]) -> dict[str, str]:
        """In words, each setting that is not as it was for a stored result. A file may move, and realizations be added.

        A setting that is newer than the store counts as having had its value in `defaults`.
        """
        found = {}
        for name, new in self.spec.items():
            old = stored.spec.get(name, defaults.get(name, new))
            new_input = self.inputs.get(name)
            is_same = old == new if new_input is None else holds_the_same(stored.inputs.get(name), new_input)
            if name != "realizations" and not is_same:
                changed = f"{name} was {old!r} and is now {new!r}"
                found[name] = changed if old != new else f"the contents of {name} changed"
        return found

    def refuse_differences(self, url: str, stored: "Record", defaults: Mapping[str, Any]) -> None:
        if stored.kind != self.kind:
            raise InputError(f"{url}: already holds a {stored.kind}. Choose another --out.")
        if found := self.differences(stored, defaults):
            raise InputError(f"{url}: was made with another spec: {'; '.join(found.values())}. Choose another --out.")

    def other_code(self, stored: "Record") -> str | None:
        """The code that made a stored result, in words, if it is not this code."""
        if all(stored.versions.get(name) == self.versions[name] for name in ("raybrake", "code")):
            return None
        return f"raybrake {stored.versions['raybrake']} ({stored.versions.get('code', 'a release')})"
