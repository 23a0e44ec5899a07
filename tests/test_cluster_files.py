import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import raybrake
from raybrake.cluster.session import KEEPALIVE
from tests.helpers import ROOT


def test_ray_cluster_file_passes_rays_own_checks():
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = prepare_config(yaml.safe_load((ROOT / "cluster" / "ray-cluster.yaml").read_text()))
    validate_config(config)
    assert config["max_workers"] == len(config["provider"]["worker_ips"])
    for role in ("head", "worker"):  # "ray start" refuses to run beside a running Ray
        assert config[f"{role}_start_ray_commands"][0].endswith("stop")


def test_rayjob_lets_the_operator_in_and_can_grow():
    text = (ROOT / "cluster" / "rayjob.yaml").read_text()
    cluster = yaml.safe_load(text)["spec"]["rayClusterSpec"]
    assert (cluster["authOptions"]["mode"], cluster["enableInTreeAutoscaling"]) == ("token", True)
    assert f"raybrake:{raybrake.__version__}" in text


@pytest.mark.parametrize("name", ["ray-cluster.yaml", "rayjob.yaml", "slurm.sbatch", "local.py"])
def test_each_cluster_notices_a_host_that_vanishes(name):
    text = (ROOT / "cluster" / name).read_text()
    assert all(re.search(rf"{setting}\W+(value\W+)?{value}", text) for setting, value in KEEPALIVE.items())


@pytest.mark.skipif(not shutil.which("shellcheck"), reason="shellcheck is not installed")
def test_shell_scripts():
    found = subprocess.run(["shellcheck", "run", ".ci/run", "cluster/slurm.sbatch"], cwd=ROOT)
    assert found.returncode == 0


def test_slurm_falls_back_to_dns_and_keeps_the_users_packages(tmp_path):
    script = (ROOT / "cluster/slurm.sbatch").read_text().partition("# A requeued job")[0]
    stand_ins = 'scontrol() { [ "$2" = hostnames ] && echo first; }; getent() { [ "$2" = first ] && echo 10.9.0.1 X; }'
    asked = 'echo "$head_ip"; HOME=/nowhere python -c "import site; print(site.getuserbase())"'
    names = {
        "HOME": str(tmp_path),
        "SLURM_JOB_NODELIST": "first",
        "PATH": f"{Path(sys.executable).parent}:{os.defpath}",
    }
    ended = subprocess.run(["bash", "-c", f"{stand_ins}\n{script}\n{asked}"], env=names, capture_output=True, text=True)
    assert ended.stdout.split() == ["10.9.0.1", f"{tmp_path}/.local"], ended.stderr
