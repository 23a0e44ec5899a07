"""The Ray Jobs API. Ray finds the token itself, and it is never put into a job."""

import contextlib
import json
import logging
import shlex
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from raybrake._version import __version__
from raybrake.errors import InputError, RaybrakeError, missing_extra
from raybrake.runtime.cluster import environment, is_loopback, quiet_ray, refuse_dead
from raybrake.runtime.courier import receive

EXPECTED_VERSION = "RAYBRAKE_EXPECTED_VERSION"
ON_THE_HEAD = "~/raybrake-jobs"
_LONGEST_COMMAND = 100_000  # Linux allows a shell one argument of 128 KiB
# Ray prefers these to the address that it is given.
_NO_OVERRIDES = dict.fromkeys(("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"), "")


@contextlib.contextmanager
def _client(address: str) -> Iterator[Any]:
    if not address.startswith(("http://", "https://")):
        raise InputError(f"--address {address}: give the URL of the Jobs API, such as http://127.0.0.1:8265.")
    refuse_dead(address)
    with environment(_NO_OVERRIDES), quiet_ray(loopback=is_loopback(address)):
        try:
            import aiohttp  # noqa: F401
            from ray.job_submission import JobSubmissionClient
        except ImportError:
            raise missing_extra("cluster", "Submitting jobs") from None
        for name in ("ray.dashboard.modules.dashboard_sdk", "ray._private.runtime_env.packaging"):
            logging.getLogger(name).setLevel(logging.WARNING)
        try:
            yield JobSubmissionClient(address)
        except RaybrakeError:
            raise
        except Exception as error:
            cause = str(error).strip().splitlines()[0]
            if type(error).__name__ == "AuthenticationError":
                cause = "it refused our token. Put the cluster's token in RAY_AUTH_TOKEN or ~/.ray/auth_token"
            raise RaybrakeError(f"The Ray Jobs API at {address} failed: {cause}") from None


def _quoted(word: str) -> str:
    """Only our own folder on the head node is left for the shell to expand."""
    return f"~/{shlex.quote(word[2:])}" if word.startswith(ON_THE_HEAD) else shlex.quote(word)


def start_job(address: str, arguments: Sequence[str], inputs: Path | None, results: str, outputs: Sequence[str]) -> str:
    """Run raybrake on the head node, among the files of the zip archive `inputs`.

    Ray takes an archive whole, whereas from a folder it drops what a .gitignore names.
    """
    entrypoint = " ".join(map(_quoted, ["python", "-m", "raybrake", *arguments]))
    if len(entrypoint.encode()) > _LONGEST_COMMAND:
        raise InputError("The command is too long for a job. Give the files' folder, rather than each file.")
    runtime = {"env_vars": {EXPECTED_VERSION: __version__}} | ({"working_dir": str(inputs)} if inputs else {})
    metadata = {"results": results, "outputs": json.dumps(list(outputs))}
    with _client(address) as client:
        return str(client.submit_job(entrypoint=entrypoint, runtime_env=runtime, metadata=metadata))


def fetch_output(address: str, output: str, folder: Path) -> None:
    """Copy a file or a folder from the head node into the local `folder`."""
    with _client(address) as client:
        courier = client.submit_job(entrypoint=f"python -m raybrake.runtime.courier {_quoted(output)}")
        while not client.get_job_status(courier).is_terminal():
            time.sleep(0.3)
        text = client.get_job_logs(courier)
        client.delete_job(courier)
    receive(text, output, folder)


def _describe(info: Any) -> dict[str, Any]:
    state = info.status.value.lower()
    code = {"succeeded": 0, "stopped": 130, "failed": info.driver_exit_code or 1}.get(state)
    return {
        "job": info.submission_id,
        "state": state,
        "exit_status": 128 - code if code and code < 0 else code,
        "results": (info.metadata or {}).get("results", ""),
        "outputs": json.loads((info.metadata or {}).get("outputs", "[]")),
    }


def job_status(
    address: str, job: str, *, stop: bool = False, log: Callable[[str], Any] | None = None
) -> dict[str, Any]:
    """A job's state, exit status and results. With `log`, pass it the job's log until the job ends."""
    with _client(address) as client:
        if stop:
            client.stop_job(job)
        shown = 0
        while True:
            status = _describe(client.get_job_info(job))
            if log is not None:
                text = client.get_job_logs(job)
                log(text[shown:])
                shown = len(text)
            if status["exit_status"] is not None or not (stop or log):
                return status
            time.sleep(1)
