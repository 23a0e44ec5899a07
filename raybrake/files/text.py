"""Bytes to text, in the one place that every reader shares."""

import json
import os
import re
from pathlib import Path

from bs4 import UnicodeDammit

from raybrake.errors import InputError

PathLike = str | os.PathLike[str]
MAX_FILE_BYTES = 256 * 2**20
MAX_LINE_LENGTH = 100_000
_HEAD_BYTES = 20_000

_PLAIN = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\ufeff": "", "\u200b": "", "\x1a": ""}
)


def read_bytes(path: PathLike, limit: int = MAX_FILE_BYTES) -> bytes:
    file = Path(path)
    try:
        if file.stat().st_size <= limit:
            with file.open("rb") as stream:
                data = stream.read(limit + 1)  # a pipe states no size
            if len(data) <= limit:
                return data
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    raise InputError(f"{path}: larger than the limit of {limit // 2**20} MiB. Is it the right file?")


def decode(data: bytes, path: PathLike) -> str:
    if not data:
        return ""  # UnicodeDammit would log a failure
    likeliest = json.detect_encoding(data)  # it knows UTF-16 without a byte-order mark
    text = UnicodeDammit(data, user_encodings=[likeliest, "windows-1252"]).unicode_markup
    if text is None or "\0" in text:
        raise InputError(f"{path}: not a text file. Unpack it if it is an archive, or save it as plain text in UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", text).translate(_PLAIN)


def read_text(path: PathLike, limit: int = MAX_FILE_BYTES) -> str:
    return decode(read_bytes(path, limit), path)


def read_head(path: PathLike) -> str:
    """The start of a file as text, to tell its kind by. It is empty if the file is not text, or cannot be read."""
    try:
        with Path(path).open("rb") as stream:
            return decode(stream.read(_HEAD_BYTES), path)
    except (OSError, InputError):
        return ""


def split_lines(data: bytes, path: PathLike, max_lines: int) -> list[str]:
    """The limits are checked before the work that they bound."""
    if max(data.count(b"\n"), data.count(b"\r") // 2 if b"\n" in data else data.count(b"\r")) > max_lines:
        raise InputError(f"{path}: more than the limit of {max_lines:,} lines. Is it the right file?")
    lines = decode(data, path).split("\n")
    if max(map(len, lines)) > MAX_LINE_LENGTH:
        raise InputError(f"{path}: a line is longer than the limit of {MAX_LINE_LENGTH:,} characters.")
    return lines


def read_lines(path: PathLike, max_lines: int, limit: int = MAX_FILE_BYTES) -> list[str]:
    return split_lines(read_bytes(path, limit), path, max_lines)
