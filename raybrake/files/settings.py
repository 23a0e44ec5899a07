"""TOML settings, validated with messages that name the key."""

import json
import re
import tomllib
from collections.abc import Mapping
from typing import Any, Literal, Self, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError

from raybrake.errors import InputError, suggestion
from raybrake.files.numbers import parse_number
from raybrake.files.text import PathLike, read_text

MAX_SPEC_BYTES = 2**20
_TABLES = ("ranges", "log_ranges")  # of a study's design: the only headings that do more than group keys


class Settings(BaseModel):
    """Frozen settings that refuse unknown keys and non-finite numbers."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @classmethod
    def parse(cls, values: Mapping[str, Any], source: PathLike) -> Self:
        """Validate `values`; `source` tells the user where they came from."""
        cleaned = {}
        for key, value in values.items():
            if key not in cls.model_fields:
                raise InputError(f"{source}: unknown setting '{key}'.{suggestion(key, cls.model_fields)}")
            try:
                cleaned[key] = _coerce(value, cls.model_fields[key].annotation)
            except ValueError as error:
                raise InputError(f"{source}: {key}: {error}.") from None
        try:
            return cls(**cleaned)
        except ValidationError as error:
            first = error.errors()[0]
            place = "".join(f"{key} = {first['input']!r}: " for key in first["loc"][:1])
            message = first["msg"].removeprefix("Value error, ")
            raise InputError(f"{source}: {place}{message[0].lower()}{message[1:]}.") from None

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        return {key: field.default for key, field in cls.model_fields.items()}

    def check_order(self, *pairs: tuple[str, str], strict: bool = False) -> None:
        for low, high in pairs:
            a, b = getattr(self, low), getattr(self, high)
            if a is not None and b is not None and (a >= b if strict else a > b):
                raise ValueError(f"{low} = {a:g} must be below {high} = {b:g}")


def _coerce(value: Any, annotation: Any) -> Any:
    kinds = {annotation, *get_args(annotation)}
    if get_origin(annotation) is Literal and isinstance(value, str):
        return value.strip().lower()
    if kinds & {int, float}:
        if isinstance(value, bool):
            raise ValueError("a number is needed, not true or false")
        if isinstance(value, str):
            if type(None) in kinds and value.strip().lower() == "none":
                return None
            number = parse_number(value, {"."})[0]
            return int(value) if value.strip().isdecimal() else number
    return value


def plain_key(key: str) -> str:
    return re.sub(r"[\s-]+", "_", key.strip().lower())


def parse_toml(text: str, path: PathLike) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Write key = value, with text in straight quotes, "
            "numbers like 1.5e-3, and lists in [brackets]."
        ) from None


def read_toml(path: PathLike) -> dict[str, Any]:
    """Read flat settings. Section headings only group keys, and letter case does not matter."""
    document = parse_toml(read_text(path, MAX_SPEC_BYTES), path)
    flat: dict[str, Any] = {}
    sections = [document]
    while sections:
        for key, value in sections.pop(0).items():
            if isinstance(value, dict) and plain_key(key) not in _TABLES:
                sections.append(value)
            elif plain_key(key) in flat:
                raise InputError(f"{path}: '{key}' is given twice. Keep one.")
            else:
                flat[plain_key(key)] = value
    if not flat:
        raise InputError(f"{path}: holds no settings. Add some, or leave the file out.")
    return flat


def toml_text(values: Mapping[str, Any]) -> str:
    """Flat settings as TOML, whose values here are spelt as in JSON. A None is left to its default."""

    def spell(value: Any) -> str:
        if isinstance(value, list):
            return f"[{', '.join(map(spell, value))}]"
        if isinstance(value, dict):
            return "{" + ", ".join(f"{json.dumps(key)} = {spell(item)}" for key, item in value.items()) + "}"
        return json.dumps("none" if value is None else value, ensure_ascii=False, default=str)

    keys = {key: key if key.isascii() and key.isidentifier() else json.dumps(key) for key in values}
    return "".join(f"{keys[key]} = {spell(value)}\n" for key, value in values.items() if value is not None)
