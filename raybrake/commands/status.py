"""`status`: the summary of any store."""

import contextlib
from collections.abc import Iterator
from typing import Any

from raybrake.cluster.fanout import DaskExecutor
from raybrake.cluster.session import ray_session
from raybrake.files.text import PathLike
from raybrake.results.calibration.tally import tally_calibration
from raybrake.results.study.tally import tally_study
from raybrake.store.format import read_header


@contextlib.contextmanager
def dask_scheduler(address: str | None = None) -> Iterator[Any]:
    """A value for Dask's `scheduler=`: the Ray cluster at `address`, or threads if there is none."""
    if address is None:
        yield "threads"
    else:
        with ray_session(address=address):
            yield DaskExecutor()


def status(store: PathLike, *, address: str | None = None) -> dict[str, Any]:
    """Summarise any store, finished or not. With `address`, Dask runs on that Ray cluster."""
    found = read_header(store)
    if found["kind"] == "fit":
        return dict(found["summary"])
    with dask_scheduler(address) as scheduler:
        if found["kind"] == "study":
            return tally_study(store, scheduler).summary(scheduler).to_json()
        return tally_calibration(store, scheduler).summary().to_json()
