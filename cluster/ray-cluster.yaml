# Machines that you reach by SSH. Put in their addresses, your user name and your key, then from the root of a clone:
#
#   pip wheel --no-deps --wheel-dir dist .
#   ray get-auth-token --generate
#   ray up cluster/ray-cluster.yaml
#   ray dashboard cluster/ray-cluster.yaml     # brings the Jobs API to http://127.0.0.1:8265
cluster_name: raybrake

provider:
  type: local
  head_ip: head.example.org
  worker_ips: [node1.example.org, node2.example.org]

auth:
  ssh_user: astronomer
  ssh_private_key: ~/.ssh/raybrake # the head gets a copy, to start the workers with: use a key for this alone

min_workers: 2
max_workers: 2

file_mounts:
  ~/raybrake-dist: dist
  ~/.ray/auth_token: ~/.ray/auth_token

setup_commands:
  - python3 -m venv ~/raybrake-venv
  - ~/raybrake-venv/bin/pip install "$(ls -t ~/raybrake-dist/raybrake-*.whl | head -n 1)[cluster,s3,timing]"
  # pip keeps an installed wheel of the same version, even if its code has changed.
  - ~/raybrake-venv/bin/pip install --force-reinstall --no-deps "$(ls -t ~/raybrake-dist/raybrake-*.whl | head -n 1)"
  - grep -q raybrake-venv ~/.bashrc || echo 'export PATH=~/raybrake-venv/bin:$PATH' >> ~/.bashrc

# A second "ray up" runs these again, and Ray will not start beside itself. So each first ends every Ray that
# this user has on the machine: give the cluster a user of its own if you run others there.
# With the keepalive settings, a host that vanishes is noticed within a minute.
head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; RAY_grpc_client_keepalive_time_ms=10000 RAY_grpc_client_keepalive_timeout_ms=10000
    ray start --head --port=6379 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; RAY_grpc_client_keepalive_time_ms=10000 RAY_grpc_client_keepalive_timeout_ms=10000
    ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
