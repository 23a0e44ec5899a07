"""A lock that only spares repeated work, and so is never a reason to fail or to wait for ever."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock


@contextlib.contextmanager
def courtesy_lock(path: Path, seconds: float) -> Iterator[bool]:
    """Whether it was had. It is not where the file system has no locks, or after `seconds`, as it may be stale."""
    lock = FileLock(path)
    with contextlib.suppress(OSError, NotImplementedError):  # a timeout is an OSError
        lock.acquire(timeout=seconds)
    try:
        yield lock.is_locked
    finally:
        lock.release()
