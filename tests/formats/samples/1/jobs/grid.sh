#!/bin/bash
#SBATCH --job-name=degas-grid
#SBATCH --array=1-1
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@90
#SBATCH --open-mode=append
#SBATCH --requeue

PATH=/SCRIPTS:"$PATH"
config=/SAMPLES/grid.toml
out=/SAMPLES/job-grid

# USR1 warns of the time limit; TERM comes with pre-emption. On either, the master saves and ends.
job='' warned=0
trap 'warned=1; kill -USR1 "$job" 2>/dev/null' USR1
trap 'kill -USR1 "$job" 2>/dev/null' TERM INT

# The jobs of the array, however many, share the grid out. Each adds its runs to the report.
shard=$(((SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN) / SLURM_ARRAY_TASK_STEP + 1))
degas-zmq experiment "$config" --out "$out" --srun \
    --shard "$shard/$SLURM_ARRAY_TASK_COUNT" "${@:3}" &
job=$!

while kill -0 "$job" 2>/dev/null; do wait "$job"; done # a trap cuts a wait short
wait "$job"
status=$?
if ((warned && status > 128 && SLURM_RESTART_COUNT < 20)); then
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
fi
exit "$status"
