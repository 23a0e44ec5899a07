"""Work on Ray, with a progress bar."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import threadpoolctl
from tqdm import tqdm

from raybrake.errors import InputError, Interrupted
from raybrake.runtime.cluster import job_address, ray_session
from raybrake.runtime.fanout import Work, fan_out
from raybrake.runtime.worker import Failure, attempt

DEFAULT_TIMEOUT = 3600.0
Input, Result = TypeVar("Input"), TypeVar("Result")


class Bar(NamedTuple):
    name: str
    unit: str
    total: int
    done: int = 0


@dataclass(frozen=True)
class RayRun:
    """The options of every command that uses Ray. `timeout` is for one piece of work."""

    workers: int | None
    address: str | None
    progress: bool
    timeout: float = DEFAULT_TIMEOUT

    def __post_init__(self) -> None:
        if self.workers is not None and self.workers < 1:
            raise InputError("workers must be at least 1.")

    @contextlib.contextmanager
    def showing(self, bar: Bar, if_stopped: str) -> Iterator[tqdm]:
        interval = 0.2 if sys.stderr.isatty() else 15  # in a log file, a line now and then is enough
        labels = {"desc": bar.name, "unit": f" {bar.unit}", "total": bar.total, "initial": bar.done}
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

    def each_pulsar(
        self, function: Callable[[Input], Result], pulsars: Sequence[Input], *, name: str, local_up_to: int
    ) -> list[Result | Failure]:
        """Results in the order of `pulsars`. A few are done in this process, which spares starting Ray."""
        results: dict[int, Result | Failure] = {}
        is_local = (len(pulsars) <= local_up_to or self.workers == 1) and not (self.address or job_address())
        with contextlib.ExitStack() as stack:
            shown = stack.enter_context(self.showing(Bar(name, "pulsars", len(pulsars)), "Run the same command again."))
            if is_local or not pulsars:
                stack.enter_context(threadpoolctl.threadpool_limits(1))  # as on a worker, so that sums round alike
                pairs = ((row, attempt(functools.partial(function, each))) for row, each in enumerate(pulsars))
            else:
                pairs = stack.enter_context(self.results(Work(row, function, each) for row, each in enumerate(pulsars)))
            for row, result in pairs:
                results[row] = result
                shown.update()
        return [results[row] for row in range(len(pulsars))]
