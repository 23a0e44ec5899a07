"""Bounded fan-out over Ray tasks or a pool of actors. Both follow the cluster as nodes come and go."""

import collections
import concurrent.futures
import functools
import time
from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple

from raybrake.errors import RaybrakeError
from raybrake.runtime import worker
from raybrake.runtime.cluster import check_for_stop
from raybrake.runtime.worker import Failure
from raybrake.store.format import versions

_ATTEMPTS = 6  # on workers that die
_DEPTH = 3  # pieces in flight for each core, which carries the workers through the driver's writes
_PINNED = ("raybrake", "numpy", "scipy", "numba", "stanli")  # these decide the stored numbers


class Work(NamedTuple):
    """`setup(argument)` runs on a worker. Consecutive pieces with the same setup share one copy of it."""

    key: Any
    setup: Callable[[Any], Any]
    argument: Any


def _cores(limit: int | None) -> int:
    import ray

    cores = int(ray.cluster_resources().get("CPU", 0))
    return min(cores, limit or cores)


class _Tasks:
    def __init__(self, limit: int | None) -> None:
        import ray

        self.remote = ray.remote(num_cpus=1, max_retries=0)(worker.execute)
        self.limit, self.capacity, self.flying = limit, 0, 0

    def survey(self) -> None:
        cores = _cores(None)
        # One task is always offered, so that an autoscaler sees the demand.
        self.capacity = self.limit if self.limit and self.limit < cores else max(_DEPTH * cores, 1)

    def has_room(self) -> bool:
        return self.flying < self.capacity

    def launch(self, arguments: tuple[Any, ...]) -> Any:
        self.flying += 1
        return self.remote.remote(*arguments)

    def landed(self, reference: Any, died: bool) -> None:
        self.flying -= 1

    def close(self) -> None:
        """Tasks hold nothing."""


class _Actors:
    """Work goes only to actors that have a core. A dead one is replaced rather than restarted in place."""

    def __init__(self, limit: int | None) -> None:
        import ray

        self.remote: Any = ray.remote(num_cpus=1)(worker.Actor)
        self.limit = limit
        self.starting: dict[Any, Any] = {}
        self.load: dict[Any, int] = {}
        self.owners: dict[Any, Any] = {}

    def survey(self) -> None:
        for _ in range(max(_cores(self.limit), 1) - len(self.load) - len(self.starting)):
            actor = self.remote.remote()
            self.starting[actor.ready.remote()] = actor

    def has_room(self) -> bool:
        import ray

        if self.starting:
            for answer in ray.wait(list(self.starting), timeout=0)[0]:
                self.load[self.starting.pop(answer)] = 0
        return min(self.load.values(), default=_DEPTH) < _DEPTH

    def launch(self, arguments: tuple[Any, ...]) -> Any:
        actor = min(self.load, key=self.load.__getitem__)
        reference = actor.execute.remote(*arguments)
        self.load[actor] += 1
        self.owners[reference] = actor
        return reference

    def landed(self, reference: Any, died: bool) -> None:
        import ray

        actor = self.owners.pop(reference)
        if actor in self.load:
            self.load[actor] -= 1
            if died:
                del self.load[actor]
                ray.kill(actor)

    def close(self) -> None:
        import ray

        for actor in (*self.load, *self.starting.values()):
            ray.kill(actor)


def _collect(reference: Any) -> tuple[Any, bool]:
    """The result, and whether the worker died instead."""
    import ray

    try:
        result = ray.get(reference)
    except ray.exceptions.RayError as error:
        lines = str(error).strip().splitlines()
        if isinstance(error, ray.exceptions.RayTaskError) or "ModuleNotFoundError" in str(error):
            problem = next((line for line in reversed(lines) if "Error" in line), lines[-1])
            raise RaybrakeError(f"A worker could not load the work; has it the same raybrake? {problem}") from None
        return Failure(f"its worker died {_ATTEMPTS} times: {lines[0]}"), True
    if isinstance(result, Failure) and result.fatal:
        raise RaybrakeError(result.reason)
    return result, False


def fan_out(
    work: Iterable[Work], *, timeout: float, workers: int | None = None, actors: bool = False
) -> Generator[tuple[Any, Any]]:
    """Yield (key, result or Failure) as pieces finish. Call it inside `ray_session`."""
    import ray

    pool = (_Actors if actors else _Tasks)(workers)
    expected = {name: versions()[name] for name in _PINNED}
    pieces, setup, shared = iter(work), None, None
    again: collections.deque[tuple[Any, tuple[Any, ...], int]] = collections.deque()
    flying: dict[Any, tuple[Any, tuple[Any, ...], int]] = {}
    surveyed, exhausted = 0.0, False
    try:
        while flying or again or not exhausted:
            check_for_stop()
            if time.monotonic() - surveyed > 1:
                pool.survey()
                surveyed = time.monotonic()
            while (again or not exhausted) and pool.has_room():
                if again:
                    entry = again.popleft()
                elif (piece := next(pieces, None)) is not None:
                    if piece.setup is not setup:
                        setup, shared = piece.setup, ray.put(piece.setup)
                    entry = piece.key, ([shared], piece.argument, timeout, expected), 1
                else:
                    exhausted = True
                    break
                flying[pool.launch(entry[1])] = entry
            if not flying:
                time.sleep(0.02)
            elif ray.wait(list(flying), timeout=0.25)[0]:
                for reference in ray.wait(list(flying), num_returns=len(flying), timeout=0)[0]:
                    key, arguments, attempt = flying.pop(reference)
                    result, died = _collect(reference)
                    pool.landed(reference, died)
                    if died and attempt < _ATTEMPTS:
                        again.append((key, arguments, attempt + 1))
                    else:
                        yield key, result
    finally:
        for reference in flying:
            ray.cancel(reference, force=not actors)
        pool.close()


class DaskExecutor(concurrent.futures.Executor):
    """Runs Dask's tasks as Ray tasks: `dask.compute(..., scheduler=DaskExecutor())`, inside `ray_session`."""

    def __init__(self) -> None:
        import ray

        self._max_workers = _DEPTH * max(_cores(None), 1)  # Dask looks for this name
        self._remote = ray.remote(_call)

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> concurrent.futures.Future[Any]:
        check_for_stop()
        return self._remote.remote(functools.partial(function, *args, **kwargs)).future()


def _call(function: Callable[[], Any]) -> Any:
    return function()
