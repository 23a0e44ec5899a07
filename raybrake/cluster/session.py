"""Start a private Ray on loopback, or join a cluster."""

import contextlib
import json
import logging
import os
import secrets
import shutil
import signal
import site
import socket
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import ModuleType
from urllib.parse import urlsplit
from urllib.request import getproxies, proxy_bypass

import psutil

from raybrake.errors import InputError, Interrupted, RaybrakeError

# A default Ray asks cloud metadata addresses who it is, reports usage, and listens on the LAN.
_QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9"}
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# A private Ray has no dashboard to read its statistics, and gathering them takes time from the workers.
_NO_STATISTICS = dict.fromkeys(("RAY_enable_metrics_collection", "RAY_task_events_report_interval_ms"), "0")
_NO_STATISTICS |= {"REPORTER_UPDATE_INTERVAL_MS": "60000", "RAY_LOG_MONITOR_MANY_FILES_THRESHOLD": "0"}
# On a crowded machine Ray's parts take longer to find each other than it allows. One such limit is fixed, hence
# retries.
_PATIENT = dict.fromkeys(
    ("RAY_raylet_start_wait_time_s", "RAY_py_gcs_connect_timeout_s", "RAY_gcs_rpc_server_connect_timeout_s",
     "RAY_worker_register_timeout_seconds", "RAY_NUM_REDIS_GET_RETRIES"), "180",
) | {"RAY_agent_register_timeout_ms": "180000", "RAY_health_check_failure_threshold": "60"}  # fmt: skip
# A host that vanishes closes no connection. Without these pings, Ray waits for its work for over six minutes.
KEEPALIVE = dict.fromkeys(("RAY_grpc_client_keepalive_time_ms", "RAY_grpc_client_keepalive_timeout_ms"), "10000")
_JOB_CONFIG = "RAY_JOB_CONFIG_JSON_ENV_VAR"
_HEAD_NODE = "node:__internal_head__"  # a resource that only the head has
_STARTS, _CONNECT_SECONDS = 4, 10
_LONGEST_TEMP_PATH = 20  # Ray's socket paths add 85 bytes, and may hold 107
REAL_HOME = "RAYBRAKE_REAL_HOME"
log = logging.getLogger(__name__)
_stop, _private = threading.Event(), threading.Event()


@contextlib.contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    before = dict(os.environ)
    os.environ.update(values)
    try:
        yield
    finally:
        for key in values:
            os.environ.pop(key, None)
        os.environ.update({key: before[key] for key in values if key in before})


def is_loopback(address: str) -> bool:
    host = urlsplit(address if "//" in address else f"//{address}").hostname or ""
    return host in ("localhost", "::1") or host.startswith("127.")


def _host_and_port(address: str) -> tuple[str, int]:
    parts = urlsplit(address if "//" in address else f"//{address}")
    with contextlib.suppress(ValueError):
        if parts.hostname and (port := parts.port or {"http": 80, "https": 443}.get(parts.scheme)):
            return parts.hostname, port
    raise InputError(f"--address {address}: give a host and a port.")


def refuse_dead(address: str) -> None:
    """Ray would retry for minutes, and then blame the token."""
    if (
        address.startswith("http")
        and getproxies()
        and not proxy_bypass(_host_and_port(address)[0])
        and not is_loopback(address)
    ):
        return  # only the proxy can tell
    try:
        socket.create_connection(_host_and_port(address), _CONNECT_SECONDS).close()
    except OSError as error:
        raise RaybrakeError(f"Nothing answers at {address} ({error.strerror or error}). Is the cluster up?") from None


@contextlib.contextmanager
def quiet_ray(*, loopback: bool) -> Iterator[ModuleType]:
    with environment(_QUIET | (_LOOPBACK if loopback else {})), warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import ray

        # Ray reads this switch once, on import, which may have happened already.
        switch = os.environ.get("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "1")
        ray._private.ray_constants.ENABLE_RAY_CLUSTER = switch.lower() in ("1", "true")
        if not ray.is_initialized():  # the token that it remembers may be that of an earlier Ray
            ray._raylet.AuthenticationTokenLoader.instance().reset_cache()  # type: ignore[attr-defined]
        yield ray


def job_address() -> str | None:
    """The cluster's address, if this process was started by the Ray Jobs API."""
    return os.environ.get("RAY_ADDRESS") if _JOB_CONFIG in os.environ else None


def is_private() -> bool:
    """Whether the running Ray is one that this process started, and so cannot grow."""
    return _private.is_set()


def check_for_stop() -> None:
    if _stop.is_set():
        raise Interrupted


@contextlib.contextmanager
def _deferred_signals() -> Iterator[None]:
    """Ctrl-C and SIGTERM wait for `check_for_stop`, so that they never land in the middle of a write."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    check_for_stop()  # one that came between two runs of a session
    before = {number: signal.signal(number, lambda *_: _stop.set()) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
        check_for_stop()
    finally:
        _stop.clear()
        for number, handler in before.items():
            signal.signal(number, handler)


def _start(workers: int | None, folder: str) -> None:
    # Finding a cluster config in its home is what keeps Ray from asking the cloud.
    Path(folder, "ray_bootstrap_config.yaml").write_text("{}\n", encoding="utf-8")
    token = Path(folder, ".ray", "auth_token")
    token.parent.mkdir(mode=0o700)
    token.touch(mode=0o600)
    token.write_text(secrets.token_hex(32), encoding="utf-8")
    private = {"HOME": folder, REAL_HOME: str(Path.home()), "PYTHONUSERBASE": site.getuserbase()}
    options = {"num_cpus": workers, "num_gpus": 0, "include_dashboard": False, "object_store_memory": 2**28}
    with environment(private | _ONE_THREAD | _NO_STATISTICS | _PATIENT), quiet_ray(loopback=True) as ray:
        for attempt in range(1, _STARTS + 1):
            try:
                ray.init(address="local", _temp_dir=folder, logging_level=logging.ERROR, log_to_driver=False, **options)
            except Exception as error:
                _end_half_started(ray, folder)
                if attempt == _STARTS:
                    raise RaybrakeError(f"Ray could not start; is the machine overloaded? {error}") from None
                log.warning("Ray did not start in time, so it is tried again.")
            else:
                return


def _end_half_started(ray: ModuleType, folder: str) -> None:
    """Ray forgets the processes of a start that failed. They are our children, and name its folder."""
    ray.shutdown()
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            if any(folder in word for word in child.cmdline()):
                child.kill()


def _refuse_outsider(ray: ModuleType, address: str) -> None:
    """Ray would abort the process. Host names have many spellings, so a local node is known by its head's port."""
    heads = ray._private.services._find_address_from_flag("--gcs-address")
    if not any(head.endswith(f":{_host_and_port(address)[1]}") for head in heads):
        raise RaybrakeError(
            f"This machine is no node of a Ray cluster at {address}, so it cannot join. "
            "Run the command on a node, or send it with 'raybrake submit'."
        )


def _warn_of_a_head_without_keepalive(ray: ModuleType) -> None:
    """Only the head declares a host dead, and a driver cannot change its settings. A head that does not tell passes."""

    def settings_of_the_node() -> set[str]:
        return {name for name in psutil.Process(os.getppid()).environ() if name.startswith("RAY_grpc")}

    answer = ray.remote(num_cpus=0, resources={_HEAD_NODE: 0.001})(settings_of_the_node).remote()
    try:
        missing = sorted(KEEPALIVE.keys() - ray.get(answer, timeout=_CONNECT_SECONDS))
    except ray.exceptions.RayError:
        ray.cancel(answer)
        return
    if missing:
        log.warning(
            "If a host vanishes, this cluster may stand still for over a minute. To shorten that, start Ray with %s.",
            " ".join(f"{name}={KEEPALIVE[name]}" for name in missing),
        )


def _join(address: str) -> None:
    if address.startswith("http"):
        raise InputError(f"--address {address}: that is for 'raybrake submit'. To join, give the head's HOST:PORT.")
    # Ray refuses a driver that sets a variable which its job's runtime environment sets too.
    of_the_job = json.loads(os.environ.get(_JOB_CONFIG, "{}")).get("runtime_env", {}).get("env_vars") or {}
    keepalive = {name: value for name, value in KEEPALIVE.items() if name not in of_the_job}
    with environment(keepalive), quiet_ray(loopback=is_loopback(address)) as ray:
        if address not in ("auto", job_address()):
            refuse_dead(address)
            if not address.startswith("ray://"):
                _refuse_outsider(ray, address)
        try:
            workers = {"env_vars": keepalive}  # a worker that does not expect the driver's pings hangs up on it
            ray.init(address=address, runtime_env=workers, logging_level=logging.ERROR, log_to_driver=False)
        except Exception as error:
            raise RaybrakeError(f"Could not join the Ray cluster at {address}: {error}") from None
        if not is_loopback(address):
            _warn_of_a_head_without_keepalive(ray)


@contextlib.contextmanager
def running_ray(workers: int | None, address: str | None) -> Iterator[None]:
    """Start or join Ray for the length of the block, unless it is running."""
    if workers is not None and workers < 1:
        raise InputError("workers must be at least 1.")
    address = address or job_address()
    with quiet_ray(loopback=address is None or is_loopback(address)) as ray:
        running = ray.is_initialized()
    with contextlib.ExitStack() as stack:
        if not running:
            if threading.current_thread() is threading.main_thread():  # Ray installs a handler of its own
                stack.callback(signal.signal, signal.SIGTERM, signal.getsignal(signal.SIGTERM))
            if address is None:
                short = len(tempfile.gettempdir()) <= _LONGEST_TEMP_PATH
                folder = tempfile.mkdtemp(prefix="rb", dir=None if short else "/tmp")
                stack.callback(shutil.rmtree, folder, ignore_errors=True)
            stack.callback(ray.shutdown)
            if address is None:
                _start(workers, folder)
                _private.set()
                stack.callback(_private.clear)
            else:
                _join(address)
        yield


@contextlib.contextmanager
def ray_session(workers: int | None = None, address: str | None = None) -> Iterator[None]:
    """Keep one Ray for the length of the block. A Ray that is already running is used, and left running."""
    with running_ray(workers, address), _deferred_signals():
        yield
