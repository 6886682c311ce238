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

# The jobs of the array, whatever their indices, share the grid out. Each adds to the report.
degas-zmq experiment "$config" --out "$out" --srun --shard array "${@:3}" &
job=$!

while kill -0 "$job" 2>/dev/null; do wait "$job"; done # a trap cuts a wait short
wait "$job"
status=$?

# Status 1 counts too, since pre-emption may end a rank before it can save.
if ((warned && status > 128 && SLURM_RESTART_COUNT < 20)) ||
    { ((status == 1 || status > 128)) && preempted; }; then
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
fi
exit "$status"
