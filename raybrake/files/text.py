"""Bytes to text, in the one place that every reader shares."""

import codecs
import logging
import os
import re
from pathlib import Path

from raybrake.errors import InputError

PathLike = str | os.PathLike[str]
MAX_FILE_BYTES = 256 * 2**20
MAX_LINE_LENGTH = 100_000
_HEAD_BYTES = 20_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ARCHIVES = {b"\x1f\x8b": "gzip", b"BZh9": "bzip2", b"\xfd7zXZ": "xz", b"PK\3\4": "zip"}
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\ufeff": "", "\u200b": "", "\x1a": ""}
)
log = logging.getLogger(__name__)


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


def decode(data: bytes, path: PathLike, *, warn: bool = True) -> str:
    if archive := next((name for mark, name in _ARCHIVES.items() if data.startswith(mark)), None):
        raise InputError(f"{path}: a {archive} archive, not text. Unpack it first.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:400]
    if encoding == "utf-8" and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:  # a file's head may end in the middle of a letter
        text = codecs.getincrementaldecoder(encoding)().decode(data, final=warn)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
        if warn and "\0" not in text:
            log.warning("%s is not UTF-8, so it was read as Windows-1252. Check any accented names.", path)
    if "\0" in text:
        raise InputError(f"{path}: not a text file. Save it as plain text in UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", text).translate(_PLAIN)


def read_text(path: PathLike, limit: int = MAX_FILE_BYTES) -> str:
    return decode(read_bytes(path, limit), path)


def read_head(path: PathLike) -> str:
    """The start of a file as text, to tell its kind by. It is empty if the file is not text, or cannot be read."""
    try:
        with Path(path).open("rb") as stream:
            return decode(stream.read(_HEAD_BYTES), path, warn=False)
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
