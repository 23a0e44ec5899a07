"""A user's class, function or object in memory: its text for the record, and its bytes for a worker."""

import contextlib
import functools
import hashlib
import inspect
import io
import sys
import sysconfig
from pathlib import Path
from typing import Any

import numpy as np

PACKAGE = str(Path(__file__).parents[1]) + "/"
LIBRARIES = (PACKAGE, *(sysconfig.get_path(kind) for kind in ("purelib", "platlib", "stdlib")), "<frozen")


def _own_modules(value: Any) -> list[Any]:
    """The module that defines an object, and the others that have been imported from its folder."""
    while isinstance(value, functools.partial):
        value = value.func
    file = getattr(inspect.getmodule(value), "__file__", None) or "./notebook"
    folder = Path(file).absolute().parent
    if file.startswith(LIBRARIES) or "site-packages" in folder.parts:
        return []
    files = (
        (name, each, vars(each).get("__file__")) for name, each in list(sys.modules.items()) if inspect.ismodule(each)
    )
    return [each for name, each, file in files if file and Path(file).parent == folder and name == each.__name__]


def pickled(value: Any) -> bytes:
    """With the code of the user's own modules, which a worker may not have."""
    import cloudpickle

    with contextlib.ExitStack() as stack:
        for module in _own_modules(value):
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return bytes(cloudpickle.dumps(value))


def state_digest(value: Any) -> str:
    """Without NumPy's global random state, which each frozen distribution of SciPy holds."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            return (str, ()) if isinstance(item, np.random.RandomState) else super().reducer_override(item)

    stream = io.BytesIO()
    Pickler(stream).dump(value)
    return hashlib.sha256(stream.getvalue()).hexdigest()


def _shown(value: Any) -> str:
    """A plain value as it is, and any other by a digest."""
    return repr(value) if isinstance(value, int | float | str | None) else state_digest(value)[:16]


def source_of(value: Any) -> str:
    """The text of an object's definition. Of a class in a notebook, Python keeps only that of the methods."""
    if isinstance(value, str):
        return value
    if isinstance(value, functools.partial):
        return f"{source_of(value.func)}# with {_shown(value.args)} and {_shown(value.keywords)}\n"
    definition: Any = value if inspect.isclass(value) or inspect.isroutine(value) else type(value)
    with contextlib.suppress(OSError, TypeError):
        return inspect.getsource(definition)
    if inspect.isclass(definition):
        return "\n".join(source_of(each) for each in vars(definition).values() if inspect.isfunction(each))
    code = getattr(definition, "__code__")  # noqa: B009
    constants = [each for each in code.co_consts if not inspect.iscode(each)]
    return f"# {definition.__name__}, whose text is not known: {code.co_code.hex()} {code.co_names} {constants}"


def with_what_it_uses(value: Any, seen: tuple[Any, ...] = ()) -> str:
    """The text of a function, and of the values and helpers around it that it reads, as a file would hold them."""
    text, function = source_of(value), getattr(value, "func", value)
    if not inspect.isfunction(function) or function in seen:
        return text
    around = inspect.getclosurevars(function)
    for name, used in sorted({**around.globals, **around.nonlocals}.items()):
        if inspect.isfunction(used) and used.__module__ == function.__module__:
            text += with_what_it_uses(used, (*seen, function))
        elif isinstance(used, int | float | str | tuple | list | dict) or hasattr(used, "__array__"):
            text += "" if inspect.isclass(used) else f"# {name} = {_shown(used)}\n"
    return text
