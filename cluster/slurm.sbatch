#!/usr/bin/env bash
# Run one raybrake command on a Ray cluster that spans this allocation:
#
#   sbatch --nodes=4 cluster/slurm.sbatch study spec.toml --out study.zarr
#
# Activate an environment that every node can see first. Five minutes before the time limit the driver is
# told to stop; submit the same line again to resume.
#SBATCH --job-name=raybrake
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --time=04:00:00
#SBATCH --signal=B:TERM@300
#SBATCH --no-kill
#SBATCH --open-mode=append
set -euo pipefail

export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9 RAYBRAKE_REAL_HOME=$HOME
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN
# Ray runs with another home, and must still find what pip installed with --user.
PYTHONUSERBASE=$(python -c 'import site; print(site.getuserbase())')
export PYTHONUSERBASE
# With these, a host that vanishes is noticed within a minute.
export RAY_grpc_client_keepalive_time_ms=10000 RAY_grpc_client_keepalive_timeout_ms=10000

mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
# Slurm knows each node's address, while its name need not be in DNS. Some sites refuse to show it.
address_of() {
  local address
  address=$(scontrol show node "$1" 2>/dev/null | sed -n 's/.*NodeAddr=\([^ ]*\).*/\1/p') || true
  [[ $address =~ ^[0-9.]+$ ]] || address=$(getent ahostsv4 "${address:-$1}" | awk 'NR == 1 { print $1 }')
  echo "${address:?Neither Slurm nor DNS gives an IPv4 address for the node $1}"
}
head_ip=$(address_of "${nodes[0]}")
# A requeued job keeps its id, and must not meet the port or the sockets of its earlier run.
run=${SLURM_RESTART_COUNT:-0}
port=$((20000 + (SLURM_JOB_ID + 1009 * run) % 10000))
scratch=/tmp/ray-$SLURM_JOB_ID.$run # node-local and short, for Ray's sockets

pids=()
trap 'kill "${pids[@]}" 2>/dev/null || true; wait' EXIT

# A cluster config in Ray's home keeps it from asking cloud metadata addresses.
# shellcheck disable=SC2016
node_script='mkdir -p -m 700 "$0" && echo {} >"$0/ray_bootstrap_config.yaml" &&
  HOME=$0 exec ray start --block --num-cpus="$SLURM_CPUS_ON_NODE" --num-gpus=0 "$@"'
start() {
  srun --nodes=1 --ntasks=1 --whole --nodelist="$1" bash -c "$node_script" "$scratch" \
    --node-ip-address="$(address_of "$1")" "${@:2}" &
  pids+=($!)
}

start "${nodes[0]}" --head --port="$port" --include-dashboard=false --temp-dir="$scratch"
until compgen -G "$scratch/session_latest/sockets/raylet*" >/dev/null; do
  kill -0 "${pids[0]}"
  sleep 1
done
# The run starts at once, and takes up each node as it joins.
for node in "${nodes[@]:1}"; do
  start "$node" --address="$head_ip:$port"
done

raybrake "$@" --address "$head_ip:$port" &
driver=$!
trap 'kill -TERM $driver; wait $driver' TERM
wait $driver
