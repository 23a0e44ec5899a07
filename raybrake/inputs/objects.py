"""Let a function that takes files take tables and PINT's objects too."""

import contextlib
import functools
import inspect
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from raybrake.errors import InputError
from raybrake.tables.in_memory import is_a, is_table, named
from raybrake.timing.pint_objects import save_pair
from raybrake.user_code.loading import one_command

Function = TypeVar("Function", bound=Callable[..., Any])
_SCRATCH = "raybrake-pint-"
_OF_SETTINGS = ("spec", "ranges", "log_ranges", "cells")  # a dict there is no table


def _is_timing(value: Any) -> bool:
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    return is_pair and all(any(is_a(each, "pint", kind) for each in value) for kind in ("TimingModel", "TOAs"))


def _holds_objects(value: Any) -> bool:
    return is_table(value) or _is_timing(value) or (isinstance(value, tuple | list) and any(map(_holds_objects, value)))


def _as_path(value: Any, lasting: contextlib.ExitStack) -> Any:
    if is_table(value):
        return lasting.enter_context(named(value))
    if _is_timing(value):
        model, toas = value if is_a(value[1], "pint", "TOAs") else value[::-1]
        return save_pair(model, toas, Path(lasting.enter_context(tempfile.TemporaryDirectory(prefix=_SCRATCH))))
    return [_as_path(each, lasting) for each in value] if _holds_objects(value) else value


def takes_objects(function: Function) -> Function:
    """Let any argument that names a file be a table, or a pair of PINT's model and TOAs."""
    parameters = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    @one_command()
    def with_paths(*arguments: Any, **keywords: Any) -> Any:
        given = dict(zip(parameters, arguments, strict=False)) | keywords
        if not (objects := [key for key, value in given.items() if key not in _OF_SETTINGS and _holds_objects(value)]):
            return function(*arguments, **keywords)
        with contextlib.ExitStack() as lasting:
            try:
                return function(**given | {key: _as_path(given[key], lasting) for key in objects})
            except InputError as error:
                scratch = re.escape(f"{tempfile.gettempdir()}{os.sep}{_SCRATCH}") + r"\w+."
                raise InputError(re.sub(scratch, "", str(error))) from None

    return cast(Function, with_paths)
