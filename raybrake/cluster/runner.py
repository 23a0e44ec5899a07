"""Work on Ray, with a progress bar."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Callable, Container, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import threadpoolctl
from tqdm import tqdm

from raybrake.cluster.fanout import Work, fan_out
from raybrake.cluster.forked import each_forked, usable_cores
from raybrake.cluster.session import job_address, ray_session, running_ray
from raybrake.cluster.worker import Failure
from raybrake.compiled import ready_to_load_kernels
from raybrake.errors import InputError, Interrupted
from raybrake.store.cache import Cache

DEFAULT_TIMEOUT = 3600.0
_PATIENCE = 8.0  # s
Input = TypeVar("Input")
Result = TypeVar("Result")


_bar_name = contextvars.ContextVar[str | None]("bar_name", default=None)


@contextlib.contextmanager
def bars_named(name: str) -> Iterator[None]:
    """For a command that runs several studies."""
    token = _bar_name.set(name)
    try:
        yield
    finally:
        _bar_name.reset(token)


@contextlib.contextmanager
def _naming_the_slowest(shown: tqdm, labels: Sequence[str] | np.ndarray, done: Container[int]) -> Iterator[None]:
    """Work starts in order, so the first pulsar that is not done has run longest. The bar names it if it stays."""
    has_ended = threading.Event()

    def watch() -> None:
        before = None
        while not has_ended.wait(_PATIENCE):
            first = next((label for row, label in enumerate(labels) if row not in done), None)
            is_slow = first is not None and first == before
            shown.set_postfix_str(f"waiting for {first}" if is_slow else "", refresh=is_slow)
            before = first

    if len(labels) and not shown.disable:
        threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        has_ended.set()
        shown.set_postfix_str("", refresh=False)


class Bar(NamedTuple):
    name: str
    unit: str
    total: int
    done: int = 0


@dataclass(frozen=True)
class RayRun:
    """The options of every command that uses Ray. `timeout` is for one piece of work.

    Each pulsar's work is kept in `cache`. A Ray that is started lives as long as `lasting`, for later steps to share.
    """

    workers: int | None
    address: str | None
    progress: bool
    timeout: float = DEFAULT_TIMEOUT
    cache: Cache | None = None
    lasting: contextlib.ExitStack | None = None
    may_join: bool = True  # the cluster that this process is a job of

    def __post_init__(self) -> None:
        if self.workers is not None and self.workers < 1:
            raise InputError("workers must be at least 1.")

    @contextlib.contextmanager
    def showing(self, bar: Bar, if_stopped: str) -> Iterator[tqdm]:
        interval = 0.2 if sys.stderr.isatty() else 15  # in a log file, a line now and then is enough
        labels = {"desc": _bar_name.get() or bar.name, "unit": f" {bar.unit}", "total": bar.total, "initial": bar.done}
        try:
            with tqdm(disable=not self.progress, file=sys.stderr, mininterval=interval, **labels) as shown:
                yield shown
        except KeyboardInterrupt:
            raise Interrupted(f"Stopped. {if_stopped}") from None

    @contextlib.contextmanager
    def results(self, work: Iterable[Work], **options: Any) -> Iterator[Iterator[tuple[Any, Any]]]:
        """The (key, result) pairs as they come. `options` are those of `fan_out`."""
        with (
            ray_session(self.workers, self.address),
            contextlib.closing(fan_out(work, timeout=self.timeout, workers=self.workers, **options)) as pairs,
        ):
            yield pairs

    def _pairs(
        self, function: Callable[[Any], Any], inputs: dict[int, Any], local_up_to: int
    ) -> Generator[tuple[int, Any]]:
        on_a_cluster = self.address or (self.may_join and job_address())
        if not inputs or ((len(inputs) <= local_up_to or self.workers == 1) and not on_a_cluster):
            if (cores := usable_cores(len(inputs), self.workers)) > 1:
                ready_to_load_kernels()
            with threadpoolctl.threadpool_limits(1):  # as on a worker, so that sums round alike
                yield from each_forked(function, inputs, cores)
            return
        if self.lasting is not None:
            self.lasting.enter_context(running_ray(self.workers, self.address))
        with self.results(Work(row, function, each) for row, each in inputs.items()) as pairs:
            yield from pairs

    def each_pulsar(
        self,
        function: Callable[[Input], Result],
        pulsars: Sequence[Input],
        *,
        name: str,
        local_up_to: int,
        settings: Any = None,
        labels: Sequence[str] | np.ndarray = (),
    ) -> list[Result | Failure]:
        """Results in the order of `pulsars`. A few are done without Ray: in this process, or its forks.

        `settings` are whatever else the results depend on. `labels` name the pulsars on the bar.
        """
        entries = self.cache.entries(name, pulsars, settings) if self.cache else []
        results = {row: result for row, entry in enumerate(entries) if (result := Cache.read(entry)) is not None}
        missing = {row: pulsar for row, pulsar in enumerate(pulsars) if row not in results}
        advice = "Run the same command to resume." if self.cache else "Nothing was written; run the same command again."
        with (
            self.showing(Bar(name, "pulsars", len(pulsars), len(results)), advice) as shown,
            contextlib.closing(self._pairs(function, missing, local_up_to)) as pairs,
            _naming_the_slowest(shown, labels, results),
        ):
            for row, result in pairs:
                results[row] = result
                if self.cache and not self.cache.is_read_only and not isinstance(result, Failure):
                    Cache.write(entries[row], result)
                shown.update()
        return [results[row] for row in range(len(pulsars))]
