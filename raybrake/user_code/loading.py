"""The one loader of a user's code, from FILE.py:NAME or as an object. It never runs code on a store's word."""

import contextlib
import functools
import hashlib
import inspect
import itertools
import linecache
import pickle
import re
import sys
import sysconfig
import traceback
import types
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError, RaybrakeError, suggestion
from raybrake.files.text import read_text
from raybrake.physics.units import YEAR
from raybrake.user_code.modules import MAX_CODE_BYTES, Beside, modules_beside, offer_modules
from raybrake.user_code.names import IN_MEMORY, RUNS_CODE, file_of, names_code
from raybrake.user_code.trials import Behaviour, fingerprint, spread

_PACKAGE = str(Path(__file__).parents[1]) + "/"
_LIBRARIES = (_PACKAGE, *(sysconfig.get_path(kind) for kind in ("purelib", "platlib", "stdlib")), "<frozen")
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


def _definition(value: Any) -> Any:
    """The function or the class behind a partial or an instance."""
    if isinstance(value, functools.partial):
        return _definition(value.func)
    return value if inspect.isclass(value) or inspect.isroutine(value) else type(value)


def _source_of(value: Any) -> str:
    """Python does not keep the text of all that a notebook or a prompt defines."""
    with contextlib.suppress(OSError, TypeError):
        return inspect.getsource(_definition(value))
    return ""


def _pickled(value: Any) -> bytes:
    """With the code of the modules from the object's own folder, which a worker may not have."""
    import cloudpickle

    file = getattr(inspect.getmodule(_definition(value)), "__file__", None) or "./notebook"
    folder = Path(file).absolute().parent
    if file.startswith(_LIBRARIES) or "site-packages" in folder.parts:
        return bytes(cloudpickle.dumps(value))
    with contextlib.ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            path = vars(module).get("__file__") if inspect.ismodule(module) else None
            is_beside = path and Path(path).parent == folder and name == module.__name__
            if is_beside and name not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return bytes(cloudpickle.dumps(value))


def name_of(value: Any) -> str:
    """A name by which settings, which hold only text, can refer to an object of this process."""
    name = "stan" if isinstance(value, str) else _definition(value).__name__
    names = (IN_MEMORY + name + (f"{_NAMESAKE}{number}" if number > 1 else "") for number in itertools.count(1))
    name = next(each for each in names if each not in _command.names or _objects[each] == value)
    _objects[name] = value
    _command.names.add(name)
    return name


@dataclass(frozen=True)
class UserCode:
    """`name` is as the settings have it, and `value` is the class, function or object.

    `text` and `behaviour` are for the record, as `trials.py` explains. `beside` are the modules that a file imports,
    and `token` tells one command's reading of that file from another's.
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
            return _unpickled, (self.name, self.text, _pickled(self.value))
        return _from_text, (self.name, self.text, self.beside, self.token)

    @property
    def record(self) -> dict[str, Any]:
        return {"name": self.short_name.partition(_NAMESAKE)[0], "text": self.text, "behaviour": self.behaviour}

    @property
    def short_name(self) -> str:
        """Without the file, which may move."""
        return "stan" if self.name.endswith(".stan") else self.name.rpartition(":")[2]


def _unpickled(name: str, text: str, data: bytes) -> UserCode:
    return UserCode(name, text, pickle.loads(data))


@contextlib.contextmanager
def blaming(name: str) -> Iterator[None]:
    """Turn an exception in the user's code into a message that points at their line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        own = [each for each in traceback.extract_tb(error.__traceback__) if not each.filename.startswith(_LIBRARIES)]
        place = f"{own[-1].filename}, line {own[-1].lineno}" if own else name
        if isinstance(error, SyntaxError):
            raise InputError(f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}.") from error
        kind = "" if isinstance(error, RaybrakeError) else f"{type(error).__name__}: "
        raise InputError(f"{place}: {kind}{error}") from error


@functools.lru_cache(64)
def _from_text(name: str, text: str, beside: Beside, token: str) -> UserCode:
    if name.endswith(".stan"):
        return UserCode(name, text, text)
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
    return UserCode(name, text, getattr(module, attribute), beside=beside, token=token)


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


def load_code(name: str) -> UserCode:
    """Run the file that the user has named, or find the object that they have given."""
    if not names_code(name):
        raise InputError(f"'{name}' names no code. Write FILE.py:NAME, or FILE.stan for a Stan program.")
    if name.endswith(".stan"):
        return UserCode(name, text := stan_text(Path(name)), text)
    if not name.startswith(IN_MEMORY):
        text = read_text(file_of(name), MAX_CODE_BYTES)
        return _from_text(name, text, modules_beside(Path(file_of(name)), text), _command.token)
    if name not in _objects:
        raise InputError(f"{name} was an object in Python. Give that object again, or its FILE.py:NAME.")
    if isinstance(value := _objects[name], str):
        return UserCode(name, _with_includes(value, (Path(),)), value)
    return UserCode(name, _source_of(value), value)


@functools.lru_cache(16)
def _loaded(load: Callable[[str], Any], name: str, token: str) -> Any:
    return load(name)


def once_per_command(load: Callable[[str], Loaded]) -> Callable[[str], Loaded]:
    """For code that is tried as it is loaded, and that a sweep asks for in each of its cells."""
    return lambda name: _loaded(load, name, _command.token) if _command.depth else load(name)


@once_per_command
def load_part(name: str) -> UserCode:
    """A noise component, with what it returns for a few fixed inputs."""
    code = load_code(name)

    def part() -> Any:
        return code.value() if isinstance(code.value, type) else code.value

    def theta() -> dict[str, Floats]:
        return {name: spread(low, high, 16, name)[:, None] for name, (low, high) in part().ranges.items()}

    times = np.sort(np.concatenate([span * np.linspace(-0.5, 0.5, 501) for span in (YEAR, 40 * YEAR)]))
    behaviour = {
        "priors": fingerprint(lambda: [part().amplitude, part().ranges, part().probability, part().is_spin]),
        "curves": fingerprint(lambda: [np.asarray(part().curves(times)), part().variances(theta())]),
        "spectrum": fingerprint(lambda: part().spectrum(np.geomspace(1e-11, 1e-4, 500), theta())),
    }
    return replace(code, behaviour=behaviour)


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
