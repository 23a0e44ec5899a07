#!/usr/bin/env bash
# A Ray cluster of several nodes on this machine, on loopback only. It runs until you stop it.
#
#   cluster/local.sh DIR [NODES]   a head with no cores, and NODES workers of one core each (default 2)
#   cluster/local.sh DIR join      one more worker for the cluster in DIR
#
# DIR needs a short path, as Ray's sockets go there. Once the cluster is up, "source DIR/env" gives another
# shell its token and addresses. PORT and JOBS_PORT choose the ports.
set -euo pipefail
mkdir -p "$1"
chmod 700 "$1"
dir=$(cd "$1" && pwd)
nodes=${2:-2}

# These, and a cluster config in Ray's home, keep Ray from contacting any other machine.
export RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 RAY_USAGE_STATS_ENABLED=0 RAY_ENABLE_UV_RUN_RUNTIME_ENV=0
export RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9 RAY_AUTH_TOKEN_PATH=$dir/token RAYBRAKE_REAL_HOME=$HOME
unset RAY_AUTH_TOKEN RAY_ADDRESS
echo '{}' >"$dir/ray_bootstrap_config.yaml"

# "ray stop" would end every Ray on the machine, so each node is ended by its own process id.
pids=()
trap 'kill "${pids[@]}" 2>/dev/null || true; wait' EXIT
trap exit INT TERM

free_port() { python -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])'; }

start() {
  HOME=$dir ray start --block --node-ip-address=127.0.0.1 --object-store-memory=200000000 --num-gpus=0 \
    --dashboard-agent-listen-port="$(free_port)" --min-worker-port=0 --max-worker-port=0 "${@:2}" >"$dir/$1.log" 2>&1 &
  pids+=($!)
  echo $! >"$dir/$1.pid"
  until grep -qs 'Ray runtime started' "$dir/$1.log"; do
    kill -0 $! 2>/dev/null || { cat "$dir/$1.log" >&2; exit 1; }
    sleep 0.3
  done
}

if [[ $nodes == join ]]; then
  # shellcheck source=/dev/null
  source "$dir/env"
  start "worker-$$" --address="$RAYBRAKE_HEAD" --num-cpus=1
else
  rm -f "$dir/env" "$dir"/*.log
  (umask 077 && python -c 'import secrets; print(secrets.token_hex(32))' >"$dir/token")
  port=${PORT:-6379} jobs_port=${JOBS_PORT:-8265}
  start head --head --port="$port" --dashboard-host=127.0.0.1 --dashboard-port="$jobs_port" --num-cpus=0 \
    --ray-client-server-port="$(free_port)" --temp-dir="$dir"
  for node in $(seq "$nodes"); do
    start "worker-$node" --address="127.0.0.1:$port" --num-cpus=1
  done
  printf 'export %s=%q\n' RAY_AUTH_TOKEN_PATH "$dir/token" RAYBRAKE_HEAD "127.0.0.1:$port" \
    RAYBRAKE_JOBS "http://127.0.0.1:$jobs_port" >"$dir/env"
  echo "The cluster is up. In another shell: source $dir/env"
fi
wait "${pids[0]}"
