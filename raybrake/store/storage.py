"""The errors of disks and object stores, and patience with those that pass."""

import contextlib
import errno
import logging
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import fsspec

from raybrake.errors import InputError, RaybrakeError, full_disk, is_full_disk, missing_extra
from raybrake.files.text import PathLike

OUTAGE_SECONDS = 300.0  # how long a store that has answered before may be out of reach
_PAUSE_SECONDS = 2.0
_LOST_CONNECTION = ("Connect", "Timeout", "Disconnected", "HTTPClientError", "Payload", "IncompleteRead", "Streaming")
_BUSY = (errno.EBUSY, errno.EREMOTEIO, errno.ECOMM, errno.EHOSTUNREACH, errno.ENETUNREACH)  # s3fs's for HTTP 5xx
Result = TypeVar("Result")
log = logging.getLogger(__name__)


def locate(store: PathLike) -> str:
    """An absolute path or a URL."""
    url = str(store).removeprefix("file://")
    if "://" not in url:
        return str(Path(url).expanduser().resolve())
    try:
        fsspec.get_filesystem_class(url.partition("://")[0])
    except (ImportError, ValueError) as error:
        raise missing_extra("s3", url) if url.startswith("s3") else InputError(f"{url}: {error}") from None
    return url.rstrip("/")


def is_storage_error(error: BaseException) -> bool:
    """s3fs passes on the errors of botocore and aiohttp, which are not OSError."""
    return isinstance(error, OSError) or type(error).__module__.startswith(("botocore", "aiobotocore", "aiohttp"))


def _may_pass(error: BaseException) -> bool:
    is_lost = any(word in kind.__name__ for kind in type(error).__mro__ for word in _LOST_CONNECTION)
    return is_storage_error(error) and (is_lost or getattr(error, "errno", None) in _BUSY)


@contextlib.contextmanager
def storage_errors(url: str) -> Iterator[None]:
    """Turn them into errors that name the store."""
    try:
        yield
    except Exception as error:
        if is_full_disk(error):
            raise full_disk(url) from None
        if is_storage_error(error):
            raise InputError(f"{url}: the store cannot be reached or written ({error}).") from None
        raise


@contextlib.contextmanager
def ignoring_storage_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not is_storage_error(error):
            raise


def patiently(url: str, work: Callable[[], Result]) -> Result:
    """The result of work that may safely be repeated, tried until an outage of the store is over."""
    deadline = None
    with storage_errors(url):
        while True:
            try:
                return work()
            except Exception as error:
                if "://" not in url or not _may_pass(error):
                    raise
                if deadline is None:
                    deadline = time.monotonic() + OUTAGE_SECONDS
                    log.warning("%s is out of reach. Waiting up to %.0f s for it.", url, OUTAGE_SECONDS)
                if time.monotonic() > deadline:
                    raise RaybrakeError(
                        f"{url}: stayed out of reach ({error}). What is stored is safe: run the same command to resume."
                    ) from None
            time.sleep(_PAUSE_SECONDS)
