# The jobs of the array, however many, share the grid out. Each adds its runs to the report.
shard=$(((SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN) / SLURM_ARRAY_TASK_STEP + 1))
degas-zmq experiment "$config" --out "$out" --srun \
    --shard "$shard/$SLURM_ARRAY_TASK_COUNT" "${@:3}" &
job=$!
