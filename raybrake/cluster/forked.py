"""The cores of this machine without Ray, for work that is over before Ray would have started."""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from functools import partial
from typing import Any

from raybrake.cluster.worker import attempt

_pieces: dict[int, Callable[[], Any]] = {}  # in a fork


def usable_cores(pieces: int, limit: int | None, *, fewest_each: int = 2) -> int:
    """How many processes should share this work. Only Linux forks safely, and not beside a running Ray."""
    has_ray = "ray" in sys.modules and sys.modules["ray"].is_initialized()
    if sys.platform != "linux" or has_ray or multiprocessing.current_process().daemon:
        return 1
    return max(min(limit or len(os.sched_getaffinity(0)), pieces // fewest_each), 1)


def _start_fork(function: Callable[[Any], Any], inputs: Mapping[int, Any]) -> None:
    """Keep the work, and end when the parent does."""
    _pieces.update({key: partial(function, each) for key, each in inputs.items()})

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C for all
    threading.Thread(target=watch, daemon=True).start()


def _do_piece(key: int) -> Any:
    return attempt(_pieces[key])


def each_forked(function: Callable[[Any], Any], inputs: Mapping[int, Any], cores: int) -> Generator[tuple[int, Any]]:
    """Yield (key, result or Failure) as pieces finish. If a process dies, the rest are done in this one.

    The forks inherit the function and its inputs, so only the results are pickled.
    """
    left = dict(inputs)
    if cores > 1:
        others = set(multiprocessing.active_children())
        pool = ProcessPoolExecutor(cores, multiprocessing.get_context("fork"), _start_fork, (function, inputs))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)  # of threads, whose locks the work does not take
                keys = {pool.submit(_do_piece, key): key for key in inputs}
            for future in as_completed(keys):
                yield keys[future], future.result()
                del left[keys[future]]
        except BrokenExecutor:
            pass
        finally:
            for process in set(multiprocessing.active_children()) - others if left else ():
                process.kill()
            pool.shutdown(cancel_futures=True)
    for key, each in left.items():
        yield key, attempt(partial(function, each))
