while kill -0 "$job" 2>/dev/null; do wait "$job"; done # a trap cuts a wait short
wait "$job"
status=$?
