#!/usr/bin/env bash
# Starts Ray on a Slurm allocation and runs a study on it:
#
#   sbatch scripts/slurm.sh study.yaml [key=value ...]
#
# Activate clbart's virtual environment first; every node must see it at the same path. Shortly
# before the wall time the run saves its work and the job is requeued, to carry on where it stopped.
# To stop it yourself with every chain saved: scancel --batch --signal=TERM JOB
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

mapfile -t hosts < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
peer=$(scontrol show node "${hosts[${#hosts[@]} - 1]}" | grep -o 'NodeAddr=[^ ]*' | cut -d= -f2)
RAY_AUTH_TOKEN=$(python -P -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token
node=(python -P -m clbart._workers.allocation)

nodes=() driver="" signal=""
stop_driver() {
    signal=${signal:-$1}
    [ -z "$driver" ] || kill -TERM "$driver" 2>/dev/null || true
}
stop_nodes() { # srun passes SIGUSR2 on, but turns SIGTERM into SIGKILL.
    [ "${#nodes[@]}" -eq 0 ] || kill -USR2 "${nodes[@]}" 2>/dev/null || true
    until wait; do :; done
    nodes=()
}
trap 'stop_driver USR1' USR1
trap 'stop_driver TERM' TERM
trap stop_nodes EXIT

# The head is not under srun, so that it outlives the driver's last commit after scancel.
coproc head { exec "${node[@]}" head "$peer"; }
nodes+=($!)
read -r -u "${head[0]}" address
for host in "${hosts[@]:1}"; do # Some versions of srun do not inherit --cpus-per-task.
    srun --nodes=1 --ntasks=1 --nodelist="$host" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
        "${node[@]}" join "$address" &
    nodes+=($!)
done

status=130
if [ -z "$signal" ]; then
    clbart run "$@" "cluster.address=$address" &
    driver=$!
    # A signal cuts a wait short, while the driver is still saving.
    while kill -0 "$driver" 2>/dev/null; do wait "$driver" || true; done
    wait "$driver" && status=0 || status=$?
fi
stop_nodes
if [ "$signal" = USR1 ] && [ "$status" -gt 128 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
