"""Send a command to a cluster with the files that it reads, and bring its results back."""

import contextlib
import hashlib
import logging
import shlex
import socket
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from raybrake.cluster.jobs import ON_THE_HEAD, Jobs, OutOfReach, jobs_at, new_job_id
from raybrake.errors import InputError, Interrupted, RaybrakeError
from raybrake.files.text import PathLike
from raybrake.pipeline.job_inputs import Parcel, rewrite

_USAGE_ERROR = 2
log = logging.getLogger(__name__)


def _lasting_place(local: Path) -> str:
    """Ray deletes a job's own folder. This one depends only on the local path, so the same command resumes."""
    key = hashlib.sha256(f"{socket.gethostname()}:{local}".encode()).hexdigest()[:16]
    return f"{ON_THE_HEAD}/{key}/{local.name}"


@contextlib.contextmanager
def _saying_how_to_go_on(address: str, job_id: str, fetch: PathLike | None) -> Iterator[None]:
    """If we give up or are stopped, name the command that takes the job up again."""
    show = ["raybrake", "job", job_id, "--address", address]
    again = shlex.join([*show, "--follow"] if fetch is None else [*show, "--follow", "--fetch", str(fetch)])
    try:
        yield
    except OutOfReach as error:
        raise RaybrakeError(f"{error} The job goes on. To take it up again: {again}") from None
    except KeyboardInterrupt:
        raise Interrupted(
            f"The job goes on. To stop it: {shlex.join(show)} --stop. To take it up again: {again}"
        ) from None


def _bring_home(jobs: Jobs, status: dict[str, Any], folders: dict[str, Path]) -> dict[str, Any]:
    """The status, with the paths that were fetched. A job that ends with 1 may have results too."""
    fetched = []
    for output, folder in folders.items():
        try:
            jobs.fetch(output, folder)
        except RaybrakeError as error:
            if status["exit_status"] == 0 or isinstance(error, OutOfReach):
                raise
            log.warning("%s", error)
        else:
            fetched.append(str(folder / PurePosixPath(output).name))
    return status | {"fetched": fetched}


def job(
    address: str, job_id: str | None = None, *, follow: bool = False, stop: bool = False, fetch: PathLike | None = None
) -> dict[str, Any]:
    """A submitted job's state, exit status and results. `follow` copies its log to stderr until it ends.

    `fetch` names a local folder, into which the job's outputs are copied once it has ended. With no `job_id`, it
    returns all of raybrake's `jobs`, the oldest first.
    """
    if job_id is None:
        if follow or stop or fetch:
            raise InputError("Give the ID of the job. To list the jobs, give only --address.")
        with jobs_at(address) as jobs:
            return {"jobs": jobs.listed()}
    with jobs_at(address) as jobs, _saying_how_to_go_on(address, job_id, fetch):
        status = jobs.status(job_id, stop=stop, show=sys.stderr.write if follow else None)
        if fetch is None:
            return status
        if status["exit_status"] is None:
            raise InputError(f"Job {job_id} is still {status['state']}. Add --follow to wait for it.")
        if not status["outputs"]:
            raise InputError(f"Job {job_id} has nothing to fetch: its results went to {status['results']}.")
        return _bring_home(jobs, status, dict.fromkeys(status["outputs"], Path(fetch)))


def submit(address: str, command: Sequence[str], *, detach: bool = False) -> dict[str, Any]:
    """Run a raybrake command, given as a list of words, on the cluster whose Jobs API is at `address`.

    A relative `--out` is a local path, to which the results return. A full one is on the head node.
    """
    command = list(command[1:] if list(command[:1]) == ["raybrake"] else command)
    if not command or command[0] in ("submit", "job"):
        raise InputError("Give the command to run after --, as in: -- study --out study.zarr")
    parcel, returning, places = Parcel(), {}, []
    arguments, positions = rewrite(command, parcel)
    for position in positions:
        word = arguments[position]
        if "://" in word or Path(word).is_absolute():
            places.append(word if "://" in word else f"{word} on the cluster's head node")
        else:
            local = Path(word).expanduser().resolve()
            arguments[position] = _lasting_place(local)
            returning[arguments[position]] = local.parent
            places.append(f"the cluster's head node, until you fetch {local.name}" if detach else str(local))
    outputs = [arguments[position] for position in positions if "://" not in arguments[position]]
    results = " and ".join(places) or "the job's log"
    job_id, home = new_job_id(), next(iter(returning.values()), None)
    with tempfile.TemporaryDirectory(prefix="raybrake-job-") as folder:
        parcel.write(archive := Path(folder, "inputs.zip"))
        with jobs_at(address) as jobs, _saying_how_to_go_on(address, job_id, home):
            jobs.start(job_id, arguments, inputs=archive if parcel.files else None, results=results, outputs=outputs)
            log.info("Submitted job %s. Its results go to %s.", job_id, results)
            status = jobs.status(job_id, show=None if detach else sys.stderr.write)
            wrote_nothing = status["exit_status"] == _USAGE_ERROR or {"--dry-run", "--help"} & set(arguments)
            return status if detach or wrote_nothing else _bring_home(jobs, status, returning)
