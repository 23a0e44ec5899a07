"""The Ray Jobs API. Ray finds the token itself, and it is never put into a job."""

import contextlib
import json
import logging
import re
import shlex
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from raybrake._version import __version__
from raybrake.cluster import fetching
from raybrake.cluster.session import environment, is_loopback, quiet_ray, refuse_dead
from raybrake.errors import InputError, RaybrakeError, missing_extra

EXPECTED_VERSION = "RAYBRAKE_EXPECTED_VERSION"
ON_THE_HEAD = "~/raybrake-jobs"
OUTAGE_SECONDS = 600.0  # how long a cluster that has answered before may be out of reach
_TIMEOUTS = (10.0, 40.0)  # seconds to connect, and of silence. Ray's client would wait for ever
_PAUSE_SECONDS = 1.0
_GATEWAY_ERRORS = (502, 503, 504)  # from a proxy that has lost the cluster
_LOG_TAIL = 100_000  # characters
_LONGEST_COMMAND = 100_000  # Linux allows a shell one argument of 128 KiB
# Ray prefers these to the address that it is given.
_NO_OVERRIDES = dict.fromkeys(("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"), "")
log = logging.getLogger(__name__)


class OutOfReach(RaybrakeError):
    """The cluster did not come back in time."""


def _patiently(address: str, request: Callable[[], Any]) -> Any:
    """The response to an HTTP request, which is repeated until an outage is over."""
    import requests

    began = None
    while True:
        try:
            response = request()
        except (requests.exceptions.SSLError, requests.exceptions.InvalidURL):
            raise
        except requests.RequestException:
            pass
        else:
            if response.status_code not in _GATEWAY_ERRORS:
                if began is not None:
                    log.warning("%s answers again.", address)
                return response
        if began is None:
            began = time.monotonic()
            log.warning("%s is out of reach. Waiting up to %.0f s for it.", address, OUTAGE_SECONDS)
        if time.monotonic() - began > OUTAGE_SECONDS:
            raise OutOfReach(f"{address} stayed out of reach for {OUTAGE_SECONDS:.0f} s.")
        time.sleep(_PAUSE_SECONDS)


def _patient_client(address: str) -> Any:
    try:
        import aiohttp  # noqa: F401
        from ray.job_submission import JobSubmissionClient
    except ImportError:
        raise missing_extra("cluster", "Submitting jobs") from None

    class PatientClient(JobSubmissionClient):
        def _do_request(self, *arguments: Any, **options: Any) -> Any:
            send = super()._do_request
            return _patiently(address, lambda: send(*arguments, **{"timeout": _TIMEOUTS, **options}))

    for name in ("ray.dashboard.modules.dashboard_sdk", "ray._private.runtime_env.packaging"):
        logging.getLogger(name).setLevel(logging.WARNING)
    return PatientClient(address)


def _quoted(word: str) -> str:
    """The word for a shell. Only our own folder on the head node is left for it to expand."""
    return f"~/{shlex.quote(word[2:])}" if word.startswith(ON_THE_HEAD) else shlex.quote(word)


def _describe(info: Any) -> dict[str, Any]:
    state = info.status.value.lower()
    code = {"succeeded": 0, "stopped": 130, "failed": info.driver_exit_code or 1}.get(state)
    return {
        "job": info.submission_id,
        "state": state,
        "exit_status": 128 - code if code and code < 0 else code,
        "command": info.entrypoint.removeprefix("python -m "),
        "results": (info.metadata or {}).get("results", ""),
        "outputs": json.loads((info.metadata or {}).get("outputs", "[]")),
    }


def _progress(log: str) -> str:
    """From the last progress bar in a job's log, as in "study: 40/200"."""
    bars = re.findall(r"(\w+): +\d+%\|[^|\n]*\| (\d+/\d+)", log[-_LOG_TAIL:])
    return ": ".join(bars[-1]) if bars else ""


def new_job_id() -> str:
    return f"raybrake_{uuid.uuid4().hex[:16]}"


class Jobs:
    """A cluster's Jobs API. Every request may safely be repeated, and waits out an outage."""

    def __init__(self, address: str) -> None:
        self.address, self.client = address, _patient_client(address)

    def _submit(self, job: str, entrypoint: str, **options: Any) -> None:
        try:
            self.client.submit_job(submission_id=job, entrypoint=entrypoint, **options)
        except RuntimeError as error:
            if f"{job} already exists" not in str(error):  # if it does, only the answer to an earlier try was lost
                raise

    def start(
        self, job: str, arguments: Sequence[str], *, inputs: Path | None, results: str, outputs: Sequence[str]
    ) -> None:
        """Run raybrake on the head node, among the files of the zip archive `inputs`.

        Ray takes an archive whole, whereas from a folder it drops what a .gitignore names.
        """
        entrypoint = " ".join(map(_quoted, ["python", "-m", "raybrake", *arguments]))
        if len(entrypoint.encode()) > _LONGEST_COMMAND:
            raise InputError("The command is too long for a job. Give the files' folder, rather than each file.")
        runtime: dict[str, Any] = {"env_vars": {EXPECTED_VERSION: __version__}}
        if inputs:
            runtime["working_dir"] = str(inputs)
        metadata = {"results": results, "outputs": json.dumps(list(outputs))}
        self._submit(job, entrypoint, runtime_env=runtime, metadata=metadata)

    def status(self, job: str, *, stop: bool = False, show: Callable[[str], Any] | None = None) -> dict[str, Any]:
        """A job's state, exit status and results. With `show`, pass it the job's log until the job ends."""
        if stop:
            self.client.stop_job(job)
        shown = 0
        while True:
            status = _describe(self.client.get_job_info(job))
            if show is not None:
                unseen = self.client.get_job_logs(job)[shown:]
                show(unseen)
                shown += len(unseen)
            if status["exit_status"] is not None or not (stop or show):
                return status | {"progress": _progress(self.client.get_job_logs(job))}
            time.sleep(_PAUSE_SECONDS / 4 if stop else _PAUSE_SECONDS)

    def listed(self) -> list[dict[str, Any]]:
        """Without those that only fetch, and other programs'."""
        ours = [each for each in self.client.list_jobs() if {"results", "outputs"} <= set(each.metadata or ())]
        return [self.status(each.submission_id) for each in sorted(ours, key=lambda each: each.start_time or 0)]

    def fetch(self, output: str, folder: Path) -> None:
        """Copy a file or a folder from the head node into the local `folder`."""
        job, text, has_ended = new_job_id(), "", False
        self._submit(job, f"exec python -m raybrake.cluster.fetching {_quoted(output)}")
        while not (has_ended or fetching.is_whole(text)):
            time.sleep(_PAUSE_SECONDS / 2)
            has_ended = self.client.get_job_status(job).is_terminal()
            text = self.client.get_job_logs(job)
        try:
            fetching.receive(text, output, folder)
        finally:
            self.status(job, stop=True)  # at which the courier empties its log
            with contextlib.suppress(RuntimeError):  # an earlier try may have deleted it
                self.client.delete_job(job)


@contextlib.contextmanager
def jobs_at(address: str) -> Iterator[Jobs]:
    """The Jobs API at this URL. An address that does not answer at first is refused at once."""
    if not address.startswith(("http://", "https://")):
        raise InputError(f"--address {address}: give the URL of the Jobs API, such as http://127.0.0.1:8265.")
    refuse_dead(address)
    with environment(_NO_OVERRIDES), quiet_ray(loopback=is_loopback(address)):
        try:
            yield Jobs(address)
        except RaybrakeError:
            raise
        except Exception as error:
            cause = str(error).strip().partition("\n")[0]
            if type(error).__name__ == "AuthenticationError":
                cause = "it refused our token. Put the cluster's token in RAY_AUTH_TOKEN or ~/.ray/auth_token"
            raise RaybrakeError(f"The Ray Jobs API at {address} failed: {cause}") from None
