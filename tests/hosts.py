"""Two test hosts, h1 and h2, which share a cable and the files, and reach nothing else."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, assert_same_tables, cfisac

import cfisac_ray

TWO_HOSTS = ROOT.parent / "shared" / "tools" / "two-hosts"
STUDY = "demo --set drops=40 --set batch_drops=10 --no-report"

# Each host also gets a name, and its own processes and Ray folder. Otherwise a driver would find
# the other host's Ray through them.
_PRELUDE = r"""
set -euo pipefail
printf '127.0.0.1 localhost\n192.0.2.1 h1 head\n192.0.2.2 h2\n' > "$HOME/hosts"
mount --bind "$HOME/hosts" /etc/hosts
mkdir "$RAY_TMPDIR/ray"
declare -A holder
for host in h1 h2; do
    ip netns exec $host unshare --uts --pid --fork --mount-proc bash -ec '
        hostname $0; mount -t tmpfs none "$RAY_TMPDIR/ray"; touch "$HOME/$0"; sleep infinity & wait
    ' $host &
    holder[$host]=/proc/$!/ns
done

on() {
    local spaces=${holder[$1]}
    nsenter --net=$spaces/net --uts=$spaces/uts --mount=$spaces/mnt \
        --pid=$spaces/pid_for_children env --chdir="$PWD" "${@:2}"
}
await() {
    local deadline=$((SECONDS + 240))
    until "$@" >/dev/null 2>&1; do
        [ $SECONDS -lt $deadline ] || { echo "never came true: $*"; exit 1; }
        sleep 0.2
    done
}
node=(--num-cpus=1 --object-store-memory=100000000 --disable-usage-stats)
start_head() { on h1 ray start --head --port=6379 --include-dashboard=false "${node[@]}" "$@" >&2; }
start_worker() { on h2 ray start --address=h1:6379 "${node[@]}" >&2; }
await test -e "$HOME/h1" -a -e "$HOME/h2"
"""


def needs(*programs):
    absent = [each for each in programs if not shutil.which(each)]
    return pytest.mark.skipif(bool(absent), reason=f"not installed: {', '.join(absent)}")


needs_hosts = pytest.mark.skipif(
    not (TWO_HOSTS.exists() and shutil.which("ip") and os.geteuid() == 0),
    reason="test hosts need ../shared/tools/two-hosts, iproute2 and root",
)


def on_hosts(script, folder, programs=None, **variables):
    """Runs a bash script in `folder`, and returns its output. All that it starts ends with it.

    In the script, `on HOST COMMAND` runs a command there, and `await COMMAND` repeats one until it
    succeeds. `programs` is the folder with `cfisac` and `ray`.
    """
    path = os.pathsep.join([str(programs or Path(sys.executable).parent), os.environ["PATH"]])
    environment = {**os.environ, "PATH": path, "STUDY": STUDY, **variables}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of Ray's processes compiles anew
    if programs:
        environment.pop("PYTHONPATH", None)
    command = ["bash", TWO_HOSTS, "timeout", "600", "bash", "-c", _PRELUDE + script]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    print(done.stdout)
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_same_as_inline(folder, study=STUDY):
    """Returns the study's table of where each node ran."""
    inline = folder.with_name("inline")
    assert cfisac("run", *study.split(), "--backend", "inline", "--out", inline).exit_code == 0
    assert_same_tables(folder, inline)
    nodes = cfisac_ray.load(folder).nodes
    print(f"The tables have the bytes of an inline run. The hosts were {sorted(set(nodes.host))}.")
    return nodes
