"""slurm/run.sh under a real SLURM: its controller on h1, and a compute node on each host."""

import os
import subprocess

import pytest
from hosts import assert_same_as_inline, needs, needs_hosts, on_hosts
from support import ROOT

SCRIPT = ROOT / "slurm" / "run.sh"
SETTINGS = """
ClusterName=test
SlurmctldHost=h1
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
MpiDefault=none
MailProg=/bin/true
SlurmdParameters=config_overrides
NodeName=h[1-2] CPUs=2 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES
"""
SUBMIT = """
mkdir state spool-h1 spool-h2
mungekey --keyfile=munge.key
munged --foreground --force --key-file=munge.key --socket="$PWD/munge.socket" \
    --pid-file=munge.pid --seed-file=munge.seed &> munge.log &
await test -S munge.socket
on h1 slurmctld -D &> controller.log &
on h1 slurmd -D &> h1.log &
on h2 slurmd -D &> h2.log &
are_idle() { [ "$(on h1 sinfo --noheader --states=idle --format=%D)" = 2 ]; }
await are_idle
on h1 sinfo --version
on h1 sinfo

unset RAY_AUTH_MODE RAY_AUTH_TOKEN
on h1 sbatch --wait --output=job.log --cpus-per-task=2 $FLAGS "$SCRIPT" $STUDY --out out \
    || { cat ./*.log >&2; exit 1; }
sed -n '/^protocol /,/^Results/p' job.log
on h1 scontrol show job | grep -Eo '(JobState|ExitCode| NodeList|OverSubscribe)=\\S*'

has_no_ray() { ! grep -qE '^(raylet|gcs_server|ray::)' /proc/[0-9]*/comm; }
await has_no_ray
rm -r "$(grep -Eom1 '/tmp/cfisac-\\w+' job.log)"
"""


@needs_hosts
@needs("slurmctld", "slurmd", "sbatch", "munged")
@pytest.mark.parametrize(
    ("flags", "hosts"), [("--nodes=2", {"h1", "h2"}), ("--nodes=1 --mem=2G", {"h1"})]
)
def test_a_job_runs_on_all_its_nodes_and_leaves_no_ray(tmp_path, flags, hosts):
    settings = tmp_path / "slurm.conf"
    settings.write_text(SETTINGS.format(folder=tmp_path))
    # The hosts have no cgroups, from which slurmd would tell their version. It does not use them.
    (tmp_path / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    output = on_hosts(SUBMIT, tmp_path, SLURM_CONF=str(settings), SCRIPT=str(SCRIPT), FLAGS=flags)
    assert "JobState=COMPLETED" in output and "OverSubscribe=NO" in output
    nodes = assert_same_as_inline(tmp_path / "out")
    assert set(nodes.host) == hosts
    # 2 GB hold three actors: the CS, one for all APs, and the worker, which is not listed.
    assert (nodes.pid.nunique() == 2) == ("--mem" in flags)


@pytest.mark.parametrize(
    ("ray", "cause"), [("exec sleep 600", "did not start within 2 s"), ("exit 1", "has stopped")]
)
def test_a_head_that_does_not_start_ends_the_job(tmp_path, ray, cause):
    for name, text in {"ray": ray, "cfisac": "", "python": "", "mktemp": "pwd"}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{os.defpath}", "HOME": str(tmp_path), "HEAD_WAIT_S": "2"}
    environment |= {"SLURM_JOB_ID": "1", "SLURM_CPUS_PER_TASK": "1"}
    done = subprocess.run(
        [SCRIPT, "demo"], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=60
    )
    assert done.returncode == 2 and cause in done.stderr
    assert (tmp_path / "ray_bootstrap_config.yaml").exists()
