# From the root of a clone: docker build -f cluster/Dockerfile -t raybrake:0.6.0 .
FROM python:3.12-slim

# KubeRay's health probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml README.md LICENSE /src/
COPY raybrake /src/raybrake
COPY stan /src/stan
RUN pip install --no-cache-dir "/src[cluster,s3,timing]" && useradd --create-home ray

USER ray
WORKDIR /home/ray
ENV RAY_USAGE_STATS_ENABLED=0
# With these, a host that vanishes is noticed within a minute.
ENV RAY_grpc_client_keepalive_time_ms=10000 RAY_grpc_client_keepalive_timeout_ms=10000
