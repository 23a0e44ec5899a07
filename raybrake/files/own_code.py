"""A user's own code, from FILE.py:NAME or as an object. It is run only where the user names it, never from a store."""

import contextlib
import functools
import hashlib
import inspect
import linecache
import pickle
import re
import sys
import sysconfig
import traceback
import types
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from raybrake.errors import InputError, RaybrakeError, suggestion
from raybrake.files.text import read_text

RUNS_CODE = ("population", "injection", "likelihood", "part", "simulator", "stan_program")  # settings that name it
_MAX_BYTES = 2**20
_IN_MEMORY = "python:"
_INCLUDE, _DEEPEST_INCLUDE = re.compile(r'^[ \t]*#include\s+["<]?([^\s">]+)[">]?', re.MULTILINE), 8
_objects: dict[str, Any] = {}


def names_code(setting: Any) -> bool:
    """Whether a setting names a user's code, rather than something that is built in."""
    return isinstance(setting, str) and (setting.startswith(_IN_MEMORY) or bool(file_of(setting)))


def file_of(setting: str) -> str:
    """The file of FILE.py:NAME or FILE.stan, or else nothing."""
    file = setting.rpartition(":")[0]
    return file if file.lower().endswith(".py") else setting if setting.endswith(".stan") else ""


def name_of(value: Any) -> str:
    """A name by which settings, which hold only text, can refer to an object of this process."""
    is_instance = not (inspect.isclass(value) or inspect.isroutine(value))
    name = getattr(
        getattr(value, "func", value), "__name__", "stan" if isinstance(value, str) else type(value).__name__
    )
    if isinstance(value, str | functools.partial):
        name += "-" + hashlib.sha256(_source_of(value).encode()).hexdigest()[:8]
    elif is_instance and (state := getattr(value, "__dict__", None)):
        name += "-" + hashlib.sha256(_pickled(state)).hexdigest()[:8]
    _objects[_IN_MEMORY + name] = value
    return _IN_MEMORY + name


def _pickled(value: Any) -> bytes:
    """With the code of a module of the user's own, which a worker may not have."""
    import cloudpickle

    module = inspect.getmodule(value)
    file = getattr(module, "__file__", None)
    is_own = file and not file.startswith(sysconfig.get_path("purelib")) and "raybrake" not in str(module).split("'")[1]
    with contextlib.ExitStack() as stack:
        if is_own:
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return bytes(cloudpickle.dumps(value))


def _shown(value: Any) -> str:
    """A plain value as it is, and any other by a digest."""
    is_plain = isinstance(value, int | float | str | None)
    return repr(value) if is_plain else hashlib.sha256(_pickled(value)).hexdigest()[:16]


def _with_what_it_uses(value: Any, seen: tuple[Any, ...] = ()) -> str:
    """The text of a function, and of the values and helpers around it that it reads, as a file would hold them."""
    text, function = _source_of(value), getattr(value, "func", value)
    if not inspect.isfunction(function) or function in seen:
        return text
    around = inspect.getclosurevars(function)
    for name, used in sorted({**around.globals, **around.nonlocals}.items()):
        if inspect.isfunction(used) and used.__module__ == function.__module__:
            text += _with_what_it_uses(used, (*seen, function))
        elif isinstance(used, int | float | str | tuple | list | dict) or hasattr(used, "__array__"):
            text += "" if inspect.isclass(used) else f"# {name} = {_shown(used)}\n"
    return text


def _source_of(value: Any) -> str:
    """The text of an object's definition. Of a class in a notebook, Python keeps only that of the methods."""
    if isinstance(value, str):
        return value
    if isinstance(value, functools.partial):
        return f"{_source_of(value.func)}# with {_shown(value.args)} and {_shown(value.keywords)}\n"
    definition: Any = value if inspect.isclass(value) or inspect.isroutine(value) else type(value)
    with contextlib.suppress(OSError, TypeError):
        return inspect.getsource(definition)
    if inspect.isclass(definition):
        return "\n".join(_source_of(each) for each in vars(definition).values() if inspect.isfunction(each))
    code = getattr(definition, "__code__")  # noqa: B009
    constants = [each for each in code.co_consts if not inspect.iscode(each)]
    return f"# {definition.__name__}, whose text is not known: {code.co_code.hex()} {code.co_names} {constants}"


@dataclass(frozen=True)
class OwnCode:
    """`name` is as the settings have it, `text` is for the record, and `value` is the class, function or object."""

    name: str
    text: str
    value: Any

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker needs no file of the user's."""
        if self.name.startswith(_IN_MEMORY):
            return _unpickled, (self.name, self.text, _pickled(self.value))
        return _from_text, (self.name, self.text)

    @property
    def record(self) -> dict[str, str]:
        return {"name": self.short_name, "text": self.text}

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
        package = __file__.rpartition("files")[0]
        libraries = (package, sysconfig.get_path("purelib"), sysconfig.get_path("stdlib"), "<frozen")
        own = [each for each in traceback.extract_tb(error.__traceback__) if not each.filename.startswith(libraries)]
        place = f"{own[-1].filename}, line {own[-1].lineno}" if own else name
        if isinstance(error, SyntaxError):
            raise InputError(f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}.") from error
        kind = "" if isinstance(error, RaybrakeError) else f"{type(error).__name__}: "
        raise InputError(f"{place}: {kind}{error}") from error


@functools.cache
def _from_text(name: str, text: str) -> OwnCode:
    if name.endswith(".stan"):
        return OwnCode(name, text, text)
    file, _, attribute = name.rpartition(":")
    module = types.ModuleType(f"_raybrake_own_{hashlib.sha256(text.encode()).hexdigest()[:12]}")
    module.__file__ = file
    sys.modules[module.__name__] = module  # dataclasses look for it there
    linecache.cache[file] = (len(text), None, text.splitlines(keepends=True), file)
    with blaming(name):
        exec(compile(text, file, "exec"), vars(module))
    if not hasattr(module, attribute):
        defined = [key for key in vars(module) if not key.startswith("_")]
        raise InputError(f"{file}: defines no '{attribute}'.{suggestion(attribute, defined)}")
    return OwnCode(name, text, getattr(module, attribute))


def stan_text(path: Path, depth: int = 0) -> str:
    """A Stan program with its includes filled in."""
    if depth > _DEEPEST_INCLUDE:
        raise InputError(f"{path}: its includes go round in a circle.")
    return _INCLUDE.sub(lambda match: stan_text(path.parent / match[1], depth + 1), read_text(path, _MAX_BYTES))


def load_code(name: str) -> OwnCode:
    """Run the file that the user has named, or find the object that they have given."""
    if not names_code(name):
        raise InputError(f"'{name}' names no code. Write FILE.py:NAME, or FILE.stan for a Stan program.")
    if name.endswith(".stan"):
        return _from_text(name, stan_text(Path(name)))
    if not name.startswith(_IN_MEMORY):
        return _from_text(name, read_text(file_of(name), _MAX_BYTES))
    if name not in _objects:
        raise InputError(f"{name} was an object in Python. Give that object again, or its FILE.py:NAME.")
    return OwnCode(name, _with_what_it_uses(_objects[name]), _objects[name])


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _is_built_in(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value.isidentifier())


def named_again(spec: Mapping[str, Any], store: object, **given: Any) -> dict[str, Any]:
    """A stored spec in which the only code is that which the user has `given` now, under each setting's name."""
    found = dict(spec)
    for key in spec.keys() & RUNS_CODE:
        value = spec[key]
        stored = [each for each in _listed(value) if not _is_built_in(each)]
        named = [each for each in _listed(given.get(key)) if names_code(each)]
        if stored and len(named) != len(stored):
            raise InputError(
                f"{store}: was made with {', '.join(map(str, stored))}, and no code is run on a store's word. If you "
                f"trust it, name it with --{key.replace('_', '-')}."
            )
        names = iter(named)
        again = [each if _is_built_in(each) else next(names) for each in _listed(value)]
        found[key] = again if isinstance(value, list) else again[0]
    return found
