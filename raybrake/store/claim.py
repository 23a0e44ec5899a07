"""One driver for each store.

A file beside the store names its driver. On the same machine a dead driver is recognised at once. From
another machine, it is recognised when it has not renewed the file for a minute.
"""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from pathlib import Path
from typing import Self

import fsspec
import psutil

from raybrake.errors import InputError, RaybrakeError
from raybrake.store.storage import ignoring_storage_errors, storage_errors

LEASE_SECONDS = 60.0


def is_held(url: str, text: bytes) -> bool:
    """Whether this process can reach the store, and finds it claimed by the driver that wrote `text`."""
    try:
        files, path = fsspec.url_to_fs(f"{url}.claim", use_listings_cache=False)
        return bool(files.cat_file(path) == text)
    except Exception:  # each kind of storage has errors of its own
        return False


class Claim:
    def __init__(self, url: str, file: str | None = None) -> None:
        """The claim is the `file`, or else URL.claim."""
        self.url = url
        self.files, self.path = fsspec.url_to_fs(file or f"{url}.claim", use_listings_cache=False)
        owner = {"host": socket.gethostname(), "pid": os.getpid(), "started": psutil.Process().create_time()}
        self.text = json.dumps(owner | {"id": uuid.uuid4().hex}).encode()
        self.released = threading.Event()
        self.renewer = threading.Thread(target=self._renew, daemon=True)

    def __enter__(self) -> Self:
        with storage_errors(self.url):
            if "://" not in self.url:
                self.files.makedirs(self.path.rpartition("/")[0], exist_ok=True)
            while not self._create():
                with contextlib.suppress(FileNotFoundError):
                    seen = self.files.cat_file(self.path)
                    if holder := self._live_holder(seen):
                        raise InputError(f"{self.url}: in use by {holder}.")
                    if self.files.cat_file(self.path) == seen:
                        self.files.rm_file(self.path)
        self.renewer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.released.set()
        self.renewer.join()
        with ignoring_storage_errors():  # a claim that is left lapses by itself
            if self._is_ours():
                self.files.rm_file(self.path)

    def check(self) -> None:
        """Call before each write: a driver that slept past its lease may have been replaced."""
        if not self._is_ours():
            raise RaybrakeError(f"{self.url}: another driver has taken over this store, so this one stops.")

    def _is_ours(self) -> bool:
        try:
            return bool(self.files.cat_file(self.path) == self.text)
        except FileNotFoundError:
            return False

    def _create(self) -> bool:
        try:
            if "://" in self.url:
                self.files.pipe_file(self.path, self.text, mode="create")
            else:  # fsspec would look first and write afterwards, so that two drivers could both win
                with Path(self.path).open("xb") as stream:
                    stream.write(self.text)
        except FileExistsError:
            return False
        return True

    def _live_holder(self, text: bytes) -> str | None:
        if not text:  # its driver is about to fill it in, or died first
            time.sleep(1)
            return None
        age = time.time() - self.files.modified(self.path).timestamp()
        try:
            owner = json.loads(text)
            host, pid, started = owner["host"], owner["pid"], owner["started"]
        except (ValueError, KeyError, TypeError):
            return f"an unknown driver. If none is running, delete {self.path}"
        if host != socket.gethostname():
            wait = LEASE_SECONDS - age
            return f"process {pid} on {host}. If that has died, try again in {wait:.0f} s" if wait > 0 else None
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(pid)
            if abs(process.create_time() - started) < 2 and process.status() != psutil.STATUS_ZOMBIE:
                return f"process {pid} on this machine. Wait for it, or stop it"
        return None

    def _renew(self) -> None:
        while not self.released.wait(LEASE_SECONDS / 6):
            with contextlib.suppress(Exception):  # the next write reports a store that is out of reach
                if not self._is_ours():
                    return
                if "://" in self.url:
                    self.files.pipe_file(self.path, self.text)
                else:
                    os.utime(self.path)
