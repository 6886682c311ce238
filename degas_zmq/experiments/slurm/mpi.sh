# Rank 0 is the master. `srun --mpi=list` shows your site's choices for SLURM_MPI_TYPE.
# Each node keeps its shards in memory, and beyond that in its own $SLURM_TMPDIR or $TMPDIR. For
# another node-local disk, add a flag such as --scratch '$LOCAL_SCRATCH': each node expands it.
srun --export=ALL --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --mpi="${SLURM_MPI_TYPE:-pmi2}" \
    --kill-on-bad-exit=1 \
    degas-zmq solve "$config" --out "$out" --resume --transport mpi "${@:3}" &
job=$!
