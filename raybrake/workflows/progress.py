"""Work on Ray, with a progress bar."""

import contextlib
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from tqdm import tqdm

from raybrake.errors import Interrupted
from raybrake.runtime.cluster import ray_session
from raybrake.runtime.fanout import Work, fan_out

DEFAULT_TIMEOUT = 3600.0


@dataclass(frozen=True)
class RayRun:
    """The options of every command that uses Ray. `timeout` is for one piece of work."""

    workers: int | None
    address: str | None
    progress: bool
    timeout: float = DEFAULT_TIMEOUT

    @contextlib.contextmanager
    def results(
        self, work: Iterable[Work], *, if_stopped: str, bar: Mapping[str, Any], actors: bool = False
    ) -> Iterator[tuple[Iterator[tuple[Any, Any]], tqdm]]:
        """Give the (key, result) pairs as they come, and a bar for the caller to advance. `bar` holds its options."""
        interval = 0.2 if sys.stderr.isatty() else 15  # in a log file, a line now and then is enough
        try:
            with (
                ray_session(self.workers, self.address),
                tqdm(disable=not self.progress, file=sys.stderr, mininterval=interval, **bar) as shown,
                contextlib.closing(fan_out(work, timeout=self.timeout, workers=self.workers, actors=actors)) as pairs,
            ):
                yield pairs, shown
        except KeyboardInterrupt:
            raise Interrupted(f"Stopped. {if_stopped}") from None
