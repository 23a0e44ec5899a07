"""Files are replaced whole, those that belong together are replaced together, and no input is ever replaced."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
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


def _keep_mode(old: Path, new: Path) -> None:
    with contextlib.suppress(FileNotFoundError):
        shutil.copymode(old, new)


def write_text(path: PathLike, text: str) -> None:
    write_bytes(path, text.encode())


def write_bytes(path: PathLike, data: bytes) -> None:
    """Replace a file whole or not at all. It keeps its mode, and a link to it stays a link."""
    file = Path(os.path.realpath(path))
    draft = file.with_name(f".{file.name}.{os.getpid()}.partial")
    with _writing(path):
        try:
            draft.write_bytes(data)
            _keep_mode(file, draft)
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)


@contextlib.contextmanager
def replacing_together(files: Sequence[Path], is_ours: Callable[[Path], bool] = lambda _: True) -> Iterator[Path]:
    """A stand-in for the first of these files of one folder. What is written there and beside it replaces them all.

    No old file goes until every new one is whole. The first file, by which readers find the others, goes first and
    comes last, so a kill leaves it with its own set or not at all. An old file that is not ours is left alone, and is
    an error if it is in the way.
    """
    first = files[0]
    with _writing(first):
        drafts = Path(tempfile.mkdtemp(prefix=f".{first.name[:40]}.", suffix=".partial", dir=first.parent))
        try:
            yield drafts / first.name
            written = [file for file in files if (drafts / file.name).exists()]
            refuse_foreign(written, is_ours)
            stale = [file for file in files if file not in written and file.exists() and is_ours(file)]
            targets = {drafts / file.name: Path(os.path.realpath(file)) for file in written}
            for draft, target in targets.items():
                _keep_mode(target, draft)
            for file in (*targets.values(), *stale):
                file.unlink(missing_ok=True)
            for draft, target in reversed(targets.items()):
                if target.parent.stat().st_dev == drafts.stat().st_dev:
                    draft.replace(target)
                else:  # a link leads to another disk
                    shutil.move(draft, target)
        except RaybrakeError as error:
            raise type(error)(str(error).replace(f"{drafts.name}{os.sep}", "")) from None
        finally:
            shutil.rmtree(drafts, ignore_errors=True)


def refuse_foreign(files: Iterable[Path], is_ours: Callable[[Path], bool]) -> None:
    for file in files:
        if file.is_file() and not is_ours(file):
            raise InputError(
                f"{file}: was not written by raybrake, and would be replaced. Move it, or write elsewhere."
            )


def refuse_clashes(outputs: Iterable[Path], inputs: Iterable[Path], option: str = "--out") -> None:
    """Refuse files to write that are inputs under any name, or that are folders."""
    if not (existing := [path for path in outputs if path.exists()]):
        return
    read = {_identity(path) for path in inputs if path.exists()}
    for path in existing:
        if _identity(path) in read:
            raise InputError(f"{path}: is an input, and would be overwritten. Choose another {option}.")
        if path.is_dir():
            raise InputError(f"{path}: is a folder, so no file can be written there. Choose another {option}.")


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino
