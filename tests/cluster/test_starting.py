"""Starting and joining Ray, when that goes wrong."""

import socket
import subprocess
import sys

import pytest

from tests.helpers import command, free_port

FAILS_ONCE = """
import ray._private.services as services, psutil, raybrake, os, sys
real, failures = services.start_raylet, [OSError("timed out")]

def start_raylet(*arguments, **options):
    if failures:
        raise failures.pop()
    return real(*arguments, **options)

services.start_raylet = start_raylet
with raybrake.ray_session(1):
    children = [child for child in psutil.Process().children() if child.status() != psutil.STATUS_ZOMBIE]
    print(sum(child.name() == "gcs_server" for child in children))
"""


@pytest.mark.slow
def test_a_failed_start_is_cleared_up_and_tried_again():
    quiet = "import os; os.environ.update(RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER='0', RAY_ENABLE_UV_RUN_RUNTIME_ENV='0')"
    found = subprocess.run([sys.executable, "-c", quiet + FAILS_ONCE], capture_output=True, text=True, timeout=400)
    assert (found.stdout.strip(), "tried again" in found.stderr) == ("1", True), found.stderr


@pytest.mark.parametrize("listening", [False, True])
def test_an_address_that_cannot_be_joined_fails_with_the_cause_and_leaves_no_claim(tmp_path, listening):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1] if listening else free_port()
        found = command("calibrate", "--out", tmp_path / "s", "--address", f"127.0.0.1:{port}")
    assert (found.returncode, ("no node" if listening else "Nothing answers") in found.stderr) == (1, True)
    assert not (tmp_path / "s.claim").exists()


def test_a_dead_jobs_api_is_not_blamed_on_the_token():
    found = command("job", "x", "--address", f"http://127.0.0.1:{free_port()}")
    assert (found.returncode, "Nothing answers" in found.stderr, "token" in found.stderr) == (1, True, False)
