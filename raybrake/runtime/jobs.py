"""The Ray Jobs API. Ray finds the token itself, and it is never put into a job."""

import contextlib
import logging
import shlex
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from raybrake._version import __version__
from raybrake.errors import InputError, RaybrakeError, missing_extra
from raybrake.runtime.cluster import is_loopback, quiet_ray

EXPECTED_VERSION = "RAYBRAKE_EXPECTED_VERSION"


@contextlib.contextmanager
def _client(address: str) -> Iterator[Any]:
    if not address.startswith(("http://", "https://")):
        raise InputError(f"--address {address}: give the URL of the Jobs API, such as http://127.0.0.1:8265.")
    with quiet_ray(loopback=is_loopback(address)):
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
            if "auth" in str(error).lower():
                cause = "it refused our token. Put the cluster's token in RAY_AUTH_TOKEN or ~/.ray/auth_token"
            raise RaybrakeError(f"The Ray Jobs API at {address} failed: {cause}") from None


def start_job(address: str, arguments: Sequence[str], folder: Path, results: str) -> str:
    """Run raybrake on the head node, in a copy of `folder`."""
    environment = {"env_vars": {EXPECTED_VERSION: __version__}}
    with _client(address) as client:
        return str(
            client.submit_job(
                entrypoint=shlex.join(["python", "-m", "raybrake", *arguments]),
                runtime_env=environment | ({"working_dir": str(folder)} if any(folder.iterdir()) else {}),
                metadata={"results": results},
            )
        )


def _describe(info: Any) -> dict[str, Any]:
    state = info.status.value.lower()
    code = {"succeeded": 0, "stopped": 130, "failed": info.driver_exit_code or 1}.get(state)
    return {
        "job": info.submission_id,
        "state": state,
        "exit_status": 128 - code if code and code < 0 else code,
        "results": (info.metadata or {}).get("results", ""),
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
