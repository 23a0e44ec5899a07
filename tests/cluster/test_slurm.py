"""cluster/slurm.sbatch on a real Slurm of two nodes, inside namespaces that reach nothing else."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import raybrake
from tests.helpers import ROOT, assert_same_numbers

FITS = 3000
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(10.9.0.1)
SlurmUser=root
AuthInfo=cred_expire=10
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2,batch_sched_delay=1
ReturnToService=2
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/%n
SlurmdPidFile=/run/%n.pid
SlurmdLogFile={folder}/%n.log
SlurmctldLogFile={folder}/control.log
NodeName=first NodeHostname={host} NodeAddr=10.9.0.1 Port=17001 CPUs=1
NodeName=second NodeHostname={host} NodeAddr=10.9.0.2 Port=17002 CPUs=1
PartitionName=all Nodes=first,second Default=YES State=UP
"""
SCRIPT = """
set -eu
ip link set lo up && ip address add 10.9.0.1/24 dev lo && ip address add 10.9.0.2/24 dev lo
printf '127.0.0.1 localhost\n10.9.0.1 %s\n' "$(hostname)" >hosts && mount --bind hosts /etc/hosts
mount -t tmpfs none /run && mkdir /run/munge state first second
mungekey --keyfile=key && munged --force --key-file="$PWD/key" --log-file="$PWD/munge.log" --seed-file=/run/seed
slurmctld && slurmd -N first && slurmd -N second
job=$(sbatch --parsable --output=job.log "$@")
until compgen -G 'study.zarr/status/c/*' >/dev/null; do squeue -h -j "$job" | grep -q .; sleep 0.2; done
scontrol requeue "$job"
until squeue -h -t pending | grep -q .; do sleep 0.2; done
cp -r study.zarr half.zarr
while squeue -h | grep -q .; do sleep 1; done
scontrol show job "$job"
"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("slurmctld") or os.geteuid() != 0, reason="it needs Slurm, and root")
def test_a_requeued_study_ends_as_an_uninterrupted_one(ray, tmp_path):
    (tmp_path / "slurm.conf").write_text(CONFIGURATION.format(host=os.uname().nodename, folder=tmp_path))
    study = ["study", "--engine=quadrature", f"--realizations={FITS}", "--pulsars=40", "--out=study.zarr"]
    namespaces = ["unshare", "-n", "-m", "-p", "-f", "--kill-child", "--mount-proc"]
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    ended = subprocess.run(
        [*namespaces, "bash", "-c", SCRIPT, "bash", ROOT / "cluster/slurm.sbatch", *study],
        cwd=tmp_path,
        env=os.environ | {"SLURM_CONF": str(tmp_path / "slurm.conf"), "PATH": path},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert "JobState=COMPLETED" in ended.stdout and "Restarts=1" in ended.stdout, ended.stdout + ended.stderr
    assert 0 < raybrake.status(tmp_path / "half.zarr")["cells"][0]["done"] < FITS
    raybrake.study(engine="quadrature", realizations=FITS, pulsars=40, out=tmp_path / "whole.zarr", progress=False)
    assert_same_numbers(tmp_path / "study.zarr", tmp_path / "whole.zarr")
