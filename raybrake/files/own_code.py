"""A user's own code, from FILE.py:NAME or as an object. It is run only where the user names it, never from a store."""

import contextlib
import functools
import hashlib
import inspect
import itertools
import linecache
import pickle
import re
import sys
import traceback
import types
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from raybrake.errors import InputError, RaybrakeError, suggestion
from raybrake.files.behaviour import Behaviour, of_a_noise_part
from raybrake.files.code_names import IN_MEMORY, RUNS_CODE, file_of, names_code
from raybrake.files.own_modules import MAX_CODE_BYTES, Beside, modules_beside, offer_modules
from raybrake.files.own_objects import LIBRARIES, pickled, source_of, state_digest, with_what_it_uses
from raybrake.files.text import read_text

_NAMESAKE = "~"
_INCLUDE_OR_REMARK = re.compile(
    r'//[^\n]*|/\*.*?\*/|"[^"\n]*"|(?:^[ \t]*)?#include\s+["<]?(?P<file>[^\s">}]+)[">]?', re.MULTILINE | re.DOTALL
)
_DEEPEST_INCLUDE = 8
Loaded = TypeVar("Loaded")
_objects: dict[str, Any] = {}


@dataclass
class _Command:
    """The call of raybrake that is under way, and the names that it has given to objects."""

    depth: int = 0
    token: str = ""
    names: set[str] = field(default_factory=set)


_command = _Command()


@contextlib.contextmanager
def one_command() -> Iterator[None]:
    """Within it a file is run once, and two objects never share a name. The next command starts afresh."""
    if not _command.depth:
        _command.token, _command.names = uuid.uuid4().hex, set()
    _command.depth += 1
    try:
        yield
    finally:
        _command.depth -= 1


def name_of(value: Any) -> str:
    """A name by which settings, which hold only text, can refer to an object of this process."""
    is_instance = not (inspect.isclass(value) or inspect.isroutine(value))
    name = getattr(
        getattr(value, "func", value), "__name__", "stan" if isinstance(value, str) else type(value).__name__
    )
    if isinstance(value, str | functools.partial):
        name += "-" + hashlib.sha256(source_of(value).encode()).hexdigest()[:8]
    elif is_instance and (state := getattr(value, "__dict__", None)):
        name += "-" + state_digest(state)[:8]
    names = (IN_MEMORY + name + (f"{_NAMESAKE}{number}" if number > 1 else "") for number in itertools.count(1))
    name = next(each for each in names if each not in _command.names or _objects[each] == value)
    _objects[name] = value
    _command.names.add(name)
    return name


@dataclass(frozen=True)
class OwnCode:
    """`name` is as the settings have it, and `value` is the class, function or object.

    `text` and `behaviour` are for the record. `beside` are the modules that a file imports, and `token` tells one
    command's reading of that file from another's.
    """

    name: str
    text: str
    value: Any
    behaviour: Behaviour = field(default_factory=dict, compare=False)
    beside: Beside = ()
    token: str = ""

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker needs no file of the user's."""
        if self.name.startswith(IN_MEMORY):
            return _unpickled, (self.name, self.text, pickled(self.value))
        return _from_text, (self.name, self.text, self.beside, self.token)

    @property
    def record(self) -> dict[str, Any]:
        return {"name": self.short_name.partition(_NAMESAKE)[0], "text": self.text, "behaviour": self.behaviour}

    @property
    def short_name(self) -> str:
        """Without the file, which may move."""
        return "stan" if self.name.endswith(".stan") else self.name.rpartition(":")[2]


def _unpickled(name: str, text: str, data: bytes) -> OwnCode:
    return OwnCode(name, text, pickle.loads(data))


@contextlib.contextmanager
def blaming(name: str) -> Iterator[None]:
    """Turn an exception in the user's code into a message that points at their line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        own = [each for each in traceback.extract_tb(error.__traceback__) if not each.filename.startswith(LIBRARIES)]
        place = f"{own[-1].filename}, line {own[-1].lineno}" if own else name
        if isinstance(error, SyntaxError):
            raise InputError(f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}.") from error
        kind = "" if isinstance(error, RaybrakeError) else f"{type(error).__name__}: "
        raise InputError(f"{place}: {kind}{error}") from error


@functools.lru_cache(64)
def _from_text(name: str, text: str, beside: Beside, token: str) -> OwnCode:
    if name.endswith(".stan"):
        return OwnCode(name, text, text)
    file, _, attribute = name.rpartition(":")
    module = types.ModuleType(f"_raybrake_own_{hashlib.sha256(text.encode()).hexdigest()[:12]}")
    module.__file__ = file
    sys.modules[module.__name__] = module  # dataclasses look for it there
    linecache.cache[file] = (len(text), None, text.splitlines(keepends=True), file)
    offer_modules(Path(file).parent, beside)
    with blaming(name):
        exec(compile(text, file, "exec"), vars(module))
    if not hasattr(module, attribute):
        defined = [key for key in vars(module) if not key.startswith("_")]
        raise InputError(f"{file}: defines no '{attribute}'.{suggestion(attribute, defined)}")
    return OwnCode(name, text, getattr(module, attribute), beside=beside, token=token)


def _with_includes(text: str, folders: tuple[Path, ...]) -> str:
    """As in stanc, an include is sought from the program's folder. Failing that, it lies beside its includer."""

    def filled(match: re.Match[str]) -> str:
        if not match["file"]:
            return match[0]
        paths = [folder / match["file"] for folder in folders]
        path = next(filter(Path.is_file, paths), paths[0])
        if len(folders) > _DEEPEST_INCLUDE:
            raise InputError(f"{path}: its includes go round in a circle.")
        included = _with_includes(read_text(path, MAX_CODE_BYTES), (*folders, path.parent))
        return included + "\n" * ("//" in included.rpartition("\n")[2])  # a comment ends with its file

    return _INCLUDE_OR_REMARK.sub(filled, text)


def stan_text(path: Path) -> str:
    """A Stan program with its includes filled in, for the record and for workers."""
    return _with_includes(read_text(path, MAX_CODE_BYTES), (path.parent,))


def load_code(name: str) -> OwnCode:
    """Run the file that the user has named, or find the object that they have given."""
    if not names_code(name):
        raise InputError(f"'{name}' names no code. Write FILE.py:NAME, or FILE.stan for a Stan program.")
    if name.endswith(".stan"):
        return OwnCode(name, text := stan_text(Path(name)), text)
    if not name.startswith(IN_MEMORY):
        text = read_text(file_of(name), MAX_CODE_BYTES)
        return _from_text(name, text, modules_beside(Path(file_of(name)), text), _command.token)
    if name not in _objects:
        raise InputError(f"{name} was an object in Python. Give that object again, or its FILE.py:NAME.")
    if isinstance(value := _objects[name], str):
        return OwnCode(name, _with_includes(value, (Path(),)), value)
    return OwnCode(name, with_what_it_uses(value), value)


@functools.lru_cache(16)
def _loaded(load: Callable[[str], Any], name: str, token: str) -> Any:
    return load(name)


def once_per_command(load: Callable[[str], Loaded]) -> Callable[[str], Loaded]:
    """For code that is tried as it is loaded, and that a sweep asks for in each of its cells."""
    return lambda name: _loaded(load, name, _command.token) if _command.depth else load(name)


@once_per_command
def load_part(name: str) -> OwnCode:
    """A noise component."""
    code = load_code(name)
    return replace(code, behaviour=of_a_noise_part(code.value))


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def named_again(spec: Mapping[str, Any], store: object, **given: Any) -> dict[str, Any]:
    """A stored spec in which the only code is that which the user has `given` now, under each setting's name."""
    found = dict(spec)
    for key in spec.keys() & RUNS_CODE:
        value = spec[key]
        stored = [each for each in _listed(value) if names_code(each)]
        named = [each for each in _listed(given.get(key)) if names_code(each)]
        if stored and len(named) != len(stored):
            raise InputError(
                f"{store}: was made with {', '.join(map(str, stored))}, and no code is run on a store's word. If you "
                f"trust it, name it with --{key.replace('_', '-')}."
            )
        names = iter(named)
        again = [next(names) if names_code(each) else each for each in _listed(value)]
        found[key] = again if isinstance(value, list) else again[0]
    return found
