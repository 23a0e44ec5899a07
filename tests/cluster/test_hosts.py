"""Hosts that vanish without closing a connection."""

import contextlib
import subprocess
import sys
import time

import pytest

import raybrake
from analysis.hosts import HEAD, JOBS, Hosts, wait_until, why_not
from tests.helpers import assert_same_numbers

pytestmark = [pytest.mark.slow, pytest.mark.skipif(why_not() is not None, reason=str(why_not()))]
RAYS_OWN_WAIT = 300  # seconds. Without our settings it is longer still; analysis/lost_hosts.py measures the real delay
SWEEPS = {
    "study": ["--pulsars=4,5,6,7", "--realizations=3"],
    "calibrate": ["--realizations=600000"],
}


@pytest.fixture(scope="module")
def hosts():
    with contextlib.ExitStack() as stack:
        made = Hosts(stack)
        made.start("w1")
        yield made


def run_with_a_worker_cut(hosts, *words):
    hosts.start("w2")
    process, log = hosts.raybrake("head", *words, "--address", HEAD)
    wait_until(lambda: hosts.is_working("w2") or process.poll() is not None)
    assert process.poll() is None, log.read_text()
    hosts.cut("w2")
    assert process.wait(RAYS_OWN_WAIT) == 0, log.read_text()
    assert "may stand still" not in log.read_text()


def test_a_head_without_keepalive_is_named_on_joining():
    with contextlib.ExitStack() as stack:
        program = f"import raybrake\nwith raybrake.ray_session(address={HEAD!r}): pass"
        process = Hosts(stack, settings={}).on("head", sys.executable, "-c", program, stderr=subprocess.PIPE)
        said = process.communicate()[1]
    assert process.returncode == 0, said
    assert "may stand still" in said
    assert "RAY_grpc_client_keepalive_time_ms=10000" in said


@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_outlives_a_worker_that_is_cut_off(hosts, tmp_path, name):
    run_with_a_worker_cut(hosts, name, *SWEEPS[name], "--out", tmp_path / "cut")
    process, log = hosts.raybrake("head", name, *SWEEPS[name], "--out", tmp_path / "whole", "--address", HEAD)
    assert process.wait() == 0, log.read_text()
    assert_same_numbers(tmp_path / "cut", tmp_path / "whole")


@pytest.mark.long
def test_so_does_analyse(hosts, tmp_path):
    raybrake.simulate(pulsars=24, toas=40, nudot_min=1e-13, out=tmp_path / "t.csv")
    run_with_a_worker_cut(hosts, "analyse", tmp_path / "t.csv", "--engine=quadrature", "--out", tmp_path / "cut")
    raybrake.noise(tmp_path / "t.csv", out=tmp_path / "noise.csv", progress=False)
    assert (tmp_path / "cut" / "noise.csv").read_text() == (tmp_path / "noise.csv").read_text()


def test_submit_outlives_a_laptop_that_is_cut_off(hosts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = ["study", "--pulsars=4", "--realizations=8", "--out=home.zarr"]
    process, log = hosts.raybrake("laptop", "submit", "--address", JOBS, "--", *words)
    wait_until(lambda: "Submitted job" in log.read_text() or process.poll() is not None)
    hosts.cut("laptop")
    time.sleep(30)
    hosts.mend("laptop")
    assert process.wait(RAYS_OWN_WAIT) == 0, log.read_text()
    assert raybrake.status("home.zarr")["cells"][0]["done"] == 8
    assert [log.read_text().count(words) for words in ("out of reach", "Stan runs on", "The share of truths")] == [
        1,
        1,
        1,
    ]
    assert not [path for path in hosts.folder.rglob("job-driver-*.log") if "raybrake-data:" in path.read_text()]
