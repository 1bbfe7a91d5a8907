#!/usr/bin/env bash
# Starts Ray on a Slurm allocation and runs a study on it:
#
#   sbatch scripts/slurm.sh study.yaml [key=value ...]
#
# Activate clbart's virtual environment first; every node must see it at the same path. Shortly
# before the wall time the run saves its work and the job is requeued, to carry on where it stopped.
#
#SBATCH --job-name=clbart
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
set -euo pipefail

mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
head_ip=$(python -c 'import socket, sys; print(socket.gethostbyname(sys.argv[1]))' "${nodes[0]}")
port=$((20000 + SLURM_JOB_ID % 10000))
address="$head_ip:$port"

# Ray reports usage and asks cloud metadata services where it is, unless its home tells it not to.
scratch=$(mktemp -d /tmp/clb.XXXXXX)
echo '{}' >"$scratch/ray_bootstrap_config.yaml"
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_worker_niceness=0
export RAY_USAGE_STATS_REPORT_URL="http://127.0.0.1:$port/"
export XDG_CACHE_HOME="${XDG_CACHE_HOME:-$HOME/.cache}"

steps=()
trap 'kill "${steps[@]}" 2>/dev/null || true; wait; rm -rf "$scratch"' EXIT

start_ray() {
    srun --nodes=1 --ntasks=1 --nodelist="$1" env HOME="$scratch" \
        sh -c 'mkdir -p -m 700 "$HOME" && exec "$@"' sh \
        ray start --block --num-cpus="$SLURM_CPUS_PER_TASK" "${@:2}" &
    steps+=($!)
}

start_ray "${nodes[0]}" --head --node-ip-address="$head_ip" --port="$port" \
    --include-dashboard=false --temp-dir="$scratch"
for _ in $(seq 120); do
    ray health-check --address="$address" 2>/dev/null && break
    sleep 1
done
for node in "${nodes[@]:1}"; do
    start_ray "$node" --address="$address"
done

clbart run "$@" "cluster.address=$address" &
driver=$!
out_of_time=false
trap 'out_of_time=true; kill -TERM "$driver"' USR1
status=0
wait "$driver" || status=$?
if $out_of_time; then # The signal cut the wait short; the driver is still saving.
    status=0
    wait "$driver" || status=$?
    [ "$status" -eq 0 ] || scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
