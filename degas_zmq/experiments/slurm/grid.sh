# The jobs of the array, whatever their indices, share the grid out. Each adds to the report.
degas-zmq experiment "$config" --out "$out" --srun --shard array "${@:3}" &
job=$!
