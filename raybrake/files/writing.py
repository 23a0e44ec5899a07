"""Files are replaced whole, those that belong together are replaced together, and no input is ever replaced."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from raybrake.errors import InputError, RaybrakeError, full_disk, is_full_disk
from raybrake.files.text import PathLike


@contextlib.contextmanager
def _writing(path: PathLike) -> Iterator[None]:
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        if is_full_disk(error):
            raise full_disk(path) from None
        raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another path.") from None


def write_text(path: PathLike, text: str) -> None:
    write_bytes(path, text.encode())


def write_bytes(path: PathLike, data: bytes) -> None:
    """Replace a file whole or not at all."""
    file = Path(path)
    draft = file.with_name(f".{file.name}.{os.getpid()}.partial")
    with _writing(path):
        try:
            draft.write_bytes(data)
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)


@contextlib.contextmanager
def replacing_together(files: Sequence[Path]) -> Iterator[Path]:
    """A stand-in for the first of these files of one folder. What is written there and beside it replaces them all.

    No old file goes until every new one is whole. The first file, by which readers find the others, goes first and
    comes last, so a kill leaves it with its own set or not at all.
    """
    first = files[0]
    with _writing(first):
        drafts = Path(tempfile.mkdtemp(prefix=f".{first.name[:40]}.", suffix=".partial", dir=first.parent))
        try:
            yield drafts / first.name
            for file in files:
                file.unlink(missing_ok=True)
            for file in reversed(files):
                if (drafts / file.name).exists():
                    (drafts / file.name).replace(file)
        except RaybrakeError as error:
            raise type(error)(str(error).replace(f"{drafts.name}{os.sep}", "")) from None
        finally:
            shutil.rmtree(drafts, ignore_errors=True)


def refuse_clashes(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse files to write that are inputs under any name, or that are folders."""
    if not (existing := [path for path in outputs if path.exists()]):
        return
    read = {_identity(path) for path in inputs if path.exists()}
    for path in existing:
        if _identity(path) in read:
            raise InputError(f"{path}: is an input, and would be overwritten. Choose another --out.")
        if path.is_dir():
            raise InputError(f"{path}: is a folder, so no file can be written there. Choose another --out.")


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino
