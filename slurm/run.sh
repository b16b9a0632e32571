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
set -euo pipefail

port=${HEAD_PORT:-6379}
head_wait_s=${HEAD_WAIT_S:-300}

fail() {
    echo "error: $*" >&2
    exit 2
}
# The shell of salloc is usually on a login node, where Ray's head must not run.
if [ -z "${SLURMD_NODENAME:-}" ] || [ -z "${SLURM_CPUS_PER_TASK:-}" ]; then
    fail "submit this script with sbatch; it must run on the job's first node, with --cpus-per-task"
fi
[ $# -gt 0 ] || fail "name a scenario, as in: sbatch slurm/run.sh demo"
command -v cfisac >/dev/null || fail "activate the environment of cfisac-ray before sbatch"

# A variable left over from another cluster may send Ray to its Redis, its head or its storage.
for name in "${!RAY_@}"; do
    case $name in
    *_ADDR* | *_addr* | *_REDIS_* | RAY_gcs_storage | RAY_object_spilling_config) unset "$name" ;;
    esac
done
RAY_AUTH_TOKEN=$(python -c "import secrets; print(secrets.token_hex(32))")
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=
# Unless it finds this file, Ray's head asks the cloud metadata address where it is.
[ -e ~/ray_bootstrap_config.yaml ] || echo '{}' >~/ray_bootstrap_config.yaml

address=$(hostname):$port
# For Ray's logs and sockets. A socket's path must be short, which a site's TMPDIR may not be.
# Ray opens its folder to every user, so it gets one inside a private one.
private=$(mktemp -d /tmp/cfisac-XXXXXX)
folder=$private/ray
node=(--num-cpus="$SLURM_CPUS_PER_TASK" --object-store-memory=200000000 --block)
# Ray would count all of a node's memory, whatever --mem or --mem-per-cpu has granted.
granted_mb=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * SLURM_CPUS_PER_TASK))}
if [ "$granted_mb" -gt 0 ]; then
    node+=(--memory=$((granted_mb * 1024 * 1024 * 7 / 10)))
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
    # Some releases of SLURM do not pass --cpus-per-task on from sbatch to srun. They do pass on
    # --export, whose list lacks the token.
    on_workers=(srun --nodes="$workers" --ntasks="$workers" --exclude="$SLURMD_NODENAME"
        --cpus-per-task="$SLURM_CPUS_PER_TASK" --export=ALL)
    "${on_workers[@]}" install -d -m 700 "$private"
    "${on_workers[@]}" ray start --address="$address" "${node[@]}" &
    started+=($!)
fi

cfisac run "$@" --address "$address" --wait-for-nodes "$SLURM_JOB_NUM_NODES"
