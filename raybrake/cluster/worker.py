"""What runs in a worker process around each piece of work."""

import contextlib
import faulthandler
import functools
import os
import queue
import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import psutil
import threadpoolctl

from raybrake.cluster.session import REAL_HOME
from raybrake.errors import RaybrakeError
from raybrake.store.record import versions

SETUPS_KEPT = 32  # a sweep's cells take turns
_FIRST_FETCH_SECONDS = 2
_setups: dict[str, Any] = {}
_hung, _advanced = threading.Event(), threading.Event()


class Failure(NamedTuple):
    """Why a piece of work gave no result. A fatal one ends the whole run."""

    reason: str
    fatal: bool = False
    timed_out: bool = False


def attempt(work: Callable[[], Any], caught: type[BaseException] = Exception) -> Any:
    """The result, or a Failure."""
    try:
        return work()
    except RaybrakeError as error:
        return Failure(str(error))
    except caught as error:
        return Failure(f"{type(error).__name__}: {error}")


@functools.cache
def _prepare_process() -> None:
    os.environ["HOME"] = os.environ.get(REAL_HOME) or os.environ.get("HOME", "")
    threadpoolctl.threadpool_limits(1)


def _fetch(reference: Any) -> Any:
    """Ray asks any host that has a copy, even a lost one, and by itself asks again only after 10, 30 and 70 s."""
    import ray

    seconds = _FIRST_FETCH_SECONDS
    while True:
        try:
            return ray.get(reference, timeout=seconds)
        except ray.exceptions.GetTimeoutError:
            seconds += 1  # so that a slow link gets through in the end


def _setup(reference: Any) -> Any:
    """Fetch a shared object once, so that whatever it precomputes lasts between calls."""
    key = reference.hex()
    _setups[key] = _setups.pop(key) if key in _setups else _fetch(reference)
    if len(_setups) > SETUPS_KEPT:
        del _setups[next(iter(_setups))]
    return _setups[key]


def _end_process() -> None:
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            child.kill()
    os._exit(1)


def still_working() -> None:
    """Start the timeout afresh. A piece of work that holds several fits calls this after each."""
    _advanced.set()


@functools.cache
def _one_thread() -> queue.SimpleQueue[Callable[[], None]]:
    """All work is done in one thread, since stanli can crash in any but the one that loaded it."""
    waiting = queue.SimpleQueue[Callable[[], None]]()

    def serve() -> None:
        while True:
            waiting.get()()

    threading.Thread(target=serve, daemon=True).start()
    return waiting


def _within(seconds: float, work: Callable[[], Any]) -> Any:
    """Compiled code cannot be interrupted. So a hung worker reports it, then ends, and Ray starts another."""
    outcome: list[Any] = []

    def run() -> None:
        outcome.append(attempt(work, BaseException))
        still_working()

    _advanced.clear()
    _one_thread().put(run)
    while not outcome:
        faulthandler.dump_traceback_later(2 * seconds + 30, exit=True)  # for a hang that holds the interpreter's lock
        if not _advanced.wait(seconds):
            break
        _advanced.clear()
    faulthandler.cancel_dump_traceback_later()
    if outcome:
        return outcome[0]
    _hung.set()
    threading.Timer(2, _end_process).start()
    return Failure(f"no result within the timeout of {seconds:g} s", timed_out=True)


def execute(setup: list[Any], argument: Any, seconds: float, expected: Mapping[str, str]) -> Any:
    """Call the shared object on one argument. It comes in a list so that Ray does not fetch it every time."""
    if _hung.is_set():
        _end_process()
    _prepare_process()
    own = versions()
    if differences := [f"{name} {own.get(name)}, not {its}" for name, its in expected.items() if own.get(name) != its]:
        return Failure(f"A worker has {'; '.join(differences)} as on the driver. Install the same everywhere.", True)
    return _within(seconds, functools.partial(_setup(setup[0]), argument))


class Actor:
    def ready(self) -> None:
        """Answering shows that the actor has a core, and is alive."""

    def execute(self, *arguments: Any) -> Any:
        return execute(*arguments)
