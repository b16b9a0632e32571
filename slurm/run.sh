#!/bin/bash
# Runs one study on a Ray cluster of the job's nodes. Activate the environment that holds
# cfisac-ray, and give the arguments of `cfisac run`:
#
#     sbatch --nodes=4 --cpus-per-task=16 slurm/run.sh study.toml --out results/study
#
#SBATCH --job-name=cfisac
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=1:00:00
# Ray's ports are fixed, so no other job may share a node.
#SBATCH --exclusive
#SBATCH --mem=0
set -euo pipefail

port=${HEAD_PORT:-6379}
head_wait_s=${HEAD_WAIT_S:-300}

fail() {
    echo "error: $*" >&2
    exit 2
}
[ -n "${SLURM_JOB_ID:-}" ] || fail "submit this script with sbatch"
[ $# -gt 0 ] || fail "name a scenario, as in: sbatch slurm/run.sh demo"
command -v cfisac >/dev/null || fail "activate the environment of cfisac-ray before sbatch"

RAY_AUTH_TOKEN=$(python -c "import secrets; print(secrets.token_hex(32))")
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=
# Unless it finds this file, Ray's head asks the cloud metadata address where it is.
[ -e ~/ray_bootstrap_config.yaml ] || echo '{}' >~/ray_bootstrap_config.yaml

address=$(hostname):$port
# For Ray's logs and sockets. A socket's path must be short, which a site's TMPDIR may not be.
folder=$(mktemp -d /tmp/cfisac-XXXXXX)
node=(--num-cpus="$SLURM_CPUS_PER_TASK" --object-store-memory=200000000 --block)
# Ray would count all of a node's memory, whatever --mem has granted.
if [ "${SLURM_MEM_PER_NODE:-0}" -gt 0 ]; then
    node+=(--memory=$((SLURM_MEM_PER_NODE * 1024 * 1024 * 7 / 10)))
fi

started=()
stop_ray() {
    echo "Stopping Ray. What it and srun print below, of killed tasks, is no fault of the study."
    kill "${started[@]}" 2>/dev/null || true
    wait
}
trap stop_ray EXIT

ray start --head --port="$port" --temp-dir="$folder" --include-dashboard=false \
    --disable-usage-stats "${node[@]}" &
head=$!
started+=("$head")
# Ray writes this file once the head is whole.
deadline=$((SECONDS + head_wait_s))
until [ -e "$folder/ray_current_cluster" ]; do
    kill -0 "$head" 2>/dev/null || fail "Ray's head has stopped; its logs are in $folder"
    [ $SECONDS -lt $deadline ] || fail "Ray's head did not start within $head_wait_s s"
    sleep 1
done

workers=$((SLURM_JOB_NUM_NODES - 1))
if [ $workers -gt 0 ]; then
    # Some releases of SLURM do not pass --cpus-per-task on from sbatch to srun.
    srun --nodes=$workers --ntasks=$workers --cpus-per-task="$SLURM_CPUS_PER_TASK" \
        --exclude="$SLURMD_NODENAME" ray start --address="$address" "${node[@]}" &
    started+=($!)
fi

cfisac run "$@" --address "$address" --wait-for-nodes "$SLURM_JOB_NUM_NODES"
