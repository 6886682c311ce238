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

# USR1 warns of the time limit; TERM comes with pre-emption. On either, the master saves and ends.
job='' warned=0
trap 'warned=1; kill -USR1 "$job" 2>/dev/null' USR1
trap 'kill -USR1 "$job" 2>/dev/null' TERM INT

# Rank 0 is the master. `srun --mpi=list` shows your site's choices for SLURM_MPI_TYPE.
srun --export=ALL --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --mpi="${SLURM_MPI_TYPE:-pmi2}" \
    --kill-on-bad-exit=1 \
    degas-zmq solve "$config" --out "$out" --resume --transport mpi "${@:3}" &
job=$!

while kill -0 "$job" 2>/dev/null; do wait "$job"; done # a trap cuts a wait short
wait "$job"
status=$?
if ((warned && status > 128 && SLURM_RESTART_COUNT < 20)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
