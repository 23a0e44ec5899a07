"""A head, workers and a laptop as network namespaces on a private bridge, in a namespace that reaches nothing else."""

import contextlib
import functools
import os
import re
import secrets
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import zarr

from raybrake.cluster.session import KEEPALIVE
from raybrake.store.layout import DONE

RAYBRAKE = (sys.executable, "-m", "raybrake")
ADDRESSES = {"head": "10.77.0.1", "w1": "10.77.0.2", "w2": "10.77.0.3", "laptop": "10.77.0.9"}
HEAD, JOBS = "10.77.0.1:6379", "http://10.77.0.1:8265"
_ISOLATED = ("unshare", "--net", "--mount", "sh", "-ec")
_BRIDGE = "mount -t tmpfs none /run; ip link set lo up; ip link add bridge0 type bridge; ip link set bridge0 up"


def wait_until(condition, seconds=600):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.05)


def fits_done(store):
    """Of a study that may be running, or not yet laid out."""
    if not any(Path(store).glob("status/c/*")):
        return 0
    return int((zarr.open_array(f"{store}/status", mode="r")[...] == DONE).sum())


@functools.cache
def why_not():
    """Why hosts cannot be made here, or None."""
    if missing := [tool for tool in ("unshare", "nsenter", "ip") if not shutil.which(tool)]:
        return f"{missing[0]} is not installed"
    tried = subprocess.run([*_ISOLATED, f"{_BRIDGE}; ip netns add a"], capture_output=True, text=True)
    return f"network namespaces are not allowed here: {tried.stderr.strip()}" if tried.returncode else None


def end(process):
    """Kill one of our processes, and all that it started."""
    with contextlib.suppress(psutil.NoSuchProcess):
        for member in (psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)):
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
    process.wait()


class Hosts:
    """`settings` are those of every `ray start`."""

    def __init__(self, stack, settings=KEEPALIVE):
        self.stack, self.settings, self.nodes = stack, settings, {}
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rh", dir="/tmp")))
        (self.folder / "ray_bootstrap_config.yaml").write_text("{}\n")
        self.env = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")} | {
            "HOME": str(self.folder),
            "RAYBRAKE_REAL_HOME": str(Path.home()),
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",
            "RAY_TMPDIR": str(self.folder),
        }
        self.keeper = subprocess.Popen([*_ISOLATED, f"{_BRIDGE}; echo up; exec cat"], stdin=-1, stdout=-1)
        stack.callback(end, self.keeper)
        assert self.keeper.stdout.readline() == b"up\n"
        for host, address in ADDRESSES.items():
            self.ip(f"netns add {host}")
            self.ip(f"link add to-{host} master bridge0 up type veth peer name eth0 netns {host}")
            self.ip(f"-n {host} address add {address}/24 dev eth0")
            self.ip(f"-n {host} link set eth0 up")
            self.ip(f"-n {host} link set lo up")
        self.start("head")

    def _inside(self):
        return ["nsenter", f"--target={self.keeper.pid}", "--net", "--mount", f"--wd={Path.cwd()}"]

    def ip(self, line):
        subprocess.run([*self._inside(), "ip", *line.split()], check=True)

    def on(self, host, *words, settings=None, **options):
        """Start a program on a host."""
        line = [*self._inside(), "ip", "netns", "exec", host, *map(str, words)]
        process = subprocess.Popen(line, env=self.env | (settings or {}), text=True, **options)
        self.stack.callback(end, process)
        return process

    def raybrake(self, host, *words):
        """Start a command, and return its process and the file of its output."""
        log = self.folder / f"{secrets.token_hex(4)}.log"
        with log.open("w") as stream:
            return self.on(host, *RAYBRAKE, *words, stdout=stream, stderr=stream), log

    def start(self, host, wait=True):
        """Start a node with one core, or the head with none, in the place of any earlier one."""
        if host in self.nodes:
            end(self.nodes[host])
        self.mend(host)
        words = ["ray", "start", "--block", "--num-gpus=0", f"--node-ip-address={ADDRESSES[host]}"]
        words.append("--object-store-memory=200000000")
        if host == "head":
            words += ["--head", "--num-cpus=0", f"--dashboard-host={ADDRESSES[host]}"]
        else:
            words += [f"--address={HEAD}", "--num-cpus=1"]
        log = self.folder / f"{host}.log"
        with log.open("w") as stream:
            settings = self.settings | {"PYTHONUNBUFFERED": "1"}
            self.nodes[host] = node = self.on(host, *words, settings=settings, stdout=stream, stderr=stream)
        if wait:
            wait_until(lambda: "Ray runtime started" in log.read_text() or node.poll() is not None)
            assert node.poll() is None, log.read_text()

    def is_working(self, host):
        """Whether one of its workers is running a piece of our work, as its title then says."""
        for member in psutil.Process(self.nodes[host].pid).children(recursive=True):
            with contextlib.suppress(psutil.Error):
                if re.match(r"ray::.*execute", " ".join(member.cmdline())):
                    return True
        return False

    def cut(self, host):
        """Pull the cable: no connection is closed, and nothing answers."""
        self.ip(f"link set to-{host} nomaster")

    def mend(self, host):
        self.ip(f"link set to-{host} master bridge0")

    def kill(self, host):
        end(self.nodes[host])
