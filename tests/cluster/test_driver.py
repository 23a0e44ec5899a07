"""Real driver processes, each with its own Ray."""

import contextlib
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import time
from functools import partial

import psutil
import pytest

import raybrake
from analysis.hosts import wait_until
from tests.helpers import RAYBRAKE, assert_same_numbers, command

pytestmark = pytest.mark.slow
KILLS = int(os.environ.get("RAYBRAKE_TEST_KILLS", 2))


def last_write(store):
    return max((path.stat().st_mtime_ns for path in store.glob("status/c/*/0")), default=0)


def wrote_or_exited(driver, store, before):
    return last_write(store) > before or driver.poll() is not None


def ended(processes):
    with contextlib.suppress(psutil.NoSuchProcess):
        return not any(process.is_running() and process.status() != psutil.STATUS_ZOMBIE for process in processes)


@pytest.fixture(scope="session")
def orphans():
    """Ray's processes outlive a killed driver by up to a minute, so they are looked for after the other tests."""
    processes = []
    yield processes
    wait_until(partial(ended, processes), 70)


def test_stopped_and_killed_drivers_resume_to_the_same_store(ray, orphans, tmp_path):
    sweep, store, rng = list(range(2, 10 + 2 * KILLS)), tmp_path / "s.zarr", random.Random(0)
    raybrake.study(out=tmp_path / "whole", engine="quadrature", pulsars=sweep, realizations=150, progress=False)
    words = [
        "study",
        "--out",
        store,
        "--engine=quadrature",
        "--realizations=150",
        f"--pulsars={','.join(map(str, sweep))}",
    ]
    for turn, number in enumerate([signal.SIGKILL] * KILLS + [signal.SIGTERM, signal.SIGINT]):
        before = last_write(store)
        driver = subprocess.Popen([*RAYBRAKE, *words], stderr=subprocess.PIPE, text=True, start_new_session=True)
        # The first kill lands while the store is laid out, and the others while results are written.
        wait_until(store.exists if turn == 0 else partial(wrote_or_exited, driver, store, before))
        assert driver.poll() is None, driver.stderr.read()
        time.sleep(rng.uniform(0, 0.25))
        family = psutil.Process(driver.pid).children(recursive=True)
        (os.killpg if number == signal.SIGINT else os.kill)(driver.pid, number)
        if number == signal.SIGKILL:
            assert driver.wait() == -9
            orphans += family
            continue
        message = driver.communicate(timeout=300)[1]
        assert (driver.returncode, "same command to resume" in message, "Traceback" in message) == (130, True, False)
        wait_until(partial(ended, family), 30)
    assert command(*words, "--workers=1").returncode == 0
    assert_same_numbers(store, tmp_path / "whole")


def test_a_study_touches_only_loopback(tmp_path):
    if not all(map(shutil.which, ("strace", "unshare", "ip"))) or subprocess.run(["unshare", "-n", "true"]).returncode:
        pytest.skip("needs strace, ip and the right to make a network namespace")
    isolated = ["unshare", "-n", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    traced = ["strace", "-f", "--seccomp-bpf", "-e", "trace=connect,bind,sendto", "-o", tmp_path / "trace"]
    study = [*RAYBRAKE, "study", "--out", tmp_path / "s", "--pulsars=5", "--realizations=2"]
    subprocess.run([*isolated, *traced, *study], check=True, timeout=300)
    addresses = set(re.findall(r'(?:inet_addr\(|AF_INET6, )"([^"]+)"', (tmp_path / "trace").read_text()))
    assert addresses
    assert addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}


@pytest.mark.parametrize("name", ["fit", "study"])
def test_sigterm_stops_a_stan_fit(young, tmp_path, name):
    young.write(tmp_path / "t.csv")
    words = [tmp_path / "t.csv", "--paper"] if name == "fit" else ["--dry-run", "--out", tmp_path / "s", "--pulsars=30"]
    announce = (
        "import stanli; real = stanli.Model.sample; stanli.Model.sample = lambda *a, **k: print('in') or real(*a, **k)"
    )
    code = f"{announce}; from raybrake.cli.main import main; main()"
    long_run = [
        sys.executable,
        "-u",
        "-c",
        code,
        name,
        *words,
        "--runner=stanli",
        "--set=warmup=100000",
        "--set=chains=64",
    ]
    with subprocess.Popen(long_run, stderr=subprocess.PIPE, text=True) as driver:
        try:
            assert "in\n" in iter(driver.stderr.readline, "")
            time.sleep(0.5)
            driver.terminate()
            assert driver.wait(60) == 130
        finally:
            driver.kill()
