"""slurm/run.sh under a real SLURM: its controller on h1, and a compute node on each host."""

import os
import subprocess

import pytest
from hosts import assert_same_as_inline, needs, needs_hosts, on_hosts
from support import ROOT

SCRIPT = ROOT / "slurm" / "run.sh"
# With OpenBLAS's, so that the job rounds as the inline run does.
EXPORTED = ["PATH", "HOME", "SLURM_CONF", "PYTHONPATH", "RAY_worker_niceness"]
EXPORTED += [name for name in os.environ if name.startswith("OPENBLAS_")]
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
private=$(grep -Eom1 '/tmp/cfisac-\\w+' job.log)
echo "mode $(stat --format=%a "$private")"
rm -r "$private"
"""


@needs_hosts
@needs("slurmctld", "slurmd", "sbatch", "munged")
@pytest.mark.parametrize(
    ("flags", "hosts"),
    [
        ("--nodes=2", {"h1", "h2"}),
        ("--nodes=1 --mem=2G", {"h1"}),
        ("--nodes=1 --mem-per-cpu=1G", {"h1"}),
        (f"--nodes=2 --export={','.join(EXPORTED)}", {"h1", "h2"}),
    ],
)
def test_a_job_runs_on_all_its_nodes_and_leaves_no_ray(tmp_path, flags, hosts):
    settings = tmp_path / "slurm.conf"
    settings.write_text(SETTINGS.format(folder=tmp_path))
    # The hosts have no cgroups, from which slurmd would tell their version. It does not use them.
    (tmp_path / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    output = on_hosts(SUBMIT, tmp_path, SLURM_CONF=str(settings), SCRIPT=str(SCRIPT), FLAGS=flags)
    assert "JobState=COMPLETED" in output and "OverSubscribe=NO" in output and "mode 700" in output
    nodes = assert_same_as_inline(tmp_path / "out")
    assert set(nodes.host) == hosts
    # 2 GB hold three actors: the CS, one for all APs, and the worker, which is not listed.
    assert (nodes.pid.nunique() == 2) == ("--mem" in flags)


def run_with_a_stand_in(folder, ray, **variables):
    """`ray` is the shell script that takes Ray's place. A variable that is None is unset."""
    for name, text in {"ray": ray, "cfisac": "", "python": "", "mktemp": "pwd"}.items():
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    variables = {"SLURMD_NODENAME": "h1", "SLURM_CPUS_PER_TASK": "1", **variables}
    environment = {name: value for name, value in variables.items() if value is not None}
    environment |= {"PATH": f"{folder}:{os.defpath}", "HOME": str(folder), "SLURM_JOB_ID": "1"}
    return subprocess.run(
        [SCRIPT, "demo"], cwd=folder, env=environment, capture_output=True, text=True, timeout=60
    )


@pytest.mark.parametrize(
    ("ray", "cause"), [("exec sleep 600", "did not start within 2 s"), ("exit 1", "has stopped")]
)
def test_a_head_that_does_not_start_ends_the_job(tmp_path, ray, cause):
    done = run_with_a_stand_in(tmp_path, ray, HEAD_WAIT_S="2")
    assert done.returncode == 2 and cause in done.stderr


def test_the_head_reports_to_nobody_and_inherits_no_address(tmp_path):
    run_with_a_stand_in(tmp_path, "env > seen", RAY_REDIS_ADDRESS="old", RAY_worker_niceness="3")
    seen = dict(line.split("=", 1) for line in (tmp_path / "seen").read_text().splitlines())
    assert "RAY_REDIS_ADDRESS" not in seen and seen["RAY_worker_niceness"] == "3"
    assert (seen["RAY_USAGE_STATS_ENABLED"], seen["RAY_USAGE_STATS_REPORT_URL"]) == ("0", "")
    assert (tmp_path / "ray_bootstrap_config.yaml").exists()


@pytest.mark.parametrize("unset", ["SLURMD_NODENAME", "SLURM_CPUS_PER_TASK"])
def test_the_shell_of_salloc_is_told_to_use_sbatch(tmp_path, unset):
    done = run_with_a_stand_in(tmp_path, "touch started", **{unset: None})
    assert done.returncode == 2 and "with sbatch" in done.stderr
    assert not (tmp_path / "started").exists()
