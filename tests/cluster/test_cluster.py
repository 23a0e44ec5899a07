"""A real cluster on loopback: a head and two worker nodes."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

import raybrake
from analysis.hosts import fits_done, wait_until
from tests.helpers import RAYBRAKE, ROOT, assert_same_numbers, command, free_port

pytestmark = pytest.mark.slow


class Cluster:
    def __init__(self, folder, stack):
        self.folder, port = Path(folder), free_port()
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        # A lost node is noticed in seconds rather than in a minute.
        watch = {"RAY_health_check_period_ms": "1000", "RAY_health_check_initial_delay_ms": "1000"}
        self.env = os.environ | watch | {"PATH": path, "RAY_AUTH_TOKEN_PATH": f"{folder}/token"}
        words = [sys.executable, ROOT / "cluster" / "local.py", folder, f"--jobs-port={port}"]
        self.script = subprocess.Popen(words, env=self.env)
        stack.callback(self.script.wait, 90)
        stack.callback(self.script.terminate)
        wait_until(lambda: (self.folder / "env").exists() or self.script.poll() is not None)
        self.jobs, self.head = f"http://127.0.0.1:{port}", re.search("HEAD=(.*)", (self.folder / "env").read_text())[1]

    def kill(self, node):
        process = psutil.Process(int((self.folder / f"{node}.pid").read_text()))
        for member in (*process.children(recursive=True), process):
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()

    def run(self, name, *words, **options):
        return command(name, "--address", self.jobs, *words, env=self.env, **options)


@pytest.fixture(scope="module")
def cluster():
    with contextlib.ExitStack() as stack:
        yield Cluster(stack.enter_context(tempfile.TemporaryDirectory(prefix="rc", dir="/tmp")), stack)


def test_job_survives_lost_nodes_and_uses_a_new_one(ray, cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("my pulsars.csv").write_text("name,F0,F1\n" + "".join(f"P{i},{1 + i / 9},-{i}e-14\n" for i in range(1, 40)))
    Path("spec.toml").write_text('catalogue = "my pulsars.csv"\npulsars = [4, 5, 6, 7]\nrealizations = 6\n')
    raybrake.study("spec.toml", out="local.zarr", progress=False)
    words = ["submit", "--address", cluster.jobs, "--", "study", "spec.toml", f"--out={tmp_path}/job.zarr"]
    job = subprocess.Popen([*RAYBRAKE, *words], env=cluster.env, stderr=subprocess.PIPE, text=True)
    wait_until(lambda: fits_done("job.zarr") or job.poll() is not None)
    cluster.kill("worker-1")
    cluster.kill("worker-2")  # so the job can only end if the new node is used
    done_before = fits_done("job.zarr")
    cluster.script.send_signal(signal.SIGUSR1)  # before any assertion, since the other tests need a worker
    log = job.communicate(timeout=600)[1]
    assert job.returncode == 0, log
    assert 0 < done_before < 24
    assert_same_numbers("job.zarr", "local.zarr")
    token = (cluster.folder / "token").read_text().strip()
    assert "Over 24 fits" in log
    (listed,) = json.loads(cluster.run("job", "--json").stdout)["jobs"]
    assert (listed["state"], listed["progress"], listed["outputs"]) == (
        "succeeded",
        "study: 24/24",
        [f"{tmp_path}/job.zarr"],
    )
    assert token not in log + Path("job.zarr/zarr.json").read_text()

    on_ray = command("status", tmp_path / "job.zarr", "--address", cluster.head, "--json", env=cluster.env)
    assert json.loads(on_ray.stdout) == raybrake.status("job.zarr")


def test_exit_status_and_refusals(cluster, tmp_path):
    found = cluster.run("submit", "--", "fit", "$(touch x); 'y.csv")
    assert (found.returncode, "$(touch x); 'y.csv: cannot be read" in found.stderr) == (2, True)
    wrong = command(
        "submit", "--address", cluster.jobs, "--", "status", "x", env=cluster.env | {"RAY_AUTH_TOKEN": "wrong"}
    )
    assert (wrong.returncode, "refused our token" in wrong.stderr) == (1, True)


def test_detach_show_and_stop(cluster, tmp_path):
    words = ["study", "--out", tmp_path / "s.zarr", "--realizations=5000"]
    job = json.loads(cluster.run("submit", "--detach", "--json", "--", *words).stdout)["job"]
    wait_until((tmp_path / "s.zarr" / "status").exists)
    shown = json.loads(cluster.run("job", job, "--json").stdout)
    assert (shown["state"], str(tmp_path) in shown["results"]) == ("running", True)
    assert json.loads(cluster.run("job", job, "--stop", "--json").stdout)["state"] == "stopped"


def test_analyse_takes_local_files_and_its_report_comes_home(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = raybrake.simulate(pulsars=3, toas=40, nudot_min=1e-13, toas_dir="psr")
    Path("clock").mkdir()
    for folder in ("psr", "clock"):
        Path(folder, ".gitignore").write_text("*\n")
    elsewhere = dict.fromkeys(("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"), f"http://127.0.0.1:{free_port()}")
    words = ["analyse", "psr", "--clock-dir", "clock", "--out", "my report", "--engine=quadrature"]
    Path("o.toml").write_text(f"[{table['name'][0]}]\nrecovering = false\n")
    words += ["--overrides", "o.toml"]  # it is read after the workers have unpacked the job's files
    found = command("submit", "--address", cluster.jobs, "--json", "--", *words, env=cluster.env | elsewhere)
    assert found.returncode == 0, found.stderr
    assert "of 3 pulsars" in Path("my report/index.html").read_text()
    assert len(list(Path("my report/pulsars").glob("*.html"))) == 3
    assert cluster.run("job", json.loads(found.stdout)["job"], "--fetch", "later").returncode == 0
    assert raybrake.status("later/my report/fit.zarr") == raybrake.status("my report/fit.zarr")


def test_a_job_with_code_of_ones_own_gives_the_local_store(ray, cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s.py").write_text((ROOT / "examples" / "understated.py").read_text())
    Path("p.stan").write_text("#include rest.stan\n")
    Path("rest.stan").write_text((ROOT / "examples" / "one_gaussian.stan").read_text())
    words = ["study", "--simulator=s.py:survey", "--stan-program=p.stan", "--set=understated=1,3", "--realizations=4"]
    code = {"simulator": "s.py:survey", "stan_program": "p.stan"}
    raybrake.study(**code, understated=[1, 3], realizations=4, out="local.zarr", progress=False)
    found = cluster.run("submit", "--detach", "--json", "--", *words, "--out=job.zarr")
    for name in ("p.stan", "rest.stan"):
        Path(name).unlink()
    Path("s.py").write_text("open('mark', 'w')")
    fetched = cluster.run("job", json.loads(found.stdout)["job"], "--follow", "--fetch", ".")
    assert fetched.returncode == 0, fetched.stderr
    assert_same_numbers("job.zarr", "local.zarr")
    assert not Path("mark").exists()


def test_a_job_whose_environment_sets_the_keepalive_variables_joins(cluster, tmp_path):
    settings = json.dumps({"env_vars": {"RAY_grpc_client_keepalive_time_ms": "12000"}})
    study = ["raybrake", "study", "--pulsars=2", "--engine=quadrature", "--realizations=2", f"--out={tmp_path}/s"]
    words = ["ray", "job", "submit", "--address", cluster.jobs, "--runtime-env-json", settings, "--", *study]
    found = subprocess.run(
        words, env=cluster.env | {"RAY_AUTH_MODE": "token"}, capture_output=True, text=True, timeout=300
    )
    assert found.returncode == 0, found.stdout + found.stderr
    assert raybrake.status(tmp_path / "s")["cells"][0]["done"] == 2
