#!/bin/bash
#SBATCH --job-name=degas-run
#SBATCH --ntasks=3
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@90
#SBATCH --open-mode=append
#SBATCH --requeue

PATH=/SCRIPTS:"$PATH"
config=/SAMPLES/run.toml
out=/SAMPLES/job-zmq

# USR1 warns of the time limit; TERM comes with pre-emption. On either, the master saves and ends.
job='' warned=0
trap 'warned=1; kill -USR1 "$job" 2>/dev/null' USR1
trap 'kill -USR1 "$job" 2>/dev/null' TERM INT

rm -f -- "$out/connect.json"
degas-zmq master "$config" --out "$out" --resume --transport zmq --bind '*' \
    --workers 0 --min-workers $((SLURM_NTASKS - 1)) "${@:3}" &
job=$!
while kill -0 "$job" 2>/dev/null && [[ ! -e $out/connect.json ]]; do sleep 0.1; done
operator=$(sed -n 's/^operator = "\(.*\)"$/\1/p' -- "$out/config.toml" 2>/dev/null)

# Task 0 leaves its core to the master. A dead worker does not end the others.
# shellcheck disable=SC2016
kill -0 "$job" 2>/dev/null &&
    exec srun --quiet --export=ALL --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --mpi=none \
        --kill-on-bad-exit=0 --wait=0 sh -c '[ "$SLURM_PROCID" = 0 ] || exec "$@"' - \
        degas-zmq worker "$out/connect.json" --wait-seconds 90 ${operator:+"--operator=$operator"} &
workers=$!

while kill -0 "$job" 2>/dev/null; do wait "$job"; done # a trap cuts a wait short
wait "$job"
status=$?

# The workers of a run that has ended leave by themselves. Any others are ended here.
for _ in {1..100}; do ((status < 128)) && kill -0 "$workers" 2>/dev/null && sleep 0.1; done
kill "$workers" 2>/dev/null
if ((warned && status > 128 && SLURM_RESTART_COUNT < 20)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
