"""A Ray cluster of several nodes on this machine, on loopback only. It runs until you stop it.

The head has no cores, and each worker node has one. "source DIR/env" gives another shell the token and the
addresses. SIGUSR1 adds a node, and DIR/worker-N.pid names the process to kill to lose one.
"""

import argparse
import os
import queue
import secrets
import shlex
import signal
import site
import socket
from pathlib import Path


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def keep_to_loopback(folder: Path) -> None:
    """These settings, and a cluster config in its home, keep Ray from contacting any other machine."""
    (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
    (folder / "token").touch(mode=0o600)
    (folder / "token").write_text(secrets.token_hex(32))
    for name in ("RAY_AUTH_TOKEN", "RAY_ADDRESS"):
        os.environ.pop(name, None)
    os.environ.update(
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
        RAY_USAGE_STATS_ENABLED="0",
        RAY_USAGE_STATS_REPORT_URL="http://127.0.0.1:9",
        RAY_ENABLE_UV_RUN_RUNTIME_ENV="0",
        RAY_AUTH_TOKEN_PATH=str(folder / "token"),
        RAYBRAKE_REAL_HOME=str(Path.home()),
        PYTHONUSERBASE=site.getuserbase(),
        RAY_TMPDIR=str(folder),
        HOME=str(folder),
        RAY_grpc_client_keepalive_time_ms="10000",  # with these, a host that vanishes is noticed within a minute
        RAY_grpc_client_keepalive_timeout_ms="10000",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dir", type=Path, help="a folder with a short path, as Ray's sockets go there")
    parser.add_argument("--nodes", type=int, default=2)
    parser.add_argument("--jobs-port", type=int, default=8265)
    arguments = parser.parse_args()
    folder = arguments.dir.resolve()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    (folder / "env").unlink(missing_ok=True)
    keep_to_loopback(folder)

    # "ray start" will not join a head on loopback, and "ray stop" would end every Ray on the machine.
    from ray.cluster_utils import Cluster

    cluster = Cluster()

    def add_node(name: str, **options: object) -> None:
        # In a shared folder, each node would delete a running job's files to unpack them again.
        folder_name = f"{name}/runtime_resources"
        node = cluster.add_node(dashboard_agent_listen_port=free_port(), runtime_env_dir_name=folder_name, **options)
        (folder / f"{name}.pid").write_text(str(node.all_processes["raylet"][0].process.pid))

    try:
        add_node("head", num_cpus=0, include_dashboard=True, dashboard_port=arguments.jobs_port)
        for number in range(arguments.nodes):
            add_node(f"worker-{number + 1}", num_cpus=1)
        signals: queue.SimpleQueue[int] = queue.SimpleQueue()
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
            signal.signal(number, lambda received, _: signals.put(received))
        shared = {
            "RAY_AUTH_TOKEN_PATH": str(folder / "token"),
            "RAYBRAKE_HEAD": cluster.address,
            "RAYBRAKE_JOBS": f"http://127.0.0.1:{arguments.jobs_port}",
        }
        (folder / "env").write_text("".join(f"export {key}={shlex.quote(value)}\n" for key, value in shared.items()))
        print(f"The cluster is up, as process {os.getpid()}. In another shell: source {folder / 'env'}", flush=True)
        while signals.get() == signal.SIGUSR1:
            add_node(f"worker-{len(cluster.worker_nodes) + 1}", num_cpus=1, wait=False)
    finally:
        for node in reversed(cluster.list_all_nodes()):
            node.kill_all_processes(check_alive=False, allow_graceful=True)


if __name__ == "__main__":
    main()
