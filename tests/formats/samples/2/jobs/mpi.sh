#!/bin/bash
#SBATCH --job-name=degas-run
#SBATCH --ntasks=3
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@90
#SBATCH --open-mode=append
#SBATCH --requeue

PATH=/SCRIPTS:"$PATH"
config=/SAMPLES/run.toml
out=/SAMPLES/job-mpi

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

# Rank 0 is the master. `srun --mpi=list` shows your site's choices for SLURM_MPI_TYPE.
# Each node keeps its shards in memory, and beyond that in its own $SLURM_TMPDIR or $TMPDIR. For
# another node-local disk, add a flag such as --scratch '$LOCAL_SCRATCH': each node expands it.
srun --export=ALL --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --mpi="${SLURM_MPI_TYPE:-pmi2}" \
    --kill-on-bad-exit=1 \
    degas-zmq solve "$config" --out "$out" --resume --transport mpi "${@:3}" &
job=$!

while kill -0 "$job" 2>/dev/null; do wait "$job"; done # a trap cuts a wait short
wait "$job"
status=$?

# Status 1 counts too, since pre-emption may end a rank before it can save.
if ((warned && status > 128 && SLURM_RESTART_COUNT < 20)) ||
    { ((status == 1 || status > 128)) && preempted; }; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
