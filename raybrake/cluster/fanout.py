"""Bounded fan-out over Ray tasks or a pool of actors. Both follow the cluster as nodes come and go."""

import collections
import concurrent.futures
import functools
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, NamedTuple

from raybrake.cluster import worker
from raybrake.cluster.session import check_for_stop, is_private
from raybrake.cluster.worker import Failure
from raybrake.errors import RaybrakeError
from raybrake.store.record import versions

_ATTEMPTS = 6  # on workers that die
_DEPTH = 3  # pieces in flight for each core, which carries the workers through the driver's writes
_FIRST_DEMAND = 32  # cores to ask of a cluster that has none yet
_SURVEY_SECONDS, _POLL_SECONDS = 2.0, 1.0
_PINNED = ("raybrake", "code", "numpy", "scipy", "numba", "stanli")  # these decide the stored numbers


class Work(NamedTuple):
    """`setup(argument)` runs on a worker. Pieces with the same setup share one copy of it."""

    key: Any
    setup: Callable[[Any], Any]
    argument: Any


@functools.lru_cache(1)
def _cluster_cores(survey: float) -> int:
    import ray

    return int(ray.cluster_resources().get("CPU", 0))


def cores(limit: int | None) -> int:
    """The cluster's cores, as of the last second or two, up to `limit`."""
    count = _cluster_cores(time.monotonic() // _SURVEY_SECONDS)
    return min(count, limit or count)


def _wanted(limit: int | None) -> int:
    """The cores to ask for. An autoscaler grows only for pending work, so a cluster is asked for more than it has."""
    have = cores(limit)
    wanted = have if is_private() else _DEPTH * have + _FIRST_DEMAND
    return max(min(wanted, limit or wanted), 1)


class _Tasks:
    def __init__(self, limit: int | None) -> None:
        import ray

        self.remote = ray.remote(num_cpus=1, max_retries=0)(worker.execute)
        self.limit, self.capacity, self.flying = limit, 0, 0

    def survey(self) -> None:
        is_limited = self.limit is not None and not (is_private() and self.limit >= cores(None))
        self.capacity = _wanted(self.limit) if is_limited else max(_DEPTH * cores(None), _wanted(None))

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
    """Work goes only to actors that have answered. A dead one is replaced rather than restarted in place.

    A lost host takes all its actors: the busy, the idle and those that wait for a core. Work sent to each in turn would
    use up its attempts without running, so after a death every actor must answer again.
    """

    def __init__(self, limit: int | None, pieces: int) -> None:
        import ray

        self.remote: Any = ray.remote(num_cpus=1)(worker.Actor)
        self.limit, self.pieces = limit, pieces
        self.load: dict[Any, int] = {}  # pieces in flight, for every actor
        self.owners: dict[Any, Any] = {}
        self.asked: dict[Any, Any] = {}  # the actor of each awaited answer
        self.answered: list[Any] = []
        self.largest = 0
        self.failed_starts = 0  # since an actor last answered or gave a result

    def survey(self) -> None:
        import ray

        if self.asked:
            for answer in ray.wait(list(self.asked), num_returns=len(self.asked), timeout=0)[0]:
                self._hear(answer)
        for _ in range(min(_wanted(self.limit), self.pieces) - len(self.load)):
            actor = self.remote.remote()
            self.load[actor] = 0
            self.asked[actor.ready.remote()] = actor
        self.largest = max(self.largest, len(self.load))

    def _hear(self, answer: Any) -> None:
        actor = self.asked.pop(answer)
        if actor not in self.load:
            return
        result, died = _collect(answer)
        if not died:
            self.answered.append(actor)
            self.failed_starts = 0
            return
        self._drop(actor)
        self.failed_starts += 1
        if self.failed_starts > _ATTEMPTS * self.largest:
            raise RaybrakeError(f"{self.failed_starts} workers in a row died while starting: {result}")

    def _drop(self, actor: Any) -> None:
        import ray

        del self.load[actor]
        ray.kill(actor)

    def has_room(self) -> bool:
        return any(self.load[actor] < _DEPTH for actor in self.answered)

    def launch(self, arguments: tuple[Any, ...]) -> Any:
        actor = min(self.answered, key=self.load.__getitem__)
        reference = actor.execute.remote(*arguments)
        self.load[actor] += 1
        self.owners[reference] = actor
        return reference

    def landed(self, reference: Any, died: bool) -> None:
        actor = self.owners.pop(reference)
        if actor not in self.load:
            return
        if died:
            self._drop(actor)
            self.asked |= {other.ready.remote(): other for other in self.answered if other in self.load}
            self.answered = []
        else:
            self.load[actor] -= 1
            self.failed_starts = 0

    def close(self) -> None:
        for actor in list(self.load):
            self._drop(actor)


def _collect(reference: Any) -> tuple[Any, bool]:
    """The result and False, or what Ray says of the worker's death and True."""
    import ray

    try:
        result = ray.get(reference)
    except ray.exceptions.RayError as error:
        lines = str(error).strip().splitlines()
        if isinstance(error, ray.exceptions.RayTaskError) or "ModuleNotFoundError" in str(error):
            problem = next((line for line in reversed(lines) if "Error" in line), lines[-1])
            raise RaybrakeError(f"A worker could not load the work; has it the same raybrake? {problem}") from None
        return " ".join(line for line in lines if not line.startswith("\t")), True  # the indented lines hold only ids
    if isinstance(result, Failure) and result.fatal:
        raise RaybrakeError(result.reason)
    return result, False


class _Attempt(NamedTuple):
    """A piece of work, the reference to its setup, and which try this is."""

    work: Work
    setup: Any
    number: int = 1


def _first_attempts(work: Iterable[Work]) -> Iterator[_Attempt]:
    import ray

    recent: dict[int, tuple[Any, Any]] = {}  # each holds its setup, so that no other object gets that id
    for piece in work:
        key = id(piece.setup)
        recent[key] = recent.pop(key) if key in recent else (piece.setup, ray.put(piece.setup))
        if len(recent) > worker.SETUPS_KEPT:
            del recent[next(iter(recent))]
        yield _Attempt(piece, recent[key][1])


def _finished(flying: list[Any]) -> list[Any]:
    """Each look costs time for every piece in flight, so with many it waits for several."""
    import ray

    if not flying:
        time.sleep(0.02)
        return []
    if not ray.wait(flying, num_returns=len(flying) // 16 + 1, timeout=_POLL_SECONDS)[0]:
        return []
    return list(ray.wait(flying, num_returns=len(flying), timeout=0)[0])


def fan_out(
    work: Iterable[Work],
    *,
    timeout: float,
    workers: int | None = None,
    actors: int = 0,
    split: Callable[[Work, bool], list[Work]] = lambda work, died: [],
    between: Callable[[], None] = lambda: None,
) -> Generator[tuple[Any, Any]]:
    """Yield (key, result or Failure) as pieces finish. Call it inside `ray_session`.

    The work goes to a pool of at most `actors` actors, or else to tasks. `split` may give smaller pieces in place of
    one that timed out or whose worker died. `between` is called about every second, even if nothing finishes.
    """
    import ray

    _cluster_cores.cache_clear()
    pool = _Actors(workers, actors) if actors else _Tasks(workers)
    expected = {name: versions()[name] for name in _PINNED}
    fresh = _first_attempts(work)
    again = collections.deque[_Attempt]()
    flying: dict[Any, _Attempt] = {}
    exhausted = False
    try:
        while flying or again or not exhausted:
            check_for_stop()
            between()
            pool.survey()
            while (again or not exhausted) and pool.has_room():
                if (attempt := again.popleft() if again else next(fresh, None)) is None:
                    exhausted = True
                else:
                    flying[pool.launch(([attempt.setup], attempt.work.argument, timeout, expected))] = attempt
            for reference in _finished(list(flying)):
                attempt = flying.pop(reference)
                result, died = _collect(reference)
                pool.landed(reference, died)
                is_lost = died or (isinstance(result, Failure) and result.timed_out)
                if is_lost and (parts := split(attempt.work, died)):
                    again.extend(_Attempt(part, attempt.setup) for part in parts)
                elif died and attempt.number < _ATTEMPTS:
                    again.append(attempt._replace(number=attempt.number + 1))
                elif died:
                    yield attempt.work.key, Failure(f"its worker died {_ATTEMPTS} times: {result}")
                else:
                    yield attempt.work.key, result
    finally:
        for reference in flying:
            ray.cancel(reference, force=not actors)
        pool.close()


class DaskExecutor(concurrent.futures.Executor):
    """Runs Dask's tasks as Ray tasks: `dask.compute(..., scheduler=DaskExecutor())`, inside `ray_session`."""

    def __init__(self) -> None:
        import ray

        self._max_workers = _DEPTH * max(cores(None), 1)  # Dask looks for this name
        self._remote = ray.remote(_call)

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> concurrent.futures.Future[Any]:
        check_for_stop()
        return self._remote.remote(functools.partial(function, *args, **kwargs)).future()


def _call(function: Callable[[], Any]) -> Any:
    return function()
