#!/bin/bash
# A Lasso run over ZeroMQ. It saves before the time limit, requeues itself and resumes.
#   sbatch [-A ACCOUNT -p PARTITION ...] slurm/lasso.sh [CONFIG.toml [OUT [FLAG...]]]
#SBATCH --job-name=degas-lasso
#SBATCH --nodes=2
#SBATCH --ntasks=10
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@90
#SBATCH --open-mode=append
#SBATCH --requeue

# Load your site's modules and activate your environment here, or before sbatch.
config=${1:-configs/lasso.toml}
out=${2:-runs/lasso-$SLURM_JOB_ID}

# Whether Slurm has pre-empted this job, and its grace time is running. That is signalled to the
# tasks alone, and before Slurm 24.05 a job that ends within its grace time is not requeued.
preempted() {
    scontrol --oneliner show job "$SLURM_JOB_ID" 2>/dev/null |
        grep "^JobId=$SLURM_JOB_ID .* JobState=RUNNING .* PreemptTime=" |
        grep -qv ' PreemptTime=None'
}

# USR1 warns of the time limit; TERM says that Slurm is ending the job. The master saves on either.
job='' warned=0
trap 'warned=1; kill -USR1 "$job" 2>/dev/null' USR1
trap 'kill -USR1 "$job" 2>/dev/null' TERM INT

rm -f -- "$out/connect.json"
degas-zmq master "$config" --out "$out" --resume --transport zmq --bind '*' \
    --workers 0 --min-workers $((SLURM_NTASKS - 1)) "${@:3}" &
job=$!
while kill -0 "$job" 2>/dev/null && [[ ! -e $out/connect.json ]]; do sleep 0.1; done
setting() { sed -n "/^\[/q; /^$1 = \"/{s///; s/\"\$//; s/\\\\\(.\)/\\1/g; p}" -- "$out/config.toml" 2>/dev/null; }
operator=$(setting operator)
# Each node keeps its shards in memory, and beyond that in its own $SLURM_TMPDIR or $TMPDIR. For
# another node-local disk, add a flag such as --scratch '$LOCAL_SCRATCH': each node expands it.
scratch=$(setting scratch)

# Task 0 leaves its core to the master. A dead worker does not end the others.
# shellcheck disable=SC2016
kill -0 "$job" 2>/dev/null && ! preempted &&
    exec srun --quiet --export=ALL --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --mpi=none \
        --kill-on-bad-exit=0 --wait=0 sh -c '[ "$SLURM_PROCID" = 0 ] || exec "$@"' - \
        degas-zmq worker "$out/connect.json" --wait-seconds 90 \
        ${operator:+"--operator=$operator"} ${scratch:+"--scratch=$scratch"} &
workers=$!

# The master is no task, so it must be told when pre-emption has taken its workers.
while kill -0 "$job" 2>/dev/null && kill -0 "$workers" 2>/dev/null; do sleep 0.2; done
kill -0 "$job" 2>/dev/null && preempted && kill -USR1 "$job"

while kill -0 "$job" 2>/dev/null; do wait "$job"; done # a trap cuts a wait short
wait "$job"
status=$?

# The workers of a run that has ended leave by themselves. Any others are ended here.
for _ in {1..100}; do ((status < 128)) && kill -0 "$workers" 2>/dev/null && sleep 0.1; done
kill "$workers" 2>/dev/null

# Status 1 counts too, since pre-emption may end a rank before it can save.
if ((warned && status > 128 && SLURM_RESTART_COUNT < 20)) ||
    { ((status == 1 || status > 128)) && preempted; }; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
