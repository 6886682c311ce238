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
