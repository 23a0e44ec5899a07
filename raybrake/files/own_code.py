"""A user's own code, from FILE.py:NAME or as an object. It is run only where the user names it, never from a store."""

import contextlib
import functools
import hashlib
import inspect
import linecache
import pickle
import sys
import sysconfig
import traceback
import types
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from raybrake.errors import InputError, RaybrakeError, suggestion
from raybrake.files.text import read_text

RUNS_CODE = ("population", "injection")  # the settings that can name it
_MAX_BYTES = 2**20
_IN_MEMORY = "python:"
_objects: dict[str, Any] = {}


def names_code(setting: Any) -> bool:
    """Whether a setting names a user's code, rather than something that is built in."""
    return isinstance(setting, str) and (setting.startswith(_IN_MEMORY) or setting.rpartition(":")[0].endswith(".py"))


def name_of(value: Any) -> str:
    """A name by which settings, which hold only text, can refer to an object of this process."""
    is_instance = not (inspect.isclass(value) or inspect.isroutine(value))
    name = getattr(value, "__name__", type(value).__name__)
    if is_instance and (state := getattr(value, "__dict__", None)):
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


def _source_of(value: Any) -> str:
    """The text of an object's definition. Of a class in a notebook, Python keeps only that of the methods."""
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
        return {"name": self.name.rpartition(":")[2], "text": self.text}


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


def load_code(name: str) -> OwnCode:
    """Run the file that the user has named, or find the object that they have given."""
    if not name.startswith(_IN_MEMORY):
        return _from_text(name, read_text(name.rpartition(":")[0], _MAX_BYTES))
    if name not in _objects:
        raise InputError(f"{name} was an object in Python. Give that object again, or its FILE.py:NAME.")
    return OwnCode(name, _source_of(_objects[name]), _objects[name])


def named_again(spec: Mapping[str, Any], store: object, **given: Any) -> dict[str, Any]:
    """A stored spec in which the only code is that which the user has `given` now, under each setting's name."""
    found = dict(spec)
    for key, value in spec.items():
        if key in RUNS_CODE and any(map(names_code, value if isinstance(value, list) else [value])):
            named = given.get(key)
            named = [each for each in (named if isinstance(named, list) else [named]) if names_code(each)]
            stored = [each for each in (value if isinstance(value, list) else [value]) if names_code(each)]
            if len(named) != len(stored):
                raise InputError(
                    f"{store}: was made with {', '.join(stored)}, and no code is run on a store's word. If you trust "
                    f"it, name it with --{key.replace('_', '-')}."
                )
            names = dict(zip(stored, named, strict=True))
            found[key] = [names.get(each, each) for each in value] if isinstance(value, list) else names[value]
    return found
